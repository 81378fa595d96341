"""Train many clusters on rows coded in bytes, and then measure them exactly on all rows.

Lloyd's iterations stall early when clusters are small and rows long, because each row pulls its own
centre towards itself. Hartigan's moves do not. They are cheap if a row considers only a shortlist
of centres, which a scan renews now and then.
"""

from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.large_k import batches
from dkmeans.algorithms.large_k.cells import quickest
from dkmeans.algorithms.large_k.relocation import relocate
from dkmeans.algorithms.large_k.rounds import STRAYS_PER_CLUSTER, Outcome, Training
from dkmeans.algorithms.large_k.strays import among_strays
from dkmeans.algorithms.shared.assignment import nearest_errors, remember_labels
from dkmeans.algorithms.shared.empty_clusters import refill
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.engine.budget import Needs
from dkmeans.engine.preparation import normalized
from dkmeans.events import StepDone, emit
from dkmeans.kernels.codes.coding import ERROR, MOST_FEATURES, padded
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.shortlists.clusters import Clusters

TOLERANCE = 1e-4  # of the training; one that is tighter takes exact iterations too
_SCANS, _ROUNDS = 2, 2  # of all rows, at effort 1
_MOST_ROUNDS, _MOST_MENDINGS = 300, 40
_NOTABLE = 0.01  # of the SSE: a relocation that gains more is followed by another, at effort 0
_HEAT = 0.5  # the first temperature, in units of `Outcome.margin`
_TOO_COARSE = 0.03  # the error of the coding, as a share of the SSE
_NEGLIGIBLE = 1e-3


def suits(n_rows: int, n_features: int, n_clusters: int) -> bool:
    """Whether the shape calls for this path."""
    long = 16 <= n_features <= MOST_FEATURES and n_clusters * n_features >= 16384
    return long and n_clusters >= 256 and n_rows >= 16384


@dataclass(frozen=True)
class Trained:
    """Centres in the blocks' coordinates; or None, if bytes cannot tell the clusters apart."""

    centers: np.ndarray | None = None
    rough: bool = (
        False  # whether some rows are so far out or heavy that their coding shows in the SSE
    )


@dataclass(frozen=True)
class LargeK:
    """The method's settings."""

    n_clusters: int
    n_runs: int
    effort: float
    working_set: int

    def needs(self, n_rows: int, n_features: int) -> Needs:
        """The training's memory, which is more than measuring its result takes."""
        k, row = self.n_clusters, batches.row_bytes(n_features)
        size = batches.training_rows(n_rows, n_features, k, self.working_set)
        held, in_hand = batches.memory(size, n_features, self.working_set)
        strays = 3 * row * min(size // 12, k * STRAYS_PER_CLUSTER)
        # Means, their halves and the halves' distances, in float32; codes and panels; a result.
        tables = k * (padded(n_features) * (16 + 8 + 8) + 200)
        driver = in_hand + strays + tables
        return Needs(
            result=16 * k, scratch_row=row, memo_row=4, held=held, driver=driver, operations=k
        )

    def train(self, problem: Problem) -> Trained:
        """One read, and then work on this process's threads."""
        k, d = self.n_clusters, problem.blocks.n_features
        frame = batches.frame_of(problem.preview())
        size = batches.training_rows(problem.survey.n_weighted, d, k, self.working_set)
        # The costs on the sphere are those of rows of unit length.
        frame, origin = (
            (frame._replace(scale=1.0), frame.origin) if problem.spherical else (frame, None)
        )
        best, least = Trained(), np.inf
        with batches.dealt(problem, frame, size, self.working_set) as rows:
            if not all(np.isfinite(batch.facts).all() for batch in rows):
                return best
            for run in range(self.n_runs):
                clusters, seed = Clusters.empty(k, padded(d), origin), stream(problem.seed, run)
                training = Training(rows, clusters, d, seed)
                if not training.seeded:
                    return best
                sse = _anneal(training, self.effort).sse
                blur, far = _coding_errors(rows, sse)
                if blur < _TOO_COARSE * sse and sse < least:
                    centers = clusters.means[:, :d].astype(np.float64)
                    centers /= frame.scale
                    centers += frame.origin
                    centers = normalized(centers) if problem.spherical else centers
                    best, least = Trained(centers, far > _NEGLIGIBLE * sse), sse
        return best


def _anneal(training: Training, effort: float) -> Outcome:
    """Scans, with rounds of moves and relocations between them, while the temperature falls."""
    # The first scans see part of the rows, which is enough to find where centres belong.
    shares = [0.25, 0.5][: 1 + bool(effort)] + [1.0] * max(1, round(_SCANS * effort**1.5))
    rounds = max(1, round(_ROUNDS * effort**0.5))  # before a relocation, and after it
    heat, last = _HEAT * min(effort**0.5, 1.5), Outcome(np.empty(0), np.empty(0))
    for number, share in enumerate(shares):
        training.use(share)
        left = len(shares) - number
        heats = np.linspace(left, left - 1, 2 * rounds + 1) / max(1, len(shares) - 2)
        for turn, temperature in enumerate(heat * np.minimum(heats, 1) if number else [0] * 3):
            if turn == (rounds + 1 if number else 2) and left > 1:
                relocate(training, last, among_strays(training, last))
            last = training.round(temperature * last.margin, None if turn else quickest)
            emit(StepDone("train", training.rounds, None))
    # Far rows, heavy rows and well-separated clusters may each still lack a centre.
    for _ in range(_MOST_MENDINGS):
        promised = relocate(training, last, among_strays(training, last), daring=1)
        if not promised > _NOTABLE / (1 + 50 * effort) * last.sse:
            break
        training.round(search=quickest)
        last = training.round()
    for _ in range(_MOST_ROUNDS):
        last = training.round()
        if last.gained <= TOLERANCE * last.sse and not last.joined:
            break
    return last


def _coding_errors(rows: batches.Batches, sse: float) -> tuple[float, float]:
    """Their weighted sum: up to the mean row's part of the SSE, and beyond it."""
    typical, near, far = sse / sum(len(batch.weights) for batch in rows), 0.0, 0.0
    for batch in rows:
        errors = batch.weights * batch.facts[:, ERROR]
        near += np.minimum(errors, typical).sum()
        far += np.maximum(errors - typical, 0).sum()
    return near, far


def measure(problem: Problem, centers: np.ndarray, max_iter: int) -> Clustering:
    """One read for the exact figures, and two more whenever a cluster turns out to be empty."""
    history: tuple[float, ...] = ()
    while True:
        sse, sizes, members = problem.blocks.fold(_measure, Codebook(centers), merge=pairwise)
        history += (sse,)
        reason = "tol" if members.all() or len(history) <= max_iter else "max-iter"
        if members.all() or reason == "max-iter":
            break
        filled = refill(problem.blocks, centers, members == 0)
        if np.array_equal(filled, centers):
            break
        centers = filled
    return Clustering(centers, sse, sizes, history, max(1, len(history) - 1), reason)


def _measure(block: Block, book: Codebook) -> tuple[float, np.ndarray, np.ndarray]:
    labels, errors = nearest_errors(block, book)
    remember_labels(block, book, labels)
    weighty = labels if block.weights is None else labels[block.weights > 0]
    sizes, members = (np.bincount(some, minlength=len(book)) for some in (labels, weighty))
    return float(block.weigh(errors).sum()), sizes, members
