"""The variables of nested groups, as netCDF and HDF5 files and Zarr stores have them."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dkmeans.readers.arrays.grids import Box
from dkmeans.readers.cubes.annotated import is_annotated, stored_variables
from dkmeans.readers.cubes.variables import Variables, bare, describe
from dkmeans.readers.options import Options
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location, reading

# dkmeans decodes values itself, in tasks, and coordinates one by one, as any of them may fail.
RAW: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "cache": False,
}
# No chunk is wanted twice, but HDF5 reads one that bypasses its cache a run of values at a time.
CHUNK_CACHE_BYTES = 16 << 20
_LOADED_BYTES = 8 << 20  # a larger auxiliary coordinate stays in its file


@dataclass(frozen=True)
class NamedGrid(ABC):
    """An array that a file holds under a name, and that a library reads."""

    file: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def __getitem__(self, box: Box) -> np.ndarray:
        with reading(self.file):
            return retrying(self._read, box)

    @abstractmethod
    def _read(self, box: Box) -> np.ndarray: ...


def in_groups(groups: dict[str, xr.Dataset], opener: Callable[..., Any]) -> Variables:
    """The variables of undecoded groups, by path; `opener(path, nodata)` opens one."""
    found: Variables = {}
    indexes: dict[str, dict[Any, xr.Variable]] = {}
    for path, dataset in sorted(groups.items(), key=lambda group: len(group[0].strip("./"))):
        prefix = f"{path}/".lstrip("./")
        coords = {name: _decoded(name, dataset.variables[name]) for name in dataset.coords}
        indexes[prefix] = {name: v for name, v in coords.items() if v.dims == (name,)}
        for above in (above for above in reversed(indexes) if prefix.startswith(above)):
            for dim, index in indexes[above].items():  # a group sees those of the groups above it
                if dataset.sizes.get(dim) == index.size and dim not in dataset.variables:
                    coords.setdefault(dim, index)
        scalars = {
            name: v.compute() for name, v in dataset.data_vars.variables.items() if not v.ndim
        }
        dataset = dataset.assign(scalars).assign_coords(coords)
        described = describe(dataset, lambda name, nodata, at=prefix: opener(at + name, nodata))
        found |= {prefix + name: variable for name, variable in described.items()}
    return found


def _decoded(name: Any, raw: xr.Variable) -> xr.Variable:
    """A coordinate as xarray decodes it, or as it is stored if xarray cannot."""
    raw = raw.to_base_variable().copy(deep=False)
    if np.array_equal(
        raw.attrs.get("_FillValue", np.nan), 0
    ):  # Zarr 2's default, which marks nothing
        del raw.attrs["_FillValue"]
    large = raw.nbytes > _LOADED_BYTES and raw.dims != (name,)
    raw = raw.chunk("auto") if large and raw.dtype != object else raw.compute()
    for times in True, False:
        with suppress(ValueError, TypeError, OverflowError, ImportError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of dates beyond NumPy's range, and the like
            alone = xr.Dataset({"coordinate": raw})
            decoded = xr.decode_cf(alone, decode_times=times, decode_coords=False)["coordinate"]
            return decoded.variable if large else decoded.variable.compute()
    return raw


def open_zarr_group(group: Any, location: Location | None, options: Options) -> Variables:
    """The variables of a Zarr group and of those inside it."""
    from dkmeans.readers.arrays.zarr_arrays import check_labels, dims_of, grid_of, values_of

    def opener(path: str, nodata: tuple[Any, ...]) -> Any:
        return values_of(group[path], location and location / path, options, nodata)

    def node(path: str) -> tuple[dict[str, Any], Any]:
        with reading(place):
            found = group if path == "/" else retrying(group.__getitem__, path)
            if hasattr(found, "dtype"):
                return dict(found.attrs), grid_of(found, location and location / path)
            return dict(found.attrs), sorted(retrying(lambda: list(found.keys())))

    place = location or Location("zarr://group")
    check_labels(group, location)
    if is_annotated(group):
        return stored_variables(node, opener, str(place))
    with reading(place):
        members = retrying(group.members, max_depth=None)
        arrays = {path: member for path, member in members if hasattr(member, "dtype")}
        dims = {path: dims_of(array) for path, array in arrays.items()}
        pyramid = group.attrs.get("ome", group.attrs).get("multiscales")
        if not pyramid and _are_one_grid(arrays, dims):
            paths = {path.rpartition("/")[0] for path in arrays}
            return in_groups({path: _raw_group(group, path) for path in sorted(paths)}, opener)
    plain = {
        path: replace(bare(array, dims[path]), open=partial(opener, path), is_data=array.ndim > 0)
        for path, array in sorted(arrays.items())
    }
    return _as_levels(plain, pyramid[0]) if isinstance(pyramid, list) and pyramid else plain


def _are_one_grid(arrays: dict[str, Any], dims: dict[str, Any]) -> bool:
    """Whether all dimensions have names, and in each group one length, as xarray needs."""
    sizes: dict[tuple[str, str], int] = {}
    return None not in dims.values() and all(
        sizes.setdefault((path.rpartition("/")[0], dim), extent) == extent
        for path, array in arrays.items()
        for dim, extent in zip(dims[path], array.shape, strict=True)
    )


def _as_levels(variables: Variables, pyramid: dict[str, Any]) -> Variables:
    """The levels of an OME-Zarr image get its axes, and the channels are their features."""
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    dims = tuple(axis["name"] for axis in axes)
    channels = tuple(a["name"] for a in axes if a.get("type", a["name"]) in ("channel", "c"))
    paths = [level.get("path") for level in pyramid.get("datasets", ())]
    levels = [
        path for path in paths if path in variables and len(variables[path].dims) == len(dims)
    ]
    if not levels:
        return variables
    found = {path: replace(variable, is_data=False) for path, variable in variables.items()}
    for path in levels:
        template = xr.DataArray(variables[path].template.data, dims=dims)
        found[path] = replace(variables[path], template=template, features=channels)
    return found


def _raw_group(root: Any, path: str) -> xr.Dataset:
    inner = f"{root.path}/{path}".strip("/") or None
    consolidated = root.metadata.consolidated_metadata is not None and not root.path
    return retrying(
        xr.open_dataset, root.store, engine="zarr", group=inner, consolidated=consolidated, **RAW
    )
