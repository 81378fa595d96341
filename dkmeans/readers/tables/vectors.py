"""Vectors that are not flat lists: Spark's, and nested lists of one shape."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.errors import CellError

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values
_SPARK_FIELDS = {"type", "size", "indices", "values"}
_SPARSE = 0  # its "type"


def is_spark_vector(kind: pa.DataType) -> bool:
    """Whether this is how Spark stores a VectorUDT."""
    return pa.types.is_struct(kind) and {field.name for field in kind} == _SPARK_FIELDS


def spark_lengths(vectors: pa.StructArray) -> np.ndarray:
    """The length of each vector, and 0 for a null."""
    kind, size, _, values = _fields(vectors)
    lengths = pc.if_else(pc.equal(kind, _SPARSE), size.cast(pa.int64()), _lengths(values))
    return lengths.fill_null(0).to_numpy()


def spark_stored(vectors: pa.StructArray) -> int:
    """How many values they store on average, rounded up."""
    return 1 + (pc.sum(_lengths(_fields(vectors)[3])).as_py() or 0) // max(1, len(vectors))


def entries_of(vectors: pa.Array, width: int, first_row: int) -> Entries:
    """Of vectors that have this length or none. One without is a NaN in its first place."""
    if vectors.null_count == len(vectors):
        return np.arange(len(vectors)), np.zeros(len(vectors), int), np.full(len(vectors), np.nan)
    kind, _, indices, values = _fields(vectors)
    sparse, lengths = pc.equal(kind, _SPARSE).fill_null(False), spark_lengths(vectors)
    is_sparse = sparse.to_numpy(zero_copy_only=False)
    dense, absent = ~is_sparse & (lengths > 0), np.flatnonzero(lengths == 0)
    whole = _flat(values.filter(pa.array(dense)), pa.float64())
    indices, values = indices.filter(sparse), values.filter(sparse)
    counts, columns = _lengths(values).fill_null(0).to_numpy(), _flat(indices, pa.int64())
    owners = np.repeat(np.flatnonzero(is_sparse), counts)
    odd = np.flatnonzero(is_sparse)[counts != _lengths(indices).fill_null(0).to_numpy()]
    if len(odd) or len(odd := owners[(columns < 0) | (columns >= width)]):
        raise CellError(
            first_row + int(odd[0]),
            None,
            "the indices of this sparse vector do not fit it. Fix it.",
        )
    held = np.flatnonzero(whole)
    return (
        np.concatenate([owners, np.flatnonzero(dense)[held // width], absent]),
        np.concatenate([columns, held % width, 0 * absent]),
        np.concatenate([_flat(values, pa.float64()), whole[held], np.nan * absent]),
    )


def _fields(vectors: pa.StructArray) -> list[pa.Array]:
    return [pc.struct_field(vectors, name) for name in ("type", "size", "indices", "values")]


def _lengths(lists: pa.Array) -> pa.Array:
    if pa.types.is_null(lists.type):
        return pa.nulls(len(lists), pa.int64())
    return pc.list_value_length(lists).cast(pa.int64())


def _flat(lists: pa.Array, kind: pa.DataType) -> np.ndarray:
    flat = pa.nulls(0) if pa.types.is_null(lists.type) else lists.flatten()
    return flat.cast(kind).to_numpy(zero_copy_only=False)
