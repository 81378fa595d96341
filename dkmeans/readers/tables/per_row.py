"""A table's column as weights, classes or labels."""

import json
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dkmeans.engine.source import Source
from dkmeans.errors import CellError, InputError
from dkmeans.readers.options import WEIGHTS, Options
from dkmeans.readers.tables.choice import require
from dkmeans.readers.tables.columns import quoted
from dkmeans.readers.tables.conversion import Codes, Conversion, Numbers, class_text
from dkmeans.readers.tables.parquet.table import ParquetTable
from dkmeans.readers.tables.table import Table, find_name
from dkmeans.storage.locations import Location, reading

MOST_CLASSES = 1_000_000
# The format of the label files that dkmeans writes.
FORMAT_VERSION = 1
LABEL = "label"
METADATA_KEY = b"dkmeans"


def only_column(table: Table, files: Sequence[Location], role: str, options: Options) -> Source:
    """A table's only column, or the one that is named after the role. Labels are int32."""
    names = list(table.columns)
    if role == "labels" and LABEL in names and len(files) == 1:
        if isinstance(table, ParquetTable):
            _check_version(files[0])
        labels = Numbers(table.columns[LABEL], table.spelling, np.dtype(np.int32))
        return table.convert(labels, Options(exclude=(LABEL,)))
    usual = [name for name in (["weight"] if role == WEIGHTS else [role, LABEL]) if name in names]
    if len(names) > 1 and not usual:
        raise InputError(
            f"Which column of {table.description} is the {role}? It has {', '.join(names[:30])}. "
            "Give a file with just that column."
        )
    return column_values(table, (usual or names)[0], role, options)


def column_values(table: Table, name: str, role: str, options: Options) -> Source:
    """One column as float64: numbers, or for classes in text the codes of `class_names`."""
    column = table.columns[require(table, name)]
    if column.form == "list":
        raise InputError(f"{role} needs one value a row, but {quoted(column.name)} holds lists.")
    conversion: Conversion = Numbers(column, table.spelling)
    if role != WEIGHTS and (classes := class_names(table, name, options)) is not None:
        conversion = Codes(column.name, tuple(classes))
    try:
        return table.convert(conversion, options)
    except CellError as error:
        raise InputError(f"{table.place(error.row)}: {error.problem}") from None


def class_names(table: Table, name: str, options: Options) -> list[str] | None:
    """The sorted classes of a column of words; None if it has numbers, or is no column."""
    if (found := find_name(name, table.columns)) is None:
        return None
    if found not in table.classes:
        table.classes[found] = _find_classes(table, found, options)
    return list(table.classes[found]) or None


def _find_classes(table: Table, name: str, options: Options) -> tuple[str, ...]:
    if not table.is_text and table.columns[name].left_out is None:
        return ()
    classes: set[str] = set()
    for batch in table.batches([name], options):
        classes.update(pc.unique(class_text(batch, name)).drop_null().to_pylist())
        if len(classes) > MOST_CLASSES:
            raise InputError(
                f"Column {quoted(name)} has more than {MOST_CLASSES:,} distinct values, so it "
                "does not hold classes. Choose another column."
            )
    cells = pa.array(sorted(classes), pa.string())
    if table.is_text:
        if not table.spelling.read(cells)[1].any():
            return ()
        cells = table.spelling.present(cells).drop_null()
    return tuple(filter(None, cells.to_pylist()))


def _check_version(location: Location) -> None:
    with reading(location), location.open() as file:
        metadata = pq.read_schema(file).metadata or {}
        version = json.loads(metadata.get(METADATA_KEY, "{}")).get("format_version", 0)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format version {version}, and this dkmeans reads up to "
            f"{FORMAT_VERSION}. Upgrade it with: pip install --upgrade dkmeans"
        )
