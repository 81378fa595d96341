"""What a file or an object declares is honoured, by whichever way it arrives."""

import os

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr

from dkmeans import InputError, KMeans, open_data
from dkmeans.readers.cubes.hdf5 import open_hdf5
from dkmeans.readers.options import Options
from dkmeans.storage.locations import Location
from tests.readers.reading import all_of
from tests.readers.writers import TRANSFORM, annotated, ome_zarr, raster

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
NAN, NAT = np.nan, np.iinfo(np.int64).min
HALVES = {"scale_factor": 0.5, "add_offset": 10.0}
DECLARED = {  # stored values, attributes, the user's nodata, and what they mean
    "nodata attribute": (np.int16([1, -9]), {"nodata": -9}, None, [1, NAN]),
    "packed nodata attribute": (np.int16([0, -20]), {"nodata": 0, **HALVES}, None, [NAN, 0]),
    "nodata is decoded": (np.int16([0, -20]), HALVES, 0, [10, NAN]),
    "unsigned": (np.int16([-32767, 1]), {"_Unsigned": "true"}, None, [32769, 1]),
    "signed": (np.uint8([255, 1]), {"_Unsigned": "false"}, None, [-1, 1]),
    "edge": (np.float32([99.9, 100]), {"valid_range": [0.0, 99.9]}, None, [99.9, NAN]),
    "packed edge": (np.int16([4, 5]), {"valid_max": 4, **HALVES}, None, [12, NAN]),
    "unpacked edge": (np.int16([4, 5]), {"valid_max": 12.0, **HALVES}, None, [12, NAN]),
    "NaT": (np.int64([3, NAT]), {"units": "days"}, None, [3, NAN]),
}


@pytest.mark.parametrize("way", ["netcdf", "hdf5", "h5py", "zarr", "zarr part", "xarray", "dask"])
@pytest.mark.parametrize("case", DECLARED)
def test_masks_and_fills(case, way, tmp_path):
    stored, attrs, nodata, meant = DECLARED[case]
    stored, path, options = stored[:, None], tmp_path / "a", {"nodata": nodata}
    if way in ("hdf5", "h5py"):
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=stored).attrs.update(attrs)
        source = path if way == "hdf5" else h5py.File(path)["v"]
    elif way.startswith("zarr"):
        how = {"dimension_names": ["n", "feature"], "attributes": attrs}
        zarr.open_group(path).create_array("v", data=stored, **how)
        source = path if way == "zarr" else path / "v"
    else:
        with netCDF4.Dataset(path, "w") as file:
            dims = file.createDimension("n", 2), file.createDimension("feature", 1)
            variable = file.createVariable("v", stored.dtype, dims)
            variable[:] = stored
            variable.setncatts(attrs)
        how = {"chunks": {} if way == "dask" else None, "decode_timedelta": False}
        source = path if way == "netcdf" else xr.open_dataset(path, engine="netcdf4", **how)
    np.testing.assert_allclose(all_of(open_data(source, **options).rows).ravel(), meant, rtol=1e-6)


def test_a_netcdf_variable_keeps_its_mask(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("n", 2), file.createDimension("d", 1)
        variable = file.createVariable("v", "f4", dims, fill_value=-9)
        variable[0] = 1
        np.testing.assert_array_equal(all_of(open_data(variable).rows), [[1], [NAN]])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_classic_file_may_not_lack_its_last_value(kind, records, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        file.history = "x" * 501
        dims = file.createDimension("n", None if records else 4), file.createDimension("feature", 3)
        for name in "uv"[-max(1, records) :]:
            file.createVariable(name, "i2", dims)[:] = np.ones((4, 3))
    assert all_of(open_data(path, columns="v").rows).sum() == 12
    os.truncate(path, path.stat().st_size - 3)
    with pytest.raises(InputError, match="cut short"):
        open_data(path, columns="v")


@pytest.mark.parametrize("way", ["netcdf group", "zarr part"])
def test_coordinates_of_the_group_above_count(way, tmp_path):
    v = xr.DataArray(np.repeat([[0.0, 10], [10, 0]], 5, 0), {"level": [850, 500]}, ("n", "level"))
    for name, values in ("a", v), ("b", v[:, ::-1]):
        if way == "zarr part":
            values.rename("v").to_zarr(tmp_path / name)
        else:
            groups = {"/": xr.Dataset(coords=values.coords), "/g": values.to_dataset(name="v")}
            xr.DataTree.from_dict(groups).to_netcdf(tmp_path / name, engine="netcdf4")
    a, b = (tmp_path / name / ("v" if way == "zarr part" else "") for name in "ab")
    model = KMeans(2, random_state=0).fit(open_data(a, feature_dims="level"))
    np.testing.assert_array_equal(model.predict(b), model.labels_)


def test_a_map_is_not_taken_for_rows_and_features(tmp_path):
    xr.Dataset({"m": (("lat", "lon"), np.ones((5, 6)))}).to_zarr(tmp_path / "a.zarr")
    with pytest.raises(InputError, match="feature_dims"):
        open_data(tmp_path / "a.zarr/m")
    assert open_data(tmp_path / "a.zarr/m", feature_dims=[]).rows.shape == (30, 1)


@pytest.mark.parametrize("index", ["start", "end"])
def test_absent_chunks_inside_a_shard(index, tmp_path):
    shards = {"shape": (50, 2), "index_location": index}
    array = zarr.create_array(tmp_path, shape=(85, 2), chunks=(10, 2), shards=shards, dtype="f4")
    array[:60] = 1
    with pytest.raises(InputError, match="3 of the 9 chunks"):
        open_data(tmp_path, strict_chunks=True)
    array[60:] = 1
    assert all_of(open_data(tmp_path, strict_chunks=True).rows).all()


def test_one_level_of_a_pyramid(tmp_path):
    rows = np.arange(2400.0).reshape(400, 6)
    root = ome_zarr(tmp_path, rows, None)
    with pytest.raises(InputError, match=r"0\(c, y, x\), 1\(c, y, x\)"):
        open_data(root)
    small = rows.reshape(20, 20, 6)[::2, ::2].reshape(-1, 6)
    for options in {}, {"feature_dims": "c"}, {"feature_dims": "dim_0"}:
        np.testing.assert_array_equal(all_of(open_data(root / "1", **options).rows), small)


def test_hdf5_dimensions_have_the_names_that_netcdf_gives_them(tmp_path):
    shapes = {"a": (4, 4), "b": (5, 4), "g/c": (4, 3), "g/h/d": (2,), "z/e": (3, 5, 3)}
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({name: np.ones(shape) for name, shape in shapes.items()})
    found = open_hdf5(Location.of(path), Options())
    with netCDF4.Dataset(path) as file:
        assert {n: found[n].dims for n in shapes} == {n: file[n].dimensions for n in shapes}


def test_a_model_labels_another_dataset_of_the_file(tmp_path):
    rows = np.random.default_rng(0).normal(size=(50, 8))
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"test": rows[:8], "train": rows, "more/rows": rows[:20]})
    model = KMeans(3, random_state=0).fit(open_data(path, columns="train"))
    for name, count in ("test", 8), ("more/rows", 20):
        found = model.predict(open_data(path, columns=name))
        np.testing.assert_array_equal(found, model.labels_[:count])


def test_what_an_hdf5_writer_did_not_write(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", (4, 1), "f4", fillvalue=-999, chunks=(1, 1))[:3] = 1
    with pytest.warns(UserWarning, match="1 of the 4 chunks"):
        np.testing.assert_array_equal(all_of(open_data(path).rows).ravel(), [1, 1, 1, NAN])


def test_a_virtual_dataset_depends_on_its_sources(tmp_path):
    layout = h5py.VirtualLayout((3, 2), "f8")
    layout[:] = h5py.VirtualSource("part.h5", "X", (3, 2))
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
    with pytest.raises(InputError, match=r"part\.h5, which does not exist"):
        open_data(path)
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["X"] = np.ones((3, 2))
    before = open_data(path).fingerprint()
    assert all_of(open_data(path).rows).all()
    os.utime(tmp_path / "part.h5", (1, 1))
    assert open_data(path).fingerprint() != before


@pytest.mark.parametrize("way", ["object", "backed", "h5ad", "zarr"])
def test_anndata_gives_features_weights_and_classes(way, tmp_path):
    from scipy import sparse

    data = annotated(np.eye(3, dtype="f4"), list("abc"))
    data.X, data.obsm["X_pca"] = sparse.csr_matrix(data.X), np.arange(6.0).reshape(3, 2)
    data.obs["kind"] = pd.Categorical(["t", None, "b"])
    data.obs["n"] = pd.array([2, 3, None], "Int64")
    if way != "object":
        path = tmp_path / f"a.{'zarr' if way == 'zarr' else 'h5ad'}"
        (data.write_zarr if way == "zarr" else data.write_h5ad)(path)
        data = pytest.importorskip("anndata").read_h5ad(path, "r") if way == "backed" else path
    with pytest.raises(InputError, match="X is sparse, so it can only be clustered, by itself"):
        open_data(data, columns=["X", "obsm/X_pca"])
    found = open_data(data, columns="obsm/X_pca")
    np.testing.assert_array_equal(all_of(found.rows), [[0, 1], [2, 3], [4, 5]])
    np.testing.assert_array_equal(all_of(found.per_row("obs/n", "sample_weight")), [2, 3, NAN])
    np.testing.assert_array_equal(all_of(found.per_row("obs/kind", "truth")), [1, NAN, 0])
    assert found.class_names("obs/kind") == ["b", "t"]


def test_a_geotiff_is_masked_scaled_and_placed(tmp_path):
    bands = np.int16([[[1, 2, 3]], [[-9, 5, 6]]])
    with rasterio.open(raster(tmp_path / "a.tif", bands, ["red", "nir"], nodata=-9), "r+") as file:
        file.scales, file.offsets = (1, 2), (0, 1)
    data = open_data(tmp_path / "a.tif", columns=["nir", "red"])
    np.testing.assert_array_equal(all_of(data.rows), [[NAN, 1], [11, 2], [13, 3]])
    labels = KMeans(1, missing="skip").fit(data).labels_
    assert (labels.dtype, labels.attrs["nodata"]) == (np.int32, -1)
    assert labels.x.values.tolist() == [500_005, 500_015, 500_025]
    with rasterio.open(raster(tmp_path / "b.tif", bands), "r+") as file:
        file.write_mask(np.array([[True, True, False]]))
    assert np.isnan(all_of(open_data(tmp_path / "b.tif").rows)).all(axis=1).tolist() == [0, 0, 1]
    raster(tmp_path / "c.tif", bands, transform=rasterio.Affine(10, 0, 500_030, *TRANSFORM[3:6]))
    with pytest.raises(InputError, match=r"c\.tif is not on the grid"):
        open_data(tmp_path)


def test_a_memmap_is_not_read_from_another_file_of_its_name(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((5, 2)))
    mapped = np.load(path, mmap_mode="r")
    path.rename(tmp_path / "old")
    np.save(path, np.zeros((5, 2)))
    assert all_of(open_data(mapped).rows).all()


def test_a_choice_of_bands(tmp_path):
    bands = np.random.default_rng(0).normal(size=(3, 4, 5))
    stack = raster(tmp_path / "stack.tif", bands)
    model = KMeans(2, feature_weights=[1, 2], random_state=0).fit(open_data(stack, columns=[3, 1]))
    assert model.n_features_in_ == 2
    np.testing.assert_array_equal(model.predict(stack), model.labels_)
    with pytest.raises(InputError, match="lacks band=3"):
        model.predict(open_data(stack, columns=[1, 2]))
    files = [raster(tmp_path / f"{i + 2}.tif", band[None]) for i, band in enumerate(bands)]
    assert open_data(files, columns=[1, 2]).schema.names == ("2", "3")
    model.set_params(feature_weights=None).fit(files)
    with pytest.warns(UserWarning, match="by position"):
        np.testing.assert_array_equal(model.predict(stack), model.labels_)
    with pytest.raises(InputError, match="not on the grid"):
        model.fit(stack, sample_weight=raster(tmp_path / "w.tif", bands[:1] ** 2, crs="EPSG:3857"))


def test_anndata_files_number_their_categories_alike(tmp_path):
    for number, kinds in enumerate([["b", "nk"], ["t", "nk"]]):
        data = annotated(np.eye(2, dtype="f4"), list("ab"))
        data.obs["kind"] = pd.Categorical(kinds)
        data.write_h5ad(tmp_path / f"{number}.h5ad")
    data = open_data(tmp_path)
    codes = all_of(data.per_row("obs/kind", "truth")).astype(int)
    assert np.take(data.class_names("obs/kind"), codes).tolist() == ["b", "nk", "t", "nk"]


def test_nodata_that_was_meant_as_stored_gets_the_number_to_give(tmp_path):
    attrs = {"scale_factor": 0.01, "add_offset": 273.0}
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=np.int16([[-9999], [1]]), fillvalue=1).attrs.update(attrs)
    with pytest.warns(UserWarning, match=r"nodata=173\.01\."):
        open_data(path, nodata=-9999)
    np.testing.assert_allclose(all_of(open_data(path, nodata=173.01).rows), [[NAN], [273.01]])


def test_what_only_looks_declared(tmp_path):
    zarr.create_array(tmp_path, data=np.ones((3, 2)), dimension_names=["row", "latent"])
    odd = xr.DataArray(np.ones((3, 2)), attrs={"nodata": {"a": 1}})
    assert all_of(open_data(tmp_path).rows).sum() == all_of(open_data(odd).rows).sum() == 6


def test_a_model_of_several_variables_takes_a_zarr_array_by_position(tmp_path):
    rows = np.repeat([[0.0, 9], [9, 0]], 3, axis=0)
    cube = xr.Dataset({"u": ("n", rows[:, 0]), "v": ("n", rows[:, 1])})
    model = KMeans(2, random_state=0).fit(open_data(cube, columns=["u", "v"]))
    zarr.create_array(tmp_path, data=rows, dimension_names=["n", "feature"])
    np.testing.assert_array_equal(model.predict(tmp_path), model.labels_)
