"""The commands, built from the table of options."""

from typing import Any

import click

from dkmeans.cli import options as table
from dkmeans.cli.config import read_config
from dkmeans.cli.logs import Logs
from dkmeans.cli.options import Group, Option, Settings
from dkmeans.cli.process import import_for_good
from dkmeans.version import __version__

_ARGUMENTS = {"run": ("RUN", 1), "inputs": ("INPUT...", -1), "output": ("OUT", 1)}


class _Command(click.Command):
    """Calls `execute` in the module of its name, which is imported only then."""

    def __init__(self, name: str, arguments: list[str], groups: list[Group], text: str) -> None:
        parameters: list[click.Parameter] = [
            click.Argument(
                [key], metavar=_ARGUMENTS[key][0], nargs=_ARGUMENTS[key][1], required=True
            )
            for key in arguments
        ]
        self._groups = [*groups, table.GENERAL]
        parameters += [_parameter(option) for group in self._groups for option in group.options]
        super().__init__(name, params=parameters, help=text)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:  # noqa: ARG002
        for group in self._groups:
            with formatter.section(group.title):
                formatter.write_dl([(_usage(option), option.help) for option in group.options])

    def invoke(self, ctx: click.Context) -> None:
        from dkmeans.cli.printing import print_summary
        from dkmeans.cli.progress import showing_progress

        settings = _given(ctx)
        logs: Logs = ctx.obj
        logs.conceal(settings.get("storage_options", {}))
        with showing_progress(as_json=logs.as_json, verbose=settings.get("verbose", False)):
            module = import_for_good(f"dkmeans.cli.commands.{str(self.name).replace('-', '_')}")
            from dkmeans.storage.fingerprints import fingerprinting_once

            with fingerprinting_once():
                summary = module.execute(settings)
        print_summary(summary, as_json=settings.get("json", False))


def _given(context: click.Context) -> Settings:
    settings = {name: value for name, value in context.params.items() if value is not None}
    typed = click.core.ParameterSource.COMMANDLINE
    overridden = [name for name in table.CLUSTERS if context.get_parameter_source(name) != typed]
    if len(overridden) < len(table.CLUSTERS):  # a flag's cluster wins over the config file's
        settings = {name: value for name, value in settings.items() if name not in overridden}
    return settings


def _parameter(option: Option) -> click.Option:
    flags = [option.name, option.flag, *filter(None, [option.short])]
    extras: dict[str, Any] = {"type": option.type, "required": option.required}
    if option.type is click.BOOL:
        flags[1], extras = f"{option.flag}/--no-{option.flag[2:]}", {"default": None}
    elif option.name == "config":
        extras |= {"callback": read_config, "is_eager": True, "expose_value": False}
    elif option.name == "log_format":  # early, so that it holds for errors in other options
        extras |= {"callback": _set_log_format, "is_eager": True, "expose_value": False}
    return click.Option(flags, **extras)


def _set_log_format(context: click.Context, _: click.Parameter, value: str | None) -> None:
    context.obj.as_json = value == "json"


def _usage(option: Option) -> str:
    if option.name == "labels":
        return "--labels, --no-labels"
    value = option.metavar or "|".join(getattr(option.type, "choices", ()))
    return f"{option.short + ', ' if option.short else ''}{option.flag} {value}".rstrip()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="dkmeans %(version)s")
def dkmeans() -> None:
    """Cluster data of any size, on this machine or on a Dask cluster.

    \b
    Try:
      dkmeans generate blobs.zarr --rows 1000000 --features 8 --clusters 5
      dkmeans fit blobs.zarr -k 5 -o run --truth truth

    Exit status: 0 complete, 2 bad usage or input, 75 worth retrying, 130 interrupted, else 1.
    """


_STORAGE = table.INPUT.only("storage_options")
_COMMANDS = (
    _Command(
        "fit",
        ["inputs"],
        [table.MODEL, table.OUTPUT, table.INPUT, table.ROWS, table.STEPS, table.RESOURCES],
        """Cluster data, and write the model, labels and a report.

        INPUT is a path, glob or URL of Zarr, .npy, netCDF, HDF5, Parquet, CSV or TSV data. If the
        job is cut off, the same command resumes it.""",
    ),
    _Command(
        "predict",
        ["run", "inputs"],
        [
            table.OUTPUT.only("output", "overwrite", "label_format", "distances", "top", "keep"),
            table.MODEL.only("missing"),
            table.INPUT,
            table.RESOURCES,
        ],
        """Label data with a fitted model.

        RUN is the output of fit, or a saved model. The output is a folder, or the labels
        themselves if its name ends in .zarr, .parquet, .csv, .tsv, .npy or .tif.""",
    ),
    _Command(
        "partition",
        ["run", "inputs"],
        [
            table.OUTPUT.only("output", "overwrite"),
            table.PICKS,
            table.MODEL.only("missing", "seed"),
            table.INPUT,
            table.RESOURCES,
        ],
        """Write the rows again, by cluster and nearest first.

        RUN is the output of fit, or a saved model. The output is a folder of Parquet files under
        label=0, label=1 and so on, with every column of the input and each row's distance.""",
    ),
    _Command(
        "evaluate",
        ["run", "inputs"],
        [
            table.ROWS,
            table.SCORES,
            table.MODEL.only("missing", "seed"),
            table.INPUT,
            table.RESOURCES,
        ],
        """Score a fitted model on data.

        RUN is the output of fit, or a saved model.""",
    ),
    _Command(
        "choose-k",
        ["inputs"],
        [
            table.SWEEP,
            table.OUTPUT.only("output", "overwrite"),
            table.MODEL.only("metric", "standardize", "missing", "effort", "working_set", "seed"),
            table.SCORES,
            table.INPUT,
            table.ROWS.only("weights"),
            table.RESOURCES,
        ],
        "Score a range of k in a few reads, and recommend one.",
    ),
    _Command("report", ["run"], [_STORAGE], "Draw a run's report.html again, without its data."),
    _Command(
        "compile",
        [],
        [],
        """Fill the kernel cache for this processor, so that no job has to.

        The cache lies beside the package, in the user's cache folder, or in NUMBA_CACHE_DIR.""",
    ),
    _Command(
        "generate",
        ["output"],
        [table.BLOBS, table.MODEL.only("seed"), _STORAGE],
        """Write Gaussian clusters to try dkmeans on.

        OUT is a new Zarr store with the variables X and truth. A name ending in .npy gives that
        file, and the classes beside it in a .truth.npy.""",
    ),
)
for _command in _COMMANDS:
    dkmeans.add_command(_command)
