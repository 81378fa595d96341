"""What each command computes and writes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn import metrics as reference

from dkmeans import load, report


def labels_in(path):
    return xr.open_zarr(path)["labels"].values


def squared_distances(rows, centers):
    return ((rows[:, None] - centers) ** 2).sum(axis=2)


def test_fit_writes_a_model_with_its_labels_and_scores(dk, rows):
    classes = np.load("y.npy")
    classes[:30] = (classes[:30] + 1) % 3
    np.save("y.npy", classes)
    summary = dk("fit x.npy -k 3 -o run --truth y.npy --json").summary
    distances = squared_distances(rows, xr.open_zarr("run/model.zarr")["centers"].values)
    assert summary == json.loads(Path("run/summary.json").read_text())
    assert np.array_equal(labels_in("run/labels.zarr"), distances.argmin(axis=1))
    assert summary["sse"] == pytest.approx(distances.min(axis=1).sum())
    assert summary["accuracy"] == 0.95
    assert (summary["cluster_sizes"], summary["resumed"]) == ([200] * 3, False)


def test_accuracy_adds_no_read_of_the_features(dk, rows, monkeypatch):
    from dkmeans.engine.preparation import Preparation

    loaded, real = [], Preparation.load
    monkeypatch.setattr(
        Preparation, "load", lambda self, span, *a: loaded.append(len(span)) or real(self, span, *a)
    )
    dk("fit x.npy -k 3 -o plain --seed 0")
    without = sum(loaded)
    assert "Accuracy" in dk("fit x.npy -k 3 -o scored --seed 0 --truth y.npy").out
    assert sum(loaded) == 2 * without > 0


def test_generated_clusters_are_found_again(dk):
    assert dk("generate b.zarr --rows 900 --features 6 --clusters 4 --seed 1").status == 0
    summary = dk("fit b.zarr -k 4 -o run --truth truth --no-labels --seed 0 --json").summary
    assert (summary["n_rows"], summary["n_features"], summary["accuracy"]) == (900, 6, 1)
    assert not Path("run/labels.zarr").exists()
    assert dk("generate b.zarr --rows 9 --features 6 --clusters 4").status == 2


def test_predict_into_a_folder_or_a_store(dk, rows):
    dk("fit x.npy -k 3 -o run")
    new = rows[:50] + 0.5
    expected = squared_distances(new, load("run").cluster_centers_).argmin(axis=1)
    new[7, 1], expected[7] = np.nan, -1
    np.save("new.npy", new)
    refused = dk("predict run new.npy -o out")
    assert (refused.status, "row 7" in refused.err) == (2, True)
    summary = dk("predict run new.npy -o out --missing skip --json").summary
    assert dk("predict run/model.zarr new.npy -o own.zarr --missing skip").status == 0
    assert np.array_equal(labels_in("out/labels.zarr"), expected)
    assert np.array_equal(labels_in("own.zarr"), expected)
    assert summary["n_skipped"] == 1
    assert summary["cluster_sizes"] == np.bincount(expected + 1)[1:].tolist()
    assert dk("predict run x.npy -o own.zarr").status == 2
    assert dk("predict run x.npy -o own.zarr --overwrite").status == 0
    assert len(labels_in("own.zarr")) == 600


def test_a_table_keeps_its_columns(dk, rows):
    table = pd.DataFrame(rows, columns=["a", "b, c", "d", "e"])
    table = table.assign(id=np.arange(600) * 7, w=2.0, kind=np.array(list("xyz"))[np.load("y.npy")])
    table.to_csv("t.csv", index=False)
    line = "fit t.csv -k 3 -o run --keep id --truth kind --weights w --label-format csv --json"
    summary = dk(line).summary
    written, model = pd.read_csv("run/labels.csv"), load("run")
    distances = squared_distances(rows, model.cluster_centers_)
    assert list(model.feature_names_in_) == ["a", "b, c", "d", "e"]
    assert summary["sse"] == pytest.approx(2 * distances.min(axis=1).sum())
    assert summary["accuracy"] == 1
    assert written["id"].tolist() == table["id"].tolist()
    assert written["label"].tolist() == distances.argmin(axis=1).tolist()

    table.iloc[:, ::-1].to_parquet("t.parquet")
    assert dk("predict run t.parquet -o out.parquet --keep id").status == 0
    assert pd.read_parquet("out.parquet")["label"].tolist() == written["label"].tolist()
    assert dk("""fit t.csv -k 2 -o two --columns 'a,"b, c"' --json""").summary["n_features"] == 2


def test_evaluate_agrees_with_scikit_learn(dk, rows):
    dk("fit x.npy -k 4 -o run --seed 0")
    scores = dk("evaluate run x.npy --truth y.npy --n-references 2 --json").summary
    labels, classes = labels_in("run/labels.zarr"), np.load("y.npy")
    assert scores["silhouette"] == pytest.approx(reference.silhouette_score(rows, labels))
    assert scores["davies_bouldin"] == pytest.approx(reference.davies_bouldin_score(rows, labels))
    assert scores["adjusted_rand"] == pytest.approx(reference.adjusted_rand_score(classes, labels))


@pytest.mark.parametrize(
    "options",
    [
        "-k 3 --method minibatch --batch-size 100",
        "-k 3 --method kmedians",
        "-k 3 --method kmedoids --metric manhattan",
        "-k 3 --method gmm --covariance-type diag",
        "-k 3 --algorithm hartigan --init k-means++ --n-init 3",
        "-k 3 --pca 2",
        "-k 3 --ica 2",
        "-k 9 --merge 3 --linkage single",
    ],
)
def test_predict_repeats_the_labels_of_any_method(dk, rows, options):
    summary = dk(f"fit x.npy -o run --truth y.npy --seed 0 --json {options}").summary
    assert (summary["accuracy"], summary["cluster_sizes"]) == (1, [200] * 3)
    assert dk("predict run x.npy -o out").status == 0
    assert np.array_equal(labels_in("out/labels.zarr"), labels_in("run/labels.zarr"))


def test_outliers_are_set_aside_by_fit_and_predict(dk, rows):
    rows[5] = 1000
    np.save("x.npy", rows)
    assert dk("fit x.npy -k 3 -o run --outliers 4 --json").summary["n_skipped"] == 1
    dk("predict run x.npy -o out")
    assert np.flatnonzero(labels_in("out/labels.zarr") == -1).tolist() == [5]


def test_choose_k_recommends_the_true_k(dk, rows):
    done = dk("choose-k x.npy -k 2:5 -o sweep --seed 0 --n-references 2")
    summary = json.loads(Path("sweep/summary.json").read_text())
    table = pd.read_csv("sweep/scores.csv")
    assert (summary["best_k"], table["k"].tolist()) == (3, [2, 3, 4, 5])
    assert table["sse"].tolist() == pytest.approx(summary["scores"]["sse"])
    assert "3 *" in done.out
    assert Path("sweep/report.html").exists()
    assert "holds no model" in dk("predict sweep x.npy -o out").err


def test_a_failure_to_draw_spares_the_fit_and_report_makes_up_for_it(dk, rows, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(report, "render", lambda _: 1 / 0)
        done = dk("fit x.npy -k 3 -o run", report=True)
    assert (done.status, "could not be drawn" in done.err) == (0, True)
    assert not Path("run/report.html").exists()
    Path("x.npy").unlink()
    assert dk("report run").status == 0
    assert "x.npy" in Path("run/report.html").read_text(encoding="utf-8")


def test_the_frozen_run_still_opens(dk, pytestconfig):
    frozen = pytestconfig.rootpath / "tests/frozen/run-v1"
    np.save("x.npy", [[10.0, 1.0], [0.0, 1.0], [9.0, 0.0]])
    assert dk(f"predict '{frozen}' x.npy -o out").status == 0
    assert labels_in("out/labels.zarr").tolist() == [1, 0, 1]
    assert labels_in(frozen / "labels.zarr").tolist() == [0, 0, 1, 1]
    stored = json.loads((frozen / "summary.json").read_text())
    assert stored["sse"] == 4  # each of four rows lies 1 from its centre
    assert stored.keys() <= dk(f"fit x.npy --init '{frozen}' -o run --json").summary.keys()
