"""All scores of several clusterings, from one pass once their clusters are summed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.scoring.formulas import Partition
from dkmeans.algorithms.scoring.gap import Gap, gaps
from dkmeans.algorithms.scoring.silhouette import TILE_BYTES, Silhouette, silhouettes
from dkmeans.algorithms.scoring.spread import Clusters, Labelling, measure
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import Blocks
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.runner import MOST_THREADS
from dkmeans.events import StageStarted, emit
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.sparse.rows import Rows

_SAMPLE_ROWS = 5000
_SAMPLE_VALUES = 1 << 22


@dataclass(frozen=True)
class Candidate:
    """A clustering to judge."""

    labelling: Labelling
    clusters: Clusters
    centers: Rows | None = None  # if the labelling gives rows to the nearest of these


@dataclass(frozen=True)
class Judged:
    """Candidates measured over all rows, and a sample for the scores that cannot be."""

    partitions: list[Partition]
    sample: Block
    labels: np.ndarray  # (m, candidates) int32
    share: float  # each row's chance to be in the sample
    seed: int

    def silhouettes(self) -> list[Silhouette]:
        emit(StageStarted("silhouette"))
        return silhouettes(self.sample, self.labels, self.share)

    def gaps(self, n_references: int) -> list[Gap]:
        emit(StageStarted("gap statistic"))
        spherical = self.partitions[0].spherical
        return gaps(self.sample, self.labels, n_references, self.seed, spherical)

    def scores(self, n_references: int) -> list[dict[str, float]]:
        """Each candidate's scores, by name."""
        sampled = zip(self.partitions, self.silhouettes(), self.gaps(n_references), strict=True)
        return [
            {
                "sse": partition.sse,
                "explained_variance": partition.explained_variance(),
                "calinski_harabasz": partition.calinski_harabasz(),
                "davies_bouldin": partition.davies_bouldin(),
                "silhouette": silhouette.mean,
                "silhouette_se": silhouette.error,
                "centroid_silhouette": partition.centroid_silhouette(),
                "bic": partition.bic(),
                "aic": partition.aic(),
                "gap": gap.value,
                "gap_se": gap.error,
                "structure": gap.structure,
            }
            for partition, silhouette, gap in sampled
        ]


def judge(
    blocks: Blocks, candidates: Sequence[Candidate], sample_size: int, seed: int, how: Preparation
) -> Judged:
    """One pass."""
    emit(StageStarted("scoring"))
    share = min(1.0, sample_size / candidates[0].clusters.n_rows)
    sets = [(c.labelling, c.clusters.names, Codebook(c.clusters.means)) for c in candidates]
    found = blocks.fold(measure, sets, stream(seed, "scored rows"), share)
    partitions = [
        Partition(candidate.clusters, spread, candidate.centers, how.unit_length, how.n_aside)
        for candidate, spread in zip(candidates, found.spreads, strict=True)
    ]
    return Judged(partitions, found.sample, np.asarray(found.sample.tags), share, seed)


def default_sample_size(n_features: int) -> int:
    """Fewer rows where they are very wide."""
    return max(256, min(_SAMPLE_ROWS, _SAMPLE_VALUES // n_features))


def sample_bytes(n_rows: int, n_features: int, n_candidates: int) -> int:
    """What the scores on a sample of so many rows take in the calling process."""
    rows = 8 * n_rows * n_features
    tiles = MOST_THREADS * 4 * min(TILE_BYTES, 8 * n_rows**2)
    return (3 + MOST_THREADS) * rows + tiles + 160 * n_rows * n_candidates
