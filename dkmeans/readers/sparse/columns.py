"""A table's features as sparse rows, where Spark's vectors or categories leave most of them 0."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import coo_array, csr_array, hstack

from dkmeans.kernels.sparse.rows import SparseRows
from dkmeans.kernels.sparse.tidying import rows_of
from dkmeans.readers.options import Options
from dkmeans.readers.schema import check_shape
from dkmeans.readers.sparse.matrices import Opened, Stacked
from dkmeans.readers.sparse.stored import Stager
from dkmeans.readers.tables.columns import Column, unwrapped
from dkmeans.readers.tables.conversion import Features, spark_entries
from dkmeans.readers.tables.table import Table, nodata_of
from dkmeans.readers.tables.vectors import is_spark_vector

_SPARSE_FROM = 256, 8  # features in all, and for each that a row stores
_BATCH_VALUES = 1 << 20


def are_sparse(columns: Sequence[Column], options: Options) -> bool:
    """Whether dense rows would be long, and mostly zeros."""
    if options.dense or (0 in nodata_of(options)[0] and any(c.form == "list" for c in columns)):
        return False
    width, stored = sum(c.width for c in columns), sum(c.stored or c.width for c in columns)
    return width > _SPARSE_FROM[0] and width >= _SPARSE_FROM[1] * stored


def sparse_rows(table: Table, features: Features, options: Options) -> Opened:
    """Convert all batches once: in memory if the table is there, else into scratch files."""
    parts: Any = _converted(table, features, options)
    if table.in_memory:
        return np.concatenate(list(parts))  # type: ignore[return-value]
    stager = Stager(options, table.description)
    return Stacked([stager.rows([stager.layer(rows)], rows.shape) for rows in parts])


def _converted(table: Table, features: Features, options: Options) -> Iterator[SparseRows]:
    first, length = 0, 1 + _BATCH_VALUES // sum(c.stored or c.width for c in features.columns)
    for whole in table.batches(features.names, options):
        for batch in (whole.slice(start, length) for start in range(0, len(whole), length)):
            pieces = [_piece(batch, first, features, column) for column in features.columns]
            yield rows_of(hstack(pieces, "csr", features.dtype), table.description)
            first += len(batch)
    check_shape((first, 1), table.description)


def _piece(batch: pa.Table, first_row: int, features: Features, column: Column) -> Any:
    shape, values = (len(batch), column.width), unwrapped(batch[column.name])
    if is_spark_vector(values.type) or (column.form == "list" and values.null_count == len(batch)):
        rows, columns, found = spark_entries(values, column, first_row)
        return coo_array((features.masked(found), (rows, columns)), shape).tocsr()
    found = replace(features, columns=(column,))(batch, first_row)
    if column.form != "category":
        return csr_array(found)
    known = np.flatnonzero(found[:, 0] >= 0)
    return coo_array((np.ones(len(known)), (known, found[known, 0].astype(int))), shape).tocsr()
