"""Hartigan's method against a naive row-by-row version."""

import os
import signal
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dkmeans import KMeans
from dkmeans.events import StepDone, listen
from dkmeans.kernels.hartigan.gaps import gaps_of
from tests.oracles import blobs, chunkings, means_of, move_gains, naive_hartigan, unit
from tests.sources import Counted, block_per_chunk


def hartigan(start, **options):
    return KMeans(len(start), algorithm="hartigan", init=start, **{"tol": 0, **options})


def after_sweep(number, action):
    def listener(event):
        if isinstance(event, StepDone) and (event.stage, event.step) == ("hartigan", number):
            action()

    return listen(listener)


def assert_identical(model, reference):
    assert_array_equal(model.cluster_centers_, reference.cluster_centers_)
    assert_array_equal(model.labels_, reference.labels_)
    assert_allclose(model.history_, reference.history_, rtol=1e-9)


def test_it_leaves_a_fixed_point_of_lloyd():
    # {0, 4} {7}: 4 is nearer to 2 than to 7, so Lloyd stays at SSE 8. But leaving saves
    # 2/1 * 2^2 = 8 and joining costs only 1/2 * 3^2 = 4.5.
    x, start = [[0], [4], [7]], [[2], [7]]
    assert KMeans(2, algorithm="lloyd", init=start).fit(x).inertia_ == 8
    model = hartigan(start).fit(x)
    assert model.labels_.tolist() == [0, 1, 1]
    assert model.cluster_centers_.tolist() == [[0], [5.5]]
    assert model.history_.tolist() == [8, 4.5, 4.5]
    assert (model.n_iter_, model.stop_reason_) == (2, "fixed-point")


def test_a_move_that_gains_nothing_is_not_made():
    model = hartigan([[1], [4]]).fit([[0], [2], [4]])
    assert (model.labels_.tolist(), model.n_iter_) == ([0, 0, 1], 1)


@settings(max_examples=60)
@given(
    rows=chunkings(120),
    k=st.sampled_from([2, 5, 9, 40]),
    d=st.sampled_from([2, 5, 13]),
    dtype=st.sampled_from(["f4", "f8"]),
    weighted=st.booleans(),
    metric=st.sampled_from(["euclidean", "cosine"]),
    max_iter=st.sampled_from([1, 2, 300]),
    seed=st.integers(0, 50),
)
def test_any_chunking_equals_the_naive_version(rows, k, d, dtype, weighted, metric, max_iter, seed):
    x, spherical = blobs(120, d, 3, seed).astype(dtype), metric == "cosine"
    weights = np.exp(np.random.default_rng(seed).normal(0, 1.5, 120)) if weighted else np.ones(120)
    weights[k + 3 :: 11] *= not weighted
    seen = unit(x.astype(float)) if spherical else x
    labels, sweeps = naive_hartigan(seen, seen[:k], weights, max_iter, spherical)
    centers = means_of(seen, labels, k, weights)

    given_weights = weights if weighted else None
    model, whole = (hartigan(x[:k], metric=metric, max_iter=max_iter) for _ in range(2))
    with block_per_chunk():
        model.fit(da.from_array(x, (rows, -1)), sample_weight=given_weights)
    assert_identical(model, whole.fit(x, sample_weight=given_weights))
    assert_allclose(model.cluster_centers_, unit(centers) if spherical else centers, atol=1e-12)
    assert model.n_iter_ == sweeps
    if model.converged_:
        assert_array_equal(whole.labels_[weights > 0], labels[weights > 0])


@pytest.mark.parametrize("case", ["outliers", "sorted", "weighted", "cosine"])
def test_screening_hides_no_move(case):
    """Clusters are large enough here for most rows to be screened out in most sweeps."""
    x, weights = blobs(2000, 3, 4, spread=1.5), np.ones(2000)
    if case == "outliers":
        x[[0, 1, 900]] *= [[2.5], [100], [100]]
    elif case == "sorted":
        x = x[x[:, 0].argsort()]
    elif case == "weighted":
        weights = np.exp(np.random.default_rng(0).normal(0, 2, 2000))
    x = unit(x) if case == "cosine" else x
    labels, sweeps = naive_hartigan(x, x[:10], weights, spherical=case == "cosine")
    for threads in 1, 3:
        model = hartigan(x[:10], metric="cosine" if case == "cosine" else "euclidean")
        with block_per_chunk(), dask.config.set(num_workers=threads):
            model.fit(da.from_array(x, (450, -1)), sample_weight=weights)
        assert_array_equal(model.labels_, labels)
        assert model.n_iter_ == sweeps > 5


@given(
    seed=st.integers(0, 1000),
    k=st.sampled_from([3, 20, 300]),
    tails=st.sampled_from([1.5, 30]),
    weight_spread=st.sampled_from([0, 3]),
    scale=st.sampled_from([1e-20, 1, 1e20]),
    metric=st.sampled_from(["euclidean", "cosine"]),
)
def test_gaps_change_nothing(seed, k, tails, weight_spread, scale, metric):
    """On more and wilder rows than the naive version can take: with gaps, and with all closed."""

    def closed(*args):
        gaps = gaps_of(*args)
        return gaps._replace(values=np.zeros_like(gaps.values))

    rng = np.random.default_rng(seed)
    x, weights = rng.standard_t(tails, (6000, 3)) * scale, rng.lognormal(0, weight_spread, 6000)
    model, reference = (hartigan(x[:k], metric=metric, max_iter=15) for _ in range(2))
    with block_per_chunk():
        model.fit(da.from_array(x, (2500, -1)), sample_weight=weights)
    with mock.patch("dkmeans.algorithms.hartigan.sweeps.gaps_of", closed):
        assert_identical(model, reference.fit(x, sample_weight=weights))


def test_at_the_end_no_single_move_lowers_sse():
    x = blobs(1500, 6, 5, spread=1)
    model = KMeans(300, algorithm="hartigan", init="random", tol=0, random_state=0).fit(x)
    sizes = model.cluster_sizes_
    sums = model.cluster_centers_ * sizes[:, None]
    movable = ((row, own) for row, own in zip(x, model.labels_, strict=True) if sizes[own] > 1)
    assert max(move_gains(row, 1, own, sums, sizes).max() for row, own in movable) < 1e-10
    assert sizes.min() >= 1
    assert (np.diff(model.history_)[:-1] < 0).all()


def test_history_is_the_sse_of_each_partition():
    x = blobs(300, 2, 3)
    history = hartigan(x[:6]).fit(x).history_
    for sweeps in 1, 3:
        labels, _ = naive_hartigan(x, x[:6], max_iter=sweeps)
        sse = ((x - means_of(x, labels, 6)[labels]) ** 2).sum()
        assert history[sweeps] == pytest.approx(sse, rel=1e-12)


def test_history_survives_a_fall_by_many_orders():
    # No subtraction from the first SSE, 5e18, could find that of {0, 1, 2} {10, 13}.
    x = da.from_array(np.c_[[0.0, 1, 2, 10, 13]], 3)
    with block_per_chunk():
        model = hartigan([[1.5 - 1e9], [1.5 + 1e9]]).fit(x)
    assert model.history_[1:].tolist() == [6.5, 6.5]


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("k", [7, 40])
def test_a_grid_with_jitter_at_the_level_of_rounding_ends(k, metric):
    grid = np.indices((5, 5)).reshape(2, -1).T + 1.0
    x = np.tile(grid, (20, 1)) + np.random.default_rng(0).normal(0, 1e-14, (500, 2))
    model = KMeans(k, algorithm="hartigan", metric=metric, tol=0, random_state=0).fit(x)
    assert model.stop_reason_ == "fixed-point"
    assert model.n_iter_ < 20


def test_directions_that_cancel_out():
    x = [[1, 0], [-1, 0], [0, -1], [0, -2]]  # the first cluster's rows sum to nothing
    model = hartigan([[0, 1], [0, -1]], metric="cosine").fit(x)
    assert model.labels_.tolist() == [1, 0, 1, 1]
    assert model.inertia_ == pytest.approx(2 * (3 - 5**0.5))


def test_data_larger_than_the_limit_is_read_once_a_pass():
    x = blobs(60_000, 16, 5, spread=0.6)  # 7.7 MB
    source = Counted(x, 1000)
    model = hartigan(x[:6], memory_limit="5MB", max_iter=4).fit(source.array)
    assert model.n_passes_ == 7  # the survey, the first partition, the sweeps, the last assignment
    assert 4 < source.reads <= 7
    assert_identical(model, hartigan(x[:6], max_iter=4).fit(x))


@pytest.mark.parametrize("cached", [True, False])
def test_a_cluster_equals_the_naive_version(cluster, monkeypatch, cached):
    if not cached:
        monkeypatch.setattr("dkmeans.engine.budget._CACHE_SHARE", 0)
    x = blobs(100, 3, 4)
    with block_per_chunk():
        model = hartigan(x[:5]).fit(da.from_array(x, ((40, 0, 1, 39, 20), -1)))
    labels, sweeps = naive_hartigan(x, x[:5])
    assert_array_equal(model.labels_, labels)
    assert model.n_iter_ == sweeps > 2


@pytest.mark.parametrize("most_exceptions", [100_000, -(10**6)])
def test_the_scheduler_forgets_old_sweeps_if_few_labels_are_unusual(
    cluster, monkeypatch, most_exceptions
):
    monkeypatch.setattr("dkmeans.engine.scan._SWEEPS_REMEMBERED", 2)
    monkeypatch.setattr("dkmeans.algorithms.hartigan.labels._MOST_EXCEPTIONS", most_exceptions)
    x, known = np.linspace(0, 1, 300)[:, None] ** 1.1, []  # centres creep along a line

    def count():
        known.append(cluster.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    with block_per_chunk(), after_sweep(4, count), after_sweep(10, count):
        model = hartigan(x[:9], max_iter=10).fit(da.from_array(x, (150, 1)))
    assert (known[1] < 1.5 * known[0]) == (most_exceptions > 0)
    assert_allclose(model.cluster_centers_, means_of(x, naive_hartigan(x, x[:9], None, 10)[0], 9))


def test_labels_lost_with_a_worker_are_worked_out_again(cluster):
    x, killed = blobs(600, 3, 4), []

    def kill_a_holder():
        held = cluster.has_what()
        holder = max(held, key=lambda name: sum("part" in str(key) for key in held[name]))
        killed.append(cluster.run(os.getpid, workers=[holder])[holder])
        os.kill(killed[0], signal.SIGKILL)

    with block_per_chunk(), after_sweep(3, kill_a_holder):
        model = hartigan(x[:7]).fit(da.from_array(x, (150, -1)))
    labels, sweeps = naive_hartigan(x, x[:7])
    assert killed
    assert model.n_iter_ == sweeps > 3
    assert_array_equal(model.labels_, labels)


def test_a_resumed_fit_goes_on_from_its_labels_under_another_chunking(tmp_path, monkeypatch):
    class Stop(BaseException):
        pass

    def stop():
        raise Stop

    monkeypatch.setattr("dkmeans.engine.budget._CACHE_SHARE", 0)  # so every sweep is worth saving
    x = blobs(900, 3, 4)
    x[::13] = np.nan
    options = {"algorithm": "hartigan", "n_init": 3, "tol": 0, "missing": "skip", "random_state": 1}
    model, reference = KMeans(8, checkpoint=tmp_path / "saved", **options), KMeans(8, **options)
    with block_per_chunk():
        with after_sweep(3, stop), pytest.raises(Stop):
            model.fit(da.from_array(x, (200, -1)))
        sweeps = []
        with listen(lambda event: isinstance(event, StepDone) and sweeps.append(event)):
            model.fit(da.from_array(x, (350, -1)))
    resumed = len(sweeps)
    with listen(lambda e: isinstance(e, StepDone) and e.stage == "hartigan" and sweeps.append(e)):
        reference.fit(x)
    assert 0 < resumed == len(sweeps) - resumed - 3
    assert_identical(model, reference)
