"""Plain arrays, wherever they are kept, give the rows that NumPy gives."""

import errno
import os
import pickle
import sys

import dask
import dask.array as da
import fsspec
import numpy as np
import psutil
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

from dkmeans import KMeans, open_data
from dkmeans.errors import InputError
from dkmeans.readers.arrays import binary as raw
from dkmeans.readers.opening import as_dataset
from dkmeans.readers.per_row import open_vector
from dkmeans.storage import failures as storage
from tests.readers.reading import all_of

X = np.random.default_rng(0).normal(size=(60, 6)).astype(np.float32)


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.sampled_from(["C", "F"]),
    st.sampled_from(["<f4", ">f8", "u1", "?", "<f2"]),
    st.sampled_from([0, 1 << 15]),
    st.data(),
)
def test_any_view_of_a_memmap_is_read_from_its_file(tmp_path, shape, order, dtype, waste, data):
    values = np.asarray(np.random.default_rng(1).integers(0, 99, shape), dtype, order)
    np.save(tmp_path / "a.npy", values)
    steps = tuple(slice(None, None, data.draw(st.sampled_from([1, 2, -1, -3]))) for _ in shape)
    grid = raw.file_behind(np.load(tmp_path / "a.npy", mmap_mode="r")[steps].T)
    starts = [data.draw(st.integers(0, n - 1)) for n in grid.shape]
    box = tuple(
        slice(i, data.draw(st.integers(i, n))) for i, n in zip(starts, grid.shape, strict=True)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raw, "_LOCAL_WASTE", waste)
        np.testing.assert_array_equal(grid[box], values[steps].T[box])


@pytest.mark.skipif(sys.platform != "linux", reason="lists the process's mappings")
def test_a_npy_file_is_neither_mapped_nor_shipped(tmp_path, monkeypatch):
    big = np.tile(X, (200, 1))
    np.save(tmp_path / "a.npy", np.asfortranarray(big))
    monkeypatch.chdir(tmp_path)
    shipped = pickle.dumps(open_data("a.npy").rows)
    monkeypatch.chdir("/")
    rows = pickle.loads(shipped).read(5, 9000)
    np.testing.assert_array_equal(rows, big[5:9000])
    assert len(shipped) < 2000
    assert not [m for m in psutil.Process().memory_maps() if m.path.endswith(f"{tmp_path}/a.npy")]


def test_a_memmap_that_differs_from_its_file_is_read_from_memory(tmp_path):
    np.save(path := tmp_path / "a.npy", X)
    private, orphan = np.load(path, mmap_mode="c"), np.load(path, mmap_mode="r")
    private[0] = 7
    assert (all_of(open_data(private).rows)[0] == 7).all()
    path.unlink()
    np.save(path, X[:3])
    np.testing.assert_array_equal(all_of(open_data(orphan).rows), X)


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (7, 6)},
        {"chunks": (16, 4), "compressors": None},
        {"chunks": (100, 8), "compressors": zarr.codecs.BloscCodec()},
        {"chunks": (20, 6), "compressors": zarr.codecs.GzipCodec()},
        {"chunks": (20, 6), "serializer": zarr.codecs.BytesCodec(endian="big")},
        {"chunks": (20, 3), "filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
        {"chunks": (5, 3), "shards": (20, 6)},
        {"chunks": (7, 6), "zarr_format": 2},
        {"chunks": (7, 4), "zarr_format": 2, "order": "F"},
        {"chunks": (7, 6), "zarr_format": 2, "dtype": ">f4", "compressors": {"id": "lz4"}},
    ],
)
def test_zarr_layouts(tmp_path, layout):
    array = zarr.create_array(tmp_path / "a.zarr", shape=X.shape, **{"dtype": "f4", **layout})
    array[:] = X
    for source in tmp_path / "a.zarr", array, array.store, fsspec.get_mapper(f"{tmp_path}/a.zarr"):
        np.testing.assert_array_equal(open_data(source).rows.read(3, 58), X[3:58])


def test_zarr_in_memory():
    array = zarr.create_array({}, data=X, chunks=(7, 6))
    np.testing.assert_array_equal(all_of(open_data(array).rows), X)


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (10, 6)}])
def test_absent_chunks_are_counted_and_may_be_refused(tmp_path, layout):
    path = tmp_path / "a.zarr"
    zarr.create_array(path, shape=X.shape, dtype="f4", chunks=(10, 6), **layout)[:40] = X[:40]
    with pytest.warns(UserWarning, match="2 of the 6 .* absent and read as the fill value 0"):
        rows = all_of(open_data(path).rows)
    np.testing.assert_array_equal(rows, np.vstack([X[:40], np.zeros((20, 6))]))
    with pytest.raises(InputError, match="2 of the 6"):
        open_data(path, strict_chunks=True)


@pytest.mark.parametrize("compressors", ["auto", None, zarr.codecs.BloscCodec()])
@pytest.mark.parametrize("damage", ["cut", "empty", "smaller"])
def test_a_damaged_chunk_is_named(tmp_path, compressors, damage):
    zarr.create_array(tmp_path / "a.zarr", data=X, chunks=(20, 6), compressors=compressors)
    zarr.create_array(tmp_path / "b.zarr", data=X, chunks=(10, 6), compressors=compressors)
    chunk = tmp_path / "a.zarr/c/1/0"
    other = (tmp_path / "b.zarr/c/1/0").read_bytes()
    chunk.write_bytes({"cut": chunk.read_bytes()[:-30], "empty": b"", "smaller": other}[damage])
    with pytest.raises(InputError, match=r"a\.zarr/c/1/0"):
        all_of(open_data(tmp_path / "a.zarr").rows)


def test_many_files_follow_one_another_in_natural_order(tmp_path):
    for number, part in zip((1, 2, 10), np.split(X, [7, 40]), strict=True):
        np.save(tmp_path / f"part{number}.npy", part)
    for source in tmp_path / "*.npy", tmp_path:
        np.testing.assert_array_equal(all_of(open_data(source).rows), X)
    np.save(tmp_path / "part11.npy", X[:, :2])
    with pytest.raises(InputError, match=r"part11\.npy has shape \(60, 2\)"):
        open_data(tmp_path)


def test_unknown_chunk_sizes_leave_the_users_array_alone():
    lazy = da.from_array(X, (9, 4))
    picked = lazy[lazy[:, 0] > 0]
    np.testing.assert_array_equal(all_of(open_data(picked).rows), X[X[:, 0] > 0])
    assert np.isnan(picked.shape[0])


@pytest.mark.parametrize("form", [np.array, lambda x: da.from_array(x, 2)])
def test_a_model_remembers_columns_and_nodata(form):
    values = np.array([[0, 5, 0], [1, -9, 1], [-9, 5, 2], [50, 5, 50]], np.int16)
    data = open_data(form(values), columns=["2", 0], nodata=-9)
    np.testing.assert_array_equal(all_of(data.rows), [[0, 0], [1, 1], [2, np.nan], [50, 50]])
    model = KMeans(2, init=[[0, 0], [50, 50]], missing="skip").fit(data)
    assert np.asarray(model.predict(form(values))).tolist() == [0, 0, -1, 1]


def test_masked_values_are_missing():
    rows = open_data(np.ma.masked_equal([[1, 2], [3, 9]], 9)).rows
    np.testing.assert_array_equal(rows, [[1, 2], [3, np.nan]])


def test_the_fingerprint_follows_the_files_and_the_options(tmp_path):
    np.save(path := tmp_path / "a.npy", X)
    before = open_data(path).fingerprint()
    assert before == open_data(path).fingerprint() != open_data(path, nodata=0).fingerprint()
    mapped = np.load(path, mmap_mode="r")
    assert open_data(mapped[:30]).fingerprint() != open_data(mapped[30:]).fingerprint()
    os.utime(path, (1, 1))
    assert open_data(path).fingerprint() != before


def test_reads_outlast_a_passing_storage_error(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", X)
    rows, failures, real = open_data(tmp_path / "a.npy").rows, [], raw.fetching

    def flaky(location):
        if failures:
            raise failures.pop()
        return real(location)

    monkeypatch.setattr(raw, "fetching", flaky)
    monkeypatch.setattr(storage, "RETRY_SECONDS", (0, 0))
    failures += [OSError(errno.ESTALE, "stale"), TimeoutError()]
    np.testing.assert_array_equal(all_of(rows), X)
    failures += [TimeoutError()] * 3
    with pytest.raises(storage.StorageError, match=r"a\.npy"):
        all_of(rows)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (scipy.sparse.eye(3).tocsr(), {"header": 1}, "not apply to a sparse matrix"),
        (X[:, 0], {}, "Reshape your data"),
        (X.reshape(6, 10, 6), {}, "dim_0, dim_1, dim_2.*feature_dims"),
        (X[:0], {}, r"0 sample\(s\)"),
        (X * 1j, {}, "Complex"),
        ([["a", "b"]], {}, "not numbers"),
        ([[1, 2], [3]], {}, "equal length"),
        (dask.delayed(X), {}, "Cannot cluster a Dask Delayed"),
        (os.devnull, {}, "a pipe or a device"),
        (None, {}, "Cannot cluster a NoneType"),
        (da.zeros((2, 1_000_001)), {}, "1,000,001 features, and the limit is 1,000,000"),
        (X, {"columns": ["age"]}, "numbers 0 to 5"),
        (X, {"columns": [1, 1]}, "twice"),
        (X, {"nodata": "unknown"}, "must be a number"),
        (X, {"delimiter": ";"}, "delimiter does not apply"),
        ("nowhere.npy", {}, "does not exist"),
        ("nowhere/*.npy", {}, "No file matches"),
        ("", {}, "not a path"),
        ("bogus://bucket/a.zarr", {}, "Cannot reach bogus://bucket"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        open_data(source, **options)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xlsx", b"PK\x03\x04", "spreadsheet. Save the sheet as CSV"),
        ("a.csv", b"\xd0\xcf\x11\xe0 renamed", "spreadsheet"),
        ("a.npz", b"PK\x03\x04", "cut short"),
        ("a.npy", b"", "is empty"),
        ("a.npy", b"1,2\n", "does not begin as such a file"),
        ("a.npy", b"\x93NUMPY\x01\x00\x05\x00{'de", "Cannot read"),
        ("a.nc", b"\x89HDF\r\n\x1a\n cut", "Cannot read"),
        ("a.zarr/c", b"1", "no Zarr metadata"),
        ("a.zarr/zarr.json", b"{", "Cannot read"),
    ],
)
def test_unusable_files(tmp_path, name, content, message):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_data(tmp_path / name.partition("/")[0])


def test_short_and_pickled_npy_files_are_refused(tmp_path):
    np.save(path := tmp_path / "a.npy", X)
    os.truncate(path, 1000)
    with pytest.raises(InputError, match="cut short: it has 1,000 of 1,568 bytes"):
        open_data(path)
    np.save(path, X.astype(object))
    with pytest.raises(InputError, match="pickled"):
        open_data(path)


def test_vectors(tmp_path):
    classes = np.array(["oak", "ash", "oak"])
    np.save(tmp_path / "y.npy", classes)
    zarr.create_array(tmp_path / "y.zarr", shape=3, dtype=str, chunks=2)[:] = classes
    lazy = da.from_array(classes[:, None], 2)
    for given_as in list(classes), lazy, tmp_path / "y.npy", tmp_path / "y.zarr":
        assert all_of(open_vector(given_as, "truth")).tolist() == ["oak", "ash", "oak"]
    with pytest.raises(InputError, match="sample_weight must hold real numbers"):
        open_vector(classes, "sample_weight")
    with pytest.raises(InputError, match="3 values, but the data has 60 rows"):
        as_dataset(X).per_row(classes, "truth")


def test_a_table_as_a_vector(tmp_path):
    (one := tmp_path / "one.csv").write_text("w\n1.5\n2\n")
    (two := tmp_path / "two.csv").write_text("a,b\n1,2\n3,4\n")
    assert all_of(open_vector(one, "sample_weight")).tolist() == [1.5, 2]
    with pytest.raises(InputError, match="a, b"):
        open_vector(two, "truth")
