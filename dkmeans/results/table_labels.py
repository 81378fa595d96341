"""Labels as one Parquet or CSV file, in input order, beside the columns to keep."""

import codecs
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from dkmeans.errors import InputError
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.tables.columns import is_text, quoted, unwrapped
from dkmeans.readers.tables.per_row import FORMAT_VERSION, LABEL, METADATA_KEY
from dkmeans.results.column_types import ColumnTypes, beside, has_text
from dkmeans.results.label_parts import LabelParts
from dkmeans.storage.locations import Location

Rows = tuple[np.ndarray, pa.Table | None]  # records, and the kept columns of their rows

_GROUP_BYTES = 8 << 20
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = r"^\s*[-=+@\x{ff0d}\x{ff1d}\x{ff0b}\x{ff20}]|^[\t\r]"
_NEGATIVE_NUMBER = r"^-[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?$"


@dataclass(frozen=True)
class Kept:
    """The columns to keep, with one type each for all batches."""

    types: dict[str, pa.DataType]
    ascii: bool = True

    @classmethod
    def of(cls, data: Any, names: Sequence[str], location: Location) -> "Kept":
        """Looks at all their values, as types may differ from batch to batch."""
        if not names:
            return cls({})
        survey = ColumnTypes(data.table, own := list(dict.fromkeys(data.require(names))))
        for batch in data.batches(own):
            survey.see(batch)
        for name, kind in (types := survey.found()).items():
            if _delimiter(location) and not has_text(kind):
                raise InputError(
                    f"Column {quoted(name)} holds {kind}, which CSV cannot store. Write the labels "
                    "as Parquet, or do not keep it."
                )
        return cls(types, survey.ascii)

    def beside(self, data: Any, blocks: Iterator[np.ndarray]) -> Iterator[Rows]:
        """The records again, a batch of the table at a time."""
        if not self.types:
            yield from ((block, None) for block in blocks)
            return
        waiting = next(blocks)
        for batch in data.batches(list(self.types)):
            while len(waiting) < len(batch) and (block := next(blocks, None)) is not None:
                waiting = np.concatenate([waiting, block])
            if len(waiting) < len(batch):
                raise changed(data)
            columns = {name: unwrapped(batch[name]).cast(t) for name, t in self.types.items()}
            yield waiting[: len(batch)], pa.table(columns)
            waiting = waiting[len(batch) :]
        if len(waiting) or next(blocks, None) is not None:
            raise changed(data)


def write_table(
    rows: Iterator[Rows], fields: Sequence[str], kept: Kept, parts: LabelParts
) -> dict[Location, Location]:
    """Write a draft, as CSV for a name that ends in .csv or .tsv. Returns where it belongs."""
    first = next(rows)
    names = [*beside([*_columns(first[0], fields)], list(kept.types)), *_columns(first[0], fields)]
    tables = (
        pa.table(
            [*([] if own is None else own.columns), *_columns(records, fields).values()], names
        )
        for records, own in chain([first], rows)
    )
    with parts.draft.fs.open(parts.draft.path, "wb") as file:
        if (delimiter := _delimiter(parts.target)) is None:
            _write_parquet(file, tables)
        else:
            file.write(b"" if kept.ascii else codecs.BOM_UTF8)  # or Excel assumes a code page
            _write_csv(file, tables, delimiter)
        if parts.draft.is_local:
            file.flush()
            os.fsync(file.fileno())
    return {parts.draft: parts.target}


def changed(data: Dataset) -> InputError:
    """The error for a table that has other rows than it had."""
    return InputError(
        f"{data.description} no longer has one row for each label. Run again once it is unchanged."
    )


def _delimiter(location: Location) -> str | None:
    return _DELIMITERS.get(os.path.splitext(location.name.lower())[1])


def _columns(records: np.ndarray, fields: Sequence[str]) -> dict[str, pa.Array]:
    """label, distance, and then label_1, distance_1, label_2 and so on. NaN becomes null."""
    columns = {name: records[name] for name in (LABEL, "distance") if name in fields}
    for rank in range(records["top_labels"].shape[1] if "top_labels" in fields else 0):
        columns[f"label_{rank + 1}"] = records["top_labels"][:, rank]
        columns[f"distance_{rank + 1}"] = records["top_distances"][:, rank]
    return {name: pa.array(values, from_pandas=True) for name, values in columns.items()}


def _write_parquet(file: IO[bytes], tables: Iterator[pa.Table]) -> None:
    mark = json.dumps({"format": "labels", "format_version": FORMAT_VERSION})
    first = next(tables)
    with pq.ParquetWriter(file, first.schema.with_metadata({METADATA_KEY: mark})) as writer:
        group, size = [], 0
        for table in chain([first], tables):
            group.append(table)
            if (size := size + table.nbytes) >= _GROUP_BYTES:
                writer.write_table(pa.concat_tables(group))
                group, size = [], 0
        if group:
            writer.write_table(pa.concat_tables(group))


def _write_csv(file: IO[bytes], tables: Iterator[pa.Table], delimiter: str) -> None:
    for i, table in enumerate(tables):
        names = _inert(pa.array(table.column_names)).to_pylist()
        columns = [_inert(column) if is_text(column.type) else column for column in table.columns]
        options = csv.WriteOptions(include_header=i == 0, delimiter=delimiter)
        csv.write_csv(pa.table(columns, names=names), text := pa.BufferOutputStream(), options)
        file.write(text.getvalue())


def _inert(text: Any) -> Any:
    """Text with an apostrophe before whatever a spreadsheet would run as a formula."""
    text = text.cast(pa.string())
    formula = pc.and_not(*(pc.match_substring_regex(text, p) for p in (_FORMULA, _NEGATIVE_NUMBER)))
    return pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
