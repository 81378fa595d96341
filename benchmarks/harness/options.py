"""Options that mean the same in every benchmark."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

work = click.option(
    "--work",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    default="build/benchmarks",
    envvar="DKMEANS_BENCHMARK_WORK",
    help="Where generated data is kept between runs.",
)
size = click.option(
    "--size",
    type=click.FloatRange(0, 1, min_open=True),
    default=1.0,
    help="The share of the rows to use. Targets are set for 1.",
)
data = click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    required=True,
    envvar="DKMEANS_TEST_DATA",
    help="The folder of public data sets; see benchmarks/README.md.",
)


def count(flag: str, default: int, help: str) -> Any:
    """An option such as --repeats or --seeds."""
    return click.option(flag, type=click.IntRange(1), default=default, help=help)


def names(flag: str, choices: Iterable[Any], default: Iterable[Any] | None = None) -> Any:
    """A comma-separated list out of `choices`, by default all of them."""
    known = {str(choice): choice for choice in choices}

    def parse(_context: click.Context, _option: click.Parameter, text: str) -> list[Any]:
        asked = [name for name in text.split(",") if name]
        if unknown := [name for name in asked if name not in known]:
            raise click.BadParameter(f"{unknown[0]!r} is not one of {', '.join(known)}.")
        return [known[name] for name in asked]

    return click.option(
        flag,
        default=",".join(map(str, known if default is None else default)),
        callback=parse,
        metavar="A,B",
        help="" if default is None else f"Out of {', '.join(known)}.",
    )
