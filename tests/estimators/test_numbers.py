"""Awkward numbers, dtypes and shapes, under every algorithm."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from dkmeans import InputError, KMeans
from tests.oracles import ALGORITHMS, blobs, brute_labels, means_of, sse_of
from tests.sources import block_per_chunk


@pytest.fixture(params=ALGORITHMS)
def kmeans(request):
    return lambda k, **options: KMeans(k, algorithm=request.param, random_state=0, **options)


def assert_describes(model, x, weights=None):
    """Labels, sizes and SSE are those of the returned centres, by float64 brute force."""
    centers = model.cluster_centers_
    labels = brute_labels(x, centers)
    assert_array_equal(model.labels_, labels)
    assert_array_equal(model.predict(x), labels)
    assert_array_equal(model.cluster_sizes_, np.bincount(labels, minlength=len(centers)))
    assert model.inertia_ == pytest.approx(sse_of(x, centers, weights), rel=1e-11, abs=0)


@pytest.mark.parametrize(("dtype", "offset"), [("f4", 2e5), ("f8", 1e10)])
@pytest.mark.parametrize("sides", [(1,), (1, -1, 0)], ids=["offset", "no-common-shift"])
def test_tight_groups_far_from_the_origin(kmeans, dtype, offset, sides):
    middles = np.array([side * offset + step for side in sides for step in (0, 2)]).repeat(50)
    x = (middles[:, None] + np.random.default_rng(0).normal(0, 0.05, (len(middles), 3))).astype(
        dtype
    )
    model = kmeans(2 * len(sides)).fit(x)
    assert_describes(model, x)
    assert_array_equal(model.labels_, model.labels_[::50].repeat(50))
    assert (model.cluster_sizes_ == 50).all()


def test_tiny_sse_beside_large_values(kmeans):
    x = np.array([[-50.001], [-49.999], [49.999], [50.001]], "f4")
    model = kmeans(2).fit(x)
    pairs = x.astype("f8").reshape(2, 2)
    assert model.inertia_ == pytest.approx((np.diff(pairs) ** 2).sum() / 2, rel=1e-12, abs=0)


def test_twenty_million_float32_rows_in_one_cluster(kmeans):
    low, high = np.float32([0.1, 0.7])
    x = da.broadcast_to(da.from_array(np.tile([low, high], 500_000)), (20, 10**6), (1, 10**6))
    model = kmeans(1, init=[[0.0]], tol=0).fit(x.reshape(-1, 1))
    assert model.cluster_sizes_.tolist() == [20_000_000]
    assert model.cluster_centers_[0, 0] == pytest.approx((float(low) + float(high)) / 2, rel=1e-15)
    assert model.inertia_ == pytest.approx(5e6 * (float(high) - float(low)) ** 2, rel=1e-12)


@pytest.mark.parametrize(
    ("dtype", "top"), [("f2", 60_000), ("u1", 255), ("i1", 127), ("i8", 2**62), ("?", 1)]
)
def test_narrow_and_integer_dtypes_do_not_overflow(kmeans, dtype, top):
    x = (np.random.default_rng(0).random((600, 6)) * top).round().astype(dtype)
    model = kmeans(3, tol=0).fit(x)
    assert_describes(model, x)
    assert_allclose(model.cluster_centers_, means_of(x, model.labels_, 3), rtol=1e-13)


@pytest.mark.parametrize(
    "dress",
    [np.asfortranarray, lambda x: x.astype(">f4"), lambda x: x.repeat(2, axis=1)[:, ::2], np.copy],
    ids=["fortran", "big-endian", "strided", "plain"],
)
@pytest.mark.parametrize("options", [{}, {"standardize": True, "metric": "cosine"}])
def test_any_layout_works_and_is_left_alone(kmeans, dress, options):
    plain = blobs(100, 3, 3).astype("f4")
    x, weights = dress(plain), np.linspace(1, 2, 100)
    x.flags.writeable = weights.flags.writeable = False
    model = kmeans(3, **options).fit(x, sample_weight=weights)
    reference = kmeans(3, **options).fit(plain.copy(), sample_weight=weights.copy())
    assert_array_equal(model.cluster_centers_, reference.cluster_centers_)
    assert_array_equal(model.predict(plain.astype("f8")), reference.labels_)
    assert_array_equal(x, plain)


def test_a_huge_float32_value_gets_its_own_cluster(kmeans):
    x = blobs(200, 3, 2).astype("f4")
    x[150, 1] = 1e25
    model = kmeans(3).fit(x)
    assert_describes(model, x)
    assert model.cluster_sizes_[model.labels_[150]] == 1


def test_a_value_too_large_to_square_is_refused(kmeans):
    x = blobs(200, 3, 2)
    x[150, 1] = 1e200
    with pytest.raises(InputError, match=r"row 150, column 1.*too large"):
        kmeans(3).fit(x)


@pytest.mark.parametrize("unknown", [False, True])
def test_empty_split_and_unknown_chunks(kmeans, unknown):
    x = blobs(13, 4, 2)
    chunked = da.from_array(x, ((7, 0, 6, 0), (1, 3)))
    with block_per_chunk():
        model = kmeans(3).fit(chunked[chunked[:, 0] < 1e9] if unknown else chunked)
    assert_array_equal(model.cluster_centers_, kmeans(3).fit(x).cluster_centers_)
    assert_describes(model, x)


@pytest.mark.parametrize("distinct", [1, 3])
def test_fewer_distinct_rows_than_clusters(kmeans, distinct):
    x = np.tile(blobs(distinct, 2, 3), (30, 1))
    with pytest.warns(ConvergenceWarning, match=f"{5 - distinct} of 5 clusters are empty"):
        model = kmeans(5).fit(x)
    assert_describes(model, x)
    assert (model.inertia_, model.converged_) == (0, True)
    assert model.n_iter_ <= 2


def test_one_cluster_and_one_for_each_row(kmeans):
    x = blobs(20, 2, 3)
    assert_allclose(kmeans(1).fit(x).cluster_centers_, [x.mean(axis=0)], rtol=1e-14)
    assert sorted(kmeans(20).fit(x).labels_) == list(range(20))
    with pytest.raises(InputError, match="21 clusters from 20 rows"):
        kmeans(21).fit(x)


@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_a_centre_far_from_all_rows_moves_to_a_high_error_row(kmeans, max_iter):
    x = np.vstack([blobs(99, 2, 1), [[40, 40]]])
    model = kmeans(3, init=[x[0], [-1e6, 1e6], x[1]], max_iter=max_iter).fit(x)
    assert model.cluster_centers_[1].tolist() == [40, 40]
    assert_describes(model, x)


@pytest.mark.parametrize("weight", [0, 1e-12])
def test_a_far_row_without_weight_wins_no_centre_yet_is_labelled(kmeans, weight):
    x, weights = np.vstack([[[1e3, 1e3]], blobs(99, 2, 3)]), np.r_[weight, np.ones(99)]
    model = kmeans(4).fit(x, sample_weight=weights)
    assert np.abs(model.cluster_centers_).max() < 20
    assert_describes(model, x, weights)


def test_equal_weights_only_scale_the_sse(kmeans):
    x = blobs(300, 2, 4)
    plain, sevens = kmeans(4).fit(x), kmeans(4).fit(x, sample_weight=np.full(300, 7))
    assert_array_equal(sevens.labels_, plain.labels_)
    assert sevens.inertia_ == pytest.approx(7 * plain.inertia_, rel=1e-12)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 1, -2, 1], "row 2.*weight is -2"), ([0] * 4, "zero"), ([1, np.nan, 1, 1], "row 1")],
)
def test_bad_weights_are_refused(kmeans, weights, message):
    with pytest.raises(InputError, match=message):
        kmeans(2).fit(blobs(4, 2, 2), sample_weight=weights)


@pytest.mark.parametrize("criterion", ["shift", "sse"])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_changes_neither_labels_nor_iterations(kmeans, scale, criterion):
    x = blobs(1500, 3, 4)
    plain, scaled = (kmeans(7, criterion=criterion).fit(rows) for rows in (x, x * scale))
    assert_array_equal(scaled.labels_, plain.labels_)
    assert scaled.n_iter_ == plain.n_iter_


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_value_in_the_last_chunk_is_located(kmeans, value, word):
    x = blobs(100, 3, 2)
    x[97, 2] = value
    with block_per_chunk(), pytest.raises(InputError, match=f"row 97, column 2.*{word}"):
        kmeans(2).fit(da.from_array(x, (30, -1)))


@pytest.mark.parametrize("k", [3, 30])
def test_predict_names_a_bad_cell_and_labels_a_huge_one(k):
    rows = blobs(500, 16, 3)
    model = KMeans(k, random_state=0).fit(rows)
    rows[7, 2] = 1e100
    assert_array_equal(model.predict(rows), brute_labels(rows, model.cluster_centers_))
    for value, words in (np.nan, "NaN"), (-np.inf, "infinity"), (1e121, "too large"):
        rows[499, 15] = value
        with pytest.raises(InputError, match=rf"(?i)row 499.*15.*{words}"):
            model.predict(rows)
