"""Jobs across hosts that share no disk, over links that are slow or get cut."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from benchmarks.harness import options
from benchmarks.harness.processes import DKMEANS
from benchmarks.harness.table import Table, verdict
from benchmarks.hosts.network import Network, network

BUCKET, FORMATS, K = "s3://hosts", ("zarr", "parquet", "csv"), 8
WORKERS = ("w1", "w2", "w3")
_PATIENCE = 420  # seconds for any one process
_QUIET = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
_AGAIN = 'for _ in 1 2 3 4 5 6 7 8 9 10; do "$@"; done'  # as a service manager restarts a worker


class Site:
    """A store, a scheduler and three workers, and the host that jobs run on."""

    def __init__(self, hosts: Network) -> None:
        self.hosts, store = hosts, hosts.address("store")
        self.scheduler = f"tcp://{hosts.address('scheduler')}:8786"
        foreign = "AWS_", "DASK_", "HTTP_", "HTTPS_", "ALL_PROXY"
        self._env = {k: v for k, v in os.environ.items() if not k.upper().startswith(foreign)} | {
            "AWS_ENDPOINT_URL": f"http://{store}:9000",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "PYTHONPATH": str(Path(__file__).parents[2]),
        }
        dask = sys.executable, "-m", "dask"
        self._serve("store", sys.executable, "-m", "moto.server", "-H", store, "-p", 9000)
        self._serve("scheduler", *dask, "scheduler", "--host", hosts.address("scheduler"), *_QUIET)
        for name in WORKERS:
            worker = "worker", self.scheduler, "--host", hosts.address(name), "--nthreads", 1
            self._serve(
                name, "sh", "-c", _AGAIN, "again", *dask, *worker, "--memory-limit", "2GB", *_QUIET
            )

    def _serve(self, host: str, *command: Any) -> None:
        self.hosts.start(
            host, command, self._env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )

    def run(self, *command: Any, cut: float = 0) -> tuple[int, list[str]]:
        """The status and output of a command on the job's host.

        As its survey starts, the first worker is cut off for `cut` seconds.
        """
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = self.hosts.start(
            "job", ("timeout", "-s", "KILL", _PATIENCE, *command), self._env, **pipes
        )
        lines, outage = [], threading.Thread(target=self._outage, args=(cut,))
        for line in process.stdout:
            lines.append(line.rstrip())
            if cut and "survey: started" in line:
                outage.start()
        status = process.wait()
        if cut and not status:
            outage.join()  # an error, if there was none
        return status, lines

    def _outage(self, seconds: float) -> None:
        with self.hosts.cut_off(WORKERS[0]):
            time.sleep(seconds)

    def ask(self, *words: Any, cut: float = 0) -> Any:
        """What a function of `on_job_host` returns there."""
        status, lines = self.run(sys.executable, "-m", f"{__name__}.on_job_host", *words, cut=cut)
        for line in reversed(lines) if not status else ():
            with suppress(ValueError):
                return json.loads(line)
        raise click.ClickException(f"{words[0]} exited {status}:\n" + "\n".join(lines[-30:]))

    def fit(self, source: str, output: str, cut: float = 0) -> tuple[int, list[str]]:
        """`dkmeans fit` on the cluster."""
        flags = "-k", K, "--seed", 0, "-o", output, "--scheduler", self.scheduler
        return self.run(DKMEANS, "fit", source, *flags, cut=cut)


@click.command()
@options.names("--parts", ["plain", "own-disk", "cut", "delay"])
@options.names("--inputs", [*FORMATS, "persisted"])
@click.option("--cut-seconds", default=60.0, help="How long a worker is cut off.")
@click.option("--delay", default=20.0, help="Milliseconds from one host to another.")
def main(parts: list[str], inputs: list[str], cut_seconds: float, delay: float) -> None:
    """Jobs on six hosts in network namespaces must give the labels of threads (Linux, root)."""
    names, right = ("store", "scheduler", "job", *WORKERS), []
    table = Table(
        "Jobs across hosts.", "link", "round trip, ms", "input", "seconds", "outcome".ljust(30)
    )
    with tempfile.TemporaryDirectory() as folder, network(Path(folder), names) as hosts:
        site = Site(hosts)
        site.ask("round_trip", hosts.address("store"), 9000)
        expected = site.ask("prepare")
        for part in sorted(parts, key="delay".__eq__):  # which stays
            if part == "delay":
                hosts.delay(delay)
            trip = site.ask("round_trip", hosts.address("store"), 9000)
            for kind in (kind for kind in inputs if (part, kind) != ("own-disk", "persisted")):
                site.ask("workers", site.scheduler, len(WORKERS))
                began = time.monotonic()
                met, outcome = _job(site, part, kind, expected, cut_seconds * (part == "cut"))
                table.row(part, trip, kind, time.monotonic() - began, verdict(met, outcome))
                right.append(met)
    if not all(right):
        raise click.ClickException(f"{right.count(False)} of {len(right)} jobs went wrong.")


def _job(site: Site, part: str, kind: str, expected: str, cut: float) -> tuple[bool, str]:
    if kind == "persisted":
        return site.ask("persisted", site.scheduler, cut=cut) == expected, "same labels"
    source, output = (
        f"{'.' if part == 'own-disk' else BUCKET}/input.{kind}",
        f"{BUCKET}/{part}-{kind}",
    )
    status, lines = site.fit(source, output, cut)
    if status == 0:
        return site.ask("written", output, kind) == expected, "same labels"
    if part == "own-disk" and status == 2 and "Put it on a file system" in lines[-1]:
        return not any("started" in line for line in lines), "refused before any work"
    click.echo("\n".join(lines[-30:]), err=True)
    return False, f"exit status {status}"
