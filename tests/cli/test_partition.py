"""`dkmeans partition`."""

import json
import os
import shutil
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import feather

from dkmeans import KMeans, load, open_data
from dkmeans.results.partition import writing
from dkmeans.storage.locations import Location
from tests.oracles import blobs, squared_distances

N = 3000


@pytest.fixture(autouse=True)
def _small_ranges(monkeypatch):
    """So that a cluster takes several, as one larger than memory does."""
    monkeypatch.setattr(writing, "_RANGE_BYTES", 50_000)
    monkeypatch.setattr(writing, "_LEAST_BYTES", 50_000)


@pytest.fixture
def x(dk):
    """Half of the rows are identical, and three have a gap. The model is in `run`."""
    x = blobs(N, 2, 3).round(1)
    x[::2], x[[5, 6, 2999], 0] = x[0], np.nan
    np.save("x.npy", x)
    KMeans(4, missing="skip", random_state=0).fit(x).save("run")
    return x


def table_of(x):
    ids = np.arange(N)
    return pa.table(
        {
            "id": ids + 2**60,
            "v": pa.FixedSizeListArray.from_arrays(x.ravel(), 2),
            "text": pa.array([None if i % 7 == 0 else "é" * (i % 50) for i in ids]),
            "when": pa.array(ids, pa.timestamp("us", "UTC")),
            "price": [Decimal(int(i)) / 100 for i in ids],
            "nested": [{"tags": ["a"] * (i % 3), "raw": b"\0"} for i in ids],
            "Label": pa.array(["x", "y"] * (N // 2)).dictionary_encode(),
        }
    )


def read(folder="out"):
    """In the order of labels and file names."""
    files = sorted(Path(folder).glob("*/*"), key=lambda f: (int(f.parent.name[6:]), f.name))
    parts = [(pq.ParquetFile(file).read(), int(file.parent.name[6:])) for file in files]
    return pa.concat_tables(t.append_column("label", pa.repeat(j, len(t))) for t, j in parts)


def expected(x):
    """Row numbers by label and distance, with those."""
    table = np.sqrt(squared_distances(x, load("run").cluster_centers_))
    labels, distances = np.where(np.isnan(x[:, 0]), -1, table.argmin(axis=1)), table.min(axis=1)
    order = np.lexsort((np.nan_to_num(distances), labels))
    return order, labels[order], distances[order]


@pytest.mark.parametrize("group_rows", [100, N])
def test_every_value_of_a_table_arrives_in_order(dk, x, group_rows):
    pq.write_table(table := table_of(x), "t.parquet", row_group_size=group_rows)
    summary = dk("partition run t.parquet --columns v -o out --json").summary
    found, (order, labels, distances) = read(), expected(x)
    assert found.column_names == [*table.column_names[:-1], "Label.1", "distance", "label"]
    for name in table.column_names[:-1]:
        assert found[name].type == pq.read_schema("t.parquet").field(name).type
        assert repr(found[name].to_pylist()) == repr(table[name].take(order).to_pylist())
    assert_array_equal(found["label"], labels)
    assert_allclose(found["distance"].to_numpy(), distances)
    assert (summary["cluster_sizes"], summary["n_skipped"]) == (np.bincount(labels[3:]).tolist(), 3)
    assert max(len(os.listdir(folder)) for folder in Path("out").glob("label=*")) > 3
    assert sorted(pd.read_parquet("out").id) == table["id"].to_pylist()
    query = "select count(distinct id), min(label) from read_parquet('out/*/*.parquet')"
    assert duckdb.sql(query).fetchall() == [(N, -1)]
    assert "is up to date" in dk("partition run t.parquet --columns v -o out").err


def test_an_array_on_a_cluster_into_a_bucket(dk, x, cluster, s3):
    done = dk(f"partition run x.npy -o {s3}/out --scheduler {cluster.scheduler.address}")
    assert done.status == 0, done.err
    out = Location.of(f"{s3}/out")
    out.fs.get(out.path, "out", recursive=True)
    found, (order, labels, _) = read(), expected(x)
    assert (found.column_names, Path("out/_SUCCESS").exists()) == (
        ["row", "values", "distance", "label"],
        True,
    )
    assert_array_equal(found["row"], order)
    assert_array_equal(found["label"], labels)
    assert_array_equal(found["values"].to_pylist(), x[order])


def test_text_stays_text_unless_it_is_a_feature_or_a_plain_integer(dk):
    Path("t.csv").write_text("zip;a;n;note\n007;1,5;3;=1+1\n010;9,25;4;x\n012;;5;y\n")
    dk("fit t.csv -k 2 --columns a --missing skip -o run")
    assert dk("partition run t.csv -o out").status == 0
    assert read().sort_by("zip").select(["zip", "a", "n", "note"]).to_pydict() == {
        "zip": ["007", "010", "012"],
        "a": [1.5, 9.25, None],
        "n": [3, 4, 5],
        "note": ["=1+1", "x", "y"],
    }


def test_columns_that_only_some_files_have_are_kept(dk):
    for day, columns in (1, {"a": [1, 2]}), (2, {"a": [8.5], "late": ["new"]}):
        os.makedirs(f"t/day={day}")
        pq.write_table(pa.table(columns), f"t/day={day}/0.parquet")
    dk("fit t -k 2 -o run")
    assert dk("partition run t -o out").status == 0
    found = read().sort_by("a").select(["a", "day", "late"]).to_pydict()
    assert found == {"a": [1, 2, 8.5], "day": [1, 1, 2], "late": [None, None, "new"]}


def test_what_pandas_spark_and_polars_write(dk):
    a, late = [1.0, 2, 8, 9], datetime(9999, 12, 31)
    pd.DataFrame({"a": a}, pd.RangeIndex(50, 58, 2, name="id")).to_parquet(
        "pd.parquet", row_group_size=3
    )
    table = pa.table({"a": a, "until": [late] * 4})
    pq.write_table(table, "spark.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    frame = pl.DataFrame({"a": a, "tags": [["x", "y"]] * 4, "raw": [b"1"] * 4})
    frame.write_ipc("pl.arrow")
    frame.cast({"tags": pl.List(pl.Categorical)}).write_parquet("pl.parquet", row_group_size=2)
    dk("fit pd.parquet -k 2 -o run")
    for source, name, values in [
        ("pd.parquet", "id", [50, 52, 54, 56]),
        ("spark.parquet", "until", [late] * 4),
        ("pl.arrow", "tags", [["x", "y"]] * 4),
        ("pl.parquet", "tags", [["x", "y"]] * 4),
    ]:
        done = dk(f"partition run {source} -o out --overwrite")
        assert done.status == 0, done.err
        assert read().sort_by("a")[name].to_pylist() == values


def test_a_column_that_cannot_be_written_is_named(dk):
    Path("1.csv").write_text("a,b\n1,x\n2,y\n")
    Path("2.csv").write_text("a,b,late\n8,x,z\n9,y,z\n")
    dk("fit 1.csv -k 2 -o run")
    assert 'differ in the column "late"' in dk("partition run 1.csv 2.csv -o out").err
    for number, odd in enumerate([[[1]], ["text"]]):
        pq.write_table(pa.table({"a": [1], "odd": odd}), f"{number}.parquet")
    feather.write_feather(pa.table({"a": [1], "odd": [pa.MonthDayNano([1, 1, 1])]}), "t.arrow")
    assert 'Column "odd" cannot' in dk("partition run t.arrow -o out").err
    os.mkdir("out")
    done = dk("partition run 0.parquet 1.parquet -o out")
    assert (done.status, 'Column "odd" cannot' in done.err, os.listdir("out")) == (2, True, [])


def test_long_cells_are_read_a_few_at_a_time(tmp_path):
    texts = [f"{i:050000}" for i in range(400)]
    pq.write_table(pa.table({"a": np.ones(400), "text": texts}), tmp_path / "t.parquet")
    sizes = [batch.nbytes for batch in open_data(tmp_path / "t.parquet").batches(["text"])]
    assert max(sizes) < 9e6 < 2e7 < sum(sizes)


@pytest.mark.parametrize("count", [1, 500])
@pytest.mark.parametrize("pick", ["nearest", "farthest"])
def test_picks_with_ties(dk, x, pick, count):
    assert dk(f"partition run x.npy -o out --per-cluster {count} --pick {pick}").status == 0
    rows = pd.DataFrame(dict(zip(("row", "label", "distance"), expected(x), strict=True)))
    best = rows.sort_values(["distance", "row"], ascending=[pick == "nearest", True])
    assert_array_equal(read()["row"], best.groupby("label").head(count).sort_index().row)


def test_a_random_pick_follows_the_seed(dk, x):
    for folder, seed in ("a", 1), ("b", 1), ("c", 2):
        dk(f"partition run x.npy -o {folder} --per-cluster 100 --pick random --seed {seed}")
    a, b, c = (read(folder).to_pandas() for folder in "abc")
    assert a.label.value_counts().sort_index().tolist() == [3, 100, 100, 100, 100]
    assert (a.row.equals(b.row), a.row.equals(c.row), a.row.is_unique) == (True, False, True)
    assert abs(a.row.mean() - N / 2) < 150
    assert "--per-cluster" in dk("partition run x.npy -o d --pick random").err


def test_a_balanced_run_gives_equal_shards_of_its_own_data(dk, x):
    np.save("w.npy", np.arange(N) % 4)
    dk("fit x.npy -k 9 --method balanced --weights w.npy --missing skip -o even --effort 0")
    assert dk("partition even x.npy -o out --json").summary["cluster_sizes"] == [333] * 9
    np.save("other.npy", x[::-1])
    done = dk("partition even other.npy -o other")
    assert (done.status, "may be outside its limits" in done.err) == (0, True)


def test_the_output_appears_whole_or_not_at_all(dk, x, monkeypatch):
    os.mkdir("out")
    dk("partition run x.npy -o out --per-cluster 2")
    assert "Add --overwrite" in dk("partition run x.npy -o out").err
    write, calls = writing._write_file, []

    def failing(*args):
        calls.append(write(*args))
        assert len(calls) < 4

    with monkeypatch.context() as patch:
        patch.setattr(writing, "_write_file", failing)
        assert dk("partition run x.npy -o out --overwrite").status == 1
        assert dk("partition run x.npy -o new").status == 1
    assert (len(read()), os.path.exists("new")) == (10, False)
    for folder in "out", "new":
        assert dk(f"partition run x.npy -o {folder} --overwrite").status == 0
        assert_array_equal(read(folder)["row"], expected(x)[0])
    assert sorted(os.listdir(".out.dkmeans")) == ["ledger.json", "lock"]


def test_nothing_of_the_user_s_is_replaced(dk, x):
    os.mkdir("mine")
    Path("mine/notes").touch()
    assert "never replaced" in dk("partition run x.npy -o mine --overwrite").err
    for output in "run", "x.npy":
        assert "overlap" in dk(f"partition run x.npy -o {output} --overwrite").err


def test_the_first_partition_and_npy_labels_open(dk, pytestconfig):
    """Of the rows (0, 0), (0, 2), (10, 100) and (10, 102)."""
    shutil.unpack_archive(pytestconfig.rootpath / "tests/frozen/outputs-1.zip")
    schema = ds.dataset("shards").schema
    assert json.loads(schema.metadata[b"dkmeans"]) == {"format": "partition", "format_version": 1}
    assert dk("predict run shards --columns values -o out --json").summary["cluster_sizes"] == [
        2,
        2,
    ]
    line = "evaluate run shards --columns values --truth labels.npy --json"
    assert dk(line).summary["accuracy"] == 1
