"""Pickles: those that version 0.2.0 wrote, which are never written anew, and today's."""

import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import dkmeans
from dkmeans import InputError, KMeans

FROZEN = Path(__file__).parents[1] / "frozen"
FITTED = ["kmeans", "hartigan", "started", "named", "merged", "steps", "minibatch", "kmedians"]
FITTED += ["kmedoids", "gmm", "pca", "ica", "outliers"]


def frozen(name, version=1):
    with zipfile.ZipFile(FROZEN / f"pickles-{version}.zip") as archive:
        return archive.read(name)


def check_output(model, name):
    with np.load(io.BytesIO(frozen("expected.npz"))) as stored:
        found = getattr(model, "predict_proba", model.transform)(stored["rows"])
        np.testing.assert_allclose(found, stored[name], 1e-9, 1e-12)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", FITTED)
def test_frozen_pickles_load_and_save(name, version, tmp_path):
    model = pickle.loads(frozen(f"{name}.pickle", version))
    check_output(model, name)
    model.save(tmp_path / "model.zarr")
    check_output(dkmeans.load(tmp_path / "model.zarr"), name)


def test_an_unfitted_pickle_of_the_first_version_fits():
    model = pickle.loads(frozen("unfitted.pickle"))
    assert model.get_params() == KMeans(5, effort=2).get_params()
    assert model.fit(np.eye(5)).inertia_ == 0


def test_an_old_name_loads_before_dkmeans_is_imported():
    code = "import pickle; print(pickle.loads(b'cdkmeans.io.dataset\\nSchema\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "Schema\n"


@pytest.mark.parametrize("name", FITTED)
def test_a_pickle_names_only_public_classes(name):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    again = pickle.dumps(pickle.loads(frozen(f"{name}.pickle")))
    check_output(Watching(io.BytesIO(again)).load(), name)
    ours = {(module, name) for module, name in named if module.startswith("dkmeans")}
    assert ours
    assert ours <= {(m.__name__, n) for m in (dkmeans, dkmeans.preprocessing) for n in m.__all__}


def test_a_pickle_of_a_later_version_is_refused():
    state = KMeans(2).fit(np.eye(3)).__getstate__()
    state["_fitted"]["format_version"] += 1
    with pytest.raises(InputError, match="Upgrade dkmeans"):
        KMeans().__setstate__(state)
