"""netCDF and Zarr files as their writers leave them."""

import os
import sys

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from dkmeans import KMeans, open_data
from dkmeans.errors import InputError
from dkmeans.results.labels import write_labels
from dkmeans.storage.locations import Location
from tests.oracles import brute_labels
from tests.readers.reading import all_of

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
NAN = np.nan


def write_netcdf(path, dtype, stored, attrs, kind="NETCDF4"):
    """Five cells of which the last is never written, on a time axis that xarray cannot decode."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time", 5)
        file.createVariable("time", "f8", "time")[:] = range(5)
        file["time"].units = "months since 0000-01-01"
        file.createVariable("crs", "i4").crs_wkt = "GEOGCRS[...]"
        fill = attrs.get("_FillValue")
        variable = file.createVariable("v", dtype, "time", fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts({k: v for k, v in attrs.items() if k != "_FillValue"})
        variable.grid_mapping = "crs"
        variable[:4] = stored


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "stored", "attrs", "expected"),
    [
        ("f4", [1, 2, 0, 4], {}, [1, 2, 0, 4, NAN]),
        ("f8", [1, -9, 0, 4], {"_FillValue": -9}, [1, NAN, 0, 4, NAN]),
        ("f4", [1, 1e20, -1, 4], {"missing_value": [1e20, -1]}, [1, NAN, NAN, 4, NAN]),
        ("i2", [0, 2, 4, 6], {"scale_factor": 0.5, "add_offset": 270.0}, [270, 271, 272, 273, NAN]),
        ("i2", [0, 2, 9, -5], {"scale_factor": 0.5, "valid_range": [0, 8]}, [0, 1, NAN, NAN, NAN]),
        ("i1", [1, -2, -1, 4], {"_Unsigned": "true", "_FillValue": -1}, [1, 254, NAN, 4, NAN]),
    ],
)
def test_netcdf_is_masked_unpacked_and_labelled(tmp_path, kind, dtype, stored, attrs, expected):
    write_netcdf(tmp_path / "a.nc", dtype, stored, attrs, kind)
    data = open_data(tmp_path / "a.nc")
    np.testing.assert_array_equal(all_of(data.rows)[:, 0], expected)
    labels = KMeans(1, missing="skip").fit_predict(data)
    write_labels(data, labels, Location.of(tmp_path / "labels.zarr"))
    out = xr.open_zarr(tmp_path / "labels.zarr", decode_times=False).labels
    np.testing.assert_array_equal(out, np.where(np.isnan(expected), -1, 0))
    assert out.time.values.tolist() == [0, 1, 2, 3, 4]
    assert out.time.units == "months since 0000-01-01"
    assert out[out.grid_mapping].crs_wkt == "GEOGCRS[...]"


def test_the_implicit_fill_is_masked_in_the_users_own_dataset(tmp_path):
    write_netcdf(tmp_path / "a.nc", "f4", [1, 2, 3, 4], {})
    with xr.open_dataset(tmp_path / "a.nc", decode_times=False) as cube:
        np.testing.assert_array_equal(all_of(open_data(cube).rows)[:, 0], [1, 2, 3, 4, NAN])


@pytest.fixture
def months(tmp_path):
    """A dozen files, each packed with its own scale and not named in order; and their rows."""
    values = np.random.default_rng(0).integers(0, 50, (24, 30, 20)) * 12.0
    coords = {"time": pd.date_range("2000", periods=24), "y": range(30), "x": range(20)}
    cube = xr.DataArray(values, coords, name="v")
    for i in range(12):
        packing = {"dtype": "i2", "scale_factor": 1.0 + i % 4, "_FillValue": -1, "zlib": True}
        packing["chunksizes"] = (1, 5, 20)
        cube[2 * i : 2 * i + 2].to_netcdf(tmp_path / f"{i * 5 % 12}.nc", encoding={"v": packing})
    return values.reshape(24, -1).T


def test_a_dozen_netcdf_files_on_four_threads(tmp_path, months):
    rows = open_data(tmp_path / "*.nc", feature_dims="time").rows
    pieces = [dask.delayed(rows.read, pure=False)(i, i + 50) for i in range(0, 600, 50)]
    with xr.open_mfdataset(str(tmp_path / "*.nc")) as theirs:  # shares the C library with ours
        lazy = open_data(theirs, feature_dims="time").rows
        pieces, whole = dask.compute(pieces, lazy, scheduler="threads", num_workers=4)
    np.testing.assert_array_equal(np.vstack(pieces), months)
    np.testing.assert_array_equal(whole, months)


def test_netcdf_on_a_cluster(tmp_path, months, cluster):
    data = open_data(tmp_path, feature_dims="time")
    model = KMeans(3, init=months[:3], algorithm="lloyd", max_iter=2).fit(data)
    expected = brute_labels(months, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_.values.ravel(), expected)


def test_files_join_by_variable_by_tile_and_in_order(tmp_path):
    cube = xr.DataArray(np.arange(16.0).reshape(4, 4), {"y": [9, 8, 7, 6], "x": range(4)}, name="u")
    for i, (top, left) in enumerate([(2, 0), (0, 2), (0, 0), (2, 2)]):
        cube[top : top + 2, left : left + 2].to_netcdf(tmp_path / f"tile{i}.nc")
    (-cube).rename("v").to_netcdf(tmp_path / "v.nc")
    rows = open_data(tmp_path / "*.nc", columns=["u", "v"]).rows
    np.testing.assert_array_equal(all_of(rows), np.arange(16)[:, None] * [1, -1])
    for i in range(2):
        cube[2 * i : 2 * i + 2].drop_vars("y").to_netcdf(tmp_path / f"bare{i}.nc")
    np.testing.assert_array_equal(
        all_of(open_data(tmp_path / "bare*", feature_dims="x").rows), cube
    )
    (-cube).rename("v").to_netcdf(tmp_path / "again.nc")
    for files in ["tile0.nc", "tile1.nc", "tile2.nc"], ["v.nc", "again.nc"]:
        with pytest.raises(InputError, match="do not fit together"):
            open_data([tmp_path / file for file in files], feature_dims=[])


def test_variables_on_different_grids_are_not_joined(tmp_path):
    for name, x in ("u", [0, 1]), ("v", [1, 0]):
        xr.DataArray([1.0, 2.0], {"x": x}, name=name).to_netcdf(tmp_path / f"{name}.nc")
    with pytest.raises(InputError, match="different x coordinates"):
        open_data(tmp_path, columns=["u", "v"])


def test_a_static_variable_may_be_repeated_in_every_file(tmp_path):
    for day in range(2):
        variables = {"v": (("t", "x"), [[day, 5.0]]), "area": ("x", [2.0, 3.0])}
        xr.Dataset(variables, {"t": [day], "x": [0, 1]}).to_netcdf(tmp_path / f"{day}.nc")
    data = open_data(tmp_path, feature_dims=[])
    assert all_of(data.per_row("area", "sample_weight")).tolist() == [2, 3, 2, 3]


def test_variables_in_groups(tmp_path):
    cube = xr.DataArray(np.eye(3), dims=("row", "band"), name="x")
    cube.to_netcdf(tmp_path / "a.h5", group="train/raw")
    cube.to_zarr(tmp_path / "a.zarr", group="train/raw")
    zarr.create_array(tmp_path / "plain.zarr", name="train/raw/x", data=np.eye(3))
    zarr.create_array(tmp_path / "plain.zarr", name="y", data=np.arange(3))
    for name in "a.h5", "a.zarr", "plain.zarr":
        for columns in None, "train/raw/x":
            rows = open_data(tmp_path / name, columns=columns).rows
            np.testing.assert_array_equal(all_of(rows), np.eye(3))


def test_a_classic_file_that_is_cut_short(tmp_path):
    xr.DataArray(np.ones(999), name="v").to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    os.truncate(tmp_path / "a.nc", 4000)
    with pytest.raises(InputError, match="cut short"):
        open_data(tmp_path / "a.nc")


def test_a_missing_extra_gets_its_install_command(tmp_path, monkeypatch):
    write_netcdf(tmp_path / "a.nc", "f4", [1, 2, 3, 4], {})
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match=r'pip install "dkmeans\[netcdf\]"'):
        open_data(tmp_path / "a.nc")


def test_zeros_of_zarr_2_stay_zeros(tmp_path):
    group = zarr.open_group(path := tmp_path / "a.zarr", zarr_format=2)
    for name, values in ("v", [0.0, 0.0, 5.0]), ("lat", [-1.0, 0.0, 1.0]):
        attrs = {"_ARRAY_DIMENSIONS": ["lat"]}
        group.create_array(name, data=np.array(values), fill_value=0, attributes=attrs)
    theirs = xr.open_zarr(path, consolidated=False)
    assert theirs.v.isnull().sum() == 2
    data = open_data(path)
    labels = KMeans(2, init=[[0], [5]]).fit_predict(data)
    write_labels(data, labels, Location.of(tmp_path / "labels.zarr"))
    out = xr.open_zarr(tmp_path / "labels.zarr").labels
    assert (out.values.tolist(), out.lat.values.tolist()) == ([0, 0, 1], [-1, 0, 1])
    assert zarr.open_array(tmp_path / "labels.zarr/labels").fill_value == -1
    with pytest.raises(InputError, match="pass the store's path"):
        KMeans(1).fit(theirs)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.25}])
def test_zarr_fill_values_as_xarray_writes_them(tmp_path, zarr_format, packing):
    cube = xr.DataArray([[0, NAN], [1.5, 2]], dims=("row", "band"), name="v")
    encoding = {"v": {"_FillValue": -999, **packing}}
    cube.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format, encoding=encoding)
    for source in tmp_path / "a.zarr", tmp_path / "a.zarr/v", zarr.open(tmp_path / "a.zarr"):
        np.testing.assert_array_equal(all_of(open_data(source).rows), cube)


@pytest.mark.parametrize(
    ("name", "variable"), [("ostia_monthly", "surface_temperature"), ("sst_ndjfm_anom", "sst")]
)
def test_real_grids_from_the_command_line(shared_data, tmp_path, name, variable):
    from dkmeans.cli import run

    path = shared_data / "grids" / f"{name}.nc"
    flags = ["-k4", "--feature-dims=time", "--missing=skip", "--weights=cos(latitude)"]
    assert run(["fit", str(path), "-o", str(tmp_path / "run"), *flags]) == 0
    with xr.open_dataset(path) as cube:
        masked = cube[variable].isnull().any("time").reset_coords(drop=True)
    labels = xr.open_zarr(tmp_path / "run/labels.zarr").labels.reset_coords(drop=True)
    xr.testing.assert_equal(labels == -1, masked)
    assert np.unique(labels).tolist() == [-1, 0, 1, 2, 3]


def test_every_format_gives_the_same_labels(tmp_path):
    rows = np.random.default_rng(0).normal(size=(3000, 4))
    frame = pd.DataFrame(rows, columns=list("abcd"))
    np.save(tmp_path / "a.npy", rows)
    zarr.create_array(tmp_path / "a.zarr", data=rows, chunks=(700, 3))
    xr.DataArray(rows, dims=("row", "feature"), name="x").to_netcdf(tmp_path / "a.nc")
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=450)
    frame.to_csv(tmp_path / "a.csv", index=False)
    expected = KMeans(7, random_state=3).fit_predict(rows)
    for suffix in "npy", "zarr", "nc", "parquet", "csv":
        labels = KMeans(7, random_state=3).fit_predict(tmp_path / f"a.{suffix}")
        np.testing.assert_array_equal(labels, expected, suffix)
