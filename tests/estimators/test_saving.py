"""Saved models: exact, readable with xarray, never half-written, and safe to load."""

import errno
import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dkmeans import InputError, KMeans, load, open_data
from dkmeans.estimators.shared.describing import describe
from dkmeans.results import models
from dkmeans.storage import atomic
from dkmeans.storage.locations import Location
from tests.oracles import blobs

X = blobs(300, 3, 4)


def fitted(k=4, data=X, **options):
    return KMeans(k, **{"algorithm": "lloyd", "random_state": 0, **options}).fit(data)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("options", [{}, {"standardize": True, "metric": "cosine"}])
def test_a_loaded_model_is_the_saved_one(tmp_path, options):
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = fitted(data=frame, **options)
    model.save(tmp_path / "m.zarr")
    back = load(tmp_path / "m.zarr")
    assert back.get_params() == model.get_params()
    for name in (n for n in vars(model) if n.endswith("_") and n != "labels_"):
        np.testing.assert_array_equal(getattr(back, name), getattr(model, name), err_msg=name)
    np.testing.assert_array_equal(back.predict(frame[["c", "a", "b"]]), model.labels_)


def test_xarray_opens_it(tmp_path):
    model = fitted(data=pd.DataFrame(X, columns=["a", "b", "c"]), standardize=True)
    with warnings.catch_warnings(action="error"):
        model.save(tmp_path / "m.zarr")
        view = xr.open_zarr(tmp_path / "m.zarr")
    np.testing.assert_array_equal(view.centers.sel(feature="b"), model.cluster_centers_[:, 1])
    np.testing.assert_array_equal(view["sizes"], np.bincount(model.labels_))
    np.testing.assert_array_equal(view.history, model.history_)
    assert view.format_version == 1
    assert json.loads(view.parameters)["standardize"] is True


def test_parameters_that_are_objects(tmp_path):
    first = fitted()
    for i, init in enumerate([first, first.cluster_centers_, first.cluster_centers_.tolist()]):
        model = fitted(np.int64(4), init=init, random_state=np.random.default_rng(1))
        model.save(tmp_path / str(i))
        back = load(tmp_path / str(i))
        np.testing.assert_array_equal(back.init, first.cluster_centers_)
        assert back.random_state == model._fitted.seed
        np.testing.assert_array_equal(back.fit(X).labels_, model.labels_)


def test_edited_centres_are_kept(tmp_path):
    model = fitted()
    model.cluster_centers_ = model.cluster_centers_[::-1]
    model.save(tmp_path / "m")
    np.testing.assert_array_equal(load(tmp_path / "m").predict(X), 3 - model.labels_)


def test_no_credentials_are_stored(tmp_path):
    model = fitted().set_params(checkpoint="s3://user:hunter2@bucket/checkpoint")
    model.save(tmp_path / "m")
    assert not any(b"hunter2" in content for content in contents(tmp_path / "m").values())


def test_object_storage_and_run_folders(s3):
    fitted(3).save(f"{s3}/run/model.zarr")
    model = fitted()
    with pytest.raises(InputError, match="overwrite=True"):
        model.save(f"{s3}/run/model.zarr")
    model.save(f"{s3}/run/model.zarr", overwrite=True)
    np.testing.assert_array_equal(load(f"{s3}/run").cluster_centers_, model.cluster_centers_)
    assert xr.open_zarr(f"{s3}/run/model.zarr").centers.shape == (4, 3)


@pytest.mark.parametrize("name", ["file", "folder", "data.zarr"])
def test_what_is_no_model_is_never_overwritten_or_loaded(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "notes").write_text("mine")
    xr.Dataset({"a": ("x", [1])}).to_zarr(tmp_path / "data.zarr", consolidated=False)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="is no dkmeans model"):
        fitted().save(tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before
    with pytest.raises(InputError, match="holds no dkmeans model"):
        load(tmp_path / name)


def test_overwriting_leaves_only_the_new_model_and_the_users_files(tmp_path):
    fitted(3, data=pd.DataFrame(X, columns=["a", "b", "c"])).save(tmp_path / "m")
    (tmp_path / "m" / "notes").write_text("mine")
    model = fitted()
    model.save(tmp_path / "m", overwrite=True)
    model.save(tmp_path / "fresh")
    assert contents(tmp_path / "m") == {**contents(tmp_path / "fresh"), "notes": b"mine"}


@pytest.mark.parametrize("replacing", [False, True])
def test_a_save_that_fails_at_any_file_leaves_what_was_there(tmp_path, monkeypatch, replacing):
    old, new, write = fitted(3), fitted(4), atomic.write_whole
    if replacing:
        old.save(tmp_path / "m")
    for allowed in itertools.count():
        count = itertools.count()

        def fill_up(*args, count=count, allowed=allowed):
            if next(count) == allowed:
                raise OSError(errno.ENOSPC, "No space left on device")
            write(*args)

        monkeypatch.setattr(atomic, "write_whole", fill_up)
        try:
            new.save(tmp_path / "m", overwrite=True)
            break
        except OSError:
            if replacing:
                assert load(tmp_path / "m").inertia_ == old.inertia_
                assert xr.open_zarr(tmp_path / "m").sizes.get("cluster") in (None, 3)
            else:
                assert not list(tmp_path.iterdir())
    assert allowed > 5
    assert load(tmp_path / "m").inertia_ == new.inertia_


def test_damage_and_absence_are_named(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load(tmp_path / "m")
    fitted().save(tmp_path / "m")
    [record] = (tmp_path / "m" / "exact").glob("*.npz")
    record.write_bytes(record.read_bytes()[:-1])
    with pytest.raises(InputError, match="damaged: it fails its checksum"):
        load(tmp_path / "m")
    record.unlink()
    with pytest.raises(InputError, match=r"damaged: .* is absent"):
        load(tmp_path / "m")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "collections.Counter"}, "method 'collections.Counter' is unknown"),
        ({"parameters": {"novelty": 1}}, "parameter 'novelty' is unknown"),
        ({"format_version": 2}, "format version 2.*Upgrade"),
        ({"fit": {"seed": 1}}, "damaged"),
    ],
)
def test_what_this_version_does_not_know_is_refused(tmp_path, change, message):
    record = describe(fitted()) | change
    models.write_model(Location.of(tmp_path / "m"), record, xr.Dataset(), overwrite=False)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "m")


def test_a_cubes_coordinates_are_shown_unless_their_name_is_taken(tmp_path):
    days = pd.date_range("2020-01-01", periods=3)
    for dim in "time", "history":
        cube = xr.DataArray(X.reshape(20, 15, 3), {dim: days}, ("y", "x", dim), "heat")
        model = fitted(data=open_data(cube, feature_dims=[dim]))
        model.save(tmp_path / dim)
        xr.testing.assert_equal(load(tmp_path / dim).predict(cube), model.labels_)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "time").centers.time, days)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "history").history, model.history_)
