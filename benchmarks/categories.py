"""Numbers and categories together, beside kmodes' k-prototypes."""

from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks.harness import machine, options
from benchmarks.harness.table import Table, at_least
from benchmarks.harness.timing import interleave
from dkmeans import KMeans, open_data

_ROWS, _CLASSES, _NUMBERS, _LEVELS = 100_000, 8, 6, (2, 3, 5, 8, 12, 30)


@click.command()
@options.data
@options.size
@options.count("--seeds", 3, "Seeds.")
def main(data: Path, size: float, seeds: int) -> None:
    """Numbers are standardised for both. On the generated rows, the peer makes 1 start, not 10."""
    machine.describe(["kmodes"])
    table = Table(
        "Medians over the seeds. A fit that takes minutes runs once.",
        *("rows", "library", "starts", "seconds", "over dkmeans", "target".ljust(14)),
        "adjusted Rand",
    )
    penguins = pd.read_csv(data / "tables/penguins.csv").drop(columns="year")
    penguins = penguins.dropna(subset="body_mass_g")
    _compare(table, "penguins", penguins, penguins.pop("species"), seeds, 10)
    _compare(table, "generated", *_generated(round(size * _ROWS)), seeds, 1)


def _generated(n_rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Each class has its own means, and its own odds of each category."""
    rng = np.random.default_rng(0)
    truth = rng.choice(_CLASSES, n_rows, p=rng.dirichlet(np.full(_CLASSES, 5.0)))
    numbers = rng.normal(size=(_CLASSES, _NUMBERS))[truth] + rng.normal(size=(n_rows, _NUMBERS))
    frame = pd.DataFrame(numbers).add_prefix("x")
    for levels in _LEVELS:
        odds = rng.dirichlet(np.full(levels, 0.3), _CLASSES).cumsum(axis=1)
        codes = (odds[truth, :-1] < rng.random((n_rows, 1))).sum(axis=1)
        frame[f"of {levels}"] = np.char.add("v", codes.astype(str))
    return frame, truth


def _compare(
    table: Table, name: str, frame: pd.DataFrame, truth: Any, seeds: int, starts: int
) -> None:
    from kmodes.kprototypes import KPrototypes

    numbers, k = frame.select_dtypes("number"), len(np.unique(truth))
    words = frame.drop(columns=numbers.columns)
    scaled = (numbers - numbers.mean()) / numbers.std(ddof=0)
    prepared = np.hstack([scaled.to_numpy(object), words.fillna("missing").to_numpy(object)])
    places = list(range(numbers.shape[1], frame.shape[1]))

    def ours(seed: int) -> np.ndarray:
        opened = open_data(frame, categorical=list(words))
        return KMeans(k, standardize=True, random_state=seed).fit_predict(opened)

    def theirs(seed: int) -> np.ndarray:
        model = KPrototypes(k, n_init=starts, random_state=seed)
        return model.fit(prepared, categorical=places).labels_

    ours(0)
    timings = interleave(
        {"dkmeans": ours, "kmodes": theirs}, seeds, lambda name, past: past[name].seconds < 60
    )
    for library, timing in timings.items():
        lead, peer = timing.over(timings["dkmeans"]), library == "kmodes"
        target = at_least(lead, 50) if peer and name == "generated" else None
        found = median(adjusted_rand_score(truth, labels) for labels in timing.results)
        table.row(name, library, starts if peer else 1, timing.seconds, lead, target, found)
