"""The commands in the deployment files, run as local processes on loopback."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
import zarr
from sklearn.metrics import adjusted_rand_score

from dkmeans import cli

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PATH = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
PATIENCE = 240  # seconds; the first job also compiles the kernels
ON_LOOPBACK = " --host 127.0.0.1"  # else a worker listens everywhere, whatever address it logs
CLASSES = np.arange(2000) % 20


@pytest.fixture(autouse=True)
def _data_folder(tmp_path, monkeypatch):
    rows = 100.0 * np.eye(20)[CLASSES] + np.random.default_rng(0).normal(size=(2000, 20))
    zarr.create_array(tmp_path / "input.zarr", data=rows.astype("float32"), chunks=(500, 20))
    shutil.copy(DEPLOY / "job.toml", tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_clustered():
    assert json.loads(Path("run/summary.json").read_text())["cluster_sizes"] == [100] * 20
    assert adjusted_rand_score(CLASSES, zarr.open_array("run/labels.zarr/labels")[:]) == 1


@contextmanager
def started(command, log, **env):
    """A process whose whole group is killed afterwards."""
    env = {**os.environ, "PATH": PATH, **env}
    with open(log, "w") as file:
        process = subprocess.Popen(
            command, env=env, stdout=file, stderr=subprocess.STDOUT, start_new_session=True
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, [log.read_text() for log in Path().glob("*.log")]
        time.sleep(0.1)


def listening_hosts(*processes):
    parents = [psutil.Process(process.pid) for process in processes]
    family = [p for parent in parents for p in (parent, *parent.children(recursive=True))]
    return {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"}


def run_cluster(commands, places):
    """Start a scheduler, one worker and the job, with `places` and the port pointed at loopback."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        places = {**places, "8786": str(probe.getsockname()[1])}
    lines = [" ".join(command) for command in commands]
    for place, local in places.items():
        lines = [line.replace(place, local) for line in lines]
    assert lines[0].count("--host 127.0.0.1 ") == 1
    assert all("tcp://127.0.0.1:" in line for line in lines[1:])
    with (
        started(lines[0].split(), "scheduler.log") as scheduler,
        started((lines[1] + ON_LOOPBACK).split(), "worker.log") as worker,
        started(lines[2].split(), "job.log") as job,
    ):
        assert job.wait(PATIENCE) == 0, Path("job.log").read_text()
        assert listening_hosts(scheduler, worker) == {"127.0.0.1"}
    assert "Receive client connection" in Path("scheduler.log").read_text()
    assert_clustered()


def test_compose():
    services = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
    assert not any("ports" in service for service in services.values())
    run_cluster(
        [shlex.split(services[name]["command"]) for name in ("scheduler", "worker", "job")],
        {"--host scheduler": "--host 127.0.0.1", "//scheduler:": "//127.0.0.1:"},
    )


def test_daskjob():
    policy, job = yaml.safe_load_all((DEPLOY / "kubernetes/daskjob.yaml").read_text())
    cluster = job["spec"]["cluster"]["spec"]
    service = cluster["scheduler"]["service"]
    own_pods = {"dask.org/cluster-name": job["metadata"]["name"]}  # as the operator labels them
    assert policy["spec"]["podSelector"]["matchLabels"] == own_pods
    assert service["selector"].items() > own_pods.items()
    assert service["type"] == "ClusterIP"
    pods = cluster["scheduler"], cluster["worker"], job["spec"]["job"]
    run_cluster(
        [pod["spec"]["containers"][0]["command"] for pod in pods],
        {
            "$(POD_IP)": "127.0.0.1",
            "$(DASK_SCHEDULER_ADDRESS)": "tcp://127.0.0.1:8786",
            "$(DASK_WORKER_NAME)": "worker-0",
        },
    )


def stand_in(name, body):
    """Put a shell script on the batch job's PATH."""
    path = Path("bin", name)
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/bash\n{body}\n")
    path.chmod(0o755)


def batch_job(**env):
    stand_in("srun", 'while [[ $1 == --* ]]; do shift; done; exec "$@"' + ON_LOOPBACK)
    stand_in("scontrol", 'echo "$@" > scontrol.log')
    return started(
        ["bash", DEPLOY / "slurm/dkmeans.sbatch"],
        "job.log",
        PATH=f"{Path('bin').resolve()}{os.pathsep}{PATH}",
        SLURMD_NODENAME="127.0.0.1",
        SLURM_JOB_ID="7",
        SLURM_CPUS_PER_TASK="1",
        SLURM_MEM_PER_CPU="2048",
        **env,
    )


def test_slurm():
    with batch_job() as job:
        assert job.wait(PATIENCE) == 0, Path("job.log").read_text()
    assert re.search(r"Register worker.*tls://127\.0\.0\.1:", Path("job.log").read_text())
    assert not Path("scontrol.log").exists()
    assert not list(Path().glob(".dask-*"))
    assert_clustered()


@pytest.mark.parametrize(("restarts", "status", "requeued"), [(4, 75, 1), (5, 75, 0), (0, 2, 0)])
def test_slurm_passes_the_warning_on_and_requeues(restarts, status, requeued):
    stand_in("dask", "exec sleep 240")
    slow_stop = f"trap 'sleep 0.2; exit {status}' TERM"
    stand_in("dkmeans", f"{slow_stop}; sleep 0.1; touch ready; while sleep 0.05; do :; done")
    with batch_job(SLURM_RESTART_COUNT=str(restarts)) as job:
        wait_for(Path("ready").exists)
        job.terminate()
        assert job.wait(PATIENCE) == status
    calls = [log.read_text() for log in Path().glob("scontrol.log")]
    assert calls == ["requeue 7\n"] * requeued


def image_command():
    return json.loads(re.search(r"^CMD (.*)", (DEPLOY / "docker/Dockerfile").read_text(), re.M)[1])


def cronjob_command():
    job = yaml.safe_load((DEPLOY / "kubernetes/cronjob.yaml").read_text())["spec"]["jobTemplate"]
    return job["spec"]["template"]["spec"]["containers"][0]["command"]


def service_command():
    unit = (DEPLOY / "systemd/dkmeans.service").read_text()
    return shlex.split(re.search(r"^ExecStart=(.*)", unit, re.M)[1])


@pytest.mark.parametrize("command", [image_command, cronjob_command, service_command])
def test_job_on_threads(command):
    program, *arguments = command()
    assert Path(program).name == "dkmeans"
    assert cli.run(arguments) == 0
    assert_clustered()


def test_the_image_copies_enough_to_build_the_package():
    dockerfile = (DEPLOY / "docker/Dockerfile").read_text()
    admitted = (DEPLOY / "docker/Dockerfile.dockerignore").read_text().split()
    for line in re.findall(r"^COPY (?!--from)(.*)", dockerfile, re.M):
        *sources, target = line.split()
        for source in sources:
            assert f"!{source}" in admitted
            if (ROOT / source).is_dir():
                shutil.copytree(ROOT / source, target, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / source, target)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target", "wheel"], check=True)
    [wheel] = Path("dist").glob("*.whl")
    modules = {path.relative_to(ROOT).as_posix() for path in (ROOT / "dkmeans").rglob("*.py")}
    assert modules <= set(zipfile.ZipFile(wheel).namelist())
