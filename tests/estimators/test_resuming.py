"""Checkpoints: a resumed fit is the uninterrupted one, and nothing foreign is ever used."""

import shutil
import warnings
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from dkmeans import InputError, KMeans
from dkmeans.algorithms.hartigan import labels as hartigan_labels
from dkmeans.engine import pieces
from dkmeans.engine.block import Block
from dkmeans.estimators.shared import resuming
from dkmeans.events import StageStarted, StepDone, listen
from dkmeans.results.checkpoints import CHECKPOINT, Folder
from dkmeans.storage.locations import Location
from dkmeans.storage.records import DamagedError, Format
from tests.oracles import blobs, chunkings

X = blobs(500, 3, 5)
LARGE = blobs(120_000, 8, 6)
TOO_LITTLE = "7MB"  # to cache LARGE
MODELS = {
    "lloyd": KMeans(4, algorithm="lloyd", max_iter=3, init_max_iter=2, n_init=2, standardize=True),
    "auto": KMeans(4, working_set="256kB", max_iter=3, effort=0.1),
    "hartigan": KMeans(4, algorithm="hartigan", init="random", max_iter=2),
}


class Stop(BaseException):
    """As SIGTERM and Ctrl-C are."""


def lloyd(checkpoint, **options):
    defaults = {"algorithm": "lloyd", "tol": 0, "max_iter": 5, "random_state": 0}
    return KMeans(5, checkpoint=checkpoint, **{**defaults, **options})


def interrupt(model, data=X, **options):
    """Fit until the second iteration is over."""

    def stop(event):
        if isinstance(event, StepDone) and (event.stage, event.step) == ("lloyd", 2):
            raise Stop

    with listen(stop), pytest.raises(Stop):
        model.fit(data, **options)


def assert_same(model, expected):
    np.testing.assert_array_equal(model.labels_, expected.labels_)
    np.testing.assert_allclose(model.cluster_centers_, expected.cluster_centers_, rtol=1e-9)
    np.testing.assert_allclose(model.history_, expected.history_, rtol=1e-9)
    assert (model.n_iter_, model.stop_reason_) == (expected.n_iter_, expected.stop_reason_)


@pytest.fixture
def rows_read(monkeypatch):
    counts, read = [], pieces._read

    def counting(reader, start, stop):
        counts.append(stop - start)
        return read(reader, start, stop)

    monkeypatch.setattr(pieces, "_read", counting)
    return counts


@pytest.mark.parametrize("name", MODELS)
def test_a_kill_after_any_step_costs_at_most_one_read(tmp_path, rows_read, name):
    np.save(source := tmp_path / "x.npy", LARGE)
    model = clone(MODELS[name]).set_params(checkpoint=tmp_path / "live", memory_limit=TOO_LITTLE)
    snapshots = {}  # the folder as a kill would leave it, by the rows read until then

    def snapshot(event):
        if isinstance(event, StepDone | StageStarted) and (done := sum(rows_read)):
            snapshots[done] = shutil.copytree(
                tmp_path / "live", tmp_path / str(done), dirs_exist_ok=True
            )

    with listen(snapshot):
        model.fit(source)  # no seed: the checkpoint has to remember it
    total, labels = sum(rows_read), np.asarray(model.labels_)
    assert len(snapshots) >= 3
    model.labels_ = labels
    # Another memory limit cuts the rows into other blocks.
    spare = shutil.copytree(list(snapshots.values())[-2], tmp_path / "spare")
    assert_same(clone(model).set_params(checkpoint=spare, memory_limit="1GB").fit(source), model)
    for done, folder in snapshots.items():
        rows_read.clear()
        again = clone(model).set_params(checkpoint=folder).fit(source)
        assert done + sum(rows_read) <= total + len(LARGE)
        assert again._resumed
        assert_same(again, model)


def test_an_interruption_saves_steps_that_were_too_fast_to_save(tmp_path, monkeypatch):
    monkeypatch.setattr(resuming, "_WORK_PER_SAVE", 1e9)
    interrupt(lloyd(tmp_path))
    steps = []
    with listen(lambda event: isinstance(event, StepDone) and steps.append(event.stage)):
        model = lloyd(tmp_path, verbose=1, memory_limit="1GB").fit(X)
    expected = lloyd(None).fit(X)
    assert steps == ["lloyd"] * (len(expected.history_) - 2)
    assert model.n_passes_ == expected.n_passes_
    assert (model._resumed, expected._resumed) == (True, False)
    assert_same(model, expected)


def test_a_finished_checkpoint_needs_no_read(tmp_path, rows_read):
    np.save(tmp_path / "x.npy", X)
    first = lloyd(tmp_path / "c").fit(tmp_path / "x.npy")
    rows_read.clear()
    assert lloyd(tmp_path / "c").fit(tmp_path / "x.npy").inertia_ == first.inertia_
    assert not rows_read


@settings(max_examples=5)
@given(chunks=chunkings(len(X)))
def test_the_chunking_is_no_part_of_the_binding(tmp_path_factory, chunks):
    folder, weights = tmp_path_factory.mktemp("c"), 1 + X[:, 0] ** 2
    interrupt(lloyd(folder), sample_weight=weights)
    chunked = da.from_array(X, chunks=(tuple(chunks), 2))
    with warnings.catch_warnings(action="error"):
        model = lloyd(folder).fit(chunked, sample_weight=weights)
    assert model._resumed
    assert_same(model, lloyd(None).fit(X, sample_weight=weights))


def test_resuming_on_a_cluster_from_object_storage(cluster, s3):
    interrupt(lloyd(f"{s3}/c"), sample_weight=np.ones(len(X)))
    model = lloyd(f"{s3}/c").fit(X, sample_weight=np.ones(len(X)))
    assert model._resumed
    assert_same(model, lloyd(None).fit(X))


def nudged(values):
    values = values.copy()
    values.flat[-1] = np.nextafter(values.flat[-1], np.inf)
    return values


@pytest.mark.parametrize(
    ("options", "data", "weights", "cause"),
    [
        ({"max_iter": 6}, X, None, "another value of max_iter"),
        ({"init": X[:5]}, X, None, "another value of init"),
        ({"random_state": 1}, X, None, "another value of random_state"),
        ({}, nudged(X), None, "other data"),
        ({}, X[::-1], None, "other data"),
        ({}, X[:, ::-1], None, "other data"),
        ({}, X, 1 + X[:, 0] ** 2, "other data or weights"),
    ],
)
def test_a_stale_checkpoint_is_named_and_not_used(tmp_path, options, data, weights, cause):
    interrupt(lloyd(tmp_path))
    with pytest.warns(UserWarning, match=f"{tmp_path} is stale: it was made with {cause}"):
        model = lloyd(tmp_path, **options).fit(data, sample_weight=weights)
    assert not model._resumed
    assert_same(model, lloyd(None, **options).fit(data, sample_weight=weights))


def test_another_random_generator_makes_it_stale(tmp_path):
    interrupt(lloyd(tmp_path, random_state=np.random.RandomState(0)))
    assert lloyd(tmp_path, random_state=np.random.RandomState(0)).fit(X)._resumed
    with pytest.warns(UserWarning, match="another seed"):
        assert not lloyd(tmp_path, random_state=np.random.RandomState(1)).fit(X)._resumed


def test_an_overwritten_file_makes_it_stale(tmp_path):
    np.save(tmp_path / "x.npy", X)
    interrupt(lloyd(tmp_path / "c"), tmp_path / "x.npy")
    np.save(tmp_path / "x.npy", 2 * X)
    with pytest.warns(UserWarning, match="stale"):
        assert_same(lloyd(tmp_path / "c").fit(tmp_path / "x.npy"), lloyd(None).fit(2 * X))


def test_a_damaged_file_is_named_and_not_used(tmp_path):
    interrupt(lloyd(tmp_path / "whole"))
    (tmp_path / "whole" / "notes.npz").write_text("mine")
    expected = lloyd(None).fit(X)
    for i, file in enumerate((tmp_path / "whole").glob("*.dkmeans.npz")):
        folder = shutil.copytree(tmp_path / "whole", tmp_path / str(i))
        (folder / file.name).write_bytes(file.read_bytes()[:-9])
        with pytest.warns(UserWarning, match=f"{file.name} is damaged"):
            assert_same(lloyd(folder).fit(X), expected)
        assert (folder / "notes.npz").read_text() == "mine"
    assert i >= 4


def test_a_newer_checkpoint_is_refused_and_kept(tmp_path):
    file = tmp_path / "survey-1.dkmeans.npz"
    file.write_bytes(Format(CHECKPOINT.name, 2).pack({}))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        lloyd(tmp_path).fit(X)
    assert file.exists()


def test_an_unusable_place_is_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    for place in tmp_path / "file", tmp_path / "file" / "below", True:
        with pytest.raises(InputError, match="checkpoint"):
            lloyd(place).fit(X)
    assert (tmp_path / "file").read_text() == "mine"


def cut_into(lengths, kept):
    edges = np.cumsum([0, *lengths]).tolist()
    for span in map(range, edges, edges[1:]):
        yield Block(np.zeros((len(span), 1)), None, span).take(np.flatnonzero(kept[span]))


@given(chunkings(40), chunkings(40), st.sampled_from([(), (2,)]), st.sampled_from([0, -3]))
def test_labels_load_whatever_the_blocks(tmp_path_factory, before, after, shape, lowest):
    rng = np.random.default_rng(0)
    labels, kept = rng.integers(lowest, 300, (40, *shape), np.int32), rng.random(40) < 0.7
    sheet = Folder(Location.of(tmp_path_factory.mktemp("c"))).sheet()
    unsaved = hartigan_labels.Unsaved(sheet)
    for block in cut_into(before, kept):
        with pytest.raises(DamagedError, match="absent"):
            sheet.verified(41)
        with mock.patch.object(hartigan_labels, "_FILE_ROWS", 9):
            unsaved = unsaved.plus(block, labels[block.ids])
    unsaved.saved()
    for block in cut_into(after, kept):
        np.testing.assert_array_equal(
            sheet.verified(40).load(block), labels[block.ids], strict=True
        )
