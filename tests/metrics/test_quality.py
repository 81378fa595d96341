"""Scores of the data alone, against scikit-learn and naive NumPy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn import metrics as reference
from sklearn.cluster import KMeans as ReferenceKMeans
from threadpoolctl import threadpool_limits

from dkmeans import InputError, KMeans, metrics, open_data
from tests.sources import block_per_chunk


def blobs(n=120, d=3, k=4, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    return rng.normal(size=(k, d))[labels] * 3 + rng.normal(size=(n, d)), labels


def naive(x, labels):
    names, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    (n, d), k = x.shape, len(names)
    distances = cdist(x, [x[codes == j].mean(axis=0) for j in range(k)])
    own = distances[np.arange(n), codes]
    other = np.where(codes[:, None] == np.arange(k), np.inf, distances).min(axis=1)
    sse = (own**2).sum()
    shared = n * d * np.log(2 * np.pi * sse / (d * (n - k))) - 2 * sizes @ np.log(sizes)
    return {
        "sse": sse,
        "explained_variance": 1 - sse / ((x - x.mean(axis=0)) ** 2).sum(),
        "calinski_harabasz": reference.calinski_harabasz_score(x, labels),
        "davies_bouldin": reference.davies_bouldin_score(x, labels),
        "silhouette": reference.silhouette_score(x, labels),
        "centroid_silhouette": ((other - own) / np.maximum(own, other)).mean(),
        "bic": (2 * n + d * k) * np.log(n) + d * (n - k) + shared,
        "aic": 2 * n * np.log(n) + d * (n + k) + shared,
    }


def assert_scores(found, expected):
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-6, abs=1e-7)


@given(st.integers(1, 9), st.integers(2, 7), st.lists(st.integers(0, 40), max_size=4), st.data())
def test_scores_equal_the_references_for_any_chunking(d, k, cuts, data):
    x, labels = blobs(40, d, k, seed=len(cuts))
    labels = labels * 3 + 1
    labels[data.draw(st.integers(0, 39))] = 99  # a cluster of one row
    labels[data.draw(st.lists(st.integers(0, 39), max_size=3))] = -1
    chunks = tuple(np.diff([0, *sorted(cuts), 40]).tolist())
    found = metrics.evaluate(
        da.from_array(x, (chunks, 2)), da.from_array(labels, 11), n_references=0
    )
    assert_scores(found, naive(x[labels != -1], labels[labels != -1]))
    assert (found["silhouette_se"], found["n_skipped"]) == (0, (labels == -1).sum())


@block_per_chunk()
def test_blocks_and_a_cluster_change_nothing(cluster):
    x, labels = blobs(300)
    order = np.argsort(labels)  # so that blocks hold different clusters
    x, labels = x[order], labels[order]
    lazy = da.from_array(x, (40, 3))
    assert_scores(metrics.evaluate(lazy, labels, n_references=0), naive(x, labels))
    assert metrics.sse(lazy, x[:3]) == pytest.approx((cdist(x, x[:3]).min(axis=1) ** 2).sum())
    sampled = metrics.evaluate(lazy, labels, sample_size=100, n_references=2)
    assert sampled == pytest.approx(metrics.evaluate(x, labels, sample_size=100, n_references=2))


def test_each_function_gives_its_score():
    x, labels = blobs()
    expected = naive(x, labels)
    assert_scores({name: getattr(metrics, name)(x, labels) for name in expected}, expected)
    assert metrics.bic(x, labels, variance=2) == pytest.approx(
        expected["sse"] / 2 + 12 * np.log(120)
    )
    assert metrics.aic(x, labels, variance=2) == pytest.approx(expected["sse"] / 2 + 24)


def test_sse_worked_by_hand():
    x, centers = [[0, 0], [0, 2], [10, 0], [np.nan, 0]], [[0, 1], [7, 4]]
    assert metrics.sse(x[:3], centers) == 1 + 1 + 25
    assert metrics.sse(x, centers, sample_weight=[1, 3, 2, 1], missing="skip") == 1 + 3 + 50
    assert metrics.evaluate(x[:3], centers)["sse"] == pytest.approx(27)


def test_a_model_is_scored_in_its_own_coordinates():
    x = blobs()[0] * [1, 100, 0.01]
    model = KMeans(3, standardize=True, tol=0, algorithm="lloyd", random_state=0).fit(x)
    assert_scores(metrics.evaluate(x, model), naive((x - x.mean(0)) / x.std(0), model.labels_))
    assert metrics.sse(x, model) == pytest.approx(model.inertia_)


def test_an_offset_costs_no_digits():
    x, labels = blobs()
    x = np.round(x * 1024) / 1024
    assert_scores(metrics.evaluate(x + 2.0**26, labels, n_references=0), naive(x, labels))


def test_weights_are_relative_repetitions():
    x, labels = blobs()
    weights = np.random.default_rng(1).integers(0, 4, len(x))
    found = metrics.evaluate(x, labels, sample_weight=weights)
    repeated = naive(np.repeat(x, weights, axis=0), np.repeat(labels, weights))
    names = "sse", "explained_variance", "davies_bouldin", "centroid_silhouette"
    assert_scores(found, {name: repeated[name] for name in names})
    scaled = metrics.evaluate(x, labels, sample_weight=weights / 1000)
    assert scaled == pytest.approx({**found, "sse": found["sse"] / 1000})


def test_labels_on_a_grid_or_in_a_column():
    x, labels = blobs()
    cube = xr.DataArray(x.reshape(40, 3, 3), dims=("y", "x", "band")).chunk(y=7, x=2)
    grid = xr.DataArray(labels.reshape(40, 3), dims=("y", "x"))
    expected = pytest.approx(reference.davies_bouldin_score(x, labels))
    assert metrics.davies_bouldin(open_data(cube, feature_dims=["band"]), grid) == expected
    table = pd.DataFrame(x, columns=list("abc")).assign(kind=np.array(list("wxyz"))[labels])
    assert metrics.davies_bouldin(table, "kind") == expected
    assert metrics.davies_bouldin(x, np.array(list("wxyz"))[labels]) == expected


def test_the_standard_error_is_that_of_repeated_samples():
    x, labels = blobs(2000, d=8)
    runs = pd.DataFrame(
        metrics.evaluate(x, labels, sample_size=150, n_references=0, random_state=seed)
        for seed in range(40)
    )
    assert runs.silhouette.mean() == pytest.approx(reference.silhouette_score(x, labels), abs=0.01)
    assert runs.silhouette_se.mean() == pytest.approx(runs.silhouette.std(), rel=0.3)


def test_the_gap_equals_a_naive_one_within_its_noise():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 4
    x = np.array([[0, 0], [0, 9], [14, 0], [14, 9]])[labels] + rng.uniform(-1, 1, (400, 2))
    noise = (rng.uniform(x.min(0), x.max(0), x.shape) for _ in range(30))
    with threadpool_limits(1):
        logs = np.log([ReferenceKMeans(4, random_state=0).fit(rows).inertia_ for rows in noise])
    found = metrics.evaluate(x, labels, n_references=30)
    assert found["gap"] == pytest.approx(logs.mean() - np.log(naive(x, labels)["sse"]), abs=0.04)
    assert found["gap_se"] == pytest.approx(logs.std(), rel=0.6)
    assert metrics.gap(x, labels, n_references=30) == found["gap"]


def test_undefined_scores_are_nan():
    found = metrics.evaluate(blobs()[0], np.zeros(120, int))
    names = "calinski_harabasz", "davies_bouldin", "silhouette", "centroid_silhouette"
    assert np.isnan([found[name] for name in names]).all()
    assert found["explained_variance"] == 0
    assert metrics.evaluate(np.ones((5, 2)), [0, 0, 1, 1, 1])["sse"] == 0


@pytest.mark.parametrize(
    ("clustering", "message"),
    [
        (np.zeros((2, 5)), "do not suit"),
        (np.full((2, 3), np.nan), "NaN"),
        (np.zeros(7, int), "120"),
        (np.full(120, -1), "No row is left"),
    ],
)
def test_bad_input(clustering, message):
    with pytest.raises(InputError, match=message):
        metrics.evaluate(blobs()[0], clustering)
