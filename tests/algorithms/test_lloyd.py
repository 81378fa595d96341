"""Lloyd's iterates against a hand-worked case, a naive version and scikit-learn."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import sklearn.cluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dkmeans import KMeans, MiniBatchKMeans
from tests.oracles import blobs, chunkings, naive_lloyd, sse_of, unit
from tests.sources import block_per_chunk


def lloyd(start, **options):
    return KMeans(len(start), algorithm="lloyd", init=start, **{"tol": 0, **options})


def assert_matches(model, expected):
    centers, labels, sse = expected
    assert_array_equal(model.labels_, labels)
    assert_allclose(model.cluster_centers_, centers, rtol=1e-12, atol=1e-13)
    assert model.inertia_ == pytest.approx(sse, rel=1e-12)
    assert_array_equal(model.cluster_sizes_, np.bincount(labels))


def test_case_worked_by_hand():
    # {0} {2, 7, 9} has SSE 74 about (0, 2) and means (0, 6). Then {0, 2} {7, 9} has SSE 14
    # about those, and 4 about its own means (1, 8).
    model = lloyd([[0], [2]]).fit([[0], [2], [7], [9]])
    assert model.cluster_centers_.tolist() == [[1], [8]]
    assert model.labels_.tolist() == [0, 0, 1, 1]
    assert model.history_.tolist() == [74, 14, 4]
    assert (model.inertia_, model.n_iter_, model.stop_reason_) == (4, 3, "fixed-point")
    assert model.transform([[4]]).tolist() == [[3, 4]]
    assert model.score([[4], [10]], sample_weight=[1, 2]) == -17
    assert model.predict([[4.5]]).tolist() == [0]  # a tie goes to the lowest index


@given(
    rows=chunkings(150),
    features=chunkings(5),
    dtype=st.sampled_from(["f4", "f8"]),
    weighted=st.booleans(),
    max_iter=st.sampled_from([1, 3, 300]),
    seed=st.integers(0, 20),
)
def test_any_chunking_equals_naive_lloyd(rows, features, dtype, weighted, max_iter, seed):
    x = blobs(150, 5, 3, seed).astype(dtype)
    weights = np.random.default_rng(seed).uniform(0.1, 3, 150) if weighted else None
    with block_per_chunk():
        model = lloyd(x[:4], max_iter=max_iter)
        model.fit(da.from_array(x, (rows, features)), sample_weight=weights)
    assert_matches(model, naive_lloyd(x, x[:4], weights, max_iter))


@pytest.mark.parametrize("chunks", [None, ((700, 0, 1, 499), (2, 4))])
def test_cluster_equals_naive_lloyd(cluster, chunks):
    x, weights = blobs(1200, 6, 4), np.random.default_rng(1).uniform(0, 2, 1200)
    with block_per_chunk():
        model = lloyd(x[:5]).fit(da.from_array(x, chunks) if chunks else x, sample_weight=weights)
    assert_matches(model, naive_lloyd(x, x[:5], weights))


def test_bounds_skip_no_row_that_should_move():
    x = blobs(12_000, 9, 8, spread=1).astype("f4")
    assert_matches(lloyd(x[:20], max_iter=25).fit(x), naive_lloyd(x, x[:20], max_iter=25))


def test_spherical_equals_naive_lloyd():
    x = blobs(400, 4, 5)
    model = lloyd(x[:5], metric="cosine").fit(x)
    assert_matches(model, naive_lloyd(unit(x), unit(x[:5]), spherical=True))


@pytest.mark.parametrize("tol", [0, 1e-4, 1e-2])
def test_shift_criterion_stops_where_scikit_learn_does(tol):
    x = blobs(3000, 3, 4)
    theirs = sklearn.cluster.KMeans(7, init=x[:7], n_init=1, tol=tol).fit(x)
    ours = lloyd(x[:7], tol=tol).fit(x)
    assert ours.n_iter_ == theirs.n_iter_
    assert_matches(ours, (theirs.cluster_centers_, theirs.labels_, theirs.inertia_))


@pytest.mark.parametrize("algorithm", ["lloyd", "hartigan"])
def test_sse_criterion_stops_at_the_first_small_fall(algorithm):
    x = blobs(3000, 3, 4)
    model = KMeans(7, algorithm=algorithm, init=x[:7], tol=1e-3, criterion="sse").fit(x)
    falls = -np.diff(model.history_) / model.history_[:-1]
    assert (model.stop_reason_, model.converged_) == ("tol", True)
    assert falls[:-1].min() > 1e-3
    assert 0 < falls[-1] < 2e-3
    assert model.history_[0] == pytest.approx(sse_of(x, x[:7]), rel=1e-12)


@pytest.mark.parametrize("algorithm", ["lloyd", "hartigan"])
def test_restarts_share_passes_and_keep_the_best(algorithm):
    x = blobs(500, 2, 12, spread=12)
    one, many = (
        KMeans(12, algorithm=algorithm, init="random", n_init=n, random_state=0).fit(x)
        for n in (1, 12)
    )
    assert many.inertia_ < one.inertia_
    assert many.inertia_ == pytest.approx(sse_of(x, many.cluster_centers_), rel=1e-12)
    assert many.n_passes_ < 4 * one.n_passes_


def test_whole_weights_equal_repeated_rows():
    x = blobs(200, 3, 4)
    counts = np.random.default_rng(0).integers(0, 4, 200)
    weighted = lloyd(x[:4]).fit(x, sample_weight=counts)
    repeated = lloyd(x[:4]).fit(x.repeat(counts, axis=0))
    assert_allclose(weighted.cluster_centers_, repeated.cluster_centers_, rtol=1e-13)
    assert weighted.inertia_ == pytest.approx(repeated.inertia_, rel=1e-12)


@pytest.mark.parametrize("kind", [partial(KMeans, algorithm="lloyd"), MiniBatchKMeans])
@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_blocks_that_return_only_the_clusters_they_touch(kind, where, request, monkeypatch):
    x, weights = blobs(900, 6, 12), np.arange(900) % 4 * 1.0
    settings = {"init": np.r_[x[:39], [[99] * 6]], "tol": 0, "random_state": 0}
    whole = kind(40, **settings).fit(x, sample_weight=weights)
    monkeypatch.setattr("dkmeans.algorithms.shared.assignment._LARGE_TABLE", 1)
    monkeypatch.setattr("dkmeans.algorithms.shared.assignment.partial_totals", None)
    if where == "cluster":
        request.getfixturevalue("cluster")
    with block_per_chunk():
        lazy = da.from_array(x, ((10, 0, 25, 465, 400), -1))
        sparse = kind(40, **settings).fit(lazy, sample_weight=weights)
    np.testing.assert_array_equal(sparse.cluster_centers_, whole.cluster_centers_)
    np.testing.assert_array_equal(sparse.cluster_sizes_, whole.cluster_sizes_)
    np.testing.assert_allclose(sparse.history_, whole.history_, 1e-12)
