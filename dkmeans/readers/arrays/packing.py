"""From stored numbers to measured ones: fill values become NaN, and packed integers unpack."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.chunks import checked
from dkmeans.engine.preparation import working_dtype
from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import Box, Grid

NETCDF_FLOAT_FILL = 9.969209968386869e36  # in cells never written; exact in float32 too
_NAT = np.int64(np.iinfo(np.int64).min)  # as xarray stores a missing date or duration
_TIME_UNITS = re.compile(r"(day|hour|minute|(milli|micro|nano)?second)s?\b")


@dataclass(frozen=True)
class Decoding:
    """The CF conventions' rules for one variable, and the user's `nodata`."""

    fills: tuple[Any, ...] = ()  # as stored
    valid: tuple[Any, Any] = (None, None)  # as stored
    scale: Any = None
    offset: Any = None
    unsigned: bool | None = None  # how the bits of integers are meant, if that is declared
    nodata: tuple[float, ...] = ()  # as unpacked

    @classmethod
    def of(
        cls, name: str, attrs: Mapping[Any, Any], fills: list[Any], nodata: tuple[float, ...]
    ) -> "Decoding":
        """What a variable's attributes ask for, with further `fills`."""

        def numbers(key: str) -> list[Any]:
            values = np.ravel(attrs.get(key, []))
            try:
                return list(values if values.dtype.kind in "iuf" else values.astype(np.float64))
            except ValueError:
                raise InputError(
                    f"The attribute {key} of {name!r} is {attrs[key]!r}, not a number. Correct it."
                ) from None

        def first(key: str) -> Any:
            return next(iter(numbers(key)), None)

        fills = [*fills, *numbers("_FillValue"), *numbers("missing_value")]
        # Rasters declare `nodata`. So do our labels, which stay integers.
        marks = numbers("nodata") if np.asarray(attrs.get("nodata")).dtype.kind in "iuf" else []
        fills += [] if (name, marks) == ("labels", [-1]) else marks
        if _TIME_UNITS.match(str(attrs.get("units"))):
            fills.append(_NAT)
        valid = numbers("valid_range")
        return cls(
            tuple(fill for fill in fills if fill == fill),
            (valid[0], valid[1]) if len(valid) == 2 else (first("valid_min"), first("valid_max")),
            first("scale_factor"),
            first("add_offset"),
            {"true": True, "false": False}.get(str(attrs.get("_Unsigned")).lower()),
            nodata,
        )

    def dtype(self, stored: np.dtype) -> np.dtype:
        """The type of decoded values."""
        packing = [value for value in (self.scale, self.offset) if value is not None]
        return np.result_type(working_dtype(stored), *packing)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        missing, valid = _among(stored, self.fills), self.valid
        if self.unsigned is not None and stored.dtype.kind == ("i" if self.unsigned else "u"):
            own, kinds = stored.dtype, ("i", "u") if self.unsigned else ("u", "i")
            stored = stored.view(own.str.replace(*kinds))
            missing |= _among(stored, self.fills)
            valid = tuple(_reinterpreted(limit, own, stored.dtype) for limit in valid)
        values = stored
        if packed := self.scale is not None or self.offset is not None:
            values = stored.astype(self.dtype(stored.dtype))
            values *= 1 if self.scale is None else self.scale
            values += 0 if self.offset is None else self.offset
        # Unpacking rounds, so a value counts as a mark or a limit if no other integer is nearer.
        slack = abs(self.scale or 1) / 2 if packed and stored.dtype.kind != "f" else 0
        missing |= _among(values, self.nodata)
        for mark in self.nodata if slack else ():
            missing |= np.abs(values - mark) < slack / 8
        for limit, beyond, side in zip(valid, (np.less, np.greater), (-1, 1), strict=True):
            if limit is not None and slack and limit.dtype.kind == "f":
                # Against the conventions, some files give the range in unpacked numbers.
                missing |= beyond(values, limit + side * slack)
            elif limit is not None:
                missing |= beyond(stored, _like(stored, limit))
        masked = bool(missing.any())
        values = values.astype(self.dtype(stored.dtype), copy=masked and not packed)
        if masked:
            np.copyto(values, np.nan, where=missing)
        return values


def _reinterpreted(limit: Any, stored: np.dtype, meant: np.dtype) -> Any:
    if limit is None or limit.dtype.kind == "f":
        return limit
    return np.array(limit).astype(stored).view(meant)


def _like(values: np.ndarray, number: Any) -> Any:
    """A mark or a limit such as 1e20 is often in double precision for single-precision data."""
    with np.errstate(over="ignore"):
        return values.dtype.type(number) if values.dtype.kind == "f" else number


def _among(values: np.ndarray, marks: tuple[Any, ...]) -> np.ndarray:
    found = np.zeros_like(values, bool)
    for mark in dict.fromkeys(marks):
        found |= values == _like(values, mark)
    return found


@dataclass(frozen=True)
class Decoded:
    """A grid that is decoded as it is read."""

    stored: Grid
    decoding: Decoding

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @property
    def dtype(self) -> np.dtype:
        return self.decoding.dtype(self.stored.dtype)

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.stored.chunks

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.decoding(self.stored[box])


def decoded(stored: Any, decoding: Decoding) -> Any:
    """A grid or a Dask array, decoded lazily if there is anything to do."""
    if stored.dtype.kind != "i" or stored.dtype.itemsize < 8:
        decoding = replace(decoding, fills=tuple(f for f in decoding.fills if f != _NAT))
    if decoding == Decoding() or stored.dtype.kind not in "biuf":
        return stored
    if stored.dtype.kind in "iu" and (decoding.scale is not None or decoding.offset is not None):
        _warn_of_packed_marks(stored.dtype, decoding)
    if isinstance(stored, da.Array):
        meta = np.empty((0,) * stored.ndim, decoding.dtype(stored.dtype))
        return da.map_blocks(decoding, checked(stored), meta=meta)
    return Decoded(stored, decoding)


def _warn_of_packed_marks(stored: np.dtype, decoding: Decoding) -> None:
    """A `nodata` that no cell can unpack to was probably meant as stored."""
    unpack = Decoding(scale=decoding.scale, offset=decoding.offset, unsigned=decoding.unsigned)
    low, high = np.iinfo(stored).min, np.iinfo(stored).max
    reach = unpack(np.array([low, high, 0, high // 2, high // 2 + 1, -1 if low else 0], stored))
    for mark in set(decoding.nodata) - set(decoding.fills):
        if low <= mark <= high and not reach.min() <= mark <= reach.max():
            warnings.warn(
                f"nodata means unpacked values, and none can be {mark:g}. For the cells that store "
                f"that number, give nodata={unpack(np.array([mark], stored))[0]:.9g}.",
                stacklevel=2,
            )
