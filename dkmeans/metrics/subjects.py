"""Data and a clustering of it (a model, centres or labels), opened for scoring."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dkmeans.algorithms.large_k.index import indexed_labels
from dkmeans.algorithms.scoring import judging
from dkmeans.algorithms.scoring.spread import Labelling, gather_clusters, given_labels
from dkmeans.algorithms.shared.assignment import nearest_labels, one_sum_at_a_time, sparse_needs
from dkmeans.engine.blocks import Blocks
from dkmeans.engine.budget import Needs, resolve_limit
from dkmeans.engine.preparation import LARGEST_VALUE, Preparation
from dkmeans.engine.source import Extent, Source
from dkmeans.errors import InputError
from dkmeans.estimators.shared.access import blocks_of, column_names, weights_of
from dkmeans.estimators.shared.clusterer import Clusterer
from dkmeans.estimators.shared.parameters import check_choice, check_whole, draw_seed
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.tidying import is_sparse_matrix
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.opening import as_dataset

_ASSUMED_CLUSTERS = 256  # for the budget, while labels are still unread


class Reading(TypedDict, total=False):
    """How the data is read; the keywords that all scores of data take."""

    sample_weight: Any
    missing: Literal["error", "skip"] | None
    memory_limit: int | str


@dataclass(frozen=True)
class Subject:
    """What is scored."""

    data: Dataset
    weights: Source | None
    labels: Source | None
    labelling: Labelling
    n_clusters: int
    preparation: Preparation
    memory_limit: int

    @property
    def book(self) -> Codebook | None:
        """The centres, if each row simply belongs to the nearest."""
        return self.labelling[1] if self.labelling[0] is nearest_labels else None

    @property
    def centers(self) -> np.ndarray | None:
        """The centres, also if rows are given to them through an index."""
        book = self.labelling[1].book if self.labelling[0] is indexed_labels else self.book
        return None if book is None else book.centers

    @contextmanager
    def blocks(self, *, again: bool = False, driver: int = 0) -> Iterator[Blocks]:
        table = 16 * self.n_clusters * (self.data.schema.n_features + 2)
        needs = Needs(
            result=table,
            scratch_row=96,
            driver=driver + 4 * table,
            operations=self.n_clusters,
            passes_again=again,
        )
        needs = one_sum_at_a_time(needs, self.n_clusters, self.data.schema.n_features)
        if self.data.sparse:
            needs = sparse_needs(Extent.of(self.data.rows), self.n_clusters)
            needs = replace(needs, driver=driver + needs.driver, passes_again=again)
        sources, limit = (self.data, self.weights, self.labels), self.memory_limit
        with blocks_of(
            *sources, preparation=self.preparation, needs=needs, memory_limit=limit
        ) as b:
            yield b

    def judged(self, sample_size: int | None, random_state: Any) -> judging.Judged:
        """Two passes."""
        n_rows, d = (extent := Extent.of(self.data.rows)).n_rows, extent.length
        size = judging.default_sample_size(d) if sample_size is None else sample_size
        check_whole("sample_size", size, 2)
        seed = draw_seed(random_state)
        with self.blocks(
            again=True, driver=judging.sample_bytes(min(size, n_rows), d, 1)
        ) as blocks:
            clusters = blocks.fold(gather_clusters, self.labelling)
            if not clusters.n_rows:
                raise InputError("No row is left to score: all are skipped or have no weight.")
            candidate = judging.Candidate(self.labelling, clusters, self.centers)
            return judging.judge(blocks, [candidate], size, seed, self.preparation)


def subject_of(
    X: Any,
    clustering: Any,
    *,
    sample_weight: Any = None,
    missing: Literal["error", "skip"] | None = None,
    memory_limit: int | str = "auto",
) -> Subject:
    """Find out what `clustering` is, and open the data to suit it."""
    limit, labels = resolve_limit(memory_limit), None
    labelling: Labelling
    if missing is not None:
        check_choice("missing", missing, ("error", "skip"))
    if isinstance(clustering, Clusterer):
        check_is_fitted(clustering)
        clustering, data = clustering._facing(clustering._matching(X, sample_weight), sample_weight)
        skip = (missing or clustering.missing) == "skip" or bool(clustering._fitted.steps)
        preparation = replace(clustering._fitted.preparation, skip_missing=skip)
        labelling, k = clustering._labelling(), len(clustering._fitted.result.centers)
    else:
        data = as_dataset(X, exclude=column_names(sample_weight, clustering), memory_limit=limit)
        preparation = Preparation(skip_missing=missing == "skip")
        if (centers := _centers(clustering, data)) is not None:
            labelling, k = (nearest_labels, Codebook(centers)), len(centers)
        else:
            labels = data.per_row(clustering, "labels")
            labelling, k = (given_labels,), min(_ASSUMED_CLUSTERS, int(data.rows.shape[0]))
    return Subject(data, weights_of(data, sample_weight), labels, labelling, k, preparation, limit)


def _centers(clustering: Any, data: Dataset) -> np.ndarray | None:
    """The centres, or None for labels: what is no table, or holds a whole number for each row."""
    values: Any = getattr(clustering, "cluster_centers_", clustering)
    values = np.asarray(values) if isinstance(values, list | tuple) else values
    shape, (n_rows, d) = tuple(getattr(values, "shape", ())), data.rows.shape
    if len(shape) != 2:
        return None
    whole = np.issubdtype(getattr(values, "dtype", float), np.integer)
    if shape[0] * shape[1] == n_rows and (shape[1] != d or (whole and hasattr(values, "dims"))):
        return None
    if shape[1] != d or not shape[0]:
        raise InputError(
            f"Centres of shape {shape} do not suit data with {d} features. Give an array of shape "
            f"(n_clusters, {d}), a fitted model, or one label for each row."
        )
    centers = np.array(values.tocsr().toarray() if is_sparse_matrix(values) else values, np.float64)
    if not (np.abs(centers) <= LARGEST_VALUE).all():
        raise InputError(
            f"The centres hold NaN, infinity or a value beyond {LARGEST_VALUE:g}. If their fit set "
            "features aside, pass the model itself."
        )
    return centers
