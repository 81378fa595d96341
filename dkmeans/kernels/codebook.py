"""Centres, packed for the screening kernel."""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.distance import frozen

GROUP = 6  # centres scored together; with two registers each they take 12 of 16
_FLOAT32_SPAN = 1e15  # the farthest a scaled centre may lie, so that no product overflows
_FLOAT32_FEATURES = 100_000  # beyond this the error bound is too wide to be of use


class Screen(NamedTuple):
    """Centres in the coordinates (x - origin) * scale, rounded to the screen's precision."""

    origin: np.ndarray  # (d,)
    scale: float  # a power of two
    norms: np.ndarray  # (groups * GROUP,): |c|^2, infinite for padding
    packed: np.ndarray  # (groups, d, GROUP): -2c
    rounding: float  # a score is off by at most rounding * (|x| + |c|)^2


class Codebook:
    """Float64 centres, and their packed forms, each made once however many blocks ask."""

    def __init__(self, centers: np.ndarray) -> None:
        self.centers = frozen(np.asarray(centers, np.float64))
        self._screens: dict[tuple[Any, Any], Screen | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Codebook, (self.centers,)

    def __len__(self) -> int:
        return len(self.centers)

    def screen(self, row_dtype: np.dtype, precision: type[np.floating]) -> Screen | None:
        """The screen for such rows, or None if `precision` cannot hold the centres."""
        key = row_dtype, precision
        if key not in self._screens:
            with np.errstate(over="ignore", invalid="ignore"):
                self._screens[key] = _pack(self.centers, row_dtype, precision)
        return self._screens[key]


def _middle(values: np.ndarray) -> np.ndarray:
    """About the median along the first axis: unlike a mean, it ignores a far centre."""
    some = values[:: max(1, len(values) // 16)]
    return np.sort(some, axis=0)[len(some) // 2]


def _pack(centers: np.ndarray, row_dtype: np.dtype, precision: type[np.floating]) -> Screen | None:
    k, d = centers.shape
    origin = _middle(centers).astype(np.promote_types(row_dtype, precision))
    shifted = centers - origin
    scale = 1.0
    if precision is np.float32:
        reach = np.abs(shifted).max(axis=1)
        scale = 2.0 ** -max(int(np.frexp(_middle(reach))[1]), -100)
        if not (reach.max() * scale < _FLOAT32_SPAN and scale > 1e-30 and d < _FLOAT32_FEATURES):
            return None
    groups = -(-k // GROUP)
    padded = np.zeros((groups * GROUP, d), precision)
    np.multiply(shifted, scale, out=padded[:k], casting="same_kind")
    norms = np.einsum("ij,ij->i", padded, padded)
    norms[k:] = np.inf
    packed = np.multiply(padded.reshape(groups, GROUP, d).transpose(0, 2, 1), -2, order="C")
    # A sum of d terms errs by d roundings; the rest covers the inputs and the bounds' own sums.
    return Screen(origin, scale, norms, packed, (d + 12) * 0.505 * float(np.finfo(precision).eps))
