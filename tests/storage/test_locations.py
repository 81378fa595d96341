"""Paths, URLs and object storage."""

import logging
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from dkmeans import KMeans, load, open_data
from dkmeans.errors import InputError
from dkmeans.readers.arrays import staging
from dkmeans.results.labels import write_labels
from dkmeans.results.zarr_labels import open_labels
from dkmeans.storage.failures import StorageError, redact
from dkmeans.storage.locations import Location, check_apart, reading
from tests.oracles import brute_labels
from tests.readers.reading import all_of

X = np.random.default_rng(0).normal(size=(200, 3))
SECRET = "not-a-real-secret"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:secret@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("at 'https://host/a.npy?sig=secret&x=1' now", "at 'https://host/a.npy' now"),
        ("zip://a.csv::ftp://me:p@ss@host/a.zip", "zip://a.csv::ftp://host/a.zip"),
        ("s3://bucket/a@2x/part-?.npy", "s3://bucket/a@2x/part-?.npy"),
    ],
)
def test_redaction(text, shown):
    assert redact(text) == shown


def test_an_output_that_overlaps_the_input_is_refused(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "data")
    inputs = [Location.of(tmp_path / "data")]
    for output in "data", "data/run", ".", "link/run", "other/../data/run":
        with pytest.raises(InputError, match="overlap"):
            check_apart(inputs, Location.of(tmp_path / output))
    check_apart(inputs, Location.of(tmp_path / "data-run"))


def test_a_clients_error_does_not_travel_with_ours():
    class HTTPClientError(Exception):
        pass

    with pytest.raises(StorageError) as caught, reading(Location.of("s3://bucket/a")):
        raise HTTPClientError("at https://host/a?signature=secret")
    assert caught.value.__context__ is None
    assert "secret" not in str(caught.value)


def test_linked_files_are_followed(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "view").mkdir()
    np.save(tmp_path / "real/a.npy", X)
    for name, target in ("part", "real"), ("broken", "nothing"), ("loop", "view"):
        (tmp_path / "view" / name).symlink_to(tmp_path / target)
    np.testing.assert_array_equal(all_of(open_data(tmp_path / "view").rows), X)


def test_a_csv_header_is_not_taken_for_parquet(tmp_path):
    (tmp_path / "a.csv").write_text("PAR1,PAR2\n1,2\n")
    assert open_data(tmp_path / "a.csv").schema.names == ("PAR1", "PAR2")


def test_a_name_with_brackets_is_no_pattern(tmp_path):
    np.save(tmp_path / "a[1].npy", X)
    np.save(tmp_path / "a1.npy", -X)
    np.testing.assert_array_equal(all_of(open_data(tmp_path / "a[1].npy").rows), X)


def test_every_grid_format_is_read_from_s3(s3, tmp_path):
    bucket = Location.of(s3)
    np.save(tmp_path / "a.npy", X)
    xr.DataArray(X, dims=("row", "band"), name="x").to_netcdf(tmp_path / "a.nc")
    for name in "a.npy", "a.nc":
        bucket.fs.put_file(tmp_path / name, (bucket / name).path)
    array = zarr.create_array(f"{s3}/a.zarr", data=X, chunks=(70, 3))
    for source in f"{s3}/a.npy", f"{s3}/*.npy", f"{s3}/a.nc", f"{s3}/a.zarr", array:
        np.testing.assert_array_equal(open_data(source).rows.read(5, 150), X[5:150])
    before = open_data(array).fingerprint()
    array[0, 0] = 9
    assert open_data(array).fingerprint() != before
    with pytest.raises(InputError, match="does not exist"):
        open_data(f"{s3}/b.zarr")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_job_in_s3_on_a_cluster_keeps_its_credentials(s3, cluster, caplog, monkeypatch):
    options = {"key": "testing", "secret": SECRET}
    rows = np.random.default_rng(0).normal(size=(30_000, 5))
    xr.DataArray(rows.T, dims=("band", "row"), name="x").chunk(band=1).to_zarr(f"{s3}/a.zarr")
    monkeypatch.setattr(staging, "_LARGEST_BAND", 0)
    with caplog.at_level(logging.DEBUG, "dkmeans"):
        data = open_data(
            f"{s3}/a.zarr", feature_dims="band", storage_options=options, scratch=f"{s3}/scratch"
        )
        model = KMeans(3, init=rows[:3], algorithm="lloyd", max_iter=2).fit(data)
        out = Location.of(f"{s3}/out/labels.zarr", options)
        write_labels(data, model.labels_, out)
        model.save(f"{s3}/out/model.zarr", storage_options=options)
    centers = load(f"{s3}/out/model.zarr").cluster_centers_
    np.testing.assert_array_equal(open_labels(out), brute_labels(rows, centers))
    assert "copied once to s3://" in caplog.text
    written = b"".join(out.fs.cat(out.fs.find(f"{s3}/out")).values()).decode("latin-1")
    assert SECRET not in caplog.text + written + repr((data, out, model))


def test_s3_without_its_extra(monkeypatch):
    import fsspec

    def absent(*_, **__):
        raise ImportError("Install s3fs to access S3")

    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.setattr(fsspec, "url_to_fs", absent)
    with pytest.raises(InputError, match=r'pip install "dkmeans\[s3\]"'):
        open_data("s3://bucket/a.zarr")
