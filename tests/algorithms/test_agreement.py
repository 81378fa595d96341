"""Each method beside an independent one."""

from itertools import combinations

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn import cluster as theirs
from sklearn import decomposition, mixture
from sklearn.base import clone
from sklearn.datasets import load_iris

from dkmeans import GaussianMixture, InputError, KMeans, KMedians, KMedoids, MiniBatchKMeans, load
from dkmeans.algorithms import components
from dkmeans.algorithms import kmedians as medians
from dkmeans.preprocessing import PCA, step
from tests.oracles import blobs, chunkings, sse_of
from tests.sources import Counted, block_per_chunk

X = blobs(400, 11, 4, seed=1, spread=0.7) * np.linspace(0.5, 3, 11) + 20
REPEATS = np.random.default_rng(0).integers(0, 4, len(X))
SCIPY = {"euclidean": "euclidean", "manhattan": "cityblock", "cosine": "cosine"}
few = settings(max_examples=6)


def fit_in_chunks(model, rows, chunks, weights=None):
    with block_per_chunk():
        return model.fit(da.from_array(rows, chunks=(chunks, -1)), sample_weight=weights)


def start_of_mixture(kind, d):
    precisions = {"full": [np.eye(d) / 3] * 4, "diag": np.ones((4, d)) / 3, "spherical": [0.3] * 4}
    return {
        "covariance_type": kind,
        "weights_init": [0.1, 0.2, 0.3, 0.4],
        "means_init": X[:4, :d],
        "precisions_init": np.array(precisions[kind]),
    }


@pytest.mark.parametrize("kind", ["full", "diag", "spherical"])
@few
@given(chunks=chunkings(len(X)), d=st.sampled_from([1, 4, 11]), weighted=st.booleans())
def test_mixture_is_scikit_learns(kind, chunks, d, weighted):
    rows, start, weights = X[:, :d], start_of_mixture(kind, d), REPEATS if weighted else None
    repeated = np.repeat(rows, weights, axis=0) if weighted else rows
    expected = mixture.GaussianMixture(4, init_params="random", **start).fit(repeated)
    model = fit_in_chunks(GaussianMixture(4, **start), rows, chunks, weights)
    names = "weights_ means_ covariances_ precisions_ precisions_cholesky_ lower_bound_ n_iter_"
    for name in names.split():
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name), 1e-7, 1e-9)
    for name in "predict", "predict_proba", "score_samples":
        np.testing.assert_allclose(
            getattr(model, name)(rows), getattr(expected, name)(rows), 0, 1e-7
        )
    for name in "score", "bic", "aic":
        found = getattr(model, name)(rows, sample_weight=weights)
        assert found == pytest.approx(getattr(expected, name)(repeated), rel=1e-9)


def test_standardizing_leaves_a_full_mixture_as_it_is():
    start = start_of_mixture("full", 11) | {"reg_covar": 0}
    plain, scaled = (GaussianMixture(4, standardize=s, **start).fit(X) for s in (False, True))
    for name in "means_", "covariances_", "inertia_":
        np.testing.assert_allclose(getattr(scaled, name), getattr(plain, name), 1e-7, 1e-9)


def test_a_mixture_reads_once_an_iteration_and_is_lazy():
    source = Counted(X, 100)
    model = GaussianMixture(4, random_state=0).fit(source.array)
    assert model.n_passes_ == model.n_iter_ + 3
    reads, lazy = source.reads, model.predict_proba(source.array)
    assert source.reads == reads
    np.testing.assert_allclose(lazy.sum(axis=1), 1)


def test_iterations_on_a_sample_save_reads_of_large_input():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(90_000, 2)) * np.repeat([0.3, 1, 3], 30_000)[:, None]
    model = GaussianMixture(3, covariance_type="spherical", random_state=0).fit(rows)
    expected = mixture.GaussianMixture(3, covariance_type="spherical", random_state=0).fit(rows)
    assert model.n_passes_ == model.n_iter_ + 2 < expected.n_iter_ / 2
    assert model.score(rows) >= expected.score(rows)
    np.testing.assert_allclose(np.sqrt(np.sort(model.covariances_)), [0.3, 1, 3], rtol=0.05)
    chunked = fit_in_chunks(clone(model), rows, 25_000)
    np.testing.assert_allclose(chunked.covariances_, model.covariances_, rtol=1e-9)


def test_a_regularisation_that_drowns_the_data_is_named():
    with pytest.warns(UserWarning, match="reg_covar=1e-06 is more"):
        GaussianMixture(2, random_state=0).fit(X * 1e-9)


def test_a_collapsed_component_is_explained():
    with pytest.raises(InputError, match="Raise reg_covar"):
        GaussianMixture(2, reg_covar=0).fit(np.c_[X[:, 0], np.ones(len(X))])


@few
@given(chunks=chunkings(len(X)), count=st.sampled_from([3, 0.8, None]), whiten=st.booleans())
def test_pca_is_scikit_learns(chunks, count, whiten):
    expected = decomposition.PCA(count, whiten=whiten, svd_solver="full").fit(X + 1e6)
    model = fit_in_chunks(PCA(count, whiten=whiten), X + 1e6, chunks)
    for name in "components_", "mean_", "explained_variance_", "explained_variance_ratio_":
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name), 1e-7, 1e-7)
    np.testing.assert_allclose(model.transform(X + 1e6), expected.transform(X + 1e6), 0, 1e-6)


def test_pca_takes_one_read_with_weights_and_scaling():
    source, repeated = Counted(X, 100), np.repeat(X, REPEATS, axis=0)
    model = PCA(3, standardize=True).fit(source.array, sample_weight=REPEATS)
    scaled = (X - repeated.mean(axis=0)) / repeated.std(axis=0)
    expected = decomposition.PCA(3).fit(np.repeat(scaled, REPEATS, axis=0))
    assert source.reads == 1
    np.testing.assert_allclose(model.transform(X), expected.transform(scaled), 0, 1e-7)


def test_pca_of_long_rows_iterates_to_the_same(monkeypatch):
    monkeypatch.setattr(step, "ONE_READ_FEATURES", 50)
    rows = blobs(300, 80, 6)
    model, expected = PCA(4).fit(rows), decomposition.PCA(4, svd_solver="full").fit(rows)
    assert 2 < model.n_passes_ < 12
    np.testing.assert_allclose(model.components_, expected.components_, 0, 1e-6)
    np.testing.assert_allclose(model.explained_variance_ratio_, expected.explained_variance_ratio_)
    monkeypatch.setattr(components, "_MOST_READS", 2)
    with pytest.warns(UserWarning, match="approximate"):
        PCA(4).fit(rows)


def naive_medians(rows, centers):
    while True:
        labels, old = cdist(rows, centers, "cityblock").argmin(axis=1), centers
        centers = np.array([np.median(rows[labels == j], axis=0) for j in range(len(old))])
        if np.array_equal(old, centers):
            return centers, cdist(rows, centers, "cityblock").min(axis=1).sum()


@settings(max_examples=10)
@given(chunks=chunkings(len(X)), ties=st.booleans(), weighted=st.booleans())
def test_medians_are_numpys(chunks, ties, weighted):
    rows = np.round(X - 20).astype(np.float32) if ties else X - 20
    repeated = np.repeat(rows, REPEATS if weighted else 1, axis=0).astype(float)
    centers, objective = naive_medians(repeated, X[:4] - 20)
    weights = REPEATS * 0.1 if weighted else None
    model = fit_in_chunks(KMedians(4, init=X[:4] - 20, tol=0), rows, chunks, weights)
    np.testing.assert_array_equal(model.cluster_centers_, centers)
    assert model.inertia_ == pytest.approx(objective * (0.1 if weighted else 1))
    np.testing.assert_allclose(model.transform(rows), cdist(rows, centers, "cityblock"))


def test_medians_of_large_input_are_exact_after_few_iterations():
    rows = blobs(80_000, 2, 3, seed=1)
    model = KMedians(3, random_state=0).fit(rows)
    centers, objective = naive_medians(rows, model.cluster_centers_)
    assert model.n_iter_ <= 2
    assert model.inertia_ < 1.001 * objective
    exact = KMedians(3, init=model, tol=0).fit(rows)
    np.testing.assert_array_equal(exact.cluster_centers_, centers)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n_bins", [14, 1024])
def test_a_median_among_all_magnitudes_takes_few_reads(sign, n_bins, monkeypatch):
    monkeypatch.setattr(medians, "_n_bins", lambda *_: n_bins)
    values = np.r_[-(2.0 ** np.arange(-1070, 390, 3)), 2.0 ** np.arange(-1070, 390, 2.5), 0]
    rows = np.c_[sign * values, np.roll(values, 5)]
    model = KMedians(1, init=[[1e100, -1]], max_iter=1).fit(rows)
    np.testing.assert_array_equal(model.cluster_centers_[0], np.median(rows, axis=0))
    assert 1 + medians._EVEN_READS + 1 < model.n_passes_ <= 1 + 24 + 1


@pytest.mark.parametrize("metric", SCIPY)
def test_medoids_are_the_best_of_all_triples(metric):
    rows, weights = blobs(40, 3, 3, seed=3), REPEATS[:40]
    table = cdist(rows, rows, SCIPY[metric])
    triples = combinations(np.flatnonzero(weights), 3)
    best = min(triples, key=lambda triple: weights @ table[:, triple].min(axis=1))
    model = fit_in_chunks(KMedoids(3, metric=metric, random_state=0), rows, (9, 31), weights)
    assert sorted(model.medoid_indices_) == list(best)
    np.testing.assert_array_equal(model.cluster_centers_, rows[model.medoid_indices_])
    assert model.inertia_ == pytest.approx(weights @ table[:, best].min(axis=1))
    np.testing.assert_allclose(model.transform(rows), table[:, model.medoid_indices_], 0, 1e-12)


@pytest.mark.parametrize("metric", SCIPY)
def test_medoids_refined_on_all_rows_escape_a_bad_start(metric):
    rows = blobs(900, 5, 6, seed=4, spread=5)
    crowded = rows[cdist(rows[:1], rows)[0].argsort()[:6]]
    searched = KMedoids(6, metric=metric, random_state=0).fit(rows)
    model = KMedoids(6, metric=metric, init=crowded, tol=0, random_state=0)
    whole, chunked = model.fit(rows).medoid_indices_, fit_in_chunks(model, rows, (1, 500, 399))
    assert chunked.inertia_ < 1.001 * searched.inertia_
    assert (np.diff(chunked.history_) < 0).all()
    np.testing.assert_array_equal(chunked.medoid_indices_, whole)


def test_medoids_of_iris_reach_the_known_objective():
    rows = load_iris().data
    rows = np.insert(rows, 3, np.nan, axis=0)
    model = KMedoids(3, missing="skip", random_state=0).fit(rows)
    assert model.inertia_ == pytest.approx(98.1312, abs=1e-4)  # FasterPAM's
    assert sorted(model.medoid_indices_) == [8, 79, 113]


def test_partial_fit_is_scikit_learns_also_across_a_save(tmp_path):
    expected = theirs.MiniBatchKMeans(4, init=X[:4], n_init=1, reassignment_ratio=0)
    model = MiniBatchKMeans(4, init=X[:4])
    for part in np.split(np.arange(len(X)), [100, 102, 250]):
        weights = REPEATS[part] + 1.0
        expected.partial_fit(X[part], sample_weight=weights)
        model.partial_fit(X[part], sample_weight=weights)
        np.testing.assert_allclose(model.cluster_centers_, expected.cluster_centers_, 1e-12)
        np.testing.assert_array_equal(model.labels_, expected.labels_)
        assert model.inertia_ == pytest.approx(expected.inertia_)
        model.save(tmp_path / "model.zarr", overwrite=True)
        model = load(tmp_path / "model.zarr")


def test_batches_do_the_work_of_many_iterations_also_on_sorted_rows():
    rows = np.random.default_rng(0).random((30_000, 2))
    rows, start = rows[rows[:, 0].argsort()], rows[:12] * 0.2
    lloyd = KMeans(12, init=start, algorithm="lloyd", max_iter=3, tol=0).fit(rows)
    best = KMeans(12, random_state=0).fit(rows)
    model = MiniBatchKMeans(12, init=start, batch_size=256, max_iter=3, random_state=0)
    whole = model.fit(rows).cluster_centers_
    assert sse_of(rows, whole) < 1.1 * best.inertia_ < lloyd.inertia_ / 1.5
    np.testing.assert_allclose(fit_in_chunks(model, rows, 7000).cluster_centers_, whole, 1e-12)
    assert MiniBatchKMeans(12, random_state=0).fit(rows).inertia_ < 1.02 * best.inertia_


def test_spherical_batches_keep_unit_length():
    model = MiniBatchKMeans(4, metric="cosine", init=X[:4], batch_size=32, random_state=0)
    centers = model.fit(X - 20).partial_fit(X[:50] - 20).cluster_centers_
    np.testing.assert_allclose(np.linalg.norm(centers, axis=1), 1)
    np.testing.assert_array_equal(model.predict(X - 20), cdist(X - 20, centers, "cosine").argmin(1))
