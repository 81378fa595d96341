"""The kinds of value that flags take, beyond click's own."""

import csv
import json
from typing import Any

import click

_MOST_KS = 10_000


class Names(click.ParamType):
    """`a,b`. A name that holds a comma is quoted as in a CSV file."""

    name, takes_list = "a,b", True

    def __init__(self, *, may_be_empty: bool = False) -> None:
        self._may_be_empty = may_be_empty

    def convert(self, value: Any, param: Any, ctx: Any) -> list[str]:
        names = value if isinstance(value, list) else next(csv.reader([value.replace("\n", " ")]))
        names = [name.strip() for name in names]
        if not (names or self._may_be_empty) or not all(names):
            self.fail(f"{value!r} holds an empty name. Write names as a,b.", param, ctx)
        if len(set(names)) < len(names):
            self.fail(f"{value!r} holds a name twice. Give each once.", param, ctx)
        return names


class Ks(click.ParamType):
    """Numbers of clusters: `2:20`, `10:100:10` or `2,3,5`. Ranges include their end."""

    name, takes_list = "range", True

    def convert(self, value: Any, param: Any, ctx: Any) -> list[int]:
        parts = value if isinstance(value, list) else value.split(",")
        try:
            ranges = [_range(*map(int, str(part).split(":"))) for part in parts]
        except (ValueError, TypeError):
            ranges = []
        if not ranges or not all(ranges):
            self.fail(f"{value!r} is not a range such as 2:20, 10:100:10 or 2,3,5.", param, ctx)
        if any(some[_MOST_KS:] for some in ranges):
            self.fail(f"{value!r} holds over {_MOST_KS:,} values. Add a step.", param, ctx)
        return sorted({k for some in ranges for k in some})


def _range(first: int, last: int | None = None, step: int = 1) -> range:
    return range(first, (first if last is None else last) + 1, max(step, 0))


class FeatureWeights(click.ParamType):
    """`1,2,1`, `a=2,b=0.5` or `cos(lat)`; in a config file also a list or a table."""

    name, takes_list = "json", True

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if isinstance(value, str) and value.strip().startswith("cos("):
            return value.strip()
        try:
            if isinstance(value, str) and value.startswith("{"):
                return {name: float(weight) for name, weight in json.loads(value).items()}
            items = value if isinstance(value, list) else next(csv.reader([value]))
            if not any("=" in item for item in items):
                return [float(item) for item in items]
            pairs = (item.rpartition("=") for item in items)
            return {name.strip(): float(weight) for name, _, weight in pairs}
        except (ValueError, TypeError, csv.Error):
            self.fail(f"{value!r} is not such as 1,2,1 or a=2,b=0.5 or cos(lat).", param, ctx)


class Table(click.ParamType):
    """A JSON object. It may hold credentials, so no message repeats it."""

    name = "json"

    def convert(self, value: Any, param: Any, ctx: Any) -> dict[str, Any]:
        try:
            table = value if isinstance(value, dict) else json.loads(value)
        except ValueError:
            table = None
        if not isinstance(table, dict):
            self.fail("write a JSON object, such as '{\"anon\": true}'.", param, ctx)
        return table
