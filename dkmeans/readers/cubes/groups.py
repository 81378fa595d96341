"""The variables of nested groups, as netCDF and HDF5 files and Zarr stores have them."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dkmeans.readers.cubes.variables import Variable, Variables, describe, placeholder
from dkmeans.readers.options import Options
from dkmeans.storage.locations import Location, reading, retrying

# dkmeans decodes values itself, in tasks, and coordinates one by one, as any of them may fail.
RAW: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "cache": False,
}
_LOADED_BYTES = 8 << 20  # a larger auxiliary coordinate stays in its file


def in_groups(groups: dict[str, xr.Dataset], opener: Callable[..., Any]) -> Variables:
    """The variables of undecoded groups, by path; `opener(path, nodata)` opens one."""
    found: Variables = {}
    for path, dataset in groups.items():
        prefix = f"{path}/".lstrip("./")
        coords = {name: _decoded(name, dataset.variables[name]) for name in dataset.coords}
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
    from dkmeans.readers.arrays.zarr_arrays import check_labels, dims_of, values_of

    def opener(path: str, nodata: tuple[Any, ...]) -> Any:
        return values_of(group[path], location and location / path, options, nodata)

    check_labels(group, location)
    with reading(location or Location("zarr://group")):
        members = retrying(group.members, max_depth=None)
        arrays = {path: member for path, member in members if hasattr(member, "dtype")}
        if all(dims_of(array) is not None for array in arrays.values()):
            paths = {path.rpartition("/")[0] for path in arrays}
            return in_groups({path: _raw_group(group, path) for path in sorted(paths)}, opener)
    plain = {}
    for path, array in sorted(arrays.items()):
        dims = dims_of(array) or [f"dim_{axis}" for axis in range(array.ndim)]
        template = xr.DataArray(placeholder(array.shape, array.dtype), dims=dims)
        plain[path] = Variable(template, partial(opener, path), array.ndim > 0)
    return plain


def _raw_group(root: Any, path: str) -> xr.Dataset:
    inner = f"{root.path}/{path}".strip("/") or None
    consolidated = root.metadata.consolidated_metadata is not None and not root.path
    return retrying(
        xr.open_dataset, root.store, engine="zarr", group=inner, consolidated=consolidated, **RAW
    )
