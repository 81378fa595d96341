"""Repeating, resuming, stopping, and clusters."""

import errno
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

from dkmeans import load
from dkmeans.cli import labelling
from dkmeans.cli.process import Stopped
from dkmeans.events import StageStarted, StepDone, listen
from dkmeans.results.runs.folder import Run
from dkmeans.storage import fingerprints as storage
from dkmeans.storage.locations import Location

SLOW = "fit x.npy -k 12 --algorithm lloyd --init random --tol 0 --json"


def stamps(folder="run"):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file()}


def results(folder="run"):
    return {path: stamp for path, stamp in stamps(folder).items() if ".dkmeans" not in path.parts}


def failing_at(wanted, error):
    def listener(event):
        if wanted(event):
            raise error

    return listen(listener)


def test_a_finished_job_is_repeated_only_for_new_data(dk, rows):
    first = dk("fit x.npy -k 3 -o run --json").summary
    before = stamps()
    assert dk("fit x.npy -k 3 -o run --json --overwrite --max-iter 300 -v").summary == first
    assert dk("fit x.npy -k 4 -o run").status == 2
    np.save("x.npy", rows * 2)
    assert "--overwrite" in dk("fit x.npy -k 3 -o run").err
    assert stamps() == before
    second = dk("fit x.npy -k 3 -o run --overwrite --no-labels --json").summary
    assert second["sse"] == pytest.approx(4 * first["sse"])
    assert sorted(os.listdir("run")) == [".dkmeans", "model.zarr", "summary.json"]


def test_a_job_lists_its_input_once(dk, rows, monkeypatch):
    listed, files_under = [], storage.files_under
    monkeypatch.setattr(
        storage, "files_under", lambda at: listed.append(at.name) or files_under(at)
    )
    assert dk("fit x.npy -k 3 -o run").status == 0
    assert listed == ["x.npy"]


def test_changed_weights_make_another_job(dk, rows):
    np.save("w.npy", np.ones(600))
    first = dk("fit x.npy -k 3 -o run --weights w.npy --json").summary
    np.save("w.npy", np.full(600, 3.0))
    second = dk("fit x.npy -k 3 -o run --weights w.npy --json --overwrite").summary
    assert second["sse"] == pytest.approx(3 * first["sse"])


@pytest.mark.parametrize(
    ("moment", "error", "status"),
    [
        (lambda e: isinstance(e, StepDone) and e.step == 2, Stopped(signal.SIGTERM), 75),
        (lambda e: e == StageStarted("labels"), Stopped(signal.SIGINT), 130),
        (lambda e: e == StageStarted("accuracy"), OSError(errno.ENOSPC, "No space left"), 1),
        (lambda e: e == StageStarted("accuracy"), ConnectionResetError("reset"), 75),
    ],
)
def test_a_job_without_a_seed_resumes_while_the_old_run_stays(
    dk, rows, monkeypatch, moment, error, status
):
    seeds = itertools.count()
    monkeypatch.setattr("secrets.randbits", lambda _: next(seeds))  # repeatable, yet never twice
    dk("fit x.npy -k 3 -o run")
    before, line = results(), f"{SLOW} --truth y.npy"
    with failing_at(moment, error):
        done = dk(f"{line} -o run --overwrite")
    assert (done.status, "same command again" in done.err) == (status, True)
    assert results() == before
    resumed = dk(f"{line} -o run --overwrite").summary
    straight = dk(f"{line} -o straight --seed {resumed['seed']} --checkpoint none").summary
    assert (resumed["resumed"], straight["resumed"]) == (True, False)
    assert resumed["n_iter"] == straight["n_iter"]
    assert resumed["sse"] == pytest.approx(straight["sse"], rel=1e-12)
    assert xr.open_zarr("run/labels.zarr").equals(xr.open_zarr("straight/labels.zarr"))
    assert sorted(os.listdir("run/.dkmeans")) == ["ledger.json", "lock"]


def test_written_labels_are_not_written_again(dk, rows, monkeypatch):
    monkeypatch.setattr("dkmeans.results.zarr_labels._CHUNK_ROWS", 100)
    with monkeypatch.context() as patch:
        patch.setattr(labelling, "agreement", lambda _: 1 / 0)
        assert dk("fit x.npy -k 3 -o run --truth y.npy").status == 1
    assert "not a complete run" in dk("predict run x.npy -o out").err
    Path("run/.dkmeans/new/labels.zarr/labels/c/4").unlink()
    kept = {p.name: t for p, t in stamps("run/.dkmeans/new/labels.zarr/labels/c").items()}
    assert dk("fit x.npy -k 3 -o run --truth y.npy --json").summary["accuracy"] == 1
    final = {p.name: t for p, t in stamps("run/labels.zarr/labels/c").items()}
    assert (len(final), len(kept), kept.items() < final.items()) == (6, 5, True)


def test_a_killed_job_s_staged_input_is_cleared_away(dk, rows):
    np.savetxt("x.csv", rows, delimiter=",")
    Path("run/.dkmeans/scratch/left-behind").mkdir(parents=True)
    done = dk("fit x.csv -k 3 -o run")
    assert (done.status, "run/.dkmeans/checkpoint/text/" in done.err) == (0, True)
    assert sorted(os.listdir("run/.dkmeans")) == ["ledger.json", "lock"]
    assert "Parsing" not in dk("fit x.csv -k 3 -o run").err


def test_a_second_job_is_told_to_try_later(dk, rows):
    with Run.at(Location.of("run")).locked():
        done = dk("fit x.npy -k 3 -o run")
    assert (done.status, "Another job" in done.err) == (75, True)


def test_cluster_numbers_last_from_night_to_night(dk, rows):
    dk("fit x.npy -k 3 -o run")
    before = load("run").cluster_centers_
    np.save("x.npy", rows[::-1] + np.array([0.3, 0, 0, 0.4]))
    summary = dk("fit x.npy --init run -o run --overwrite --json").summary
    assert summary["center_movement"] == pytest.approx([0.5] * 3)
    assert load("run").cluster_centers_ == pytest.approx(before + np.array([0.3, 0, 0, 0.4]))
    assert dk("fit x.npy --init run -o run --overwrite --json").summary == summary


def test_a_job_on_s3_resumes_and_stores_no_credentials(dk, rows, s3):
    fs, secret = Location.of(s3).fs, "not-for-anybody-to-see"
    fs.put_file("x.npy", f"{s3}/x.npy")
    keys = json.dumps({"key": "testing", "secret": secret})
    line = f"fit {s3}/x.npy -k 3 -o {s3}/run --storage-options '{keys}' --json"
    with failing_at(lambda event: event == StageStarted("labels"), Stopped(signal.SIGTERM)):
        assert dk(line).status == 75
    done = dk(line)
    assert done.summary["resumed"]
    assert "up to date" in dk(line).err
    fs.invalidate_cache()
    labels = xr.open_zarr(f"{s3}/run/labels.zarr")["labels"].values
    assert np.array_equal(labels, load(f"{s3}/run").predict(rows))
    assert secret.encode() not in b"".join([done.err.encode(), *fs.cat(fs.find(s3)).values()])


def test_sigterm_ends_a_job_with_its_workers_and_threads_finish_it(dk, rows):
    np.save("x.npy", np.random.default_rng(0).normal(size=(3000, 4)))
    line = f"{SLOW} -o run --seed 1 -v --workers 1 --memory-limit 1GB"
    command = [sys.executable, "-m", "dkmeans", *line.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as job:
        next(text for text in job.stderr if "step 2" in text)
        job.terminate()
        assert "Stopped by SIGTERM" in job.stderr.read()  # at its end no worker is left either
    assert job.returncode == 75
    assert not Path("run/summary.json").exists()
    resumed = dk(f"{SLOW} -o run --seed 1").summary
    assert resumed["resumed"]
    assert resumed["sse"] == pytest.approx(dk(f"{SLOW} -o other --seed 1").summary["sse"])


@pytest.mark.parametrize(
    "work", ["hashlib.pbkdf2_hmac('sha256', b'', b'', 10**9)", "time.sleep(99)"]
)
def test_sigterm_ends_the_process_whatever_its_threads_do(work):
    script = f"""
import hashlib, threading, time
from dkmeans.cli import process
process._GRACE_SECONDS = 0.3
with process.stopping_on_signals():
    threading.Thread(target=time.sleep, args=[99]).start()
    print(flush=True)
    {work}
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as job:
        try:
            job.stdout.readline()
            time.sleep(0.1)
            job.terminate()
            assert job.wait(timeout=30) == 75
        finally:
            job.kill()


def test_an_absent_scheduler_is_waited_for_and_no_longer(dk, rows):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        Path("job.toml").write_text("workers = 2")  # the flags win
        for where in f"--scheduler {address}", "--scheduler-file never.json":
            done = dk(f"fit x.npy -k 3 -o run --worker-wait 200ms --config job.toml {where}")
            assert (done.status, "No scheduler answered" in done.err) == (75, True)


def test_an_output_that_the_workers_cannot_see_is_refused(dk, rows, request):
    cluster = request.getfixturevalue("_local_cluster")  # without a client: the job brings its own
    own_disk = "memory://only-in-this-process/run"
    done = dk(f"fit x.npy -k 3 -o {own_disk} --scheduler {cluster.scheduler_address}")
    assert (done.status, "cannot reach" in done.err, "survey" in done.err) == (2, True, False)


def test_a_tls_cluster_admits_only_a_job_with_a_certificate(dk, rows, tmp_path):
    from distributed import LocalCluster, Security

    made = Security.temporary()
    Path("cert.pem").write_text(made.tls_client_cert)
    Path("key.pem").write_text(made.tls_client_key)
    trusting = {"distributed.comm.tls.ca-file": "cert.pem"}
    known = {"distributed.comm.tls.client": {"cert": "cert.pem", "key": "key.pem"}}
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tls://",
        security=made,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"scheduler_file": str(tmp_path / "s.json"), "dashboard": False},
    ) as cluster:
        line = "fit x.npy -k 3 -o run --truth y.npy --scheduler-file s.json --json"
        with dask.config.set(trusting):
            refused = dk(f"{line} --worker-wait 500ms")
        assert refused.status in (2, 75)  # the handshake fails on one side or on the other
        assert ("tls" in refused.err.lower(), cluster.scheduler.n_tasks) == (True, 0)
        with dask.config.set(trusting | known):
            assert dk(line).summary["accuracy"] == 1
        assert cluster.scheduler.n_tasks > 0
