"""From sparse matrices as users and files have them to rows that kernels can trust."""

from typing import Any

import numpy as np
from scipy import sparse

from dkmeans.errors import InputError
from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.sparse.rows import SparseRows


def is_sparse_matrix(values: Any) -> bool:
    """Whether it is SciPy's or PyData's."""
    return sparse.issparse(values) or type(values).__module__.partition(".")[0] == "sparse"


def rows_of(matrix: Any, description: str) -> SparseRows:
    """The rows that its dense form would have. They share its memory if it is tidy."""
    if not sparse.issparse(matrix):
        if matrix.fill_value != 0:
            raise InputError(
                f"{description} is sparse with the fill value {matrix.fill_value}, and only 0 can "
                "be left out. Make it dense, or subtract that value."
            )
        coo = matrix.asformat("coo")
        values = coo.data.astype(np.float32) if coo.dtype == np.float16 else coo.data
        matrix = sparse.coo_array((values, tuple(coo.coords)), coo.shape)
    if matrix.format == "csc":  # SciPy would convert it without looking
        _check(matrix.indptr, matrix.indices, len(matrix.data), matrix.shape[0], description)
    matrix = matrix.tocsr()
    return tidied(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], description)


def tidied(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int, description: str
) -> SparseRows:
    """From the three arrays of CSR, which are left as they are. Repeated entries are added."""
    _check(starts, columns, len(values), width, description)
    starts, count = starts.astype(np.int64), starts[-1]
    columns, values = np.ascontiguousarray(columns[:count], np.int32), values[:count]
    real = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    # SciPy lacks float16, and sums in the values' own type, where two True make one.
    values = values if values.dtype.kind == "b" else np.ascontiguousarray(values, real)
    if not _rise(frozen(starts), frozen(columns)):
        matrix = sparse.csr_array((values, columns, starts), (len(starts) - 1, width), copy=True)
        matrix.sum_duplicates()
        return SparseRows.of_tidy(matrix).astype(real)
    return SparseRows(starts, columns, values, width).astype(real).without_zeros()


def _check(
    starts: np.ndarray, indices: np.ndarray, n_values: int, extent: int, description: str
) -> None:
    count = int(starts[-1])
    if starts[0] or count > min(len(indices), n_values) or (starts[1:] < starts[:-1]).any():
        fault = "its index pointers do not rise from 0 to the number of its values"
    elif count and not 0 <= indices[:count].min() <= indices[:count].max() < extent:
        fault = f"it has an index outside 0 to {extent - 1:,}"
    else:
        return
    raise invalid(description, fault)


def invalid(description: str, fault: str) -> InputError:
    return InputError(f"{description} is no valid sparse matrix: {fault}. Make it anew.")


@kernel
def _rise(starts: np.ndarray, columns: np.ndarray) -> bool:
    falls = 0
    for i in range(len(starts) - 1):
        for at in range(starts[i] + 1, starts[i + 1]):
            falls += columns[np.uintp(at)] <= columns[np.uintp(at - 1)]
    return not falls
