"""`dkmeans report`."""

from dkmeans import report
from dkmeans.cli.inputs import locate
from dkmeans.cli.options import Settings
from dkmeans.errors import InputError
from dkmeans.results.runs.folder import DIGEST, REPORT, Run, Summary


def execute(settings: Settings) -> Summary:
    """Draw the page from what the run kept for it."""
    run = Run.at(locate(settings, "run"))
    if (summary := run.summary()) is None:
        raise InputError(
            f"{run.root} is not a complete run: it has no summary.json. Name the output of "
            "`dkmeans fit` or `dkmeans choose-k`."
        )
    if DIGEST not in summary["files"]:
        raise InputError(f"{run.root} holds no {DIGEST}, so there is nothing to draw.")
    with run.locked() as writer:
        writer.amend(REPORT, report.render(report.load_digest(writer.locate(DIGEST))))
    return {"output": str(run.root / REPORT)}
