"""One variable that is spread over many files: where each file's part lies."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import xarray as xr

from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import Box, Mosaic, extents
from dkmeans.readers.cubes.variables import Variable, Variables, placeholder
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
    return {name: _joined(name, found, spread) for name, found in parts.items()}


def _is_spread(name: str, parts: Parts) -> bool:
    """Whether this is the coordinate of a dimension along which the files differ."""
    indexes = [v.template.indexes[name] for _, v in parts if name in v.template.indexes]
    return not all(index.equals(indexes[0]) for index in indexes)


def _is_static(parts: Parts, spread: set[Any]) -> bool:
    """Whether every file repeats this variable, as is usual for a mask or the cells' areas."""
    return bool(spread) and not spread & set(parts[0][1].dims)


def _joined(name: str, parts: Parts, spread: set[Any]) -> Variable:
    """The parts as one variable. If they do not fit, that matters only once it is used."""
    first = parts[0][1]
    if len(parts) == 1 or first.dims in ((), (name,)) or _is_static(parts, spread):
        return first
    try:
        template, boxes = _layout(name, parts)
    except InputError as error:
        return replace(first, open=partial(_fail, str(error)))
    return replace(first, template=template, open=partial(_mosaic, template.shape, boxes, parts))


def _fail(message: str, _: Any) -> None:
    raise InputError(message)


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
            "xarray.open_mfdataset and pass the result."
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
