"""Columns of categories against the same columns encoded by hand."""

import json
import logging

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from numpy.testing import assert_allclose, assert_array_equal

import dkmeans
from dkmeans import InputError, KMeans, open_data
from dkmeans.cli import run as dkmeans_run

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "colour": _rng.choice(np.array(["red", "<b>green</b>", "blue", None], object), 500),
        "size": _rng.normal(0, 3, 500),
        "floor": _rng.choice([1.0, 2.0, 30.0, np.nan], 500),
        "paid": _rng.random(500) < 0.3,
        "town": [f"t{number:03}" for number in _rng.integers(400, size=500)],
    }
)
FEW = ["colour", "floor", "paid"]


def by_hand(frame, categorical, spread=1):
    """Two rows that differ in a column are then 1/2 + 1/2 apart."""
    parts = [frame[["size"]] / spread]
    for name in categorical:
        dummies = pd.get_dummies(frame[name], dummy_na=frame[name].isna().any())
        parts.append(dummies * np.sqrt(0.5))
    return np.hstack(parts).astype(float)


def written(name, write):
    def make(folder):
        write(folder / name)
        return folder / name

    return make


FORMS = {
    "pandas": lambda _: FRAME,
    "pandas categories": lambda _: FRAME.astype(dict.fromkeys([*FEW, "town"], "category")),
    "dask": lambda _: dd.from_pandas(FRAME, 3),
    "polars": lambda _: pl.from_pandas(FRAME),
    "arrow": lambda _: pa.table(FRAME),
    "duckdb": lambda _: duckdb.from_df(FRAME),
    "csv": written("a.csv", lambda path: FRAME.to_csv(path, index=False, na_rep="NA")),
    "parquet": written("a.parquet", lambda path: FRAME.to_parquet(path, row_group_size=90)),
    "feather": written("a.arrow", FRAME.to_feather),
    "delta": written("a", lambda path: write_deltalake(path, pa.table(FRAME))),
}


@pytest.mark.parametrize("categorical", [FEW, [*FEW, "town"]], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", FORMS)
def test_every_table_gives_what_encoding_by_hand_does(name, categorical, tmp_path):
    data = open_data(FORMS[name](tmp_path), columns=["size"], categorical=categorical)
    assert data.sparse == ("town" in categorical)
    how = {"n_clusters": 6, "init": "first", "algorithm": "lloyd", "tol": 0}
    model = KMeans(standardize=True, **how).fit(data)
    expected = KMeans(**how).fit(by_hand(FRAME, categorical, FRAME["size"].std(ddof=0)))
    assert_array_equal(np.asarray(model.labels_), expected.labels_)
    assert model.inertia_ == pytest.approx(expected.inertia_)
    assert_allclose(model.cluster_centers_[:, 1:], expected.cluster_centers_[:, 1:] * np.sqrt(2))
    assert_array_equal(model.predict(FRAME[FRAME.columns[::-1]]), expected.labels_)


def test_by_hand(tmp_path):
    frame = pd.DataFrame({"pet": ["cat", "dog", None, "cat"], "age": [0, 0, 0, 3]})
    model = KMeans(4, init="first").fit(open_data(frame, categorical="pet"))
    assert list(model.feature_names_in_) == ["pet=cat", "pet=dog", "pet=(missing)", "age"]
    assert_allclose(model.transform(frame[:1]) ** 2, [[0, 1, 1, 9]])
    model.set_params(feature_weights={"pet": 4}).fit(open_data(frame, categorical="pet"))
    model.save(tmp_path / "model.zarr")
    new = pd.DataFrame({"age": [0, 0], "pet": ["dog", "newt"]})
    with pytest.warns(UserWarning, match='model does not know, such as "newt"'):
        distances = dkmeans.load(tmp_path / "model.zarr").transform(new) ** 2
    assert_allclose(distances, [[4, 0, 4, 13], [2, 2, 2, 11]], atol=1e-12)
    alone = KMeans(1).fit(open_data(frame, columns=[], categorical="pet"))
    assert_allclose(alone.cluster_centers_, [[0.5, 0.25, 0.25]])


def test_the_default_method_and_a_cluster(cluster, tmp_path):
    data = open_data(FORMS["parquet"](tmp_path), columns=["size"], categorical=FEW)
    model, expected = (KMeans(5, random_state=0).fit(X) for X in (data, by_hand(FRAME, FEW)))
    assert_array_equal(np.asarray(model.labels_), expected.labels_)


def test_a_word_for_missing_that_the_model_knows_stays_a_category(tmp_path):
    frame = pd.DataFrame({"country": ["NA", None, "ZA"], "x": 0.5})
    model = KMeans(3, init="first").fit(open_data(frame, categorical="country"))
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert_array_equal(np.asarray(model.predict(tmp_path / "a.csv")), [0, 1, 2])


def test_refusals():
    with pytest.raises(InputError, match=r'"size" .* 500 different values in 500 rows.*identifier'):
        KMeans(2).fit(open_data(FRAME, categorical="size"))
    with pytest.raises(InputError, match='Did you mean "colour"'):
        open_data(FRAME, categorical="color")
    with pytest.raises(InputError, match="categorical does not apply to an array"):
        open_data(np.eye(3), categorical=[0])
    model = KMeans(2).fit(FRAME[["size", "paid"]])
    with pytest.raises(InputError, match='no categories of "paid"'):
        model.predict(open_data(FRAME, categorical="paid"))


def test_the_log_names_the_option(caplog):
    with caplog.at_level(logging.INFO, "dkmeans"):
        KMeans(2).fit(FRAME[["size", "colour"]])
    assert "categorical (--categorical)" in caplog.text


def test_the_job_and_its_report(tmp_path):
    path, run = FORMS["csv"](tmp_path), tmp_path / "run"
    job = ["fit", str(path), "-k", "4", "-o", str(run), "--columns", "colour", "--seed", "0"]
    assert not dkmeans_run([*job, "--categorical", "colour", "--truth", "colour", "--keep", "town"])
    assert json.loads((run / "summary.json").read_text())["sse"] == 0
    share = round(100 * (FRAME.colour == "<b>green</b>").mean())
    assert f"&lt;b&gt;green&lt;/b&gt; 100% (all: {share}%)" in (run / "report.html").read_text()
    assert not dkmeans_run(["predict", str(run), str(path), "-o", str(tmp_path / "new.parquet")])
    labels = pd.read_parquet(tmp_path / "new.parquet").label
    assert_array_equal(labels, pd.read_parquet(run / "labels.parquet").label)


@pytest.mark.parametrize(
    "values",
    [
        pd.to_datetime(["2020-01-01", "2020-01-02"]),
        pd.to_datetime(["2020-01-01 00:00:00.0", "2020-01-02 03:00:00.25"], utc=True),
        pd.to_datetime(["2020-01-01 10:00", "2020-07-02 03:00"]).tz_localize("Europe/Berlin"),
        pd.to_datetime(["2020-01-01 01:00", "2020-01-01 03:00"]).time,
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.to_timedelta([1, 2], "D"),
        pd.cut([0.5, 3], [0, 1, 5]),
        [12345678901.0, 1e-5],
    ],
)
@pytest.mark.filterwarnings("error:Column")
def test_a_category_is_the_same_in_every_format(values, tmp_path):
    frame = pd.DataFrame({"x": 0.5, "c": values})
    model = KMeans(2, init="first").fit(open_data(frame, categorical="c"))
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert_array_equal(np.asarray(model.transform(tmp_path / "a.csv")).round(9), 1 - np.eye(2))


def test_an_accent_is_one_however_it_is_encoded():
    frame = pd.DataFrame({"c": ["K\u00f6ln", "Ko\u0308ln"]})
    assert open_data(frame, categorical="c").schema.names == ("c=K\u00f6ln",)


def test_no_rows_are_refused_as_ever():
    model = KMeans(2).fit(open_data(FRAME, columns=["size"], categorical="town"))
    with pytest.raises(InputError, match="0 sample"):
        model.predict(FRAME[:0])


def test_the_report_gives_shares_only_of_means_and_keeps_the_numbers(tmp_path):
    job = ["fit", FORMS["csv"](tmp_path), "-k", "2", "--columns", "size", "--seed", "0", "-o"]
    assert not dkmeans_run([*job, tmp_path / "a", "--categorical=colour", "--method=kmedoids"])
    page = (tmp_path / "a/report.html").read_text()
    assert ("at the centre" in page, "(all:" in page) == (True, False)
    assert not dkmeans_run([*job, tmp_path / "b", "--categorical=town"])
    assert (
        "\N{BLACK DOWN-POINTING TRIANGLE}</span> size" in (tmp_path / "b/report.html").read_text()
    )
