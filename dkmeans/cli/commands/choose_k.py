"""`dkmeans choose-k`."""

from functools import partial
from inspect import signature

from dkmeans.cli.inputs import job_digest, locate, open_input
from dkmeans.cli.jobs import run_once, stage_report
from dkmeans.cli.options import MODEL, SCORES, SWEEP, Settings
from dkmeans.readers.dataset.base import Dataset
from dkmeans.results.runs.folder import DIGEST, REPORT, Run, Summary, Writer
from dkmeans.selection.choosing import choose_k, rising, swept_scores
from dkmeans.selection.sweeping import Sweep

_TABLE = "scores.csv"


def execute(settings: Settings) -> Summary:
    """Sweep over k, and publish the scores with a report."""
    options = SWEEP.given(settings) | MODEL.given(settings) | SCORES.given(settings)
    options["random_state"] = options.pop("seed", None)
    data = open_input(settings)
    job = job_digest(settings, data, "choose-k", options)
    work = partial(_work, data, options | {"sample_weight": settings.get("weights")})
    run = Run.at(locate(settings, "output"))
    return run_once(settings, run, data, job, [_TABLE, DIGEST, REPORT], work)


def _work(data: Dataset, options: Settings, writer: Writer, limit: int) -> Summary:
    given = {name: p.default for name, p in signature(choose_k).parameters.items()} | options
    given |= {"ks": rising(given["ks"]), "memory_limit": limit, "checkpoint": writer.checkpoint}
    sweep = Sweep(**{name: given[name] for name in signature(Sweep).parameters})
    how = {"fixed_variance": given["fixed_variance"], "details": True}
    result = swept_scores(sweep, data, given["sample_weight"], **how)
    table = result.drop_dims(set(result.dims) - {"k"}).to_dataframe()
    writer.stage_text(_TABLE, table.to_csv(lineterminator="\n"))
    stage_report(writer, lambda report: report.digest_sweep(result))
    scores = table.reset_index().to_dict("list")
    return {"command": "choose-k", "input": data.description, **result.attrs, "scores": scores}
