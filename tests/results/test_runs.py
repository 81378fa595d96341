"""The run folder: what readers see when a writer dies, what may be removed, and the lock."""

import itertools
import json
import os
import subprocess
import sys
import uuid

import pytest

from dkmeans.errors import InputError
from dkmeans.results.runs import files, folder, lock, swap
from dkmeans.results.runs.folder import Run
from dkmeans.storage.locations import Location

OLD = {"model.zarr": ["zarr.json", "c/0"], "labels.zarr": ["zarr.json", "l/zarr.json", "l/9"]}
NEW = {"model.zarr": ["zarr.json", "c/1"], "labels.csv": [""]}


class Killed(BaseException):
    pass


def publish(run, job, results):
    with run.locked() as writer:
        writer.begin(job)
        for name, parts in results.items():
            for part in parts:
                place = writer.stage(name) / part if part else writer.stage(name)
                folder.write_whole(place, job.encode(), durable=False)
        writer.publish({"sse": 1.0}, results)


def seen(locate):
    """Each result's files with their content, and the job that the summary names."""
    found = {}
    for name, parts in itertools.chain(OLD.items(), NEW.items()):
        for part in parts:
            if content := files.read(locate(name) / part if part else locate(name)):
                found[name, part] = content.decode()
    summary = files.read(locate("summary.json"))
    return found, summary and json.loads(summary)["job"]


def whole(job):
    results = {"old": OLD, "new": NEW}[job]
    return {(name, part): job for name, parts in results.items() for part in parts}, job


def die_at(patch, moment, root):
    """Stop at the given change to storage. As after SIGKILL, no later change happens either."""
    count = itertools.count()

    def mortal(function):
        def call(*args, **kwargs):
            if next(count) >= moment:
                raise Killed
            return function(*args, **kwargs)

        return call

    if root.is_local:
        targets = [(os, n) for n in ("rename", "replace", "unlink", "rmdir", "symlink", "mkdir")]
        targets.append((swap, "_exchange"))
    else:
        targets = [(type(root.fs), name) for name in ("pipe_file", "rm", "cp_file")]
    for owner, name in targets:
        patch.setattr(owner, name, mortal(getattr(owner, name)))


@pytest.mark.parametrize("storage", ["exchange", "rename", "objects"])
def test_a_death_at_any_change_leaves_one_whole_run(storage, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(lock, "_known_dead", lambda _: True)
    if storage == "rename":
        monkeypatch.setattr(swap, "can_switch", lambda _: False)
    outcomes = set()
    for moment in itertools.count():
        base = f"memory://{uuid.uuid4().hex}" if storage == "objects" else tmp_path
        root = Location.of(f"{base}/{moment}")
        run = Run.at(root)
        publish(run, "old", OLD)
        if storage == "exchange" and not swap.can_switch(swap.Layout(root)):
            pytest.skip("this file system cannot exchange two names")
        folder.write_whole(root / "notes.txt", b"mine")
        with monkeypatch.context() as patch:
            die_at(patch, moment, root)
            try:
                publish(run, "new", NEW)
                break
            except Killed:
                pass

        found, job = seen(root.__truediv__)
        outcomes.add(job)
        if job:
            assert (found, job) == whole(job)
        else:
            assert len(set(found.values())) <= 1, "old and new results side by side"
            for name, parts in {"old": OLD, "new": NEW}.get(
                max(found.values(), default=0), {}
            ).items():
                if (name, "zarr.json") in found:
                    assert all((name, part) in found for part in parts), "half a store opens"
        latest = run.summary()["job"]
        assert whole(latest)[0].items() <= seen(run.locate)[0].items()

        with run.locked() as writer:
            finished = writer.finished("new")
        if not finished:
            publish(run, "new", NEW)
        assert seen(root.__truediv__) == whole("new")
        assert files.read(root / "notes.txt") == b"mine"
        assert not files.names_in(root / ".dkmeans") & {"old", "new", "current"}
        assert not any(os.path.islink((root / name).path) for name in files.names_in(root))
    assert outcomes == ({"old", "new"} if storage == "exchange" else {"old", None, "new"})


def test_a_run_is_replaced_on_s3(s3):
    run = Run.at(Location.of(f"{s3}/run"))
    publish(run, "old", OLD)
    publish(run, "new", NEW)
    assert seen(run.root.__truediv__) == whole("new")
    assert files.names_in(run.root / ".dkmeans") == {"ledger.json"}


def test_only_own_entries_are_replaced(tmp_path):
    run = Run.at(Location.of(tmp_path))
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"holds other files, such as notes\.txt"):
        run.check_free("old", OLD, overwrite=False)
    publish(run, "old", OLD)
    with pytest.raises(InputError, match="--overwrite"):
        run.check_free("new", NEW, overwrite=False)
    (tmp_path / "labels.csv").write_text("mine too")
    with pytest.raises(InputError, match=r"labels\.csv was not written by a dkmeans run"):
        publish(run, "new", NEW)
    assert (tmp_path / "labels.csv").read_text() == "mine too"
    assert run.summary()["job"] == "old"


def test_an_edited_summary_cannot_remove_anything_outside(tmp_path):
    run = Run.at(Location.of(tmp_path / "run"))
    publish(run, "old", OLD)
    (tmp_path / "precious").write_text("mine")
    summary = run.summary()
    summary["files"] += ["../precious", "..", str(tmp_path / "precious")]
    (tmp_path / "run/summary.json").write_text(json.dumps(summary))
    publish(run, "new", NEW)
    assert (tmp_path / "precious").read_text() == "mine"


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text('{"dkmeans_version": "9", "format_version": 2}')
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        Run.at(Location.of(tmp_path)).summary()


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)


@pytest.mark.parametrize("storage", ["disk", "s3"])
def test_a_live_job_refuses_a_second(storage, tmp_path, request):
    place = Location.of(tmp_path if storage == "disk" else request.getfixturevalue("s3") + "/run")
    request.getfixturevalue("monkeypatch").setattr(lock, "LEASE_SECONDS", 5.0)
    with Run.at(place).locked(), pytest.raises(lock.BusyError, match="Another job"):
        Run.at(place).locked().__enter__()
    with Run.at(place).locked() as writer:
        writer.begin("next")


def test_a_silent_lease_is_taken_over_and_its_holder_finds_out(s3, short_lease):
    place = Location.of(f"{s3}/run")
    stalled = lock.acquire(place, place)
    stalled._released.set()  # it stops renewing, as on a machine that hangs
    successor = lock.acquire(place, place)
    with pytest.raises(lock.BusyError):
        stalled.confirm()
    stalled.release()
    successor.confirm()
    successor.release()
    assert files.names_in(place) == set()


def test_of_two_jobs_that_start_together_one_gets_the_lease(s3, short_lease, monkeypatch):
    place = Location.of(f"{s3}/run")
    first = lock.acquire(place, place)
    listings, real = iter([[]]), lock._Lease._numbers  # the second looked before the first wrote
    monkeypatch.setattr(
        lock._Lease, "_numbers", lambda self: real(self) if self is first else next(listings, [1])
    )
    with pytest.raises(lock.BusyError):
        lock.acquire(place, place)
    first.confirm()
    first.release()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the lease is waited out")
def test_the_lease_of_a_dead_process_here_costs_no_wait(monkeypatch):
    place = Location.of(f"memory://{uuid.uuid4().hex}")
    with subprocess.Popen(["true"]) as gone:
        pass
    holder = {"token": "x", "machine": lock._machine(), "pid": gone.pid}
    folder.write_whole(place / "lock-4", json.dumps(holder).encode())
    monkeypatch.setattr(lock.time, "sleep", lambda _: pytest.fail("it waited"))
    held = lock.acquire(place, place)
    assert files.names_in(place) == {"lock-5"}
    held.release()
