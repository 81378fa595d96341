"""`KMeans` as a scikit-learn estimator."""

import numpy as np
import pytest
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkmeans import InputError, KMeans
from tests.oracles import ALGORITHMS, blobs

RANDOM_SEEDING = {
    f"check_sample_weight_equivalence_on_{form}_data": "Repeating a row changes the random draws."
    for form in ("dense", "sparse")
}


@parametrize_with_checks(
    [KMeans(3, algorithm=algorithm) for algorithm in ALGORITHMS],
    expected_failed_checks=lambda _: RANDOM_SEEDING,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("check", RANDOM_SEEDING)
def test_from_given_centres_a_weight_is_a_repeated_row(check):
    start = np.random.default_rng(0).random((3, 30)) / 100 + 0.5
    getattr(estimator_checks, check)("KMeans", KMeans(3, init=start, algorithm="lloyd", tol=0))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_clusters", 0),
        ("n_clusters", 2.5),
        ("algorithm", "hamerly"),
        ("init", "kmeans++"),
        ("init", np.zeros((2, 5))),
        ("init", np.full((2, 2), np.nan)),
        ("n_init", 0),
        ("max_iter", 0),
        ("tol", -1),
        ("criterion", "labels"),
        ("metric", "manhattan"),
        ("missing", "drop"),
        ("standardize", "yes"),
        ("memory_limit", "plenty"),
        ("random_state", -1),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(InputError, match=name):
        KMeans(2).set_params(**{name: value}).fit(blobs(10, 2, 2))
