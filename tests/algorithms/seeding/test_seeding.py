"""Every seeding against its definition."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare

from dkmeans import KMeans
from dkmeans.algorithms.seeding import SEEDINGS
from dkmeans.algorithms.seeding.request import Request
from dkmeans.algorithms.shared.problem import pose
from dkmeans.algorithms.shared.tracking import Tracker
from dkmeans.engine.budget import Needs
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.reading import SourceBlocks
from dkmeans.events import StageStarted, StepDone, listen
from tests.oracles import blobs, chunkings, squared_distances
from tests.sources import Counted, block_per_chunk

every_seeding = pytest.mark.parametrize("name", SEEDINGS)


def problem_of(x, weights=None, chunks=None, cached=True):
    rows = da.from_array(x, (chunks, -1)) if chunks else x
    needs = Needs(passes_again=cached)
    with block_per_chunk():
        blocks = SourceBlocks(
            rows, weights, preparation=Preparation(), needs=needs, memory_limit=10**9
        )
    return pose(blocks, Preparation(), standardize=False, seed=5, tracker=Tracker())


def seeds(name, x, k, weights=None, chunks=None, n_runs=1, **settings):
    return np.array(SEEDINGS[name](problem_of(x, weights, chunks), Request(k, n_runs, **settings)))


@every_seeding
@settings(max_examples=8)
@given(chunks=chunkings(90), weighted=st.booleans())
def test_chunking_changes_no_seed(name, chunks, weighted):
    x = blobs(90, 2, 3).round()  # duplicates and ties
    weights = np.resize([0.1, 0.3, 0, 0.7], 90) if weighted else None
    assert_array_equal(seeds(name, x, 6, weights, chunks, 2), seeds(name, x, 6, weights, None, 2))


@every_seeding
def test_a_cluster_finds_the_same_seeds(name, request):
    x = blobs(200, 3, 4)
    expected = seeds(name, x, 3)
    request.getfixturevalue("cluster")
    assert_array_equal(seeds(name, x, 3, chunks=70), expected)


@every_seeding
@pytest.mark.parametrize("weight", [0, 1e-12])
def test_a_far_row_without_weight_is_never_a_seed(name, weight):
    x, weights = np.vstack([[[1e3, 1e3]], blobs(40, 2, 3)]), np.r_[weight, np.ones(40)]
    assert np.abs(seeds(name, x, 5, weights, n_runs=10)).max() < 20
    assert np.abs(seeds(name, x, 41 if name == "hartigan-wong" else 1, weights)).max() < 20


@every_seeding
def test_equal_weights_change_nothing(name):
    x = blobs(60, 2, 3)
    assert_allclose(seeds(name, x, 7, np.full(60, 0.1)), seeds(name, x, 7), rtol=1e-12)


@every_seeding
def test_seeds_are_distinct_even_after_one_round(name):
    [found] = seeds(name, blobs(200, 2, 5), 50, rounds=1, oversampling=0.5)
    assert len(np.unique(found, axis=0)) == 50


@every_seeding
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.filterwarnings("ignore:2 of 5 clusters are empty")
def test_a_fit_with_too_few_distinct_rows(name, metric):
    x = np.array([[1, 0], [0, 2], [-3, -3]]).repeat([1, 2, 9], axis=0)
    model = KMeans(5, algorithm="lloyd", init=name, metric=metric, n_init=2, random_state=0).fit(x)
    assert sorted(model.cluster_sizes_) == [0, 0, 1, 2, 9]


@every_seeding
def test_a_fit_stopped_while_seeding_resumes(name, tmp_path):
    class Stop(BaseException):
        pass

    def stop(event):
        if event == StageStarted("lloyd") or (isinstance(event, StepDone) and event.step == 2):
            raise Stop

    x, options = blobs(200, 2, 6), {"algorithm": "lloyd", "init": name, "random_state": 0}
    model = KMeans(6, checkpoint=tmp_path / "saved", **options)
    with listen(stop), pytest.raises(Stop):
        model.fit(x)
    assert_array_equal(model.fit(x).history_, KMeans(6, **options).fit(x).history_)
    assert model._resumed


@pytest.mark.parametrize(
    ("name", "passes", "blocks"),
    [
        ("k-means||", 7, 0),
        ("k-means++", 4, 4 * 3),
        ("random", 1, 0),
        ("random-partition", 1, 0),
        ("furthest-first", 4, 0),
        ("hartigan-wong", 3, 4),
        ("first", 0, 1),
    ],
)
def test_reads_are_as_documented_and_restarts_share_them(name, passes, blocks):
    source = Counted(blobs(40_000, 2, 4), 2000)
    problem = problem_of(source.array, cached=False)
    SEEDINGS[name](problem, Request(4, n_runs=3))
    assert problem.blocks.passes - 1 == passes
    assert passes <= source.reads - 1 <= passes + blocks / 20 + 1e-9


def test_plus_plus_draws_by_weight_and_then_by_squared_distance():
    x, weights = np.array([[0.0], [1], [3], [4]]), np.array([1, 2, 0.5, 1.5])
    found = seeds("k-means++", x, 2, weights, chunks=(1, 2, 1), n_runs=2000)
    counts = np.zeros((4, 4))
    np.add.at(counts, tuple(np.searchsorted(x[:, 0], found[:, :, 0]).T), 1)
    second = squared_distances(x, x) * weights
    expected = 2000 * (weights / weights.sum())[:, None] * second / second.sum(axis=1)[:, None]
    assert not counts.diagonal().any()
    assert chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 0.001


def test_plus_plus_heeds_all_earlier_centres():
    x = np.repeat(np.arange(8)[:, None] * 1e4, 10, axis=0) + blobs(80, 1, 1)
    found = seeds("k-means++", x, 8, chunks=30, n_runs=5)
    assert (np.sort((found[:, :, 0] / 1e4).round()) == np.arange(8)).all()


def test_furthest_first_takes_the_costliest_row_each_time():
    x, weights = blobs(150, 3, 4), np.random.default_rng(0).uniform(0, 2, 150)
    found = seeds("furthest-first", x, 8, weights, chunks=40, n_runs=3)
    assert len(np.unique(found[:, 0], axis=0)) > 1
    for centers in found:
        for j in range(1, 8):
            costs = weights * squared_distances(x, centers[:j]).min(axis=1)
            assert_array_equal(centers[j], x[costs.argmax()])


def test_random_partition_gives_the_weighted_means_of_an_even_partition():
    weights = np.linspace(1, 2, 300)
    [centers] = seeds("random-partition", np.eye(300), 3, weights, chunks=70)
    members = centers > 0  # each row has a feature of its own
    assert (members.sum(axis=0) == 1).all()
    assert chisquare(members.sum(axis=1)).pvalue > 0.001
    assert_allclose(centers, members * weights / (members @ weights)[:, None])


def test_first_takes_the_first_distinct_rows_with_weight():
    x, weights = np.c_[[5.0, 5, 9, 5, 1, 5, 5, 5, 7, 2]], np.array([1.0, 1, 0, 1, 1, 1, 1, 1, 1, 1])
    assert seeds("first", x, 3, weights, chunks=2).tolist() == [[[5], [1], [7]]]


def test_hartigan_wong_worked_by_hand():
    # The mean is 5, so the order is 5, 4, 7, 2, 9, 1, 0, 12. Take every floor(8 / 3) = 2nd.
    x = np.c_[[9.0, 0, 4, 12, 1, 7, 5, 2]]
    assert seeds("hartigan-wong", x, 3).tolist() == [[[5], [7], [9]]]


@pytest.mark.parametrize("kind", ["plain", "ties", "one distance", "any magnitude", "weighted"])
@pytest.mark.parametrize("k", [1, 7, 400])
def test_hartigan_wong_equals_a_full_sort(kind, k):
    rng, half = np.random.default_rng(k), blobs(25_000, 3, 4)
    if kind == "ties":
        half = half.round()
    elif kind == "one distance":
        half = rng.permuted(np.sign(half) * [1, 2, 3], axis=1)
    elif kind == "any magnitude":
        half = np.ldexp(np.sign(half), rng.integers(-12, 12, half.shape))
    x = np.vstack([half, -half]).astype("f4")  # the mean is 0, and every distance occurs twice
    weights = np.tile(rng.integers(1, 9, 25_000), 2) if kind == "weighted" else np.ones(50_000, int)
    order = np.argsort(squared_distances(x, [np.zeros(3)])[:, 0], kind="stable")
    places = (np.arange(k) * (50_000 // k) + 0.5) * weights.mean()
    expected = x[order.repeat(weights[order])[places.astype(int)]]
    assert_array_equal(seeds("hartigan-wong", x, k, weights, chunks=20_000), [expected])
