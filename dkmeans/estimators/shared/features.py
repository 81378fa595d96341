"""How much each feature counts: by its weight, or not at all if no row has a value for it."""

import re
import warnings
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from dkmeans.engine.block import Block
from dkmeans.engine.reading import SourceBlocks
from dkmeans.errors import InputError
from dkmeans.kernels.sparse.rows import SparseRows
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.schema import Schema

_WEIGHTS = 1e-60, 1e20  # so that weighted squares and their sums stay finite


def always_missing(blocks: SourceBlocks, schema: Schema) -> np.ndarray | None:
    """One read. The features without any value, unless that is none of them or all."""
    absent = ~blocks.fold_unchecked(_present, np.logical_or)
    if not absent.any() or absent.all():
        return None
    first = int(absent.argmax())
    warnings.warn(
        f"{absent.sum():,} of {len(absent):,} features are missing in every row, such as "
        f"{schema.names[first] if schema.names else f'column {first}'}. They are set aside, and "
        "are NaN in the centres.",
        stacklevel=5,
    )
    return absent


def _present(block: Block) -> np.ndarray:
    if isinstance(rows := block.rows, SparseRows):
        return np.bincount(rows.columns[~np.isfinite(rows.values)], None, rows.width) < len(rows)
    return np.isfinite(rows).any(axis=0)


def are_categories(schema: Schema) -> np.ndarray:
    """For each feature."""
    marks = np.zeros(schema.n_features, bool)
    for features in schema.categories.values():
        marks[features] = True
    return marks


def feature_weights_of(given: Any, schema: Schema) -> np.ndarray | None:
    """A float64 weight for each feature."""
    if given is None:
        return None
    try:
        weights = np.array(_lined_up(given, schema), np.float64)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"feature_weights must be numbers: {error}") from None
    if weights.shape != (schema.n_features,):
        raise InputError(
            f"feature_weights has shape {weights.shape}, but the data has {schema.n_features:,} "
            "features. Give one weight for each."
        )
    low, high = _WEIGHTS
    if not (weights.any() and ((weights == 0) | ((weights >= low) & (weights <= high))).all()):
        raise InputError(
            f"feature_weights must each be 0 or from {low:g} to {high:g}, and not all 0."
        )
    return weights


def _lined_up(given: Any, schema: Schema) -> Any:
    if isinstance(given, str):
        return _cosines(given, schema)
    if library_of(given) == "xarray":
        if "variables" in schema.details:
            return _on_dimensions(given, schema)
        given = given.to_series() if given.ndim == 1 and given.indexes else given.values
    if library_of(given) == "pandas" and any(isinstance(name, str) for name in given.index):
        given = given.to_dict()
    return _by_name(given, schema) if isinstance(given, Mapping) else given


def _by_name(given: Mapping[Any, Any], schema: Schema) -> np.ndarray:
    """A name is a feature's, or that of a whole column or variable. Any other feature gets 1."""
    names = np.array(schema.names or list(map(str, range(schema.n_features))), object)
    owners = np.array([re.sub(r"\[.*\]$", "", name) for name in names], object)
    if entries := schema.details.get("variables"):
        owners = np.repeat([e["name"] for e in entries], [prod(e["shape"]) for e in entries])
    for name, features in schema.categories.items():
        owners[features] = name
    weights = np.ones(schema.n_features)
    for name in sorted(given, key=lambda name: str(name) in names):  # single features last
        if not (found := (names == str(name)) | (owners == str(name))).any():
            raise InputError(
                f"feature_weights names {name!r}, which is no feature. The features are "
                f"{', '.join(list(dict.fromkeys(owners))[:30])}."
            )
        weights[found] = given[name]
    return weights


def _template(schema: Schema) -> list[Any]:
    """For each variable, a DataArray on its feature dimensions."""
    from dkmeans.readers.cubes.coordinates import on_features

    found = on_features(schema, np.zeros((1, schema.n_features)))
    arrays = found.data_vars.values() if hasattr(found, "data_vars") else [found]
    return [array.isel({array.dims[0]: 0}, drop=True) for array in arrays]


def _cosines(given: str, schema: Schema) -> np.ndarray:
    call, coords = re.fullmatch(r"cos\((.+)\)", given), schema.details.get("coords", {})
    if not call or call[1] not in coords:
        raise InputError(
            'As a text, feature_weights must be "cos(NAME)" of a feature dimension in degrees, not '
            f"{given!r}. This data has: {', '.join(coords) or 'none'}."
        )
    import xarray as xr

    degrees = np.array(coords[call[1]]["values"], np.float64)
    cosines = xr.DataArray(np.cos(np.deg2rad(degrees)).clip(min=0), dims=call[1])
    return _on_dimensions(cosines, schema)


def _on_dimensions(given: Any, schema: Schema) -> np.ndarray:
    """Aligned by coordinate and broadcast. A variable without these dimensions gets their mean."""
    from dkmeans.readers.cubes.coordinates import positions, show

    if not set(given.dims) <= set(dims := schema.details["feature_dims"]):
        raise InputError(
            f"feature_weights has the dimensions {given.dims}, but may only have feature "
            f"dimensions: {tuple(dims)}."
        )
    parts = []
    for template in _template(schema):
        own = given
        for dim in (dim for dim in given.dims if dim in template.indexes and dim in given.indexes):
            found = positions(template[dim].values, given[dim].values)
            if (found < 0).any():
                place = f"{dim}={show(template[dim].values[found.argmin()])}"
                raise InputError(f"feature_weights has no value at {place}. Add it.")
            own = own.isel({dim: found})
        own = own.mean([dim for dim in own.dims if dim not in template.dims], skipna=False)
        parts.append((template.variable + own.variable).values.ravel())
    return np.concatenate(parts)
