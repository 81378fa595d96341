"""The variables of a cube, and which of them and of their dimensions are the features."""

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.readers.arrays.flattening import Flattened, Layer
from dkmeans.readers.arrays.grids import Indexed, unchunked
from dkmeans.readers.arrays.objects import check_real, is_dask, refuse_sparse
from dkmeans.readers.arrays.packing import NETCDF_FLOAT_FILL, Decoding, decoded
from dkmeans.readers.options import WEIGHTS, Options

log = logging.getLogger(__name__)

UNNAMED = "values"
_HELPERS = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")
_FEATURE_AXES = re.compile("(feature|component|cluster)_?")  # as `transform` names them
_MAP_AXES = re.compile(r"(grid_|r)?(lat|lon)\w*|x|y", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Variable:
    """One array with named dimensions, not yet read."""

    template: xr.DataArray  # dimensions, coordinates and attributes; its values are never used
    open: Callable[[tuple[Any, ...]], Any]  # from `nodata` to decoded values: a Grid or Dask array
    is_data: bool = True  # unlike coordinates, their bounds and the like
    in_memory: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(map(str, self.template.dims))

    def flat(self) -> Source:
        """Its values in C order."""
        layer = Layer(self.open(()), tuple(range(len(self.dims))))
        vector = Flattened(self.template.shape, (layer,), vector=True)
        return vector.read(0, vector.shape[0]) if self.in_memory else vector.source()


Variables = dict[str, Variable]


def placeholder(shape: tuple[int, ...], dtype: Any) -> da.Array:
    """Values for a template, which take no memory."""
    return da.zeros(shape, dtype=np.dtype(dtype), chunks=-1)


def describe(dataset: xr.Dataset, opener: Callable[..., Any]) -> Variables:
    """A dataset's variables and coordinates; `opener(name, nodata)` gives the values of one."""
    named = {name: _referred(v, _HELPERS) for name, v in dataset.variables.items()}
    helpers = set().union(*named.values())
    found = {}
    for name, variable in dataset.variables.items():
        crs = _referred(variable, ("grid_mapping",)) & dataset.data_vars.keys() - {name}
        template = dataset[name].assign_coords({key: dataset[key].variable for key in crs})
        is_data = name in dataset.data_vars and name not in helpers and variable.ndim > 0
        found[str(name)] = Variable(template, partial(opener, name), is_data)
    return found


def _referred(variable: xr.Variable, keys: Iterable[str]) -> set[Any]:
    """The words of attributes that, in the CF conventions, name other variables."""
    texts = (variable.attrs.get(key, variable.encoding.get(key, "")) for key in keys)
    return {word.rstrip(":") for text in texts for word in str(text).split()}


def variables_of(source: Any) -> Variables:
    """The variables of the user's own xarray object."""
    if isinstance(source, xr.Variable):
        source = xr.DataArray(source)
    if isinstance(source, xr.DataTree):
        raise InputError("Pass one node of the DataTree, as tree['name'].to_dataset().")
    if isinstance(source, xr.DataArray):
        name = UNNAMED if source.name is None else source.name
        source = source.to_dataset(name=f"{name}_{UNNAMED}" if name in source.coords else name)
    source = source.rename({dim: str(dim) for dim in source.dims if not isinstance(dim, str)})
    found = describe(source, lambda name, nodata: _values_of(name, source.variables[name], nodata))
    return {
        name: replace(v, in_memory=_is_loaded(v.template.variable)) for name, v in found.items()
    }


def _is_loaded(variable: xr.Variable) -> bool:
    # xarray has no public way to ask this that does not load the values.
    return variable.chunks is None and getattr(variable, "_in_memory", False)


def _values_of(name: Any, variable: xr.Variable, nodata: tuple[float, ...]) -> Any:
    values: Any
    if _is_loaded(variable):
        refuse_sparse(variable.data)
        values = Indexed(variable.values, (1,) * variable.ndim)
    elif variable.chunks is not None and is_dask(variable.data):
        values = variable.data
    else:
        preferred, chunks = variable.encoding.get("preferred_chunks"), []
        for dim, extent, run in zip(
            variable.dims, variable.shape, unchunked(variable.shape, variable.dtype), strict=True
        ):
            chunks.append(max(1, min(extent, np.max(preferred.get(dim, 1)))) if preferred else run)
        values = Indexed(variable, tuple(map(int, chunks)))
    # Whatever xarray has decoded is gone from the attributes. A valid range stays there even
    # after the values have been unpacked or converted, so it cannot be trusted.
    attrs = {key: value for key, value in variable.attrs.items() if "valid_" not in str(key)}
    from_file = "source" in variable.encoding and variable.dtype.kind == "f"
    fills = [NETCDF_FLOAT_FILL] if from_file else []
    return decoded(values, Decoding.of(str(name), attrs, fills, nodata))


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
    if len(usable) > 1:
        others = listing(variables, [name for name in usable if name not in rivals])
        log.info("Taking variable %s of %s; leaving out %s.", rivals[0], description, others)
    return (rivals[0],)


def _default_feature_dims(
    chosen: list[Variable], sizes: dict[str, int], description: str
) -> tuple[str, ...]:
    dims = tuple(sizes)
    if len(dims) > 1 and _FEATURE_AXES.fullmatch(dims[-1]):
        return dims[-1:]
    if len(dims) == 1 or (len(chosen) > 1 and len({frozenset(v.dims) for v in chosen}) == 1):
        log.info("Each variable of %s is one feature, and %s are samples.", description, dims)
        return ()
    if len(chosen) == 1 and len(dims) == 2 and not _MAP_AXES.fullmatch(dims[1]):
        log.info("The features of %s lie along its last dimension, %s.", description, dims[1])
        return dims[1:]
    raise InputError(
        f"Which dimensions of {description} hold the features? Name them with feature_dims "
        f"(--feature-dims), among {_sized(sizes)}. All others are samples; an empty list makes "
        "every cell one."
    )


def only_variable(variables: Variables, role: str, description: str) -> Variable:
    """The variable that is meant when a whole cube is given as weights, classes or labels."""
    names = [name for name, variable in variables.items() if variable.is_data]
    if len(names) == 1:
        return variables[names[0]]
    if (usual := "weights" if role == WEIGHTS else role) in names:
        return variables[usual]
    raise InputError(
        f"Which variable of {description} is the {role}? It has {listing(variables, names)}. "
        "Pass just that one."
    )


def _sized(sizes: Mapping[str, int]) -> str:
    return ", ".join(f"{dim} ({extent:,})" for dim, extent in sizes.items())


def listing(variables: Variables, names: Iterable[str]) -> str:
    """Variables with their dimensions, for a message."""
    shown = [f"{name}({', '.join(variables[name].dims)})" for name in names]
    more = f" and {len(shown) - 30} more" if len(shown) > 30 else ""
    return ", ".join(shown[:30]) + more or "none"


def unnamed(values: Any, dims: tuple[str, ...] | None, in_memory: bool) -> Variables:
    """A plain array as a cube's only variable."""
    dims = dims or tuple(f"dim_{axis}" for axis in range(len(values.shape)))
    template = xr.DataArray(placeholder(values.shape, values.dtype), dims=dims)
    grid = Indexed(values, (1,) * values.ndim) if isinstance(values, np.ndarray) else values
    variable = Variable(template, lambda nodata: decoded(grid, Decoding(nodata=nodata)))
    return {UNNAMED: replace(variable, in_memory=in_memory)}
