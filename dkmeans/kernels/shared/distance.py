"""Squared distances by direct float64 subtraction: the arbiter of every label and every SSE."""

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.simd.vectors import lane, load_doubles


@inline
def squared_distance(rows: np.ndarray, i: int, centers: np.ndarray, j: int) -> float:
    """|rows[i] - centers[j]|^2, in an order of additions that no processor changes."""
    d = rows.shape[1]
    total = 0.0
    whole = d - d % 8
    if whole:
        step = load_doubles(rows, i * d, 8) - load_doubles(centers, j * d, 8)
        parts = step * step
        for f in range(8, whole, 8):
            step = load_doubles(rows, i * d + f, 8) - load_doubles(centers, j * d + f, 8)
            parts = parts + step * step
        total = ((lane(parts, 0) + lane(parts, 1)) + (lane(parts, 2) + lane(parts, 3))) + (
            (lane(parts, 4) + lane(parts, 5)) + (lane(parts, 6) + lane(parts, 7))
        )
    if d - whole >= 4:
        four = load_doubles(rows, i * d + whole, 4) - load_doubles(centers, j * d + whole, 4)
        four = four * four
        total = (((total + lane(four, 0)) + lane(four, 1)) + lane(four, 2)) + lane(four, 3)
        whole += 4
    for f in range(whole, min(d, whole + 3)):
        one = np.float64(rows[np.uintp(i), np.uintp(f)]) - centers[np.uintp(j), np.uintp(f)]
        total += one * one
    return total


@kernel
def _errors(rows: np.ndarray, centers: np.ndarray, labels: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        out[i] = squared_distance(rows, i, centers, np.intp(labels[i]))


def squared_errors(rows: np.ndarray, centers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each row's squared distance to the centre that its int32 label names."""
    out = np.empty(len(rows))
    _errors(frozen(rows), frozen(centers), frozen(labels), out)
    return out


def squared_shifts(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Each centre's squared distance from where it was."""
    return squared_errors(new, old, np.arange(len(new), dtype=np.int32))


@kernel
def _table(rows: np.ndarray, centers: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        for j in range(len(centers)):
            out[i, j] = squared_distance(rows, i, centers, j)


def all_squared_distances(rows: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """The (n, k) table of squared distances."""
    out = np.empty((len(rows), len(centers)))
    _table(frozen(rows), frozen(centers), out)
    return out


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only C-ordered view, so that a kernel is not compiled again for writable input."""
    flags = array.flags
    if flags.c_contiguous and not flags.writeable:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
