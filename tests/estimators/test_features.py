"""Feature weights, and features that are missing in every row."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn import cluster

from dkmeans import (
    GaussianMixture,
    InputError,
    KMeans,
    KMedians,
    KMedoids,
    MiniBatchKMeans,
    load,
    metrics,
    open_data,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*missing in every row")
ROWS = np.random.default_rng(0).normal(size=(200, 4)) * [1, 2, 3, 4]
MASKED = np.insert(ROWS, [0, 2], np.nan, axis=1)  # columns 0 and 3
MASKED[5, 1] = np.nan


@given(
    st.lists(st.sampled_from([0, 0.25, 1, 9]), min_size=4, max_size=4).filter(any), st.booleans()
)
def test_weights_are_scikit_learn_on_stretched_rows(weights, standardize):
    stretch = np.sqrt(weights) / (ROWS.std(axis=0) if standardize else 1)
    how = {"algorithm": "lloyd", "tol": 0}
    theirs = cluster.KMeans(3, init=ROWS[:3] * stretch, n_init=1, **how).fit(ROWS * stretch)
    ours = KMeans(3, ROWS[:3], feature_weights=weights, standardize=standardize, **how).fit(ROWS)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    assert ours.inertia_ == pytest.approx(theirs.inertia_)
    means = [ROWS[ours.labels_ == label].mean(axis=0) for label in range(3)]
    np.testing.assert_allclose(ours.cluster_centers_, np.where(weights, means, np.nan))
    np.testing.assert_allclose(ours.transform(ROWS), theirs.transform(ROWS * stretch), atol=1e-6)


CUBE = xr.DataArray(ROWS.reshape(-1, 2, 2), {"lat": [0, 60], "lon": [1, 2]}, ("t", "lat", "lon"))
FRAME = pd.DataFrame(ROWS, columns=list("abcd"))


@pytest.mark.parametrize(
    ("data", "weights"),
    [
        (CUBE, "cos(lat)"),
        (CUBE, xr.DataArray([0.5, 9, 1], {"lat": [60, 30, 0]})),
        (FRAME, {"d": 0.5, "c": 0.5}),
        (FRAME, pd.Series({"d": 0.5, "c": 0.5, "a": 1})),
        (pd.DataFrame({"u": list(ROWS[:, :2]), "v": list(ROWS[:, 2:])}), {"v": 0.5}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*clustered together")
def test_every_form_of_weights(data, weights, tmp_path):
    opened = open_data(data, feature_dims=["lat", "lon"] if data is CUBE else None)
    model = KMeans(3, feature_weights=weights, random_state=0, checkpoint=tmp_path / "c").fit(
        opened
    )
    expected = KMeans(3, feature_weights=[1, 1, 0.5, 0.5], random_state=0).fit(ROWS)
    assert model.inertia_ == pytest.approx(expected.inertia_)
    model.save(tmp_path / "m.zarr")
    for again in load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(again.predict(data), expected.labels_)
        assert again.fit(opened).inertia_ == pytest.approx(expected.inertia_)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], "shape"),
        ([1, -1, 1, 1], "0 or from"),
        ([0] * 4, "not all 0"),
        ({"e": 1}, "'e', which is no feature"),
        ("cos(lat)", "feature dimension"),
        ({"a": "much"}, "numbers"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(InputError, match=message):
        KMeans(2, feature_weights=weights).fit(FRAME)


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans, KMedians, KMedoids])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_mask_is_as_if_those_features_were_not_there(kind, standardize, tmp_path):
    how = {"missing": "skip", "standardize": standardize, "random_state": 0, "init": "first"}
    sea = MASKED[:, [1, 2, 4, 5]]
    expected = kind(3, **how).fit(sea)
    with pytest.warns(UserWarning, match="2 of 6 features are missing in every row"):
        model = kind(3, **how).fit(MASKED)
    np.testing.assert_array_equal(model.labels_, expected.labels_)
    centers = np.insert(expected.cluster_centers_, [0, 2], np.nan, axis=1)
    np.testing.assert_allclose(model.cluster_centers_, centers)
    assert metrics.bic(MASKED, model) == pytest.approx(metrics.bic(sea, expected))
    model.save(tmp_path / "m.zarr")
    flooded = np.where(np.isnan(MASKED).all(axis=0), 1e6, MASKED)
    np.testing.assert_array_equal(load(tmp_path / "m.zarr").predict(flooded), expected.labels_)


def test_centres_with_a_mask_start_the_next_fit():
    first = KMeans(3, missing="skip", tol=0, random_state=0).fit(MASKED)
    again = KMeans(3, first, missing="skip", tol=0)
    np.testing.assert_array_equal(again.fit(MASKED).labels_, first.labels_)
    with pytest.raises(InputError, match="init holds NaN"):
        again.fit(np.nan_to_num(MASKED))


def test_a_checkpoint_sees_the_values_beside_a_mask(tmp_path):
    model = KMeans(3, missing="skip", random_state=0, checkpoint=tmp_path)
    first = model.fit(MASKED).inertia_
    assert (model.fit(MASKED).inertia_, model._resumed) == (first, True)
    with pytest.warns(UserWarning, match="stale"):
        assert model.fit(2 * MASKED).inertia_ == pytest.approx(4 * first)


def test_a_mixture_asks_for_the_mask_to_be_dropped():
    with pytest.raises(InputError, match="dropna"):
        GaussianMixture(2, missing="skip").fit(MASKED)
