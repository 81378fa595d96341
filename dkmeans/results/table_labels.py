"""A table's labels as one Parquet or CSV file, in input order, beside the columns to keep."""

import codecs
import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.readers.dataset.table import TableDataset
from dkmeans.readers.tables.columns import PARTITION_KEY, distinct, is_text, quoted, unwrapped
from dkmeans.readers.tables.per_row import FORMAT_VERSION, LABEL, METADATA_KEY
from dkmeans.results.label_parts import LabelParts
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location

log = logging.getLogger("dkmeans")

_GROUP_BYTES = 8 << 20
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"  # as an int64, it prints the same again
_FORMULA = r"^\s*[-=+@\x{ff0d}\x{ff1d}\x{ff0b}\x{ff20}]|^[\t\r]"
_NEGATIVE_NUMBER = r"^-[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?$"


@dataclass(frozen=True)
class _Kept:
    """The kept columns, with one type each for all batches."""

    names: list[str]  # in the input
    types: list[pa.DataType]
    ascii: bool


def write_labels(
    data: TableDataset,
    labels: Source,
    location: Location,
    *,
    keep: Sequence[str] = (),
    resume_key: str | None = None,
) -> None:
    """Write one row for each row of `data`. The file appears only when it is complete.

    It is CSV if its name ends in ".csv" or ".tsv", else Parquet. A call with the same
    `resume_key` reuses the labels that an interrupted one has computed.
    """
    delimiter = _DELIMITERS.get(os.path.splitext(location.name.lower())[1])
    kept = _survey(data, list(dict.fromkeys(data.require(keep))), as_text=delimiter is not None)
    parts = LabelParts(location, resume_key)
    try:
        retrying(_write, data, labels, kept, parts, delimiter)
        retrying(location.fs.mv, parts.draft.path, location.path)
    except BaseException:
        if resume_key is None:
            parts.remove()
        raise
    parts.remove()


def _survey(data: TableDataset, names: list[str], *, as_text: bool) -> _Kept:
    """Look at all kept values, as their types may differ from batch to batch."""
    table, ascii_only = data.table, all(name.isascii() for name in names)
    types: dict[str, pa.DataType] = dict.fromkeys(names, pa.null())
    whole = {n for n in names if table.is_text or table.columns[n].left_out == PARTITION_KEY}
    # Types that hold a column's numbers exactly, for when the common one would round some.
    exact = {name: [pa.float64(), pa.int64(), pa.uint64()] for name in names}
    for batch in data.batches(names) if names else ():
        for name in names:
            values = unwrapped(batch[name])
            if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
                exact[name] = [kind for kind in exact[name] if _holds(kind, values)]
            types[name] = _common_type(types[name], values.type)
            if is_text(values.type):
                values = values.cast(pa.string())
                ascii_only &= _always(pc.string_is_ascii(values))
                if name in whole and not _always(pc.match_substring_regex(values, _INTEGER)):
                    whole.remove(name)
    for name, kind in types.items():
        if kind in (pa.float64(), pa.int64(), pa.uint64()) and kind not in exact[name]:
            types[name] = next(iter(exact[name]), pa.string())
        if as_text and (pa.types.is_nested(kind) or "binary" in str(kind)):
            raise InputError(
                f"Column {quoted(name)} holds {kind}, which CSV cannot store. Write the labels as "
                "Parquet, or do not keep it."
            )
    return _Kept(names, [pa.int64() if n in whole else types[n] for n in names], ascii_only)


def _holds(kind: pa.DataType, values: pa.Array) -> bool:
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        values.cast(kind)
        return True
    return False


def _always(mask: pa.Array) -> bool:
    return pc.all(mask, min_count=0).as_py()


def _common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    with suppress(pa.ArrowTypeError, pa.ArrowInvalid):
        schemas = [pa.schema([("", kind)]) for kind in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return pa.string()


def _write(
    data: TableDataset, labels: Source, kept: _Kept, parts: LabelParts, delimiter: str | None
) -> None:
    names = distinct([LABEL, *kept.names])[1:]
    if LABEL in kept.names:
        log.info('The kept column "%s" is written as "%s".', LABEL, names[kept.names.index(LABEL)])
    schema = pa.schema([*zip(names, kept.types, strict=True), (LABEL, pa.int32())])
    blocks = parts.blocks(labels, data.options.memory_limit, int(data.rows.shape[1]))
    tables = _joined(data, blocks, kept, schema)
    with parts.draft.fs.open(parts.draft.path, "wb") as file:
        if delimiter is None:
            _write_parquet(file, tables, schema)
        else:
            file.write(b"" if kept.ascii else codecs.BOM_UTF8)  # or Excel assumes a code page
            _write_csv(file, tables, delimiter)
        if parts.draft.is_local:
            file.flush()
            os.fsync(file.fileno())


def _joined(
    data: TableDataset, blocks: Iterator[np.ndarray], kept: _Kept, schema: pa.Schema
) -> Iterator[pa.Table]:
    if not kept.names:
        yield from (pa.table([block], schema=schema) for block in blocks)
        return
    waiting: Any = pa.chunked_array([], pa.int32())
    for batch in data.batches(kept.names):
        while len(waiting) < len(batch) and (block := next(blocks, None)) is not None:
            waiting = pa.chunked_array([*waiting.chunks, block])
        if len(waiting) < len(batch):
            raise _changed(data)
        columns = [unwrapped(batch[n]).cast(t) for n, t in zip(kept.names, kept.types, strict=True)]
        yield pa.table([*columns, waiting[: len(batch)]], schema=schema)
        waiting = waiting[len(batch) :]
    if len(waiting) or next(blocks, None) is not None:
        raise _changed(data)


def _changed(data: TableDataset) -> InputError:
    return InputError(
        f"{data.description} no longer has one row for each label. Run again once it is unchanged."
    )


def _write_parquet(file: IO[bytes], tables: Iterator[pa.Table], schema: pa.Schema) -> None:
    mark = json.dumps({"format": "labels", "format_version": FORMAT_VERSION})
    with pq.ParquetWriter(file, schema.with_metadata({METADATA_KEY: mark})) as writer:
        group, size = [], 0
        for table in tables:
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
