"""Data on which k-means fails, and the method that does not."""

import numpy as np
import pytest
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline

from dkmeans import GaussianMixture, KMeans, KMedians, KMedoids, merge_clusters
from dkmeans.preprocessing import ICA, PCA, OutlierFilter

TRUTH = np.repeat([0, 1, 2], 400)


def with_outliers():
    rng = np.random.default_rng(0)
    groups = np.array([[0, 0], [10, 0], [0, 10]])[TRUTH] + rng.normal(size=(1200, 2))
    return np.vstack([groups, rng.normal(0, 200, (12, 2))])


def test_outliers_take_the_centres_of_kmeans():
    labels = KMeans(3, random_state=0).fit_predict(with_outliers())
    assert adjusted_rand_score(TRUTH, labels[:1200]) < 0.6


@pytest.mark.parametrize("kind", [KMedians, KMedoids])
def test_medians_and_medoids_withstand_outliers(kind):
    labels = kind(3, random_state=0).fit_predict(with_outliers())
    assert adjusted_rand_score(TRUTH, labels[:1200]) == 1


def test_filtered_outliers_move_no_centre():
    rows, model = with_outliers(), KMeans(3, missing="skip", random_state=0)
    labels = make_pipeline(OutlierFilter(), model).fit_predict(rows)
    assert np.flatnonzero(labels < 0).tolist() == list(range(1200, 1212))
    means = rows[:1200].reshape(3, 400, 2).mean(axis=1)
    np.testing.assert_allclose(model.cluster_centers_[labels[:1200:400]], means)


def test_the_filter_sees_an_outlier_in_a_small_feature_if_it_standardizes():
    rows = np.random.default_rng(0).normal(size=(500, 3)) * [1000, 1, 0]
    rows[:20, 1] = 50
    assert (OutlierFilter().fit(rows).predict(rows) == 1).all()
    flagged = OutlierFilter(standardize=True).fit(rows).predict(rows) == -1
    assert np.flatnonzero(flagged).tolist() == list(range(20))


def test_the_filter_keeps_ordinary_rows_beside_a_mass_of_equal_ones():
    rows = np.r_[np.zeros(1000), np.linspace(1, 2, 50), 100][:, None]
    assert np.flatnonzero(OutlierFilter().fit(rows).predict(rows) < 0).tolist() == [1050]


def test_weights_decide_what_the_bulk_is():
    rows = np.random.default_rng(0).normal(size=(400, 2)) + np.repeat([0, 100], 200)[:, None]
    model = OutlierFilter().fit(rows, sample_weight=np.repeat([1, 100], 200))
    np.testing.assert_array_equal(model.predict(rows), np.repeat([-1, 1], 200))


@pytest.mark.parametrize("kind", ["full", "diag", "spherical"])
def test_a_mixture_finds_clusters_of_unequal_spread(kind):
    noise = np.random.default_rng(0).normal(size=(1200, 2)) * np.array([0.2, 2, 0.2])[TRUTH, None]
    rows = np.array([[-4, 3], [0, 0], [4, 3]])[TRUTH] + noise
    assert adjusted_rand_score(TRUTH, KMeans(3, random_state=0).fit_predict(rows)) < 0.85
    labels = GaussianMixture(3, covariance_type=kind, random_state=0).fit_predict(rows)
    assert adjusted_rand_score(TRUTH, labels) > 0.98


@pytest.mark.parametrize(
    ("rows", "truth"),
    [
        make_circles(2000, factor=0.4, noise=0.04, random_state=0),
        make_moons(2000, noise=0.05, random_state=0),
    ],
    ids=["rings", "half-moons"],
)
def test_merging_follows_curved_clusters(rows, truth):
    assert adjusted_rand_score(truth, KMeans(2, random_state=0).fit_predict(rows)) < 0.3
    model = merge_clusters(KMeans(40, random_state=0).fit(rows[::2]), 2, linkage="single")
    assert adjusted_rand_score(truth, model.predict(rows)) == 1


def test_ica_uncovers_clusters_under_louder_sources():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=6000)
    sources = np.c_[
        truth + rng.normal(0, 0.1, 6000), rng.laplace(0, 3, 6000), rng.uniform(-5, 5, 6000)
    ]
    rows = sources @ rng.normal(size=(3, 3)) + 7
    for view in rows, PCA(2).fit_transform(rows):
        assert adjusted_rand_score(truth, KMeans(2, random_state=0).fit_predict(view)) < 0.1
    ica = ICA(max_samples=3000, random_state=0).fit(rows)
    found = ica.transform(rows)
    assert (np.abs(np.corrcoef(sources.T, found.T)[:3, 3:]).max(axis=1) > 0.995).all()
    np.testing.assert_allclose(np.cov(found.T), np.eye(3), atol=1e-8)
    np.testing.assert_allclose(found @ ica.mixing_.T + ica.mean_, rows, atol=1e-8)
    assert adjusted_rand_score(truth, KMeans(2, random_state=0).fit_predict(found[:, 2:])) > 0.99
