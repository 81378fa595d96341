"""`BalancedKMeans` beside its peers, on other shapes, and on the store."""

from functools import partial
from pathlib import Path
from statistics import median

import click
import numpy as np

from benchmarks import store
from benchmarks.harness import machine, options, peers, workloads
from benchmarks.harness.table import Table, at_least, at_most, verdict
from benchmarks.harness.timing import Timing, interleave, timed
from dkmeans import BalancedKMeans, KMeans

Found = tuple[np.ndarray, np.ndarray]  # centres and labels
_COLUMNS = "library".ljust(30), "runs", "seconds", "error a row", "sizes", "targets".ljust(36)
_SHAPES = "narrow", "patches", "mid", "wide", "words", "lines"


@click.command()
@options.work
@options.size
@options.count("--seeds", 3, "Rounds. k-means-constrained runs once.")
@options.names("--parts", ["constrained", "e-means", "shapes", "store"])
def main(work: Path, size: float, seeds: int, parts: list[str]) -> None:
    """Equal sizes beside k-means-constrained, and a range of sizes beside faiss's e-means."""
    wanted = {"constrained": "k-means-constrained", "e-means": "faiss"}
    machine.describe(peers.packages(wanted[part] for part in parts if part in wanted))
    if "constrained" in parts:
        rows = workloads.load("glosses", work).rows
        _beside_constrained(rows[:: len(rows) // 9600][:9600].copy(), 48, seeds)
    if "e-means" in parts:
        _beside_e_means(workloads.load("glosses", work, size).rows, 1024, seeds)
    if "shapes" in parts:
        _shapes(work, size)
    if "store" in parts:
        _on_store(work, size)


def _ours(rows: np.ndarray, k: int, seed: int, **limits: int) -> Found:
    model = BalancedKMeans(k, random_state=seed, **limits).fit(rows)
    return model.cluster_centers_, model.labels_


def _error(rows: np.ndarray, found: Found) -> float:
    centers, labels = found
    parts = (slice(start, start + 8192) for start in range(0, len(rows), 8192))
    gaps = (rows[part] - centers[labels[part]].astype(np.float64) for part in parts)
    return sum(float(np.square(gap).sum()) for gap in gaps) / len(rows)


def _range(found: Found) -> tuple[int, int]:
    sizes = np.bincount(found[1], minlength=len(found[0]))
    return int(sizes.min()), int(sizes.max())


def _print(title: str, rows: np.ndarray, timings: dict[str, Timing], peer: str, times: int) -> None:
    errors = {name: median(_error(rows, r) for r in t.results) for name, t in timings.items()}
    table, ours = Table(f"{title} Medians over seeds.", *_COLUMNS), timings[peers.OURS]
    for name, timing in timings.items():
        ratio, targets = timing.over(ours), None
        if name == peer:
            lower = verdict(errors[peers.OURS] <= errors[name], "SSE")
            targets = f"{ratio:.3g}x {at_least(ratio, times)}; {lower}"
        sizes = "; ".join("{}-{}".format(*_range(found)) for found in timing.results)
        table.row(name, len(timing.times), timing.seconds, f"{errors[name]:.5f}", sizes, targets)


def _beside_constrained(rows: np.ndarray, k: int, seeds: int) -> None:
    from k_means_constrained import KMeansConstrained

    def theirs(seed: int, **more: int) -> Found:
        size = len(rows) // k
        model = KMeansConstrained(k, size, size, random_state=seed, **more).fit(rows)
        return model.cluster_centers_, model.labels_

    _ours(rows, k, 0)
    peer = "k-means-constrained"
    runs = {peers.OURS: partial(_ours, rows, k), peer: theirs}
    runs[f"{peer}, n_init=1"] = partial(theirs, n_init=1)
    timings = interleave(runs, seeds, lambda name, _: name == peers.OURS)
    _print(f"Equal sizes: {rows.shape} of glosses, k={k}.", rows, timings, peer, 30)


def _beside_e_means(rows: np.ndarray, k: int, seeds: int) -> None:
    from faiss.contrib.e_means import NumpyEmeansBalanced

    ranges = []

    def theirs(seed: int) -> Found:
        found = NumpyEmeansBalanced(rows.shape[1], k, seed=seed).train(rows)
        ranges.append(_range(found))
        return found

    def ours(seed: int) -> Found:
        return _ours(rows, k, seed, size_min=ranges[seed][0], size_max=ranges[seed][1])

    _ours(rows[::4].copy(), k, 0)
    timings = interleave({"balanced e-means": theirs, peers.OURS: ours}, seeds)
    title = f"Within the sizes that e-means ends with: glosses, k={k}."
    _print(title, rows, timings, "balanced e-means", 2)


def _shapes(work: Path, size: float) -> None:
    table = Table(
        "Equal sizes, and their price: the SSE over that of KMeans. One seed.",
        *("workload", "k", "seconds", "KMeans", "SSE", "passes", "sizes".ljust(16)),
    )
    for name in _SHAPES:
        workload = workloads.load(name, work, size)
        rows, k = workload.rows, workload.k
        BalancedKMeans(min(k, 512), max_iter=1, effort=0).fit(rows[:17_000])
        (seconds, model), (free_seconds, free) = (
            timed(kind(k, random_state=0).fit, rows) for kind in (BalancedKMeans, KMeans)
        )
        found = model.cluster_centers_, model.labels_
        price = _error(rows, found) * len(rows) / free.inertia_
        sizes = "{}-{}".format(*_range(found))
        table.row(name, k, seconds, free_seconds, f"{price:.3f}", model.n_passes_, sizes)


def _on_store(work: Path, size: float) -> None:
    flags = "--method", "balanced", "--memory-limit", store.LIMIT
    store.fit(workloads.store(work, min(size, 0.02)), *flags)  # compiles the kernels
    job = store.fit(workloads.store(work, size), *flags)
    sizes, reads = job.summary["cluster_sizes"], job.summary["n_passes"] + 1
    table = Table(
        f"The store in equal clusters, limit {store.LIMIT}. Reads include that for the labels.",
        *("seconds", "reads", "target", "peak, MB", "target".ljust(14), "sizes".ljust(30)),
    )
    even = verdict(max(sizes) - min(sizes) <= 1, f"{min(sizes):,} to {max(sizes):,}")
    peak = job.peak_rss / 1e6
    table.row(job.seconds, reads, at_most(reads, 7), peak, at_most(peak, 1000), even)
