"""Which of a cube's variables, and of their dimensions, are the features."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dkmeans.errors import InputError
from dkmeans.readers.arrays.objects import check_real
from dkmeans.readers.cubes.variables import Variable, Variables, listing
from dkmeans.readers.options import Options

log = logging.getLogger(__name__)

_FEATURE_AXES = re.compile("(feature|component|cluster)_?")  # as `transform` names them
MAP_AXES = re.compile(r"(grid_|r)?(lat(itude)?|lon(g|gitude)?)s?(_\w+|\d*)|x|y", re.IGNORECASE)


@dataclass(frozen=True)
class Choice:
    """The variables that are clustered, and the roles of their dimensions."""

    names: tuple[str, ...]
    feature_dims: tuple[str, ...]
    sample_dims: tuple[str, ...]
    sizes: dict[str, int]


def choose(variables: Variables, options: Options, description: str) -> Choice:
    """What the options ask for, or what is the only sensible reading of the data."""
    names = _choose_names(variables, options, description)
    sizes: dict[str, int] = {}
    for name in sorted(names, key=lambda name: -len(variables[name].dims)):
        template, dims = variables[name].template, variables[name].dims
        check_real(template.dtype, f"Variable {name!r} of {description}")
        for dim, extent in zip(dims, template.shape, strict=True):
            if sizes.setdefault(dim, extent) != extent or dims.count(dim) > 1:
                raise InputError(
                    f"In {description}, dimension {dim!r} of {name!r} is repeated or has another "
                    "length than in the other variables. Choose other columns (--columns)."
                )
    _check_aligned(variables, names, description)
    features = options.feature_dims
    if features is None:
        features = _default_feature_dims([variables[name] for name in names], sizes, description)
    by_position = {f"dim_{axis}": dim for axis, dim in enumerate(sizes)}
    features = tuple(dim if dim in sizes else by_position.get(dim, dim) for dim in features)
    if unknown := [dim for dim in features if dim not in sizes]:
        raise InputError(
            f"{description} has no dimension {unknown[0]!r} in {', '.join(names)}. "
            f"Choose feature_dims (--feature-dims) among {_sized(sizes)}."
        )
    samples = tuple(dim for dim in sizes if dim not in features)
    if not samples:
        raise InputError(
            f"With these feature_dims, no dimension of {description} is left for the samples. "
            f"Leave out at least one of {_sized(sizes)}."
        )
    if not any(set(samples) <= set(variables[name].dims) for name in names):
        raise InputError(
            f"No variable of {description} has all the sample dimensions {samples}: "
            f"{listing(variables, names)}. Add those that they do not share to feature_dims."
        )
    return Choice(names, features, samples, sizes)


def _check_aligned(variables: Variables, names: tuple[str, ...], description: str) -> None:
    """Variables from different files or groups need not lie on the same grid."""
    seen: dict[Any, Any] = {}
    for name in names:
        for dim, index in variables[name].template.indexes.items():
            first, expected = seen.setdefault(dim, (name, index))
            if not index.equals(expected):
                raise InputError(
                    f"In {description}, {first!r} and {name!r} have different {dim} coordinates. "
                    "Bring them onto one grid with xarray, and pass the result."
                )


def _choose_names(variables: Variables, options: Options, description: str) -> tuple[str, ...]:
    usable = [n for n, v in variables.items() if v.is_data and v.template.dtype.kind in "biufc"]
    if options.columns is not None:
        names = tuple(map(str, options.columns))
        if absent := [name for name in names if name not in variables]:
            raise InputError(
                f"{description} has no variable {absent[0]!r}. It has {listing(variables, usable)}."
            )
        return names
    usable = [name for name in usable if name not in options.exclude]
    if not usable:
        raise InputError(f"{description} has no numeric variable with a dimension to cluster.")
    # Masks, weights and classes lack some dimensions of the data that they go with.
    widest = max((set(variables[name].dims) for name in usable), key=len)
    rivals = [name for name in usable if not set(variables[name].dims) < widest]
    if len(rivals) > 1:
        raise InputError(
            f"{description} has several variables: {listing(variables, usable)}. Name one or more "
            "with columns (--columns)."
        )
    return (rivals[0],)


def _default_feature_dims(
    chosen: list[Variable], sizes: dict[str, int], description: str
) -> tuple[str, ...]:
    dims = tuple(sizes)
    if all(variable.features is not None for variable in chosen):
        return tuple(dim for dim in dims if any(dim in (v.features or ()) for v in chosen))
    if len(dims) > 1 and _FEATURE_AXES.fullmatch(dims[-1]):
        return dims[-1:]
    if len(dims) == 1 or (len(chosen) > 1 and len({frozenset(v.dims) for v in chosen}) == 1):
        log.info("Each variable of %s is one feature, and %s are samples.", description, dims)
        return ()
    if len(chosen) == 1 and len(dims) == 2 and not MAP_AXES.fullmatch(dims[1]):
        log.info("The features of %s lie along its last dimension, %s.", description, dims[1])
        return dims[1:]
    raise InputError(
        f"Which dimensions of {description} hold the features? Name them with feature_dims "
        f"(--feature-dims), among {_sized(sizes)}. All others are samples; an empty list makes "
        "every cell one."
    )


def _sized(sizes: Mapping[str, int]) -> str:
    return ", ".join(f"{dim} ({extent:,})" for dim, extent in sizes.items())
