"""One seed gives one result, however the work is laid out; and the options of every algorithm."""

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

from dkmeans import InputError, KMeans
from tests.oracles import ALGORITHMS, blobs, brute_labels, chunkings, means_of, sse_of, unit
from tests.sources import Counted, block_per_chunk

pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


def fit(algorithm, x, weights=None, **options):
    model = KMeans(5, algorithm=algorithm, random_state=3, **options)
    return model.fit(x, sample_weight=weights)


def assert_same(model, reference):
    assert_array_equal(model.labels_, reference.labels_)
    assert_allclose(model.cluster_centers_, reference.cluster_centers_, rtol=1e-9, atol=1e-12)
    assert model.inertia_ == pytest.approx(reference.inertia_, rel=1e-9)
    assert model.n_iter_ == reference.n_iter_


@pytest.mark.parametrize("options", [{"n_init": 2}, {"standardize": True, "metric": "cosine"}])
@settings(max_examples=6)
@given(rows=chunkings(200))
def test_any_chunking(algorithm, options, rows):
    x = blobs(200, 3, 4).round()  # whole numbers are full of ties
    weights = np.random.default_rng(0).uniform(0, 2, 200)
    with block_per_chunk():
        model = fit(algorithm, da.from_array(x, (rows, (1, 2))), weights, **options)
    assert_same(model, fit(algorithm, x, weights, **options))


def test_any_number_of_workers(algorithm, cluster):
    x = blobs(900, 4, 5)
    chunked = da.from_array(x, (250, -1))
    with block_per_chunk():
        reference = fit(algorithm, chunked)
        for count in 1, 3:
            with dask.config.set(scheduler="threads", num_workers=count):
                assert_same(fit(algorithm, chunked), reference)


def test_any_memory_limit(algorithm):
    x = blobs(60_000, 16, 5, spread=0.6)  # 7.7 MB
    ample, tight = Counted(x, 2000), Counted(x, 2000)
    reference = fit(algorithm, ample.array, working_set="500kB")
    model = fit(algorithm, tight.array, working_set="500kB", memory_limit="7MB")
    assert ample.reads == 1
    assert 1 < tight.reads <= model.n_passes_
    assert_same(model, reference)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"metric": "cosine"}])
def test_skipped_rows_are_labelled_and_counted_but_change_nothing(algorithm, options):
    x = blobs(300, 3, 4)
    holed, gone = x.copy(), np.r_[0:50, 77, 299]  # the first chunk is left with no rows
    holed[gone[:-1], 1], holed[299, 0] = np.nan, np.inf
    options = {"init": x[50:55], "tol": 0, **options}
    with block_per_chunk():
        model = fit(algorithm, da.from_array(holed, (50, -1)), missing="skip", **options)
    reference = fit(algorithm, np.delete(x, gone, axis=0), **options)
    labels = np.asarray(model.labels_)
    assert (labels[gone] == -1).all()
    assert_array_equal(np.delete(labels, gone), reference.labels_)
    assert_array_equal(model.predict(holed), labels)
    assert (model.n_skipped_, model.cluster_sizes_.sum()) == (52, 248)
    assert model.inertia_ == pytest.approx(reference.inertia_, rel=1e-9)


def test_standardize_clusters_scaled_features_and_reports_original_units(algorithm):
    x = blobs(400, 3, 5) * [1e-3, 1, 1e4] + [5, 0, -1e6]
    model = fit(algorithm, np.c_[x, np.full(400, 0.1)], standardize=True, tol=0)
    centers = means_of(x, model.labels_, 5)
    assert_allclose(model.cluster_centers_, np.c_[centers, np.full(5, 0.1)], rtol=1e-9)
    assert_array_equal(model.labels_, brute_labels(x / x.std(0), centers / x.std(0)))
    assert model.inertia_ == pytest.approx(sse_of(x / x.std(0), centers / x.std(0)), rel=1e-9)


def test_cosine_sees_only_directions(algorithm):
    x = blobs(400, 4, 5)
    lengths = 10.0 ** np.random.default_rng(0).integers(-30, 30, (400, 1))
    model = fit(algorithm, x * lengths, metric="cosine", tol=0)
    centers = unit(means_of(unit(x), model.labels_, 5))
    assert_allclose(model.cluster_centers_, centers, atol=1e-12)
    assert_array_equal(model.labels_, (x @ centers.T).argmax(axis=1))
    assert model.inertia_ == pytest.approx(sse_of(unit(x), centers), rel=1e-12)


def test_cosine_refuses_or_skips_a_row_of_zeros(algorithm):
    x = blobs(40, 3, 2)
    x[17] = 0
    with pytest.raises(InputError, match=r"row 17.*no direction"):
        fit(algorithm, x, metric="cosine")
    labels = fit(algorithm, x, metric="cosine", missing="skip").labels_
    assert np.flatnonzero(labels == -1).tolist() == [17]
