"""Whether `choose_k` finds a known k, and what a sweep costs."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.preprocessing import scale

from benchmarks.harness import checks, machine, options, workloads
from benchmarks.harness.table import Table, at_least, at_most
from benchmarks.harness.timing import interleave
from dkmeans import choose_k

LABELLED = ("s1", "s2", "s3", "s4", "a1", "a2", "a3", "unbalance")
PICKS = ("gap_peak", "bic", "calinski_harabasz", "silhouette", "davies_bouldin", "gap", "elbow")
PARTS = ("labelled", "noise", "others", "reads", "speed")
KS = range(2, 31)
Case = tuple[str, np.ndarray, int]


@click.command()
@options.data
@options.work
@options.size
@options.count("--repeats", 1, "For speed.")
@options.names("--parts", PARTS)
def main(data: Path, work: Path, size: float, repeats: int, parts: list[str]) -> None:
    """Recommendations from 2 to twice the true k, and a sweep of k = 2..30 on mid.

    --size also takes that share of the generated sets.
    """
    machine.describe(["scikit-learn"])
    runs = {
        "labelled": lambda: _recommendations("Labelled sets.", _labelled(data), target=7),
        "noise": lambda: _noise(max(1, round(5 * size))),
        "others": lambda: _others(max(1, round(60 * size))),
        "reads": lambda: _reads(workloads.load("mid", work, size).rows),
        "speed": lambda: _speed(workloads.load("mid", work, size).rows, repeats),
    }
    for part in parts:
        runs[part]()


def _labelled(data: Path) -> Iterator[Case]:
    for name in LABELLED:
        stored = np.load(data / "labelled" / f"{name}.npz")
        yield name, stored["X"], len(stored["centers"])


def _picks(rows: np.ndarray, k: int) -> list[int]:
    attrs = choose_k(rows, range(2, max(8, 2 * k) + 1), random_state=0).attrs
    return [attrs["best_k"], *(attrs[f"best_k_{name}"] for name in PICKS)]


def _recommendations(title: str, cases: Iterator[Case], target: int | None = None) -> None:
    table, right = Table(title, "data", "true k", "recommended", *PICKS), []
    for name, rows, k in cases:
        table.row(name, k, *(picks := _picks(rows, k)))
        right.append(np.equal(picks, k))
    counts = np.sum(right, axis=0).tolist()
    table.row("right", None if target is None else at_least(counts[0], target), *counts)


def _others(count: int) -> None:
    real = {"iris": 3, "wine": 3, "breast_cancer": 2, "digits": 10}
    sets = ((name, getattr(datasets, f"load_{name}")().data, k) for name, k in real.items())
    scaled = (
        (name, scale(x) if name in ("wine", "breast_cancer") else x, k) for name, x, k in sets
    )
    _recommendations("Measured data, whose classes need not be clusters.", scaled)
    table = Table(f"Right out of {count} random mixtures.", "recommended", *PICKS)
    mixtures = (_mixture(np.random.default_rng(1000 + seed)) for seed in range(count))
    table.row(*np.sum([np.equal(_picks(rows, k), k) for rows, k in mixtures], axis=0).tolist())


def _mixture(rng: np.random.Generator, n_rows: int = 1000) -> tuple[np.ndarray, int]:
    """2 to 10 Gaussians in 2 to 30 dimensions, often of unequal size, spread and shape."""
    d, k, apart = rng.choice([2, 2, 3, 5, 10, 30]), rng.integers(2, 11), rng.choice([3.5, 5, 8])
    spreads = rng.uniform(0.5, 1.5, k) if rng.random() < 0.5 else np.ones(k)
    centers, reach = np.empty((0, d)), apart / np.sqrt(d)
    while (j := len(centers)) < k:
        center = rng.normal(0, reach, d)
        if (
            np.linalg.norm(centers - center, axis=1) > apart * (spreads[:j] + spreads[j]) / 2
        ).all():
            centers = np.vstack([centers, center])
        else:
            reach *= 1.02
    shares = 0.8 * rng.dirichlet(np.full(k, 2)) + 0.2 / k if rng.random() < 0.5 else None
    shapes = spreads[:, None] * (rng.uniform(0.6, 1.3, (k, d)) if rng.random() < 0.3 else 1)
    labels = rng.choice(k, n_rows, p=shares)
    return centers[labels] + rng.normal(size=(n_rows, d)) * shapes[labels], int(k)


def _noise(seeds: int) -> None:
    table = Table(
        f"Uniform noise, k = 2..16: seeds out of {seeds} reported as having no structure.",
        *("rows", "features", "dkmeans", "target"),
    )
    for shape in (200, 2), (5000, 2), (100_000, 2), (2000, 10), (500, 100):
        noise = ((seed, np.random.default_rng(seed).random(shape)) for seed in range(seeds))
        plain = sum(not choose_k(x, range(2, 17), random_state=s).has_structure for s, x in noise)
        table.row(*shape, plain, at_least(plain, seeds))


def _reads(rows: np.ndarray) -> None:
    source = checks.CountingSource(rows)
    with checks.nothing_cached():
        choose_k(source.array, KS, random_state=0)
    table = Table(f"k = 2..30 on {len(rows):,} rows of mid, nothing cached.", "reads", "target")
    table.row(source.reads, at_most(source.reads, 6))


def _speed(rows: np.ndarray, repeats: int) -> None:
    def sweep(x: np.ndarray, seed: int) -> list[np.ndarray]:
        centers = choose_k(x, KS, random_state=seed, details=True)["centers"]
        return [centers.sel(k=k).values[:k] for k in KS]

    def loop(x: np.ndarray, seed: int) -> list[np.ndarray]:
        return [KMeans(k, random_state=seed).fit(x).cluster_centers_ for k in KS]

    choose_k(rows[:70_000], [2, 3], random_state=0)
    KMeans(3).fit(rows[:70_000])
    contenders = {"dkmeans": lambda s: sweep(rows, s), "scikit-learn": lambda s: loop(rows, s)}
    ours, theirs = interleave(contenders, repeats).values()
    errors = [[checks.sse(rows, c) for c in timing.results[0]] for timing in (ours, theirs)]
    ratios = np.divide(*errors)
    table = Table(
        f"k = 2..30 on {len(rows):,} rows of mid: choose_k with every score, and bare fits.",
        *("dkmeans, s", "scikit-learn, s", "speed-up", "target", "mean SSE ratio", "worst"),
    )
    lead = theirs.over(ours)
    shown = f"{ratios.mean():.4f}", f"{ratios.max():.4f}"
    table.row(ours.seconds, theirs.seconds, lead, at_least(lead, 10), *shown)
