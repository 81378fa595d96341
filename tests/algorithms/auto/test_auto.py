"""The default method: its search, its coresets, and its few reads."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import cluster as reference
from sklearn.datasets import load_iris

from dkmeans import KMeans
from dkmeans.algorithms.auto.coreset import Odds, draw_coreset
from dkmeans.algorithms.auto.solver import Sizes
from dkmeans.engine import budget
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import Blocks
from tests.oracles import blobs, brute_labels, means_of, sse_of, unit
from tests.sources import Counted, block_per_chunk

SMALL = "200kB"  # a working set of about 3,000 short rows, so that bands are needed


def assert_describes_all_rows(model, x, weights=None):
    labels = brute_labels(x, model.cluster_centers_)
    assert_array_equal(model.labels_, labels)
    assert_array_equal(model.cluster_sizes_, np.bincount(labels, minlength=model.n_clusters))
    assert model.inertia_ == pytest.approx(sse_of(x, model.cluster_centers_, weights), rel=1e-11)


@pytest.mark.parametrize(
    ("k", "optimum"),  # proved by Aloise, Hansen and Liberti (2012)
    [(3, 78.8514), (5, 46.4462), (7, 34.2982), (9, 27.7861), (10, 25.8341)],
)
def test_the_search_finds_the_published_optima_of_iris(k, optimum):
    model = KMeans(k, effort=5, random_state=0).fit(load_iris().data)
    assert model.inertia_ == pytest.approx(optimum, abs=1e-4)


def test_every_cluster_of_a_lattice_gets_one_centre_and_not_without_the_search():
    middles = 8.0 * np.indices((7, 7)).reshape(2, -1).T
    x = np.repeat(middles, 400, axis=0) + np.random.default_rng(0).normal(size=(19600, 2))

    def found(effort):
        model = KMeans(49, init="random", effort=effort, random_state=0).fit(x)
        return len(set(brute_labels(model.cluster_centers_, middles)))

    assert found(effort=1) == 49
    assert found(effort=0) < 49


@pytest.mark.parametrize("working_set", ["6MB", "12MB"])  # a sample of half the rows, and of all
def test_long_rows_with_a_starved_coreset_end_at_the_true_clusters(working_set):
    rng = np.random.default_rng(0)
    middles = rng.normal(0, 0.6, (100, 96))
    truth = rng.choice(100, 14_000, p=rng.dirichlet(np.full(100, 3.0)))
    x = middles[truth] + rng.normal(size=(len(truth), 96))
    model = KMeans(100, working_set=working_set, random_state=0).fit(x)
    assert model.inertia_ < 1.001 * sse_of(x, means_of(x, truth, 100))
    assert_describes_all_rows(model, x)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_without_tolerance_it_ends_at_a_fixed_point_of_all_rows(metric, weighted):
    x = blobs(20_000, 3, 5)
    weights = np.random.default_rng(0).integers(0, 4, len(x)) / 3 if weighted else None
    model = KMeans(8, tol=0, metric=metric, working_set=SMALL, random_state=0)
    model.fit(x, sample_weight=weights)
    x = unit(x) if metric == "cosine" else x
    means = means_of(x, model.labels_, 8, weights)
    assert_allclose(
        model.cluster_centers_, unit(means) if metric == "cosine" else means, atol=1e-12
    )
    assert_describes_all_rows(model, x, weights)
    assert model.stop_reason_ == "fixed-point"
    assert model.n_passes_ > 2
    assert (np.diff(model.history_) <= 1e-9).all()


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_fit_and_labels_read_five_times_at_most_and_match_scikit_learn(monkeypatch, order):
    x = blobs(200_000, 4, 12)
    theirs = reference.KMeans(12, random_state=0).fit(x)
    x = x[np.argsort(theirs.labels_)] if order == "sorted" else x
    monkeypatch.setattr(budget, "_CACHE_SHARE", 0)
    source = Counted(x, 25_000)
    model = KMeans(12, random_state=0).fit(source.array)
    model.labels_ = model.labels_.compute()
    assert source.reads == model.n_passes_ + 1 <= 5
    assert model.inertia_ <= 1.001 * theirs.inertia_
    assert_describes_all_rows(model, x)


def test_far_rows_that_the_sample_missed_win_a_centre(monkeypatch):
    x, far = blobs(100_000, 2, 4), np.array([5, 50_000, 99_990])
    x[far] = 300 + np.arange(6).reshape(3, 2)
    sampled, select = [], Blocks.select

    def watched(self, *args, **options):
        held, summary = select(self, *args, **options)
        sampled.append(held.fold(lambda block: block.ids.tolist()))
        return held, summary

    monkeypatch.setattr(Blocks, "select", watched)
    model = KMeans(5, working_set=SMALL, random_state=0).fit(x)
    assert not set(far) & set(sampled[0])
    assert_array_equal(np.flatnonzero(model.labels_ == model.labels_[5]), far)
    assert_describes_all_rows(model, x)


def test_given_centres_keep_their_numbers_even_where_the_sample_has_no_row():
    rng = np.random.default_rng(0)
    middles = np.array([[20.0, 0], [0, 500], [-20, 0], [0, 0]])
    truth = rng.choice([0, 2, 3], 60_000)
    truth[123] = 1
    x = middles[truth] + rng.normal(size=(len(truth), 2))
    model = KMeans(4, init=middles + 2, working_set=SMALL, random_state=0).fit(x)
    assert_array_equal(model.labels_, truth)


@pytest.mark.parametrize("max_iter", [1, 2, 300])
@pytest.mark.parametrize("working_set", [100, 2000, SMALL])
def test_any_working_set_gives_a_result_for_all_rows(working_set, max_iter):
    x = blobs(8000, 3, 6) * np.random.default_rng(0).lognormal(0, 1.5, (8000, 1))
    model = KMeans(10, working_set=working_set, max_iter=max_iter, random_state=1).fit(x)
    assert_describes_all_rows(model, x)
    assert model.n_iter_ <= max_iter
    assert model.cluster_sizes_.all()


def test_rare_distinct_rows_fill_the_clusters_that_the_sample_cannot():
    x = np.zeros((50_000, 2))
    x[[7, 20_000, 49_999]] = [[1, 0], [0, 1], [5, 5]]
    model = KMeans(4, working_set=SMALL, random_state=0).fit(x)
    assert sorted(model.cluster_sizes_) == [1, 1, 1, 49_997]
    assert model.inertia_ == 0


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_bands_do_not_depend_on_chunking_or_dtype(request, where):
    x = (blobs(20_000, 16, 30, spread=0.7) * 8).round()  # whole numbers, so ties abound
    x[17] = 3000
    options = {"n_clusters": 25, "working_set": "600kB", "random_state": 3}
    expected = KMeans(**options).fit(x)
    if where == "cluster":
        request.getfixturevalue("cluster")
    with block_per_chunk():
        chunks = ((7, 0, 9993, 4000, 6000), (16,))
        model = KMeans(**options).fit(da.from_array(x.astype("f4"), chunks))
    assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    assert_array_equal(model.labels_, expected.labels_)


@pytest.mark.parametrize("sse_guess", [1.0, 1e-3])
def test_a_coreset_is_unbiased_and_bounded_even_if_the_rates_are_far_off(sse_guess):
    x = blobs(5000, 2, 3) * np.random.default_rng(1).lognormal(0, 1, (5000, 1))
    errors, labels = (x**2).sum(axis=1), np.zeros(5000, np.int32)
    other, estimates = np.array([[3.0, 3], [-4, 0]]), []
    for seed in range(200):
        odds = Odds.aiming_at(200, sse_guess * errors.sum(), np.array([5000.0]), seed)
        halves = (
            draw_coreset(Block(x[a:b], None, range(a, b)), labels[a:b], errors[a:b], odds)
            for a, b in ((0, 1000), (1000, 5000))
        )
        points = (next(halves) + next(halves)).points()
        assert len(points) <= 250
        estimates.append(sse_of(points.rows, other, points.weights))
    assert np.mean(estimates) == pytest.approx(sse_of(x, other), rel=0.02)


@given(
    n=st.integers(1, 10**12),
    d=st.integers(1, 5000),
    k=st.integers(1, 10**5),
    working_set=st.integers(10**5, 10**11),
)
def test_sample_and_band_fit_the_working_set(n, d, k, working_set):
    sizes = Sizes.of(n, d, k, working_set)
    assert sizes.sample >= 1
    assert max(sizes.sample, sizes.band, sizes.coreset) * 8 * d <= working_set


@pytest.mark.parametrize(("k", "offset"), [(1, 0), (3, 0), (3, 1e10)])
def test_where_no_row_can_change_cluster_the_centres_are_the_exact_means(k, offset):
    x = blobs(100_000, 2, 3, spread=300) + offset
    model = KMeans(k, random_state=0).fit(x)
    expected = means_of(x - offset, model.labels_, k) + offset
    assert_allclose(model.cluster_centers_, expected, rtol=1e-12 if offset == 0 else 1e-15)
    assert_describes_all_rows(model, x)
    assert (model.stop_reason_, model.n_passes_) == ("fixed-point", 3 if offset else 2)


def test_a_small_far_cluster_gets_its_exact_mean_while_the_others_stop_at_tol():
    x = blobs(200_000, 2, 4)
    x[:40] += 300
    model = KMeans(5, tol=1e-2, random_state=0).fit(x)
    assert (model.stop_reason_, model.n_passes_) == ("tol", 2)
    assert_allclose(model.cluster_centers_[model.labels_[0]], x[:40].mean(axis=0), rtol=1e-14)
    assert_describes_all_rows(model, x)
