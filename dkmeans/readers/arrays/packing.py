"""From stored numbers to measured ones: fill values become NaN, and packed integers unpack."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.chunks import checked
from dkmeans.engine.preparation import working_dtype
from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import Box, Grid

NETCDF_FLOAT_FILL = 9.969209968386869e36  # in cells never written; exact in float32 too


@dataclass(frozen=True)
class Decoding:
    """The CF conventions' rules for one variable, and the user's `nodata`."""

    fills: tuple[Any, ...] = ()  # as stored
    valid: tuple[Any, Any] = (None, None)  # as stored
    scale: Any = None
    offset: Any = None
    unsigned: bool = False
    nodata: tuple[float, ...] = ()  # as stored or as unpacked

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
        valid = numbers("valid_range")
        return cls(
            tuple(fill for fill in fills if fill == fill),
            (valid[0], valid[1]) if len(valid) == 2 else (first("valid_min"), first("valid_max")),
            first("scale_factor"),
            first("add_offset"),
            str(attrs.get("_Unsigned")).lower() == "true",
            nodata,
        )

    def dtype(self, stored: np.dtype) -> np.dtype:
        """The type of decoded values."""
        packing = [value for value in (self.scale, self.offset) if value is not None]
        return np.result_type(working_dtype(stored), *packing)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        missing = _among(stored, self.fills + self.nodata)
        low, high = self.valid
        if self.unsigned and stored.dtype.kind == "i":
            signed, unsigned = stored.dtype, np.dtype(stored.dtype.str.replace("i", "u"))
            low, high = (v and np.array(v).astype(signed).view(unsigned) for v in self.valid)
            stored = stored.view(unsigned)
            missing |= _among(stored, self.fills + self.nodata)
        values = stored
        if packed := self.scale is not None or self.offset is not None:
            values = stored.astype(self.dtype(stored.dtype))
            values *= 1 if self.scale is None else self.scale
            values += 0 if self.offset is None else self.offset
            missing |= _among(values, self.nodata)
        for limit, beyond in (low, np.less), (high, np.greater):
            if limit is not None:
                # Against the conventions, some files give the range in unpacked numbers.
                unpacked = packed and limit.dtype.kind == "f" and stored.dtype.kind != "f"
                missing |= beyond(values if unpacked else stored, limit)
        masked = bool(missing.any())
        values = values.astype(self.dtype(stored.dtype), copy=masked and not packed)
        if masked:
            np.copyto(values, np.nan, where=missing)
        return values


def _among(values: np.ndarray, marks: tuple[Any, ...]) -> np.ndarray:
    found = np.zeros_like(values, bool)
    for mark in dict.fromkeys(marks):
        # A mark such as 1e20 is often written in double precision for single-precision data.
        with np.errstate(over="ignore"):
            found |= values == (values.dtype.type(mark) if values.dtype.kind == "f" else mark)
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
    if decoding == Decoding() or stored.dtype.kind not in "biuf":
        return stored
    if isinstance(stored, da.Array):
        meta = np.empty((0,) * stored.ndim, decoding.dtype(stored.dtype))
        return da.map_blocks(decoding, checked(stored), meta=meta)
    return Decoded(stored, decoding)
