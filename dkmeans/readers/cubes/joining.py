"""One variable that is spread over many files: where each file's part lies."""

from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import Box, Mosaic, extents, leading_tile, overlap, tiles, whole
from dkmeans.readers.arrays.packing import Decoded, Decoding
from dkmeans.readers.cubes.variables import Variable, Variables, placeholder, unusable
from dkmeans.readers.sparse.matrices import stacked
from dkmeans.storage.locations import Location

Parts = list[tuple[Location, Variable]]


def joined(files: list[tuple[Any, Variables]]) -> Variables:
    """The variables of all files, each joined from its parts."""
    if len(files) == 1:
        return files[0][1]
    parts: dict[str, Parts] = {}
    for file, variables in files:
        for name, variable in variables.items():
            parts.setdefault(name, []).append((file, variable))
    spread = {name for name, found in parts.items() if _is_spread(name, found)}
    # A mask or the cells' areas lie on some dimensions of the data, and every file repeats them.
    data = [set(v.dims) for (_, v), *_ in parts.values() if v.is_data and spread & set(v.dims)]
    found = {}
    for name, own in parts.items():
        dims = set(own[0][1].dims)
        static = not spread & dims and any(dims < wider for wider in data)
        holders = tuple(place for file, variable in own for place in (file, *variable.files))
        found[name] = replace(_joined(name, own, static), files=holders)
        if own[0][1].is_data and not static and (file := _lacking(name, files, parts, spread)):
            found[name] = unusable(
                found[name],
                f"{file} has no variable {name!r}, which {own[0][0]} has, so its rows would be "
                "left out. Mend that file, or name only the others.",
            )
    return found


def _is_spread(name: str, parts: Parts) -> bool:
    """Whether this is the coordinate of a dimension along which the files differ."""
    indexes = [v.template.indexes[name] for _, v in parts if name in v.template.indexes]
    return not all(index.equals(indexes[0]) for index in indexes)


def _lacking(
    name: str, files: list[tuple[Any, Variables]], parts: dict[str, Parts], spread: set[str]
) -> Any:
    """A file that should have a part of this variable, unlike one that is for other variables."""
    if len(parts[name]) == len(files):
        return None
    holders = [variables for _, variables in files if name in variables]
    rank = len(parts[name][0][1].dims)
    covered = {
        dim: {value for held in holders if dim in held for value in held[dim].template.to_index()}
        for dim in spread
    }
    for file, variables in ((file, held) for file, held in files if name not in held):
        if along := [dim for dim in spread if dim in variables and covered[dim]]:
            if any(not covered[d].issuperset(variables[d].template.to_index()) for d in along):
                return file
            continue
        data = {other: v for other, v in variables.items() if v.is_data}
        peers = [other for other, v in data.items() if len(v.dims) >= rank]
        shared = any(other in held for other in data for held in holders)
        if shared or not data or any(len(parts[other]) != len(holders) for other in peers):
            return file
    return None


def _joined(name: str, parts: Parts, static: bool) -> Variable:
    """The parts as one variable. If they do not fit, that matters only once it is used."""
    first = parts[0][1]
    if len(parts) == 1 or first.dims in ((), (name,)):
        return first
    if static:
        return replace(first, open=partial(_repeated, name, parts))
    try:
        template, boxes = _layout(name, parts)
    except InputError as error:
        return unusable(first, str(error))
    if matrices := [variable.sparse for _, variable in parts if variable.sparse]:
        if len(matrices) < len(parts) or _differing([v.template for _, v in parts]):
            reason = f"{name!r} is sparse, so it must be in all files, with the same features."
            return unusable(first, f"{reason} Join them with anndata.concat first.")
        return replace(first, template=template, sparse=stacked(matrices))
    if any(variable.classes for _, variable in parts):
        if not all(variable.classes for _, variable in parts):
            return unusable(first, f"{name!r} holds categories in only some of the files.")
        first = replace(first, classes=cache(partial(_all_classes, parts)))
        parts = [(file, replace(v, open=partial(_recoded, v, first.classes))) for file, v in parts]
    return replace(first, template=template, open=partial(_mosaic, template.shape, boxes, parts))


def _all_classes(parts: Parts) -> list[str]:
    return sorted({name for _, v in parts if v.classes for name in v.classes()})


def _recoded(variable: Any, classes: Any, nodata: Any) -> Decoded:
    """Each file numbers its categories by itself."""
    places = {name: code for code, name in enumerate(classes())}
    codes = np.array([*(places[name] for name in variable.classes()), np.nan])
    return Decoded(variable.open(nodata), _Recoding(codes=codes))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Recoding(Decoding):
    codes: np.ndarray  # by the file's own, and last for a missing one

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        return self.codes[np.nan_to_num(stored, nan=-1).astype(np.intp)]

    def dtype(self, stored: np.dtype) -> np.dtype:  # noqa: ARG002
        return self.codes.dtype


def _repeated(name: str, parts: Parts, nodata: Any) -> Any:
    """The first file's values, once the others have been found to repeat them."""
    first = parts[0][1].open(nodata)
    boxes = [box for _, box in tiles(whole(first.shape), leading_tile(first.shape, 1 << 22))]
    for box in (overlap(box, whole(first.shape)) for box in boxes):
        values = first[box]
        for file, variable in parts[1:]:
            other = variable.open(nodata)
            if other.shape != first.shape or not np.array_equal(
                other[box], values, equal_nan=values.dtype.kind == "f"
            ):
                raise InputError(
                    f"{name!r} differs between {parts[0][0]} and {file}, but lacks the dimension "
                    "that the files follow. Combine them with xarray.open_mfdataset(..., "
                    'data_vars="all"), and pass the result.'
                )
    return first


def _mosaic(shape: tuple[int, ...], boxes: list[Box], parts: Parts, nodata: Any) -> Mosaic:
    grids = (variable.open(nodata) for _, variable in parts)
    return Mosaic(shape, tuple(zip(boxes, grids, strict=True)))


def _layout(name: str, parts: Parts) -> tuple[xr.DataArray, list[Box]]:
    (first_file, first), templates = parts[0], []
    for file, variable in parts:
        part = variable.template
        units = [array.attrs.get("units") for array in (part, first.template)]
        if variable.dims != first.dims or units[0] != units[1]:
            raise InputError(
                f"{name!r} has dimensions {variable.dims} and units {units[0]!r} in {file}, but "
                f"{first.dims} and {units[1]!r} in {first_file}. Name only files that match."
            )
        templates.append(part.copy(deep=False, data=placeholder(part.shape, part.dtype)))
    try:
        return _by_coordinates(templates) if _differing(templates) else _in_order(templates)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"The parts of {name!r} in {first_file} and {len(parts) - 1:,} more files do not fit "
            f"together: {error} Name only files that continue one another, or combine them with "
            "xarray.open_mfdataset (a new dimension needs combine='nested' and concat_dim) and "
            "pass the result."
        ) from None


def _differing(parts: list[xr.DataArray]) -> list[Any]:
    """The dimensions whose coordinates are not the same in all parts."""
    dims = [dim for dim in parts[0].dims if dim in parts[0].indexes]
    for dim in dims:
        if len({str(part[dim].attrs.get("units")) for part in parts}) > 1:
            raise ValueError(f"their {dim} coordinates have different units.")
    return [d for d in dims if not all(p.indexes[d].equals(parts[0].indexes[d]) for p in parts)]


def _by_coordinates(parts: list[xr.DataArray]) -> tuple[xr.DataArray, list[Box]]:
    differing = _differing(parts)
    combined = xr.combine_by_coords(
        [part.to_dataset(name="joined") for part in parts],
        coords="minimal",
        compat="override",
        join="exact",
        combine_attrs="override",
    )["joined"]
    for dim in differing:
        if not (index := combined.indexes[dim]).is_unique:
            raise ValueError(f"{dim}={index[index.duplicated()][0]} is in more than one file.")
    boxes = []
    for part in parts:
        corner = [
            combined.indexes[d].get_loc(part.indexes[d][0]) if d in differing else 0
            for d in part.dims
        ]
        boxes.append(tuple(slice(i, i + n) for i, n in zip(corner, part.shape, strict=True)))
    distinct = {tuple(side.start for side in box) for box in boxes}
    if len(distinct) < len(boxes) or sum(prod(extents(box)) for box in boxes) != combined.size:
        raise ValueError("they overlap or leave a gap.")
    return combined, boxes


def _in_order(parts: list[xr.DataArray]) -> tuple[xr.DataArray, list[Box]]:
    """Without coordinates to go by, files follow one another along the first dimension."""
    dim, boxes, start = parts[0].dims[0], [], 0
    if dim in parts[0].indexes:
        raise ValueError("they all have the same coordinates.")
    for part in parts:
        boxes.append((slice(start, start + len(part)), *(slice(0, n) for n in part.shape[1:])))
        start += len(part)
    return xr.concat(parts, dim, coords="minimal", compat="override", join="exact"), boxes
