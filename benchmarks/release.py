"""This checkout against another, such as the last release: the same results, and the same speed."""

import json
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import click

from benchmarks.harness import machine, options, processes, workloads
from benchmarks.harness.table import Table, at_most
from benchmarks.harness.timing import interleave

# Each checkout has a process of its own, which stays warm. It uses public names only.
_SERVER = """
import hashlib, json, sys, time
import numpy as np
from dkmeans import KMeans

loaded = None
for line in sys.stdin:
    task, path, k, seed = json.loads(line)
    if loaded != path:
        rows, loaded = np.load(path), path
        start = rows[np.random.default_rng(0).choice(len(rows), k, replace=False)]
        fitted = KMeans(k, algorithm="lloyd", init=start, max_iter=3).fit(rows[: 20 * k])
    lloyd = {"algorithm": "lloyd", "init": start, "max_iter": 20, "tol": 0}
    model = KMeans(k, random_state=seed, **(lloyd if task == "lloyd" else {}))
    began = time.perf_counter()
    labels = fitted.predict(rows) if task == "predict" else model.fit(rows).labels_
    seconds = time.perf_counter() - began
    centers = (fitted if task == "predict" else model).cluster_centers_
    digest = hashlib.sha256(centers.tobytes() + labels.tobytes()).hexdigest()
    del labels
    answer = {"seconds": seconds, "digest": digest, "sse": getattr(model, "inertia_", 1)}
    print(json.dumps(answer), flush=True)
"""
_HELP = "import sys; sys.path.insert(0, {!r}); from dkmeans.cli import main; main()"


@click.command()
@click.argument("other", type=click.Path(exists=True, file_okay=False, resolve_path=True))
@options.work
@options.count("--repeats", 9, "Rounds, each with a seed of its own.")
@options.names("--workloads", workloads.WORKLOADS, ["narrow", "patches", "mid"])
@options.names("--tasks", ["lloyd", "predict", "default"])
def main(other: str, work: Path, repeats: int, **chosen: list[str]) -> None:
    """Time and results against OTHER, a checkout of another commit."""
    machine.describe()
    folders = {"this": str(Path(__file__).parents[1]), "other": other}
    table = Table(
        "This checkout, and its time and SSE relative to the other's.",
        *("workload", "task", "seconds", "time", "target", "SSE", "same bits"),
    )
    with ExitStack() as stack:
        servers = {name: stack.enter_context(_server(folder)) for name, folder in folders.items()}
        for name in chosen["workloads"]:
            k = workloads.load(name, work).k
            for task in chosen["tasks"]:
                job = task, str(work / f"{name}.npy"), k
                runs = {who: partial(_ask, server, *job) for who, server in servers.items()}
                interleave(runs, 1)
                this, that = interleave(runs, repeats * (3 if task == "predict" else 1)).values()
                pairs = list(zip(this.results, that.results, strict=True))
                sse = f"{median(a.sse / b.sse for a, b in pairs):.5f}"
                ratio, same = this.over(that), all(a.digest == b.digest for a, b in pairs)
                table.row(name, task, this.seconds, ratio, at_most(ratio, 1.05), sse, str(same))
    runs = {who: partial(_help, folder) for who, folder in folders.items()}
    this, that = interleave(runs, 3 * repeats).values()
    table.row(None, "--help", this.seconds, this.over(that), at_most(this.over(that), 1.05))


def _server(folder: str) -> subprocess.Popen[str]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", _SERVER], cwd=folder, text=True, **pipes)


def _ask(server: subprocess.Popen[str], *job: object) -> SimpleNamespace:
    print(json.dumps(job), file=server.stdin, flush=True)
    return SimpleNamespace(**json.loads(server.stdout.readline()))


def _help(folder: str, _: int) -> processes.Finished:
    return processes.run(sys.executable, "-c", _HELP.format(folder), "--help")
