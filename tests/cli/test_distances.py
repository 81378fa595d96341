"""--distances, --top, and the formats of labels."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from dkmeans import load
from dkmeans.cli import labelling
from tests.oracles import blobs, squared_distances


def read(folder, kind):
    """Labels, distances, and the top two of each."""
    if kind == "npy":
        names = "labels", "distance", "top_labels", "top_distances"
        return [np.load(f"{folder}/{name}.npy") for name in names]
    if kind == "zarr":
        found = xr.open_zarr(f"{folder}/labels.zarr")
        return [
            v.values for v in (found.labels, found.distance, found.top_labels, found.top_distances)
        ]
    table = (pd.read_csv if kind == "csv" else pd.read_parquet)(f"{folder}/labels.{kind}")
    columns = "label", "distance", ["label_1", "label_2"], ["distance_1", "distance_2"]
    return [table[names].to_numpy() for names in columns]


@pytest.mark.parametrize("kind", ["parquet", "csv", "npy", "zarr"])
@pytest.mark.parametrize("source", ["x.npy", "x.parquet"])
def test_every_format_of_arrays_and_tables(dk, rows, source, kind):
    rows[7, 1] = np.nan
    np.save("x.npy", rows)
    pd.DataFrame(rows, columns=list("abcd")).to_parquet("x.parquet")
    flags = f"--distances --top 2 --label-format {kind} --json"
    fit = dk(f"fit {source} -k 3 -o run --missing skip --truth y.npy {flags}").summary
    assert fit["accuracy"] > 0.99
    assert (
        dk(f"predict run {source} -o out {flags}").summary["cluster_sizes"] == fit["cluster_sizes"]
    )
    table = np.sqrt(squared_distances(rows, load("run").cluster_centers_))
    order, least = np.argsort(table, axis=1)[:, :2], np.sort(table, axis=1)[:, :2]
    order[7] = -1
    for folder in "run", "out":
        for found, expected in zip(
            read(folder, kind), (order[:, 0], least[:, 0], order, least), strict=True
        ):
            assert_allclose(found, expected, rtol=1e-12)
    assert dk(f"predict run {source} -o one.{kind} --json").summary["n_skipped"] == 1
    assert "Add --overwrite" in dk(f"predict run {source} -o one.{kind} --missing error").err


def test_a_cube_keeps_its_shape(dk, rows):
    cube = xr.Dataset({"v": (("y", "distance", "band"), rows.reshape(20, 30, 4))}, {"rank": 1})
    cube.to_zarr("c.zarr", consolidated=False)
    line = "fit c.zarr -k 3 --feature-dims band --seed 0 --distances --top 2"
    for kind in "npy", "zarr":
        assert dk(f"{line} -o {kind} --label-format {kind}").status == 0
    assert read("npy", "npy")[2].shape == (20, 30, 2)
    for ours, theirs in zip(read("npy", "npy"), read("zarr", "zarr"), strict=True):
        assert_array_equal(ours, theirs)
    assert "does not suit" in dk(f"{line} -o other --label-format parquet").err


def test_a_balanced_fit_writes_the_labels_that_keep_its_limits(dk):
    x = blobs(600, 2, 2).round()
    pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "w": np.arange(600) % 3, "distance": "far"}).to_csv(
        "x.csv", index=False
    )
    line = "fit x.csv -k 7 --method balanced --size-min 85 --size-max 86 --weights w --json"
    summary = dk(f"{line} --keep distance --distances -o run", report=True).summary
    found = pd.read_parquet("run/labels.parquet")
    assert found.columns.tolist() == ["distance.1", "label", "distance"]
    assert np.bincount(found.label).tolist() == summary["cluster_sizes"]
    assert set(summary["cluster_sizes"]) == {85, 86}
    assert (found.distance**2 * (np.arange(600) % 3)).sum() == pytest.approx(summary["sse"])
    assert "Sizes were limited, and run from 85 to 86" in Path("run/report.html").read_text()
    assert "Raise size_max to 86" in dk("fit x.csv -k 7 --method balanced --size-max 85 -o no").err
    assert not os.path.exists("no")


def test_a_kept_column_without_a_text_does_not_fail_the_fit(dk):
    when = pa.array([1, 2], pa.timestamp("s", "Foo/Bar"))
    pq.write_table(pa.table({"a": [1, 2], "when": when}), "t.parquet")
    assert dk("fit t.parquet -k 2 --keep when -o run").status == 0


def test_a_lost_chunk_of_distances_is_written_again(dk, rows, monkeypatch):
    monkeypatch.setattr("dkmeans.results.zarr_labels._CHUNK_ROWS", 100)
    line = "fit x.npy -k 3 -o run --truth y.npy --distances --top 2"
    with monkeypatch.context() as patch:
        patch.setattr(labelling, "agreement", lambda _: 1 / 0)
        assert dk(line).status == 1
    Path("run/.dkmeans/new/labels.zarr/top_distances/c/4/0").unlink()
    Path("run/.dkmeans/new/labels.zarr/distance/c/2").write_bytes(b"torn")
    assert dk(line).status == 0
    found = read("run", "zarr")
    assert_allclose(found[1], load("run").transform(rows).min(axis=1))
    assert_array_equal(found[3][:, 0], found[1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit x.npy -k 3 -o out --top 4", "exceeds the 3 clusters"),
        ("fit x.npy -k 9 --merge 3 -o out --top 4", "exceeds the 3 clusters"),
        ("fit x.npy -k 3 -o out --distances --no-labels", "no use with --no-labels"),
        ("fit x.npy -k 3 -o out --size-max 300", "does not apply to --method kmeans"),
        ("fit x.csv -k 3 -o out --keep id --label-format npy", "needs labels as parquet or csv"),
        ("predict run x.npy -o out.npy --distances", "Name a folder"),
    ],
)
def test_what_cannot_be_written_is_refused_at_once(dk, rows, line, message):
    Path("x.csv").write_text("id,v\na,1\nb,2\nc,3\n")
    dk("fit x.npy -k 3 -o run")
    done = dk(line)
    assert (done.status, message in done.err) == (2, True)
    assert not list(Path().glob("out*"))
