"""What all estimators have in common, tried on each."""

import pickle
import signal
import subprocess
import sys
import zipfile

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.utils.estimator_checks import estimator_checks_generator

import dkmeans
from dkmeans import (
    BalancedKMeans,
    GaussianMixture,
    InputError,
    KMeans,
    KMedians,
    KMedoids,
    MiniBatchKMeans,
)
from dkmeans.events import StepDone, listen
from dkmeans.preprocessing import ICA, PCA, OutlierFilter
from tests.oracles import blobs
from tests.sources import block_per_chunk

X = blobs(600, 3, 5, seed=2)
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(X)) * 0.7
SEEDED = {"init": "random", "random_state": 0}
# Each with a stage that its fit runs, and how many of that stage's steps are saved before a kill.
ESTIMATORS = {
    "kmeans": (KMeans(4, algorithm="lloyd", **SEEDED), "lloyd", 2),
    "balanced": (BalancedKMeans(4, init=X[:4], working_set="8kB", random_state=0), "balance", 2),
    "minibatch": (MiniBatchKMeans(4, batch_size=16, init=X[:4], random_state=0), "mini-batch", 2),
    "kmedians": (KMedians(4, **SEEDED), "k-medians", 2),
    "kmedoids": (KMedoids(4, **SEEDED, n_init=1), "k-medoids", 1),
    "gmm": (GaussianMixture(4, init=X[:4], random_state=0), "mixture", 2),
    "pca": (PCA(2), "survey", 1),
    "ica": (ICA(2, random_state=0), "survey", 1),
    "outliers": (OutlierFilter(1.1, random_state=0), "survey", 1),
}
DEFAULTS = {
    "balanced": BalancedKMeans(3, effort=0.1, random_state=0),
    "minibatch": MiniBatchKMeans(3, random_state=0),
    "kmedians": KMedians(3, random_state=0),
    "kmedoids": KMedoids(3, random_state=0),
    "gmm": GaussianMixture(3, random_state=0),
    "pca": PCA(2),
    "ica": ICA(random_state=0),
    "outliers": OutlierFilter(random_state=0),
}
each_name = pytest.mark.parametrize("name", ESTIMATORS)


def make(name, **changes):
    return clone(DEFAULTS.get(name, ESTIMATORS[name][0])).set_params(**changes)


def assert_alike(model, expected, rows=X):
    np.testing.assert_allclose(model.transform(rows), expected.transform(rows), 1e-8, 1e-8)
    if hasattr(expected, "predict"):
        np.testing.assert_array_equal(model.predict(rows), expected.predict(rows))
    if hasattr(expected, "inertia_"):
        assert model.inertia_ == pytest.approx(expected.inertia_, rel=1e-10)
        np.testing.assert_array_equal(model.cluster_sizes_, expected.cluster_sizes_)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", DEFAULTS)  # those of KMeans are with its other tests
def test_scikit_learns_checks(name):
    excused = {"check_array_api_input"}  # it skips itself without an environment variable
    if name not in ("pca", "outliers"):  # repeating a row changes the random draws
        excused |= {f"check_sample_weight_equivalence_on_{f}_data" for f in ("dense", "sparse")}
    checks = [c for _, c in estimator_checks_generator(make(name), mark=None)]
    assert len(checks) > 40
    for check in checks:
        if check.func.__name__ not in excused:
            check(make(name))


@each_name
def test_a_cluster_gives_the_result_of_threads(name, cluster):
    chunked = da.from_array(X, chunks=((250, 0, 350), 2))
    with block_per_chunk():
        model = make(name, standardize=True).fit(chunked, sample_weight=WEIGHTS)
        lazy = model.transform(chunked)
    assert isinstance(lazy, da.Array)
    values = lazy.compute()
    with dask.config.set(scheduler="threads"):
        expected = make(name, standardize=True).fit(X, sample_weight=WEIGHTS)
        np.testing.assert_allclose(values, expected.transform(X), 1e-8, 1e-8)
        assert_alike(model, expected)


@each_name
def test_a_cube_with_gaps_gives_labelled_results(name):
    rows = X.copy()
    rows[[7, 311], 1] = np.nan
    coords = {"lat": np.arange(20.0), "lon": np.arange(30.0)}
    cube = xr.DataArray(rows.reshape(20, 30, 3), coords, ("lat", "lon", "band"))
    data = dkmeans.open_data(cube.chunk(lat=7), feature_dims=["band"])
    with pytest.raises(InputError, match=r"lat=0.*lon=7"):
        make(name).fit(data)
    model, plain = (make(name, missing="skip").fit(source) for source in (data, rows))
    result = model.transform(data)
    assert (result.dims[:2], model.n_skipped_) == (("lat", "lon"), 2)
    assert result.lon.equals(cube.lon)
    assert result[0, 7].isnull().all()
    np.testing.assert_allclose(result.values.reshape(600, -1), plain.transform(rows), 1e-8, 1e-8)
    if hasattr(model, "labels_"):
        np.testing.assert_array_equal(model.labels_.values.ravel(), plain.labels_)
        assert np.flatnonzero(plain.labels_ < 0).tolist() == [7, 311]


@each_name
def test_a_last_block_of_missing_rows_changes_nothing(name):
    rows = np.vstack([X, np.full((50, 3), np.nan)]).astype(np.float32)
    with block_per_chunk():
        model = make(name, missing="skip").fit(chunked := da.from_array(rows, chunks=(300, -1)))
        assert np.isnan(model.transform(chunked).compute()[600:]).all()
    assert_alike(model, make(name).fit(rows[:600]))


@each_name
def test_save_and_load(name, tmp_path):
    model = make(name, standardize=True).fit(X)
    model.save(tmp_path / "model.zarr")
    loaded = dkmeans.load(tmp_path / "model.zarr")
    assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
    for attribute in vars(model).keys() - {"labels_"}:
        if attribute.endswith("_"):
            np.testing.assert_array_equal(getattr(loaded, attribute), getattr(model, attribute))
    assert_alike(loaded, model)


@pytest.mark.parametrize(
    "name", [*(name for name in DEFAULTS if name != "balanced"), "steps-and-merge"]
)
def test_a_model_of_the_first_release_still_works(name, pytestconfig, tmp_path):
    with zipfile.ZipFile(pytestconfig.rootpath / "tests" / "frozen" / "family-1.zip") as archive:
        archive.extractall(tmp_path, [n for n in archive.namelist() if n.startswith(name)])
        with np.load(archive.open("expected.npz")) as stored:
            rows, expected = stored["rows"], stored[name]
    model = dkmeans.load(tmp_path / f"{name}.zarr")
    np.testing.assert_allclose(
        getattr(model, "predict_proba", model.transform)(rows), expected, 1e-9, 1e-12
    )


KILLER = """
import os, pickle, signal, sys
from dkmeans.estimators.shared import resuming
from dkmeans.results.checkpoints import Folder

resuming._WORK_PER_SAVE = 0  # save each step, as for data that does not fit in memory
rows, jobs = pickle.load(sys.stdin.buffer)
for model, stage, saves in jobs:
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue

    def write_and_die(folder, slot, entry, write=Folder.write, seen=[]):
        write(folder, slot, entry)
        seen += [slot] * slot.startswith(stage)
        if len(seen) == saves:
            os.kill(os.getpid(), signal.SIGKILL)

    Folder.write = write_and_die
    model.fit(rows)
    break
"""


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """Estimators whose checkpoint was left by a process that SIGKILL ended, with its status."""
    folder = tmp_path_factory.mktemp("killed")
    jobs = [
        (clone(model).set_params(checkpoint=str(folder / name)), *when)
        for name, (model, *when) in ESTIMATORS.items()
    ]
    command, given = [sys.executable, "-c", KILLER], pickle.dumps((X, jobs))
    statuses = subprocess.run(command, input=given, stdout=subprocess.PIPE, check=True).stdout
    return dict(zip(ESTIMATORS, zip(jobs, map(int, statuses.split()), strict=True), strict=True))


@each_name
def test_kill_and_resume(name, killed):
    (model, stage, saves), status = killed[name]
    assert status == -signal.SIGKILL

    def steps_of(model):
        events = []
        with listen(events.append):
            model.fit(X)
        return sum(isinstance(event, StepDone) and event.stage == stage for event in events)

    undisturbed = clone(ESTIMATORS[name][0])
    all_steps, steps_left = steps_of(undisturbed), steps_of(model)
    assert model._resumed
    assert steps_left == all_steps - saves > 0 or stage == "survey"
    assert model.n_passes_ == undisturbed.n_passes_
    assert_alike(model, undisturbed)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["minibatch", "kmedians", "kmedoids", "gmm"])
class TestClusterers:
    def test_fewer_distinct_rows_than_clusters(self, name):
        rows = np.repeat([[1.0, 2], [5, 7]], [30, 10], axis=0)
        model = make(name).fit(rows)
        assert sorted(model.cluster_sizes_) == [0, 10, 30]
        np.testing.assert_allclose(model.cluster_centers_[model.labels_], rows)

    def test_a_far_row_of_no_weight_moves_nothing(self, name):
        rows, weights = np.vstack([X, [1e6] * 3]), np.append(np.ones(len(X)), 0)
        model = make(name).fit(rows, sample_weight=weights)
        assert np.abs(model.cluster_centers_).max() < 10
        assert model.cluster_sizes_.sum() == len(rows)

    def test_an_offset_changes_no_label(self, name):
        rows = np.round(X * 64) / 64  # so that the sum is exact
        np.testing.assert_array_equal(
            make(name).fit_predict(rows + 1e10), make(name).fit_predict(rows)
        )

    def test_the_results_describe_the_returned_centres(self, name):
        model = make(name, init=X[:3], max_iter=1, tol=0).fit(X, sample_weight=WEIGHTS)
        np.testing.assert_array_equal(model.labels_, model.predict(X))
        np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(model.labels_))
        score = model.score(X, sample_weight=WEIGHTS) * (WEIGHTS.sum() if name == "gmm" else 1)
        assert model.inertia_ == model.history_[-1] == pytest.approx(-score)
        assert (model.n_iter_, model.stop_reason_) == (1, "max-iter")


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        ("minibatch", "batch_size", 0),
        ("minibatch", "init", "clara"),
        ("kmedoids", "metric", "chebyshev"),
        ("gmm", "n_components", 0),
        ("gmm", "covariance_type", "tied"),
        ("gmm", "reg_covar", -1),
        ("gmm", "weights_init", [0.5, 0.4, 0.3]),
        ("gmm", "means_init", np.zeros((2, 3))),
        ("gmm", "precisions_init", np.zeros((3, 3, 3))),
        ("pca", "n_components", 4),
        ("pca", "n_components", 1.5),
        ("ica", "max_samples", 5),
        ("outliers", "threshold", 0),
    ],
)
def test_a_bad_parameter_is_named(name, parameter, value):
    with pytest.raises(InputError, match=parameter):
        make(name, **{parameter: value}).fit(X)
