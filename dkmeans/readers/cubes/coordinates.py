"""A cube's features as a model remembers them, and finding them again by their coordinates.

`Schema.details` holds "variables", a list of {name, dims, shape, units}, "feature_dims", and
"coords", which gives each feature dimension that has a coordinate its {values, dtype, units}.
Where the dimensions have no names of their own, "feature_axes" holds their positions.
"""

import warnings
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dkmeans.errors import InputError
from dkmeans.readers.cubes.choice import Choice
from dkmeans.readers.cubes.variables import Variables, is_nameless
from dkmeans.readers.schema import Schema, remembered


def schema_of(variables: Variables, choice: Choice, nodata: tuple[float, ...]) -> Schema:
    """The features of the chosen variables, one variable after the other."""
    entries: list[dict[str, Any]] = []
    coords: dict[str, Any] = {}
    for name in choice.names:
        template = variables[name].template
        dims = [dim for dim in choice.feature_dims if dim in variables[name].dims]
        shape = [template.sizes[dim] for dim in dims]
        entries.append({"name": name, "dims": dims, "shape": shape, **_units(template)})
        coords |= {dim: _stored(template[dim]) for dim in dims if dim in template.coords}
    n_features = sum(prod(entry["shape"]) for entry in entries)
    details = {"variables": entries, "feature_dims": list(choice.feature_dims), "coords": coords}
    own = variables[choice.names[0]].dims
    if len(entries) == 1 and all(map(is_nameless, own)):
        details["feature_axes"] = [own.index(dim) for dim in choice.feature_dims]
    return Schema(n_features, _feature_names(entries, coords), details | remembered(nodata))


def _units(array: xr.DataArray) -> dict[str, str]:
    return {"units": str(array.attrs["units"])} if "units" in array.attrs else {}


def _stored(coordinate: xr.DataArray) -> dict[str, Any]:
    """A coordinate as JSON. What is neither number nor time, such as a 360-day date, is text."""
    values = coordinate.values
    if values.dtype.kind in "mM":
        plain, dtype = values.view(np.int64).tolist(), str(values.dtype)
    elif values.dtype.kind in "biuf" and np.isfinite(values).all():
        plain, dtype = values.tolist(), values.dtype.name
    else:
        plain, dtype = [show(value) for value in values], "object"
    return {"values": plain, "dtype": dtype, **_units(coordinate)}


def _restored(stored: dict[str, Any]) -> np.ndarray:
    return np.array(stored["values"], stored["dtype"])


def show(value: Any) -> str:
    """A coordinate's value as people write it."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, np.timedelta64):
        return str(pd.Timedelta(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _feature_names(entries: list[Any], coords: dict[str, Any]) -> tuple[str, ...] | None:
    (first, *others), names = entries, []
    if not others and first["dims"] and not coords:
        return None
    for entry in entries:
        axes = [
            [f"{dim}={show(v)}" for v in (_restored(coords[dim]) if dim in coords else range(n))]
            for dim, n in zip(entry["dims"], entry["shape"], strict=True)
        ]
        if not axes:
            names.append(entry["name"])
        elif not others and len(axes) == 1 and coords[entry["dims"][0]]["dtype"] == "object":
            names += coords[entry["dims"][0]]["values"]
        else:
            names += [f"{entry['name']}[{', '.join(place)}]" for place in product(*axes)]
    return tuple(names)


def positions(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Where each wanted coordinate value is, or -1. Single precision is enough to match."""
    if np.float32 in (wanted.dtype, present.dtype) and wanted.dtype.kind == present.dtype.kind:
        wanted, present = wanted.astype(np.float32), present.astype(np.float32)
    index, targets = pd.Index(present), pd.Index(wanted)
    if index.equals(targets):
        return np.arange(len(wanted))
    return index.get_indexer(targets) if index.is_unique else np.full(len(wanted), -1)


def feature_picks(own: Schema, wanted: Schema, description: str) -> np.ndarray | None:
    """Which of a cube's features are a model's, given its variables in the model's order."""
    picks, start = [], 0
    for mine, theirs in zip(own.details["variables"], wanted.details["variables"], strict=True):
        made_up = all(map(is_nameless, theirs["dims"])) and len(mine["dims"]) == len(theirs["dims"])
        if mine["dims"] != theirs["dims"] and not made_up:
            raise InputError(
                f"Variable {mine['name']!r} of {description} has the feature dimensions "
                f"{mine['dims']}, but the model was fitted on {theirs['dims']}."
            )
        if len(units := {entry["units"] for entry in (mine, theirs) if "units" in entry}) > 1:
            warnings.warn(
                f"{mine['name']!r} of {description} and the model have different units "
                f"({' and '.join(sorted(units))}); nothing is converted.",
                stacklevel=2,
            )
        axes = [
            _axis_picks(dim, have, need, own, wanted, description)
            for dim, have, need in zip(mine["dims"], mine["shape"], theirs["shape"], strict=True)
        ]
        numbers = start + np.arange(prod(mine["shape"])).reshape(mine["shape"])
        picks.append(np.ravel(numbers[np.ix_(*axes)]))
        start += numbers.size
    joined = np.concatenate(picks)
    return None if np.array_equal(joined, np.arange(start)) else joined


def _axis_picks(
    dim: str, have: int, need: int, own: Schema, wanted: Schema, description: str
) -> np.ndarray:
    mine, theirs = own.details["coords"].get(dim), wanted.details["coords"].get(dim)
    both = [mine, theirs] if mine and theirs and have == need else []
    if any(map(_is_numbered, both)) and any(stored["dtype"] == "object" for stored in both):
        warnings.warn(
            f"Only one of {description} and the model has names along {dim}, so they are matched "
            "by position.",
            stacklevel=2,
        )
        return np.arange(need)
    if mine is None or theirs is None:
        if have != need:
            raise InputError(
                f"Dimension {dim!r} of {description} has length {have:,}, but the model was "
                f"fitted on {need:,}."
            )
        return np.arange(need)
    found = positions(values := _restored(theirs), _restored(mine))
    if (found < 0).any():
        raise InputError(
            f"{description} lacks {dim}={show(values[found.argmin()])} ({(found < 0).sum():,} of "
            f"the model's {need:,} values of {dim}). To match by position instead, pass an xarray "
            f"object without that coordinate: data.drop_vars({dim!r})."
        )
    return found


def _is_numbered(stored: dict[str, Any]) -> bool:
    return stored["values"] == list(range(1, len(stored["values"]) + 1))


def feature_coords(schema: Schema) -> dict[str, Any]:
    """xarray coordinates along a dimension "feature": names, and where each lies in a cube."""
    found: dict[str, Any] = {}
    if schema.names is not None:
        found["feature"] = ("feature", np.array(schema.names, object))
    entries = schema.details.get("variables", [])
    if len(entries) > 1:
        names, widths = [e["name"] for e in entries], [prod(e["shape"]) for e in entries]
        found["variable"] = ("feature", np.repeat(np.array(names, object), widths))
    for dim, stored in schema.details.get("coords", {}).items() if entries else ():
        if dim != "feature" and all(dim in entry["dims"] for entry in entries):
            places = [np.indices(e["shape"])[e["dims"].index(dim)].ravel() for e in entries]
            found[dim] = ("feature", _restored(stored)[np.concatenate(places)], _attrs(stored))
    return found


def _attrs(stored: dict[str, Any]) -> dict[str, str]:
    return {"units": stored["units"]} if "units" in stored else {}


def on_features(schema: Schema, values: np.ndarray, dim: str = "cluster") -> Any:
    """Points of shape (m, n_features) in the form of the input.

    That is a DataArray on the feature dimensions, or a Dataset if several variables were joined.
    """
    dim += "_" if dim in schema.details.get("feature_dims", ()) else ""
    numbered = {dim: np.arange(len(values))}
    if "variables" not in schema.details:
        return xr.DataArray(values, numbered | feature_coords(schema), (dim, "feature"))
    arrays, start = {}, 0
    for entry in schema.details["variables"]:
        part = values[:, start : start + prod(entry["shape"])]
        start += part.shape[1]
        coords = {
            name: (name, _restored(stored), _attrs(stored))
            for name, stored in schema.details["coords"].items()
            if name in entry["dims"]
        }
        arrays[entry["name"]] = xr.DataArray(
            part.reshape(-1, *entry["shape"]),
            numbered | coords,
            (dim, *entry["dims"]),
            entry["name"],
            _attrs(entry),
        )
    return xr.Dataset(arrays) if len(arrays) > 1 else arrays.popitem()[1]
