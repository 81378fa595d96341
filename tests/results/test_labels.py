"""labels.zarr: its layout, its writers, and taking up an interrupted write."""

import json
import shutil
import threading
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from dkmeans import KMeans, open_data
from dkmeans.errors import InputError
from dkmeans.readers.opening import as_dataset
from dkmeans.readers.per_row import open_vector
from dkmeans.results import zarr_chunks as writing
from dkmeans.results import zarr_labels as label_files
from dkmeans.results.labels import write_labels
from dkmeans.results.zarr_labels import open_labels
from dkmeans.storage.locations import Location
from tests.readers.reading import all_of

FROZEN = Path(__file__).parents[1] / "frozen" / "labels-1.zarr"
LABELS = (np.arange(100, dtype=np.int32) % 7) - 1
BLOCKS = (13, 0, 4, 33, 21, 29)


@pytest.fixture
def out(tmp_path, monkeypatch):
    """A place for labels, in chunks of 20 rows."""
    monkeypatch.setattr(label_files, "_CHUNK_ROWS", 20)
    return Location.of(tmp_path / "labels.zarr")


@pytest.mark.parametrize(("pieces", "stored"), [(6, 18), (30, 20), ((6, 7, 87), 20)])
def test_chunks_hold_whole_pieces_where_those_are_even_and_small(out, pieces, stored):
    write_labels(as_dataset(np.zeros((100, 2))), da.from_array(LABELS, (pieces,)), out)
    array = zarr.open_array(f"{out}/labels", mode="r")
    assert (array.chunks, array[:].tolist()) == ((stored,), LABELS.tolist())


def watched(seen, fail_at=None):
    """LABELS in irregular blocks, which note that they are computed."""

    def block(values, block_id):
        if block_id[0] == fail_at:
            raise KeyboardInterrupt
        seen.append(block_id[0])
        return values

    return da.from_array(LABELS, (BLOCKS,)).map_blocks(block, meta=LABELS[:0])


@pytest.mark.parametrize("shape", [(100,), (10, 10), (2, 2, 25)])
def test_each_block_is_computed_once_and_each_chunk_written_once(out, monkeypatch, shape):
    seen, written, write = [], [], writing._write_chunk
    monkeypatch.setattr(writing, "_write_chunk", lambda *a: (written.append(a[1]), write(*a)))
    write_labels(open_data(np.zeros(shape), feature_dims=[]), watched(seen), out)
    stored = xr.open_zarr(out.url).labels
    assert stored.dtype == np.int32
    np.testing.assert_array_equal(stored, LABELS.reshape(shape))
    assert sorted(set(seen) - {1}) == [0, 2, 3, 4, 5]
    assert len(seen) == len(set(seen))
    assert sorted(written) == list(np.ndindex(stored.data.numblocks))
    np.testing.assert_array_equal(all_of(open_vector(out.url, "labels")), LABELS)


def test_no_more_blocks_run_at_once_than_fit_in_memory(out):
    threads = set()

    def block(values):
        threads.add(threading.get_ident())
        return values

    labels = da.from_array(LABELS, 5).map_blocks(block, meta=LABELS[:0])
    with dask.config.set(num_workers=8):
        write_labels(as_dataset(np.zeros((100, 1000)), memory_limit=200_000), labels, out)
    assert len(threads) == 1


def test_shards_have_one_writer_each(tmp_path, cluster):
    target = zarr.create_array(
        tmp_path / "a.zarr", shape=100, dtype="i4", chunks=(5,), shards=(40,)
    )
    writing.store(da.from_array(LABELS, 3), target)
    np.testing.assert_array_equal(target[:], LABELS)


def test_an_interrupted_write_is_taken_up(out):
    data, seen = open_data(np.zeros((100, 1))), []
    with pytest.raises(KeyboardInterrupt):
        write_labels(data, watched([], fail_at=5), out, resume_key="job")
    with pytest.raises(InputError, match="unfinished"):
        open_labels(out)
    write_labels(data, watched([]), out, resume_key="job")
    Path(out.url, "labels/c/4").unlink()
    Path(out.url, "labels/c/0").write_bytes(b"")  # as a power cut leaves it
    write_labels(data, watched(seen), out, resume_key="job")
    assert set(seen) - {1} == {0, 2, 3, 5}
    np.testing.assert_array_equal(open_labels(out), LABELS)
    write_labels(data, LABELS[::-1], out, resume_key="another job")
    np.testing.assert_array_equal(open_labels(out), LABELS[::-1])


def test_chunks_that_went_to_another_disk_leave_the_labels_unfinished(out, monkeypatch):
    write = writing._write_chunk
    monkeypatch.setattr(writing, "_write_chunk", lambda *a: a[1] == (2,) or write(*a))
    with pytest.raises(InputError, match="1 chunks of labels did not arrive"):
        write_labels(open_data(np.zeros((100, 1))), LABELS, out)
    with pytest.raises(InputError, match="unfinished"):
        open_labels(out)


def test_other_data_is_not_replaced(out):
    zarr.create_array(out.url, data=np.ones(3))
    with pytest.raises(InputError, match="holds no labels"):
        write_labels(open_data(np.zeros((100, 1))), LABELS, out)
    assert zarr.open_array(out.url)[:].tolist() == [1, 1, 1]


def test_a_bad_value_is_located(out, tmp_path):
    np.save(tmp_path / "a.npy", [[0.0], [np.nan]])
    data = open_data(tmp_path / "a.npy")
    with pytest.raises(InputError, match=r"a\.npy, row 1, column 0"):
        write_labels(data, KMeans(1).fit([[0.0]]).predict(data), out)


@pytest.mark.filterwarnings("error")
def test_coordinates_of_every_kind_come_back(out):
    coords = {
        "station": ["Åre", "=1+1"],
        "day": xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True),
        "height": (("station", "day"), da.ones((2, 2), chunks=1), {"range": np.float32([0, 1])}),
        "seen": ("station", pd.to_datetime(["2000-01-01", None])),
    }
    cube = xr.DataArray(np.zeros((2, 2)), coords, ("station", "day"))
    write_labels(open_data(cube, feature_dims=[]), LABELS[:4], out)
    assert xr.open_zarr(out.url).labels.coords.equals(cube.coords)
    stacked = open_data(cube.stack(cell=("station", "day")))
    write_labels(stacked, LABELS[:4], out)
    assert xr.open_zarr(out.url).labels.station.values.tolist() == ["Åre", "Åre", "=1+1", "=1+1"]
    binned = xr.DataArray([0.0, 1.0], {"age": pd.interval_range(0, 2)})
    write_labels(open_data(binned), LABELS[:2], out)
    assert xr.open_zarr(out.url).age.values.tolist() == ["(0, 1]", "(1, 2]"]


def test_the_first_format_opens_and_a_newer_one_is_refused(tmp_path):
    labels = open_labels(Location.of(FROZEN))
    assert labels.values.tolist() == [[0, 1, -1], [1, 1, 0]]
    assert labels.lat.values.tolist() == [10, 20]
    newer = shutil.copytree(FROZEN, tmp_path / "labels.zarr")
    metadata = json.loads((newer / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 2
    (newer / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade dkmeans"):
        open_vector(newer, "labels")
