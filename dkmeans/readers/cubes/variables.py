"""The variables of a cube."""

import re
from collections.abc import Callable, Iterable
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
from dkmeans.readers.arrays.objects import is_dask, refuse_sparse
from dkmeans.readers.arrays.packing import NETCDF_FLOAT_FILL, Decoding, decoded
from dkmeans.readers.options import WEIGHTS
from dkmeans.readers.sparse.matrices import SparseMatrix
from dkmeans.storage.locations import Location

UNNAMED = "values"
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_HELPERS = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")


@dataclass(frozen=True, eq=False)
class Variable:
    """One array with named dimensions, not yet read."""

    template: xr.DataArray  # dimensions, coordinates and attributes; its values are never used
    open: Callable[[tuple[Any, ...]], Any]  # from `nodata` to decoded values: a Grid or Dask array
    is_data: bool = True  # unlike coordinates, their bounds and the like
    in_memory: bool = False
    features: tuple[str, ...] | None = None  # the feature dimensions, if its format declares them
    classes: Callable[[], list[str]] | None = None  # what its values stand for, if they are codes
    files: tuple[Location, ...] = ()  # that hold it, of several; and any that those refer to
    raster: Location | None = None  # the GeoTIFF that places it on the Earth
    sparse: SparseMatrix | None = None  # its values, in place of those that `open` would give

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
    return decoded(values, _left_to_decode(str(name), variable, nodata))


def _left_to_decode(name: str, variable: xr.Variable, nodata: tuple[float, ...]) -> Decoding:
    """What xarray has decoded is gone from the attributes; the rest describes stored values."""
    attrs, encoding = dict(variable.attrs), variable.encoding
    # A valid range outlives a change of units, so it holds only for values as the file has them.
    lazy = not _is_loaded(variable) and "dtype" in encoding
    if not (lazy and (variable.chunks is None or variable.data.name.startswith("open_dataset"))):
        attrs = {key: value for key, value in attrs.items() if "valid_" not in str(key)}
    from_file = "source" in encoding and variable.dtype.kind == "f"
    rules = Decoding.of(name, attrs, [NETCDF_FLOAT_FILL] if from_file else [], nodata)
    undone = Decoding.of(name, {key: encoding[key] for key in _PACKING if key in encoding}, [], ())
    if undone == Decoding():
        return rules
    stored = np.dtype(encoding.get("dtype", variable.dtype))

    def unpacked(number: Any, margin: float = 0) -> Any:
        if number is None or (margin and number.dtype.kind == "f" and stored.kind != "f"):
            return number and number + margin * abs(undone.scale or 1)  # it is unpacked already
        step = margin * (undone.scale or 1) * (stored.kind != "f")
        return undone(np.array([number]).astype(stored))[0] + step

    limits = [unpacked(*pair) for pair in zip(rules.valid, (-0.5, 0.5), strict=True)]
    low, high = limits[:: -1 if (undone.scale or 1) < 0 else 1]
    marks = Decoding.of(name, {"nodata": attrs.get("nodata")}, [], ()).fills
    return Decoding(valid=(low, high), nodata=(*nodata, *map(unpacked, marks)))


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


def listing(variables: Variables, names: Iterable[str]) -> str:
    """Variables with their dimensions, for a message."""
    shown = [f"{name}({', '.join(variables[name].dims)})" for name in names]
    more = f" and {len(shown) - 30} more" if len(shown) > 30 else ""
    return ", ".join(shown[:30]) + more or "none"


def bare(values: Any, dims: tuple[str, ...] | None = None) -> Variable:
    """A NumPy array, a Dask array or a grid, of which nothing more is declared."""
    dims = dims or tuple(f"dim_{axis}" for axis in range(len(values.shape)))
    template = xr.DataArray(placeholder(values.shape, values.dtype), dims=dims)
    held = isinstance(values, np.ndarray)
    grid = Indexed(values, (1,) * values.ndim) if held else values
    return Variable(template, lambda nodata: decoded(grid, Decoding(nodata=nodata)), in_memory=held)


def unusable(variable: Variable, reason: str) -> Variable:
    """A variable that is an error, but only once it is used."""

    def fail(_: Any) -> None:
        raise InputError(reason)

    return replace(variable, open=fail, sparse=None)


def is_nameless(dim: str) -> bool:
    """Whether a dimension's name was made up, as for a plain array or an HDF5 dataset."""
    return bool(re.fullmatch(r"(phony_)?dim_\d+", dim))
