"""Steps and merges as parts of a model."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline

import dkmeans
from dkmeans import GaussianMixture, InputError, KMeans, KMedians, KMedoids, merge_clusters
from dkmeans.algorithms.merging import group
from dkmeans.preprocessing import ICA, PCA, OutlierFilter
from tests.oracles import blobs

X = np.vstack([blobs(500, 4, 5) * [1, 10, 100, 1], [[90, 0, 0, 0]] * 4])
TABLE = pd.DataFrame(X, columns=list("abcd"))


def stepped(data, **options):
    model = KMeans(5, standardize=True, random_state=0, **options)
    return model._fit(data, None, [OutlierFilter(), PCA(2)])


def test_steps_act_as_a_pipeline_and_are_saved(tmp_path):
    skip = {"missing": "skip"}
    parts = OutlierFilter(standardize=True), PCA(2, standardize=True, **skip)
    expected = make_pipeline(*parts, KMeans(5, random_state=0, **skip)).fit_predict(X)
    model = stepped(TABLE)
    np.testing.assert_array_equal(model.labels_, expected)
    assert (model.n_skipped_, list(model.feature_names_in_)) == (4, list("abcd"))
    model.save(tmp_path / "model.zarr")
    loaded = dkmeans.load(tmp_path / "model.zarr")
    np.testing.assert_array_equal(loaded.predict(TABLE[list("dcba")]), expected)
    assert loaded.score(TABLE) == pytest.approx(-model.inertia_)
    np.testing.assert_array_equal(loaded.predict(loaded._matching(TABLE)), expected)


def test_steps_hide_no_missing_value():
    holed = TABLE.copy()
    holed.loc[9, "c"] = np.nan
    model = stepped(TABLE)
    for call in stepped, model.predict:
        with pytest.raises(InputError, match='column "c"'):
            call(holed)
    assert model.set_params(missing="skip").predict(holed)[9] == -1


def test_the_memory_limit_counts_the_steps_and_changes_no_result(tmp_path):
    np.save(source := tmp_path / "x.npy", blobs(40_000, 40, 5))
    tight, roomy = (stepped(source, memory_limit=limit, effort=0) for limit in ("90MB", "2GB"))
    np.testing.assert_allclose(tight.cluster_centers_, roomy.cluster_centers_, atol=1e-9)
    assert tight._matching(source).working_bytes > 4 * 40 * 8


def test_steps_resume_with_their_model(tmp_path, cluster):
    np.save(source := tmp_path / "x.npy", X)
    first, second = (stepped(source, checkpoint=tmp_path / "progress") for _ in range(2))
    assert not first._resumed
    assert all(part._resumed for part in (second, *second._fitted.steps))
    np.testing.assert_array_equal(second.labels_, first.labels_)


def test_a_starting_model_brings_its_components():
    old = stepped(X)
    new = stepped(X[::2] + 0.01, init=old)
    assert new._fitted.steps[1] is old._fitted.steps[1]
    assert (new.predict(X) == old.labels_).mean() > 0.9
    with pytest.raises(InputError, match="components of PCA"):
        KMeans(5, init=old)._fit(X, None, [ICA(2)])


@pytest.mark.parametrize("linkage", ["ward", "single"])
@given(seed=st.integers(0, 1000), k=st.integers(1, 25), data=st.data())
def test_groups_are_scipys_on_repeated_centres(linkage, seed, k, data):
    rng, count = np.random.default_rng(seed), data.draw(st.integers(1, k))
    centers, sizes = rng.normal(size=(k, 3)), rng.integers(2, 9, k)
    tree = hierarchy.linkage(np.repeat(centers, sizes, axis=0), linkage)
    found = np.repeat(group(centers, sizes, count, linkage, "euclidean"), sizes)
    assert adjusted_rand_score(hierarchy.fcluster(tree, count, "maxclust"), found) == 1


@pytest.mark.parametrize("linkage", ["ward", "single"])
def test_ties_and_empty_clusters_still_give_the_count(linkage):
    centers, sizes = np.r_[np.arange(6.0), 99][:, None], np.r_[np.ones(6, int), 0]
    groups = group(centers, sizes, 4, linkage, "euclidean")
    assert (sorted(set(groups[:6])), groups[6]) == ([0, 1, 2, 3], groups[5])


@pytest.mark.parametrize("kind", [KMeans, KMedians, KMedoids, GaussianMixture])
def test_a_merged_model_reports_groups_everywhere(kind, tmp_path):
    rows = np.vstack([blobs(300, 2, 5), [np.nan, 0]])
    fine = kind(6, missing="skip", random_state=0).fit(da.from_array(rows, chunks=100))
    model = merge_clusters(fine, 2)
    groups, old = model.merged_labels_, fine.labels_.compute()
    expected = np.where(old < 0, -1, groups[old])
    assert (len(fine.cluster_centers_), type(model.labels_)) == (6, da.Array)
    np.testing.assert_array_equal(model.labels_, expected)
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(expected[:-1]))
    if kind is KMeans:
        np.testing.assert_allclose(model.cluster_centers_[1], rows[expected == 1].mean(0), 0, 0.02)
    model.save(tmp_path / "model.zarr")
    loaded = dkmeans.load(tmp_path / "model.zarr")
    assert xr.open_zarr(tmp_path / "model.zarr").centers.shape == (2, 2)
    np.testing.assert_array_equal(loaded.predict(rows), expected)
    np.testing.assert_allclose(
        loaded.transform(rows)[:, 1], fine.transform(rows)[:, groups == 1].min(1)
    )
    if kind is GaussianMixture:
        summed = fine.predict_proba(rows)[:, groups == 1].sum(axis=1)
        np.testing.assert_allclose(loaded.predict_proba(rows)[:, 1], summed)
    assert len(loaded.fit(rows).cluster_centers_) == 6


def test_merged_labels_stay_on_their_grid():
    cube = xr.DataArray(X[:500].reshape(20, 25, 4), {"y": np.arange(20)}, ("y", "x", "band"))
    data = dkmeans.open_data(cube, feature_dims=["band"])
    model = merge_clusters(stepped(data), 2)
    xr.testing.assert_identical(model.labels_, model.predict(data))


def test_merges_that_cannot_be_are_refused():
    model = KMeans(3, random_state=0).fit(X)
    for given_model, count, linkage, words in [
        (model, 4, "ward", "Cannot merge 3"),
        (model, 2, "average", "linkage"),
        (merge_clusters(model, 2), 1, "ward", "merged already"),
        (PCA().fit(X), 1, "ward", "not a PCA"),
    ]:
        with pytest.raises(InputError, match=words):
            merge_clusters(given_model, count, linkage=linkage)
