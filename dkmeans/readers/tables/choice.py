"""Which columns become features."""

import difflib
import logging
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from math import isfinite
from typing import Any

from dkmeans.errors import InputError
from dkmeans.readers.options import Options
from dkmeans.readers.schema import Schema, check_width
from dkmeans.readers.tables.categories import find_categories, of_categories
from dkmeans.readers.tables.columns import (
    EMPTY,
    SAMPLE_ROWS,
    Column,
    is_text,
    listed,
    quoted,
    unwrapped,
)
from dkmeans.readers.tables.table import Table, find_name, nodata_of

log = logging.getLogger("dkmeans")

_ELEMENT = re.compile(r"(.*)\[\d+\]", re.DOTALL)
_MOST_DOUBTS = 5


def choose(table: Table, options: Options) -> tuple[Column, ...]:
    """The features: a model's, the user's, or else the numeric columns. The choice is logged."""
    set_aside = {find_name(name, table.columns) for name in options.exclude}
    names = _asked_for(table, options)
    by_default, categorical = names is None, _categorical(table, options)
    if names is None:
        _look_further(table, [name for name in table.columns if name not in set_aside], options)
        numeric = {n for n, c in table.columns.items() if not c.left_out and n not in set_aside}
        names = [name for name in table.columns if name in numeric or name in categorical]
    names += [name for name in categorical if name not in names]
    _look_further(table, [name for name in names if name not in categorical], options)
    left = [f"{quoted(name)} ({why})" for name, why in left_out(table, names, options).items()]
    if not names:
        raise InputError(
            f"{table.description} has no numeric column to cluster. It has: {listed(left)}. "
            "Name columns with columns (--columns) or categorical (--categorical); if a text file "
            "was misread, give its --delimiter, --decimal or --header."
        )
    chosen = tuple(categorical.get(name) or table.columns[name] for name in names)
    log.info("%s: features: %s.", table.description, listed(map(_with_width, chosen)))
    if left:
        others = [
            table.columns[name].left_out for name in table.columns.keys() - {*names, *set_aside}
        ]
        worded = by_default and bool({"text", "categories"}.intersection(others))
        hint = " To cluster on text too, name it in categorical (--categorical)." * worded
        log.info("%s: left out: %s.%s", table.description, listed(left), hint)
    if by_default:
        settled = {*set_aside, *categorical}
        _warn(table, [c for c in table.columns.values() if c.doubt and c.name not in settled])
        _warn_of_mixing(table, chosen)
    if options.schema:
        check_width(sum(column.width for column in chosen), options.schema, table.description)
    return chosen


def _categorical(table: Table, options: Options) -> dict[str, Column]:
    """With a model's categories, or else with those that a read of the columns finds."""
    asked = [require(table, name) for name in options.categorical]
    if options.schema is None or not (options.schema.names or options.schema.categories):
        return find_categories(table, asked, options)
    entries = options.schema.details.get("categories", ())
    known = {require(table, entry["name"]): entry["values"] for entry in entries}
    if new := [name for name in asked if name not in known]:
        raise InputError(
            f"The model has no categories of {quoted(new[0])}. Leave categorical out: a model "
            "knows its own."
        )
    return {name: of_categories(name, values) for name, values in known.items()}


def left_out(table: Table, taken: Sequence[str], options: Options) -> dict[str, str]:
    """Why each of the other columns is no feature."""
    set_aside, chosen = {find_name(name, table.columns) for name in options.exclude}, set(taken)
    by_default = options.columns is None and not (options.schema and options.schema.names)
    return {
        name: "weights, truth or kept"
        if name in set_aside
        else (by_default and column.left_out) or "not asked for"
        for name, column in table.columns.items()
        if name not in chosen
    }


def _asked_for(table: Table, options: Options) -> list[str] | None:
    if options.schema and (names := _model_columns(table, options.schema, options)):
        return names
    if options.columns is None:
        return None
    names = [require(table, name) for name in options.columns]
    if len(set(names)) < len(names):
        raise InputError(f"columns names a column twice: {listed(map(quoted, names))}.")
    return names


def require(table: Table, name: Any) -> str:
    """The table's own name for a column that must be there."""
    if (found := find_name(name, table.columns)) is not None:
        return found
    if table.numbered and str(name).isdecimal() and int(name) < len(table.stored):
        return table.stored[int(name)]
    close = difflib.get_close_matches(str(name), table.columns, 1)
    raise InputError(
        f"{table.description} has no column {quoted(str(name))}. "
        + (f"Did you mean {quoted(close[0])}? " if close else "")
        + f"Its columns are {listed(map(quoted, table.columns))}."
    )


def schema_of(table: Table, chosen: Sequence[Column], options: Options) -> Schema:
    """What a model needs to find these columns again, and to read them alike."""
    names = tuple(name for column in chosen for name in column.feature_names)
    numbers, words = nodata_of(options)
    marks = [*filter(isfinite, numbers), *words]
    details: dict[str, Any] = {"nodata": marks} if marks else {}
    for column, start in zip(chosen, accumulate([0, *(c.width for c in chosen)]), strict=False):
        if column.form == "category":
            entry = {"name": column.name, "start": start, "values": list(column.categories)}
            details.setdefault("categories", []).append(entry)
    if table.named:
        return Schema(len(names), names, details)
    details |= {"positions": [column.name for column in chosen], "n_columns": len(table.stored)}
    return Schema(len(names), None, details)


def _model_columns(table: Table, schema: Schema, options: Options) -> list[str] | None:
    """The columns that a model was fitted on, or None if only their order can tell."""
    if schema.names is None:
        if table.numbered and schema.details.get("array_width") == len(table.stored):
            return [table.stored[position] for position in schema.details["array_columns"]]
        by_number = table.numbered or not table.named
        alike = by_number and schema.details.get("n_columns") == len(table.stored)
        positions = schema.details["positions"] if alike and options.columns is None else None
        return [require(table, position) for position in positions] if positions else None
    if not table.named:
        warnings.warn(
            f"{table.description} has no column names, so its columns are taken to be the "
            f"model's, in this order: {listed(map(quoted, schema.names))}.",
            stacklevel=2,
        )
        return None
    owners = [_column_of(name, table) for name in schema.names]
    for name, features in schema.categories.items():
        owners[features] = [name] * len(owners[features])
    wanted = dict.fromkeys(owners)
    found = {name: find_name(name, table.columns) for name in wanted}
    if lacking := [name for name, match in found.items() if match is None]:
        raise InputError(
            f"{table.description} lacks columns that the model was fitted on: "
            f"{listed(map(quoted, lacking))}. It has {listed(map(quoted, table.columns))}. "
            "Add or rename them."
        )
    return [match for match in found.values() if match is not None]


def _column_of(feature: str, table: Table) -> str:
    """A feature's column: "vector[3]" belongs to "vector"."""
    element = _ELEMENT.fullmatch(feature)
    return element[1] if element and feature not in table.columns else feature


def _look_further(table: Table, names: Sequence[str], options: Options) -> None:
    """Read on in the columns whose first rows are empty, until they show what they hold."""
    if not (pending := [n for n in names if table.columns[n].left_out == EMPTY]):
        return
    for batch in table.batches(tuple(pending), options):
        for name in [name for name in pending if batch[name].null_count < len(batch)]:
            values = unwrapped(batch[name])
            values = table.spelling.present(values) if is_text(values.type) else values
            sample = values.drop_null()[:SAMPLE_ROWS]
            if (column := table.describe(name, sample)).left_out != EMPTY:
                table.columns[name] = column
                pending.remove(name)
        if not pending:
            return
    for name in pending:
        table.columns[name] = replace(table.columns[name], left_out="no values")


def _with_width(column: Column) -> str:
    what = {"list": "values", "category": "categories"}.get(column.form)
    return quoted(column.name) + (f" ({column.width:,} {what})" if what else "")


def _warn_of_mixing(table: Table, chosen: Sequence[Column]) -> None:
    widest = max(chosen, key=lambda column: (column.form == "list", column.width))
    if widest.form == "list" and len(chosen) > 1:
        others = listed(quoted(column.name) for column in chosen if column is not widest)
        warnings.warn(
            f"{table.description}: the vectors in {quoted(widest.name)} are clustered together "
            f"with {others}, which may swamp them. Name the features with columns (--columns).",
            stacklevel=2,
        )


def _warn(table: Table, doubtful: list[Column]) -> None:
    for column in doubtful[:_MOST_DOUBTS]:
        warnings.warn(
            f"{table.description}: column {quoted(column.name)} {column.doubt}.", stacklevel=2
        )
    if rest := doubtful[_MOST_DOUBTS:]:
        names = listed(quoted(column.name) for column in rest)
        warnings.warn(f"{table.description}: check these columns too: {names}.", stacklevel=2)
