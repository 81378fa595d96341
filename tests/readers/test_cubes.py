"""xarray in, xarray out. The oracle is xarray's own `stack` of a small cube."""

import gc
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dkmeans import KMeans, open_data
from dkmeans.errors import InputError
from dkmeans.readers.arrays import flattening, staging
from dkmeans.readers.arrays import zarr_arrays as zarrs
from dkmeans.readers.cubes.coordinates import feature_coords, on_features
from dkmeans.readers.opening import as_dataset
from tests.oracles import brute_labels
from tests.readers.reading import all_of

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def sst():
    coords = {
        "time": pd.date_range("2000-01-01", periods=4, freq="MS"),
        "lat": [0.0, 30.0, 60.0],
        "lon": np.arange(5) * 10.0,
        "crs": ((), 0, {"crs_wkt": "GEOGCRS[...]"}),
    }
    values = np.random.default_rng(0).normal(size=(4, 3, 5))
    attrs = {"units": "K", "grid_mapping": "crs"}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", attrs)


@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.data())
def test_rows_are_in_c_order_whatever_the_layout(tmp_path, shape, data):
    dims = list("abcd"[: len(shape)])
    features = data.draw(st.permutations(dims))[: data.draw(st.integers(0, len(dims) - 1))]
    samples = [dim for dim in dims if dim not in features]
    chunks = {dim: data.draw(st.integers(1, n)) for dim, n in zip(dims, shape, strict=True)}
    u = xr.DataArray(np.arange(np.prod(shape), dtype="f4").reshape(shape), dims=dims)
    v = -u.isel({samples[0]: 0}).T.astype("i2")  # in another order, and lacking a dimension
    cube = xr.Dataset({"u": u, "v": v})
    n = int(np.prod([u.sizes[dim] for dim in samples]))
    parts = (a.transpose(*samples, *features).values.reshape(n, -1) for a in xr.broadcast(u, v))
    expected = np.hstack(list(parts))
    form = data.draw(st.sampled_from(["memory", "dask", "mixed", "zarr"]))
    source = {"dask": cube.chunk(chunks), "mixed": cube.assign(u=u.chunk(chunks))}.get(form, cube)
    if form == "zarr":
        encoding = {"u": {"chunks": tuple(chunks.values())}, "v": {"fill_value": 99}}
        cube.to_zarr(source := tmp_path / "a.zarr", mode="w", encoding=encoding)
    with pytest.MonkeyPatch.context() as patch:
        if data.draw(st.booleans()):
            patch.setattr(staging, "_never_staged", lambda _: False)
            patch.setattr(staging, "_LARGEST_BAND", 0)
            patch.setattr(staging, "_LARGEST_TILE", data.draw(st.sampled_from([32, 200])))
        opened = open_data(source, columns=["u", "v"], feature_dims=features)
        np.testing.assert_array_equal(all_of(opened.rows), expected)
    if hasattr(opened.rows, "read"):
        start = data.draw(st.integers(0, n))
        stop = data.draw(st.integers(start, n))
        np.testing.assert_array_equal(opened.rows.read(start, stop), expected[start:stop])
    numbers = opened.wrap(da.arange(n, chunks=data.draw(st.integers(1, n))), "labels")
    assert numbers.dims == tuple(samples)
    np.testing.assert_array_equal(numbers.values.ravel(), np.arange(n))


def test_a_cube_in_small_tiles_is_flattened_tile_by_tile(tmp_path, monkeypatch):
    cube = xr.DataArray(np.random.default_rng(0).normal(size=(3, 40, 30)), dims=("t", "y", "x"))
    cube.rename("v").to_zarr(tmp_path / "a.zarr", encoding={"v": {"chunks": (1, 10, 10)}})
    expected = cube.stack(row=("y", "x")).T.values
    decoded, decode = [], zarrs.PlainZarrGrid._decode
    monkeypatch.setattr(flattening, "_SMALL_BAND_BYTES", 0)
    monkeypatch.setattr(
        zarrs.PlainZarrGrid, "_decode", lambda *args: (decoded.append(args[1]), decode(*args))
    )
    rows = open_data(tmp_path / "a.zarr", feature_dims="t").rows
    assert rows.row_chunks == (300,) * 4
    np.testing.assert_array_equal(rows.read(300, 600), expected[300:600])
    assert sorted(decoded) == [(t, 1, x) for t in range(3) for x in range(3)]

    seen = []
    lazy = cube.chunk(t=1, y=10, x=10)
    counted = lazy.data.map_blocks(lambda tile: (seen.append(1), tile)[1], meta=np.empty((0,) * 3))
    rows = open_data(lazy.copy(data=counted), feature_dims="t").rows
    np.testing.assert_array_equal(rows.blocks[1].compute(), expected[300:600])
    assert len(seen) == 9


def hostile(tmp_path):
    """A store with one chunk for each time step, and its rows."""
    values = np.random.default_rng(0).random((24, 150, 150), np.float32)
    cube = xr.DataArray(values, dims=("time", "y", "x"), name="v").chunk(time=1)
    cube.to_zarr(tmp_path / "a.zarr")
    return tmp_path / "a.zarr", values.reshape(24, -1).T


def test_a_cube_chunked_along_its_features_is_read_once(tmp_path, monkeypatch):
    (path, rows), scratch = hostile(tmp_path), tmp_path / "scratch"
    decoded, decode = [], zarrs.PlainZarrGrid._decode
    monkeypatch.setattr(
        zarrs.PlainZarrGrid, "_decode", lambda *args: (decoded.append(args[1]), decode(*args))
    )
    data = open_data(path, feature_dims="time", scratch=scratch)
    model = KMeans(3, init=rows[:3], algorithm="lloyd", max_iter=3, memory_limit="8MB").fit(data)
    labels, expected = model.predict(data), brute_labels(rows, model.cluster_centers_)
    del data, model
    gc.collect()
    np.testing.assert_array_equal(labels.values.ravel(), expected)  # it keeps the staged copy
    assert len(decoded) == 24
    copy = pickle.loads(pickle.dumps(labels))
    del labels
    gc.collect()
    assert copy.shape == (150, 150)
    assert not list(scratch.iterdir())


def test_staging_on_a_cluster(tmp_path, cluster, monkeypatch):
    path, rows = hostile(tmp_path)
    monkeypatch.setattr(staging, "_LARGEST_BAND", 0)
    data = open_data(path, feature_dims="time", scratch=tmp_path / "scratch")
    model = KMeans(3, init=rows[:3], algorithm="lloyd", max_iter=2).fit(data)
    assert list((tmp_path / "scratch").glob("*/0.*"))
    expected = brute_labels(rows, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_.values.ravel(), expected)
    private = open_data(path, feature_dims="time", scratch="memory://private")
    with pytest.raises(InputError, match=r"workers cannot see .*--scratch"):
        model.predict(private)


def test_chunks_too_large_to_stage_are_refused(tmp_path):
    data = open_data(hostile(tmp_path)[0], feature_dims="time")
    with pytest.raises(InputError, match="smaller chunks"):
        all_of(as_dataset(data, memory_limit=200_000).rows)


@pytest.mark.parametrize("lazy", [False, True])
def test_results_are_labelled(sst, lazy):
    sst[2, 1, 3] = np.nan
    data = open_data(sst.chunk(lat=2) if lazy else sst, feature_dims="time")
    model = KMeans(2, missing="skip", random_state=0).fit(data)
    labels, distances = model.labels_, model.transform(data)
    assert isinstance(labels.data, da.Array if lazy else np.ndarray)
    assert labels.coords.identical(sst.isel(time=0, drop=True).coords)
    assert labels.attrs == {"grid_mapping": "crs", "nodata": -1}
    centers = data.label_features(model.cluster_centers_)
    assert centers.time.equals(sst.time.drop_vars("crs"))
    expected = np.sqrt(((sst - centers) ** 2).sum("time", skipna=False))
    np.testing.assert_allclose(distances, expected.transpose(*distances.dims))
    nearest = expected.fillna(0).argmin("cluster").where(sst.notnull().all("time"), -1)
    np.testing.assert_array_equal(labels, nearest)
    with pytest.raises(InputError, match=r"'sst' at lat=30\.0, lon=30\.0, time=2000-03-01: the"):
        KMeans(2).fit(data)


def test_centres_of_several_variables(sst):
    cube = xr.Dataset({"sst": sst, "depth": sst.isel(time=0, drop=True)})
    schema = open_data(cube, columns=["depth", "sst"], feature_dims="time").schema
    centers = on_features(schema, np.arange(10.0).reshape(2, 5))
    assert centers.depth.values.tolist() == [0, 5]
    assert centers.sst.sel(cluster=1, time="2000-02-01") == 7
    assert schema.names[:2] == ("depth", "sst[time=2000-01-01]")
    assert feature_coords(schema)["variable"][1].tolist() == ["depth"] + ["sst"] * 4


def test_weights_broadcast_by_name(sst):
    cube = xr.Dataset({"sst": sst, "area": np.cos(np.deg2rad(sst.lat))})
    data, expected = open_data(cube, feature_dims="time"), np.repeat([1, 0.75**0.5, 0.5], 5)
    grid = cube.area.broadcast_like(sst.isel(time=0))
    for weights in "area", "cos(lat)", cube.area[::-1], grid.T.chunk(2), grid.values, expected:
        np.testing.assert_allclose(all_of(data.per_row(weights, "sample_weight")), expected)
    center = KMeans(1).fit(data, sample_weight="area").cluster_centers_[0]
    np.testing.assert_allclose(center, sst.weighted(cube.area).mean(("lat", "lon")))
    for weights, message in [
        ("aera", r"no variable 'aera'.*area\(lat\)"),
        (grid.values.T, r"shape \(5, 3\)"),
        (sst, "may only have sample dimensions"),
        (cube.area[:2], r"no value at lat=60\.0"),
        (cube.area[:2].drop_vars("lat"), "2 values along lat"),
    ]:
        with pytest.raises(InputError, match=message):
            data.per_row(weights, "sample_weight")


def test_nodata_leaves_the_classes_alone(sst):
    cube = xr.Dataset({"sst": sst, "kind": xr.zeros_like(sst.lat, int)})
    assert not all_of(open_data(cube, feature_dims="time", nodata=0).per_row("kind", "truth")).any()


def test_predict_finds_variables_and_coordinates_by_name(sst):
    cube = xr.Dataset({"sst": sst, "wind": sst**2})
    fitted = open_data(cube.isel(time=[0, 1, 2]), columns=["wind", "sst"], feature_dims="time")
    model = KMeans(3, random_state=0).fit(fitted)
    other = cube.assign(rain=sst).isel(time=[3, 1, 2, 0]).transpose("lon", "time", "lat")
    xr.testing.assert_equal(model.predict(other).T, model.labels_)
    xr.testing.assert_equal(
        model.predict(cube.isel(time=[0, 1, 2]).drop_vars("time")), model.labels_
    )
    with pytest.raises(InputError, match="lacks time=2000-01-01"):
        model.predict(cube.isel(time=[1, 2, 3]))
    with pytest.raises(InputError, match="no variable 'wind'"):
        model.predict(cube[["sst"]])
    with pytest.warns(UserWarning, match="different units"):
        model.predict(cube.assign(sst=sst.assign_attrs(units="degC")))


def test_a_model_of_a_table_labels_a_cube(sst):
    cube = xr.Dataset({"a": sst, "b": -sst})
    model = KMeans(2, random_state=0).fit(cube.to_dataframe()[["b", "a"]])
    np.testing.assert_array_equal(model.predict(cube).values.ravel(), model.labels_)


def test_a_plain_array_of_images():
    images = np.random.default_rng(0).random((9, 2, 3))
    model = KMeans(2, random_state=0).fit(open_data(images, feature_dims=["dim_1", "dim_2"]))
    expected = brute_labels(images.reshape(9, 6), model.cluster_centers_)
    for form in images, images.reshape(9, 6):
        np.testing.assert_array_equal(model.predict(form), expected)


def test_ambiguity_lists_the_candidates(sst):
    cube = xr.Dataset({"sst": sst, "wind": sst})
    for source, options, message in [
        (cube, {}, r"sst\(time, lat, lon\), wind\(time, lat, lon\).*columns"),
        (sst, {}, r"feature_dims.*time \(4\), lat \(3\), lon \(5\)"),
        (sst[0], {}, r"feature_dims.*lat \(3\), lon \(5\)"),
        (sst, {"feature_dims": "month"}, r"no dimension 'month'.*time \(4\)"),
        (sst, {"feature_dims": sst.dims}, "left for the samples"),
        (cube, {"columns": "temp"}, r"no variable 'temp'.*sst\("),
        (cube, {"columns": "time"}, "not numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            open_data(source, **options)
    assert open_data(cube, columns=["sst", "wind"]).rows.shape == (60, 2)
    assert as_dataset(cube.isel(lat=0, lon=0), exclude=["wind"]).schema.names == ("sst",)
