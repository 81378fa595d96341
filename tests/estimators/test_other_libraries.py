"""Code that was written for scikit-learn or dask-ml, and centres that carry names."""

import importlib
import warnings

import pandas as pd
import pytest
import sklearn.cluster
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from dkmeans import GaussianMixture, InputError, KMeans, MiniBatchKMeans, load, open_data
from dkmeans.algorithms.shared import samples
from tests.oracles import blobs

X = blobs(600, 3, 4) * [1, 10, 100]
TABLE = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.mark.parametrize("ours", [KMeans, MiniBatchKMeans])
def test_all_defaults_of_scikit_learn_can_be_spelt_out(ours):
    theirs = getattr(sklearn.cluster, ours.__name__)(4, random_state=0, n_init=10)
    with warnings.catch_warnings(action="error"):
        model = ours(**theirs.get_params() | {"n_init": "auto"}).fit(X)
    assert model.inertia_ < 1.3 * theirs.fit(X).inertia_


@pytest.mark.parametrize("algorithm", ["elkan", "full"])
def test_other_names_of_lloyd_in_the_order_of_dask_ml(algorithm):
    model = KMeans(4, X[:4], 2, 300, 1e-4, "auto", 0, True, -1, algorithm, None, "auto")
    theirs = sklearn.cluster.KMeans(4, init=X[:4], algorithm="elkan")
    assert_allclose(
        model.fit_transform(X, None, X[:, 0] ** 2), theirs.fit_transform(X, None, X[:, 0] ** 2)
    )
    assert model.n_iter_ == theirs.n_iter_


@pytest.mark.parametrize("name", ["init_size", "max_no_improvement", "reassignment_ratio"])
def test_what_is_not_honoured_gets_a_warning(name):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        MiniBatchKMeans(4, **{name: 50}).fit(X)


@pytest.mark.parametrize(("kind", "calls"), [(KMeans, 10), (MiniBatchKMeans, 6)])
def test_a_function_seeds_each_restart_in_the_units_of_the_data(kind, calls, tmp_path):
    seen = []

    def init(rows, n_clusters, random_state):
        seen.append(rows)
        return rows[random_state.choice(len(rows), n_clusters, replace=False)]

    model = kind(4, init=init, n_init="auto", standardize=True, random_state=0).fit(X)
    assert len(seen) == calls
    assert_allclose(seen[0], X)
    model.save(tmp_path / "model.zarr")
    assert_array_equal(load(tmp_path / "model.zarr").predict(X), model.labels_)


def test_a_function_gets_a_sample_of_large_data_and_its_result_is_checked(monkeypatch, caplog):
    monkeypatch.setattr(samples, "_SAMPLE_VALUES", 300)
    model = KMeans(4, algorithm="lloyd", init=lambda *_, **__: X[:4]).fit(X)
    assert "random sample of" in caplog.text
    assert_array_equal(model.labels_, KMeans(4, algorithm="lloyd", init=X[:4]).fit(X).labels_)
    with pytest.raises(InputError, match=r"init has shape \(3, 3\)"):
        KMeans(4, init=lambda *_, **__: X[:3]).fit(X)


TURNED = TABLE[["c", "a", "b"]][:4]
NAMED = {
    "dataframe": TURNED.assign(size=7),
    "xarray": xr.DataArray(TURNED.values, {"feature": list("cab")}, ("cluster", "feature")),
    "dataset": TURNED.to_xarray(),
    "scikit-learn": sklearn.cluster.KMeans(4, init=TURNED.values).fit(TURNED),
}


@pytest.mark.parametrize("form", NAMED)
def test_starting_centres_are_matched_by_name(form, tmp_path):
    expected = KMeans(4, algorithm="lloyd", init=X[:4], max_iter=1).fit(X).cluster_centers_
    model = KMeans(4, algorithm="lloyd", init=NAMED[form], max_iter=1).fit(TABLE)
    assert_allclose(model.cluster_centers_, expected)
    model.save(tmp_path / "model.zarr")
    assert_allclose(load(tmp_path / "model.zarr").fit(TABLE).cluster_centers_, expected)


def test_so_are_the_means_of_a_mixture_and_centres_on_a_cube():
    mixtures = (
        GaussianMixture(4, means_init=m, max_iter=2, random_state=0) for m in (TURNED, X[:4])
    )
    assert_array_equal(*(mixture.fit(TABLE).means_ for mixture in mixtures))
    cube = xr.DataArray(
        blobs(200, 6, 3).reshape(-1, 2, 3), {"y": [5, 6], "x": [1, 2, 3]}, ("t", "y", "x")
    )
    data, start = open_data(cube, feature_dims=["y", "x"]), cube.values[:3].reshape(3, 6)
    named = data.label_features(start).transpose("x", "cluster", "y")
    fits = (
        KMeans(3, algorithm="lloyd", init=init, max_iter=1).fit(data) for init in (named, start)
    )
    assert_array_equal(*(fit.cluster_centers_ for fit in fits))


def test_names_that_do_not_fit():
    with pytest.raises(InputError, match="init has no column 'a'"):
        KMeans(4, init=TURNED.rename(columns={"a": "z"})).fit(TABLE)
    with pytest.warns(UserWarning, match="matched by position"):
        KMeans(4, init=TURNED.add_prefix("mean_")).fit(TABLE)


def test_a_model_as_the_means_of_a_mixture_and_a_refit_that_is_refused(tmp_path):
    turned = KMeans(4, init=TURNED, random_state=0).fit(TABLE[["c", "a", "b"]])
    starts = turned, turned.cluster_centers_[:, [1, 2, 0]]
    mixtures = (GaussianMixture(4, means_init=m, max_iter=2, random_state=0) for m in starts)
    assert_array_equal(*(mixture.fit(TABLE).means_ for mixture in mixtures))
    with pytest.raises(InputError, match="no column 'z'"):
        turned.fit(TABLE.rename(columns={"a": "z"}))
    turned.save(tmp_path / "model.zarr")


def test_an_edited_function_makes_a_checkpoint_stale_and_none_is_saved(tmp_path, monkeypatch):
    def fitted(rows):
        (tmp_path / "seeding.py").write_text(f"def init(rows, k, random_state): return {rows}")
        module = importlib.reload(importlib.import_module("seeding"))
        return MiniBatchKMeans(4, init=module.init, checkpoint=tmp_path / "saved").fit(X)

    monkeypatch.syspath_prepend(tmp_path)
    fitted("rows[:k]")
    with pytest.warns(UserWarning, match="another value of init"):
        fitted("rows[-k:]").save(tmp_path / "model.zarr")
    assert load(tmp_path / "model.zarr").partial_fit(X).cluster_sizes_.sum() == len(X)
    with pytest.raises(InputError, match="code is not saved"):
        load(tmp_path / "model.zarr").fit(X)
