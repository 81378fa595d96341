"""The other methods: their quality, speed and memory."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np
from scipy.spatial.distance import cdist
from sklearn import cluster, mixture

from benchmarks.harness import checks, machine, options, processes, workloads
from benchmarks.harness.table import Table, at_least, at_most, verdict
from benchmarks.harness.timing import interleave
from benchmarks.harness.workloads import Workload
from dkmeans import GaussianMixture, KMeans, KMedoids, MiniBatchKMeans

SPEED_ROWS = 2_000_000
MEDOID_SETS = {"sse/iris": 3, "labelled/s1": 15, "sse/pendigits": 10}
RACES = ("minibatch", "full", "diag", "spherical")
JOBS = {
    "minibatch": "--method minibatch",
    "kmedians": "--method kmedians",
    "kmedoids": "--method kmedoids",
    "gmm": "--method gmm",
    "pca": "--pca 8",
    "ica": "--ica 8",
    "outliers": "--outliers 3",
    "merge": "--merge 4",
    "all-steps": "--outliers 3 --pca 8 --merge 4",
}


@click.command()
@options.work
@options.size
@options.data
@options.count("--seeds", 3, "Fits of each kind. Medians are reported.")
@options.names("--parts", ["medoids", "order", "speed", "memory"])
@options.names("--workloads", ["narrow", "patches", "mid"], ["narrow"])
@options.names("--races", RACES)
@options.names("--jobs", JOBS)
def main(work: Path, size: float, data: Path, seeds: int, **chosen: list[str]) -> None:
    """Medoids beside FasterPAM, sorted batches, speed beside scikit-learn, and 4 GB in 1 GB."""
    parts = chosen["parts"]
    machine.describe(["scikit-learn", *["kmedoids"] * ("medoids" in parts)])
    if "medoids" in parts:
        _medoids(data, seeds)
    if "order" in parts:
        _order(workloads.load("patches", work, size), seeds)
    if "speed" in parts:
        table = Table(
            "Whole fits with default settings. Objectives are recomputed in float64: SSE for "
            "minibatch, and minus the log-likelihood for a mixture, both for one row.",
            *("workload", "rows", "method", "seconds", "scikit-learn", "faster by", "target"),
            *("objective", "scikit-learn", "target"),
        )
        for name in chosen["workloads"]:
            whole = workloads.load(name, work)
            workload = Workload(name, whole.rows[: round(size * SPEED_ROWS)], whole.k)
            for race in chosen["races"]:
                _race(table, workload, race, seeds)
    if "memory" in parts:
        _memory(workloads.store(work, size / 2, chunks=250), work, chosen["jobs"])


def _medoids(data: Path, seeds: int) -> None:
    from kmedoids import fasterpam

    table = Table(
        "The sum of distances of KMedoids, relative to the best of FasterPAM on all rows.",
        *("data         ", "k", "metric", "FasterPAM", "median", "worst", "target"),
    )
    for name, k in MEDOID_SETS.items():
        rows = np.load(data / f"{name}.npz")["X"].astype(np.float64)
        for metric, known_as in ("euclidean", "euclidean"), ("manhattan", "cityblock"):
            distances = cdist(rows, rows, known_as)
            peer = (fasterpam(distances, k, random_state=s, n_cpu=1).medoids for s in range(seeds))
            best = min(distances[medoids].min(axis=0).sum() for medoids in peer)
            fits = (KMedoids(k, metric=metric, random_state=s).fit(rows) for s in range(seeds))
            ratios = [distances[fit.medoid_indices_].min(axis=0).sum() / best for fit in fits]
            shown = f"{best:.7g}", f"{median(ratios):.4f}", f"{max(ratios):.4f}"
            table.row(name, k, metric, *shown, at_most(max(ratios), 1.01))


def _order(workload: Workload, seeds: int) -> None:
    table = Table(
        "The SSE of MiniBatchKMeans on patches, relative to that of KMeans.",
        *("order of the rows", "passes", "median", "worst", "target"),
    )
    rows, k = workload.rows, workload.k
    reference = KMeans(k, random_state=0).fit(rows)
    best = checks.sse(rows, reference.cluster_centers_)
    orders = {
        "shuffled": np.random.default_rng(0).permutation(len(rows)),
        "by brightness": np.argsort(rows.sum(axis=1)),
        "by cluster": np.argsort(reference.labels_),
    }
    for name, order in orders.items():
        fits = [MiniBatchKMeans(k, random_state=seed).fit(rows[order]) for seed in range(seeds)]
        ratios = [checks.sse(rows, fit.cluster_centers_) / best for fit in fits]
        shown = f"{median(ratios):.4f}", f"{max(ratios):.4f}"
        table.row(name, max(fit.n_passes_ for fit in fits), *shown, at_most(max(ratios), 1.02))


def _race(table: Table, workload: Workload, race: str, seeds: int) -> None:
    batches = race == "minibatch"
    settings = {} if batches else {"covariance_type": race}

    def fitting(kind: type, rows: np.ndarray) -> Callable[[int], Any]:
        return lambda seed: kind(workload.k, random_state=seed, **settings).fit(rows)

    def objective(model: Any) -> float:
        if batches:
            return checks.sse(workload.rows, model.cluster_centers_) / len(workload.rows)
        return _negative_likelihood(workload.rows, model)

    kinds = {
        "ours": MiniBatchKMeans if batches else GaussianMixture,
        "theirs": cluster.MiniBatchKMeans if batches else mixture.GaussianMixture,
    }
    fitting(kinds["ours"], workload.rows[:200_000])(0)  # enough to compile what large input uses
    fitting(kinds["theirs"], workload.small().rows)(0)
    timings = interleave({who: fitting(kind, workload.rows) for who, kind in kinds.items()}, seeds)
    ours, theirs = (median(map(objective, timing.results)) for timing in timings.values())
    lead = timings["theirs"].over(timings["ours"])
    table.row(
        *(workload.name, len(workload.rows), race, *(t.seconds for t in timings.values())),
        *(lead, at_least(lead, 2), f"{ours:.7g}", f"{theirs:.7g}", verdict(ours <= theirs, "<=")),
    )


def _negative_likelihood(rows: np.ndarray, model: Any) -> float:
    """By scikit-learn's formulas, whoever fitted the mixture."""
    judge = mixture.GaussianMixture(len(model.means_), covariance_type=model.covariance_type)
    for name in "weights_", "means_", "precisions_cholesky_":
        setattr(judge, name, getattr(model, name).astype(np.float64))
    parts = np.array_split(rows, 1 + len(rows) // 8192)
    return -sum(judge.score_samples(part.astype(np.float64)).sum() for part in parts) / len(rows)


def _memory(store: Path, work: Path, jobs: list[str]) -> None:
    table = Table(
        f"`dkmeans fit {store.name} -k 16 --memory-limit 1GB`, with labels and report.",
        *("options" + " " * 24, "rows", "seconds", "passes", "peak RSS, MB", "target"),
    )
    for job in jobs:
        with tempfile.TemporaryDirectory(dir=work) as folder:
            usual = "-k", 16, "-o", Path(folder, "run"), "--memory-limit", "1GB", "--seed", 0
            done = processes.run(
                processes.DKMEANS, "fit", store, *usual, "--json", *JOBS[job].split()
            )
        summary, peak = json.loads(done.stdout), done.peak_rss / 1e6
        table.row(
            JOBS[job],
            summary["n_rows"],
            done.seconds,
            summary["n_passes"],
            peak,
            at_most(peak, 1000),
        )
