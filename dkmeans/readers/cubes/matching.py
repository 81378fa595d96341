"""The features of a cube that a fitted model, or a choice of bands, calls for."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.readers.cubes.coordinates import feature_picks, positions, show
from dkmeans.readers.cubes.variables import UNNAMED, Variables, is_nameless
from dkmeans.readers.options import Options
from dkmeans.readers.schema import Schema, check_width


def with_bands(variables: Variables, options: Options, description: str) -> Variables | None:
    """A raster's only variable with just the bands that `columns` names, by name or number."""
    variable = variables.get(UNNAMED)
    if not (variable and variable.raster and options.columns) or UNNAMED in options.columns:
        return None
    names = [show(name) for name in variable.template["band"].values]
    by_name = any(str(band) in names and not str(band).isdecimal() for band in options.columns)
    by_name |= all(str(band) in names for band in options.columns)
    places = {name if by_name else str(i + 1): i for i, name in enumerate(names)}
    if absent := [band for band in options.columns if str(band) not in places]:
        raise InputError(
            f"{description} has no band {absent[0]!r}. Choose among {', '.join(names[:30])}, or "
            f"give only numbers from 1 to {len(names)}."
        )
    template = variable.template.isel(band=[places[str(band)] for band in options.columns])
    return {UNNAMED: replace(variable, template=template)}


def for_model(variables: Variables, options: Options, description: str) -> Options:
    """Options that choose the variables and dimensions of `options.schema`, where it has any."""
    schema = options.schema
    if schema is None:
        return options
    if not (entries := schema.details.get("variables")):
        if schema.names and set(schema.names) <= variables.keys():
            return replace(options, columns=schema.names, feature_dims=())
        return options
    names: Any = tuple(entry["name"] for entry in entries)
    nameless = names[0] not in variables and UNNAMED in (*names, *variables)
    if len(names) == 1 and (nameless or len(options.columns or ()) == 1):
        names = options.columns  # a model of one variable suits any other that the user names
    elif options.columns and not set(names) <= set(map(str, options.columns)):
        raise InputError(
            f"The model was fitted on the variables {names}, but {description} was opened with "
            f"the columns {options.columns}. Leave columns out."
        )
    dims = tuple(schema.details["feature_dims"])
    only = variables.get(str(names[0])) if len(names or ()) == 1 else None
    if only and all(map(is_nameless, dims)):  # such names differ from dataset to dataset
        last = range(-len(dims), 0) if not set(dims) <= set(only.dims) else None
        axes = schema.details.get("feature_axes", last)
        if axes is not None and all(-len(only.dims) <= axis < len(only.dims) for axis in axes):
            dims = tuple(only.dims[axis] for axis in axes)
    return replace(options, columns=names, feature_dims=dims)


def picks_through(schemas: list[Schema], description: str) -> np.ndarray | None:
    """Where the last one's features are among the first one's. Each chooses from the one before."""
    picks = None
    for own, wanted in pairwise(schemas):
        if (found := _picks_for(own, wanted, description)) is not None:
            picks = found if picks is None else picks[found]
    return picks


def _picks_for(own: Schema, wanted: Schema, description: str) -> np.ndarray | None:
    if len(wanted.details.get("variables", ())) == len(own.details["variables"]):
        return feature_picks(own, wanted, description)
    if own.names and wanted.names and own.names != wanted.names:
        found = positions(np.array(wanted.names, object), np.array(own.names, object))
        if (found >= 0).all():
            return found
        raise InputError(
            f"{description} has no feature {wanted.names[found.argmin()]!r}, which the model was "
            "fitted on. Rename its variables or coordinates, or pass a plain array."
        )
    check_width(own.n_features, wanted, description)
    return None
