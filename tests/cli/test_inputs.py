"""Jobs on inputs that change, on flaky servers, and on rasters."""

import http.server
import io
import json
import os
import shutil
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import xarray as xr
import zarr

from dkmeans import KMeans, metrics, open_data
from dkmeans.storage import failures
from tests.readers.reading import all_of
from tests.readers.writers import FORMS, TRANSFORM, raster

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
LOW, HIGH = np.ones((50, 2)), np.full((50, 2), 10.0)


@pytest.fixture
def sizes(dk):
    """The sizes of a low and a high cluster after `predict`."""
    KMeans(2, init=[[1, 1], [10, 10]]).fit(np.vstack([LOW, HIGH])).save("m.zarr")
    return lambda rest: dk(f"predict m.zarr {rest} --json").summary["cluster_sizes"]


class Handler(http.server.SimpleHTTPRequestHandler):
    """With ranges, and with 503 for the requests whose numbers are `failing`."""

    def log_message(self, *_):
        pass

    def send_head(self):
        self.server.count += 1
        if self.server.count in self.server.failing:
            return self.send_error(503)
        if "Range" not in self.headers or not os.path.isfile(self.translate_path(self.path)):
            return super().send_head()
        data = Path(self.translate_path(self.path)).read_bytes()
        start, stop = self.headers["Range"][6:].split("-")
        first, last = (int(start), int(stop)) if start else (len(data) - int(stop), len(data))
        self.send_response(206)
        self.send_header("Content-Length", len(part := data[first : last + 1]))
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(data)}")
        self.end_headers()
        return io.BytesIO(part)


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "RETRY_SECONDS", (0, 0, 0))
    handler = partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.count, server.failing, server.handle_error = 0, (), lambda *_: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def save(name, rows, seconds=1.7e9):
    np.save(name, rows)
    os.utime(name, (seconds, seconds))


def test_another_file_of_the_same_size_and_time(sizes):
    save("a.npy", LOW)
    save("b.npy", HIGH)
    assert sizes("a.npy -o out") == [50, 0]
    assert sizes("b.npy -o out --overwrite") == [0, 50]


def test_changes_on_a_web_server(dk, sizes, web):
    save("a.npy", LOW, 1.6e9)
    assert sizes(f"{web.url}/a.npy -o out") == [50, 0]
    assert "up to date" in dk(f"predict m.zarr {web.url}/a.npy -o out").err
    save("a.npy", HIGH)
    assert sizes(f"{web.url}/a.npy -o out --overwrite") == [0, 50]
    array = zarr.create_array("a.zarr", data=LOW, chunks=(10, 2))
    assert sizes(f"{web.url}/a.zarr -o store") == [50, 0]
    array[:] = HIGH
    assert sizes(f"{web.url}/a.zarr -o store") == [0, 50]
    os.remove("a.zarr/c/3/0")
    assert "1 of the 5 chunks" in dk(f"predict m.zarr {web.url}/a.zarr -o store").err


def test_a_download_lasts_as_long_as_the_job(sizes, web):
    xr.DataArray(HIGH, dims=("n", "feature"), name="v").to_netcdf("a.nc")
    assert sizes(f"{web.url}/a.nc -o out") == [0, 50]
    assert not os.path.exists("out/.dkmeans/scratch")


@pytest.mark.parametrize("name", ["npy", "zarr_array", "parquet", "csv", "fvecs", "hdf5_lzf"])
def test_no_passing_error_is_taken_for_absence(name, web, tmp_path):
    rows = np.random.default_rng(0).integers(1, 99, (100, 6)).astype(np.float32)
    url = f"{web.url}/{FORMS[name].write(tmp_path, rows, list('abcdef')).name}"
    all_of(open_data(url).rows)
    for first in range(1, web.count + 1):
        web.count, web.failing = 0, (first, first + 1)
        np.testing.assert_array_equal(all_of(open_data(url).rows), rows, f"request {first}")
    web.failing = range(10**6)
    with pytest.raises(failures.StorageError, match="503"):
        open_data(url)


def test_old_labels_that_cannot_be_deleted_stop_the_job(dk, sizes, s3, monkeypatch):
    import s3fs

    monkeypatch.setattr(s3fs.S3FileSystem(), "rm", lambda *_, **__: None)  # as for a refusal
    save("a.npy", LOW)
    assert sizes(f"a.npy -o {s3}/out") == [50, 0]
    save("b.npy", HIGH)
    done = dk(f"predict m.zarr b.npy -o {s3}/out --overwrite")
    assert (done.status, "could not be deleted, so" in done.err) == (2, True)


@pytest.fixture
def released(dk, pytestconfig):
    """Inputs, and the finished runs and the checkpoints that version 0.2.0 made of them."""
    shutil.unpack_archive(pytestconfig.rootpath / "tests/frozen/jobs-1.zip")
    for path in Path("inputs").rglob("*"):
        os.utime(path, (1.7e9, 1.7e9))
    for summary in Path().glob("*/summary.json"):  # it names the input by its whole path
        summary.write_text(summary.read_text().replace("FOLDER", os.getcwd()))
    return json.loads(Path("commands.json").read_text())


def test_released_runs_are_finished_and_checkpoints_resume(dk, released):
    for line in released:
        assert "up to date" in dk(line).err, line
    for name in "a.npy", "table", "a.csv", "a.nc", "a.h5":
        model = KMeans(2, random_state=0, checkpoint=f"checkpoints/{name}")
        assert model.fit(f"inputs/{name}")._resumed, name
    shutil.copy2("inputs/a.npy", "inputs/b.npy")
    assert "already exists" in dk(released[0].replace("inputs/a.npy", "inputs/b.npy")).err


def test_the_summary_says_what_was_read(dk):
    os.mkdir("d")
    for i, ids in enumerate([[2**60 + 1, 3], [4.0, None]]):
        pq.write_table(pa.table({"x": [i, 0.5], "id": ids, "s": ["a", "b"]}), f"d/{i}.parquet")
    done = dk("fit d -k 1 -o run --keep id --json")
    assert "4 rows of 1 features, from 2 files" in done.err
    assert [done.summary[key] for key in ("n_files", "n_rows", "features")] == [2, 4, ["x"]]
    assert done.summary["left_out"] == {"id": "weights, truth or kept", "s": "text"}
    assert pq.read_table("run/labels.parquet")["id"].to_pylist() == [2**60 + 1, 3, 4, None]


def test_a_geotiff_gets_a_geotiff(dk, sizes, s3):
    bands = np.ones((2, 300, 270), np.int16)
    bands[:, :, 260:], bands[0, 0, 0] = 10, -9
    expected = np.where(bands[0] < 0, -1, bands[0] == 10)
    raster("a.tif", bands, nodata=-9)
    raster("truth.tif", expected[None].astype(np.int16), nodata=-1)
    done = dk("fit a.tif --init m.zarr --missing skip --truth truth.tif -o run --json")
    assert done.summary["accuracy"] == 1
    assert sorted(os.listdir("run")) == [".dkmeans", "labels.tif", "model.zarr", "summary.json"]
    assert dk("predict run a.tif -o again.tif").status == 0
    for path in "run/labels.tif", "again.tif":
        with rasterio.open(path) as file:
            assert (file.crs, file.transform, file.nodata) == ("EPSG:32633", TRANSFORM, -1)
            assert file.block_shapes == [(256, 256)]
            np.testing.assert_array_equal(file.read(1), expected)
    assert dk(f"predict run a.tif -o {s3}/out").status == 0
    assert np.nansum(all_of(open_data(f"{s3}/out/labels.tif").rows)) == 3000
    assert dk("predict run a.tif -o out --label-format zarr").status == 0
    labels = xr.open_zarr("out/labels.zarr").labels
    assert (labels.dtype, labels.attrs["nodata"]) == (np.int32, -1)
    assert "does not suit" in dk("predict run a.tif -o bad --label-format csv").err


def test_the_frozen_geotiff_labels_open(pytestconfig):
    data = open_data(np.float32([[0], [0], [7], [9]]))
    assert metrics.sse(data, pytestconfig.rootpath / "tests/frozen/labels-1.tif") == 0


def test_maps_as_rows_with_a_missing_date(dk):
    maps = np.random.default_rng(0).normal(size=(20, 8, 9)) + 9 * (np.arange(20) % 2)[:, None, None]
    maps[:, :3, :3] = np.nan
    when = pd.date_range("2000", periods=20).where(np.arange(20) != 2)
    coords = {"lat": np.linspace(0, 70, 8), "when": ("t", when)}
    encoding = {"when": {"units": "days since 1900-01-01", "dtype": "i4", "_FillValue": -9}}
    xr.DataArray(maps, coords, ("t", "lat", "lon"), "sst").to_netcdf("a.nc", encoding=encoding)
    line = "fit a.nc -k 3 --feature-dims lat,lon --missing skip --seed 0 --json"
    for i, flags in enumerate(["--feature-weights cos(lat)", "--outliers 9 --pca 3"]):
        done = dk(f"{line} {flags} -o run{i}", report=True)
        assert (done.summary["n_skipped"], "could not" in done.err, "lacks" in done.err) == (
            0,
            0,
            0,
        )
        assert ">nan" not in Path(f"run{i}/report.html").read_text()
        np.testing.assert_array_equal(xr.open_zarr(f"run{i}/labels.zarr").when, when)


@pytest.mark.parametrize("given", ["'4,1'", "a=4", "[4, 1]", "{a = 4}"])
def test_feature_weights_as_a_flag_and_in_a_file(dk, given):
    pd.DataFrame({"a": [0.5, 2.5], "b": [1.5, 7.5]}).to_csv("a.csv", index=False)
    Path("job.toml").write_text(f"feature-weights = {given}" if given[0] in "[{" else "")
    flag = "" if given[0] in "[{" else f"--feature-weights {given}"
    assert dk(f"fit a.csv -k 1 -o run --config job.toml {flag} --json").summary["sse"] == 8 + 18


def test_a_config_file_in_other_encodings(dk):
    np.save("köln.npy", LOW)
    text = 'k = 1\r\ninputs = ["köln.npy"]\r\noutput = "run"\r\n'
    Path("job.toml").write_bytes(text.encode("utf-16"))
    assert dk("fit --config job.toml --json").summary["n_rows"] == 50
    Path("job.toml").write_bytes(text.encode("cp1252"))
    assert "line 2, is not UTF-8" in dk("fit --config job.toml").err
