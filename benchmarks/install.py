"""A user's first job: install outside the checkout, and cluster Fashion-MNIST from Zarr."""

import json
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import click
import numpy as np
import xarray
import zarr
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

from benchmarks.harness import checks, options, workloads
from benchmarks.harness.processes import run
from benchmarks.harness.table import Table, verdict

CHECKOUT = Path(__file__).parents[1]
JOB = "fit images.zarr -k 10 -o run --truth classes.zarr --seed 0 --json"


@click.command()
@options.names("--sources", ["wheel", "git"])
def main(sources: list[str]) -> None:
    """Install into new environments, from a wheel and a git URL, and cluster Fashion-MNIST.

    The wheel is built from the working tree; the git URL gives the last commit.
    """
    images, classes = workloads.fashion_mnist()
    table = Table(
        f"`dkmeans {JOB}`, first run after installing.",
        *("source", "seconds", "SSE".ljust(16), "accuracy", "both recomputed"),
    )
    for source in sources:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            _install(source)
            zarr.create_array("images.zarr", data=images, chunks=(10_000, 784))
            zarr.create_array("classes.zarr", data=classes)
            done = run("venv/bin/dkmeans", *JOB.split())
            centers = xarray.open_zarr("run/model.zarr", consolidated=False)["centers"].to_numpy()
        summary = json.loads(done.stdout)
        told = summary["sse"], summary["accuracy"]
        agree = np.allclose(told, _scores(images, classes, centers), rtol=1e-9, atol=0)
        table.row(
            source, done.seconds, f"{told[0]:.10g}", f"{told[1]:.4f}", verdict(agree, "equal")
        )


def _install(source: str) -> None:
    run(sys.executable, "-m", "venv", "venv")
    requirement = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        run("venv/bin/pip", "wheel", "--no-deps", "--wheel-dir", "dist", CHECKOUT)
        [requirement] = Path("dist").glob("*.whl")
    run("venv/bin/pip", "install", "--no-compile", requirement)


def _scores(rows: np.ndarray, classes: np.ndarray, centers: np.ndarray) -> tuple[float, float]:
    labels, errors = checks.nearest(rows, centers)
    counts = contingency_matrix(classes, labels)
    return errors.sum(), counts[linear_sum_assignment(counts, maximize=True)].sum() / len(rows)
