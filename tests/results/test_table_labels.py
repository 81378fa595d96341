"""The label file of a table."""

import csv

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from dkmeans import KMeans, open_data
from dkmeans.errors import InputError
from dkmeans.readers.per_row import open_vector
from dkmeans.results import label_parts
from dkmeans.results.labels import write_labels
from dkmeans.storage.locations import Location

SHOP = "zip,id,country,label,x\n00123,7,NA,a,0\n\n98765,-8,,b,10\n,,,,\n00000,9,Côte,c,\n"
WRITTEN = {
    "zip": ["00123", "98765", "00000"],
    "id": [7, -8, 9],
    "country": ["NA", None, "Côte"],
    "label.1": ["a", "b", "c"],
    "label": [0, 1, -1],
}


def read_labels(location):
    return open_vector(location, "labels")


@pytest.mark.parametrize("known_early", [True, False])
def test_labels_stand_beside_the_kept_text(known_early, opened, tmp_path, values):
    keep, target = ["zip", "id", "country", "label"], tmp_path / "out" / "labels.parquet"
    data = opened(SHOP, columns=["x"]).excluding(keep if known_early else [])
    labels = KMeans(2, init=[[0], [10]], missing="skip").fit_predict(data)
    write_labels(data, labels, Location.of(target), keep=keep)
    assert pq.read_table(target).to_pydict() == WRITTEN
    assert list(target.parent.iterdir()) == [target]
    assert values(read_labels(Location.of(target))).tolist() == [0, 1, -1]


def test_the_frozen_sample_opens_and_a_newer_one_is_refused(pytestconfig, tmp_path, values):
    frozen = pytestconfig.rootpath / "tests" / "frozen" / "labels-v1.parquet"
    assert values(read_labels(Location.of(frozen))).tolist() == [0, 1, -1]
    table = pq.read_table(frozen)
    assert table.to_pydict() == WRITTEN
    newer = table.replace_schema_metadata({"dkmeans": '{"format_version": 2}'})
    pq.write_table(newer, path := tmp_path / "labels.parquet")
    with pytest.raises(InputError, match="format version 2"):
        read_labels(Location.of(path))


def test_text_in_csv_stays_text_in_a_spreadsheet(tmp_path, values):
    notes = ["=1+1", "@SUM(A1)", "-2+3", " +x", "\t=1", "-1.5", "007", 'é,"\nb']
    data = open_data(pd.DataFrame({"=note": notes, "x": -0.5}), columns=["x"])
    write_labels(data, np.arange(8), Location.of(path := tmp_path / "l.csv"), keep=["=note", "x"])
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=note", "x", "label"]
    expected = ["'" + note for note in notes[:5]] + notes[5:]
    assert rows == [[note, "-0.5", str(i)] for i, note in enumerate(expected)]
    assert_array_equal(values(read_labels(Location.of(path))), range(8))


def test_order_is_kept_when_batches_and_blocks_differ(opened, tmp_path, short_segments):
    data = opened("id,x\n" + "".join(f"r{i},{i % 7}\n" for i in range(3000))).excluding(["id"])
    labels = da.arange(3000, chunks=((700, 0, 1, 2299),)) % 7
    write_labels(data, labels, Location.of(path := tmp_path / "l.parquet"), keep=["id"])
    expected = {"id": [f"r{i}" for i in range(3000)], "label": [i % 7 for i in range(3000)]}
    assert pq.read_table(path).to_pydict() == expected
    with pytest.raises(InputError, match="one row for each label"):
        write_labels(data, labels[1:], Location.of(path), keep=["id"])
    assert pq.read_table(path).to_pydict() == expected


@pytest.mark.parametrize("lazy", [False, True])
def test_kept_columns_of_a_dataframe_keep_their_types(lazy, tmp_path):
    frame = pd.DataFrame(
        {
            "x": [1.0, 2],
            "day": pd.date_range("2024", periods=2),
            "kind": pd.Categorical(["u", "v"]),
        },
        index=pd.Index(["01", "02"], name="id"),
    )
    data = open_data(dd.from_pandas(frame, npartitions=2) if lazy else frame)
    path = tmp_path / "l.parquet"
    write_labels(data, np.array([1, 0]), Location.of(path), keep=["id", "day", "kind"])
    expected = {"id": ["01", "02"], "day": list(frame.day), "kind": ["u", "v"], "label": [1, 0]}
    assert pq.read_table(path).to_pydict() == expected


def test_lists_cannot_be_kept_in_csv(tmp_path):
    data = open_data(pa.table({"v": [[1.0, 2]]}))
    with pytest.raises(InputError, match="CSV cannot store"):
        write_labels(data, np.array([0]), Location.of(tmp_path / "l.csv"), keep=["v"])


@pytest.mark.parametrize("then", ["nothing", "another key", "damage"])
def test_an_interrupted_writer_resumes(then, tmp_path, monkeypatch):
    monkeypatch.setattr(label_parts, "_SPAN_ROWS", 1)
    data, path = open_data(pd.DataFrame({"x": np.zeros(100)})), tmp_path / "l.parquet"
    data.within(1)  # one thread, and so parts of four blocks
    computed, failing = [], {80}

    def label(block):
        if failing & set(block):
            raise KeyboardInterrupt
        computed.extend(block)
        return block

    def labels(chunks):
        return da.arange(100, chunks=chunks).map_blocks(label, meta=np.empty(0, int))

    with pytest.raises(KeyboardInterrupt):
        write_labels(data, labels(10), Location.of(path), resume_key="a")
    assert not path.exists()
    if then == "damage":
        next(tmp_path.glob("*.parts/*-40-*")).write_bytes(bytes(160))
    computed.clear()
    failing.clear()
    write_labels(data, labels(25), Location.of(path), resume_key="b" if "key" in then else "a")
    assert min(computed) == {"nothing": 75, "another key": 0, "damage": 25}[then]
    assert pq.read_table(path)["label"].to_pylist() == list(range(100))
    assert list(tmp_path.iterdir()) == [path]


def test_from_a_cluster_into_object_storage(opened, cluster, s3, values):
    data = opened(SHOP, columns=["x"])
    labels = KMeans(2, init=[[0], [10]], missing="skip").fit_predict(data)
    target = Location.of(f"{s3}/run/labels.parquet")
    write_labels(data, labels, target, keep=["zip"], resume_key="a")
    assert values(read_labels(target)).tolist() == [0, 1, -1]
    assert target.fs.find(f"{s3}/run") == [target.path]
