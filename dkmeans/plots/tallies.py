"""Counts and scores of one clustering."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from scipy.optimize import linear_sum_assignment

from dkmeans.errors import InputError
from dkmeans.metrics.counting import contingency
from dkmeans.metrics.subjects import subject_of
from dkmeans.plots import canvas

_MOST_CLASSES, _MOST_CLUSTERS, _MOST_ANNOTATED = 25, 40, 12
_OBJECTIVES = {
    "KMedians": "sum of Manhattan distances",
    "KMedoids": "sum of distances",
    "GaussianMixture": "negative log-likelihood",
}


def sizes(model: Any, *, ax: Axes | None = None) -> Axes:
    """The rows in each cluster; beyond 40 clusters, from the largest to the smallest.

    Parameters
    ----------
    model : fitted model
    ax : matplotlib axes, optional
    """
    canvas.check_model(model)
    return draw_sizes(model.cluster_sizes_, canvas.axes(ax))


def convergence(model: Any, *, ax: Axes | None = None) -> Axes:
    """The model's objective at the start and after each iteration.

    Parameters
    ----------
    model : fitted model
    ax : matplotlib axes, optional
    """
    canvas.check_model(model)
    return draw_history(model.history_, objective_name(model), canvas.axes(ax))


def confusion(truth: Any, labels: Any = None, *, ax: Axes | None = None) -> Axes:
    """Rows by class and cluster, with the clusters in the order that matches the classes best.

    Parameters
    ----------
    truth, labels
        As for `metrics.accuracy`: a value for each row, or just the table of `contingency`.
    ax : matplotlib axes, optional
    """
    table = truth if labels is None else contingency(truth, labels)
    if getattr(table, "dims", None) != ("truth", "cluster") or not table.size:
        raise InputError("Give truth and labels with rows to compare, or their contingency table.")
    return Confusion.of(table).draw(canvas.axes(ax))


def silhouette(
    X: Any,
    clustering: Any,
    *,
    sample_size: int | None = None,
    random_state: Any = 0,
    ax: Axes | None = None,
    **reading: Any,
) -> Axes:
    """Each row's silhouette value, sorted within its cluster; of a sample if the data is large.

    Parameters
    ----------
    X, clustering, sample_size, random_state, sample_weight, missing, memory_limit
        As for `metrics.silhouette`.
    ax : matplotlib axes, optional
    """
    judged = subject_of(X, clustering, **reading).judged(sample_size, random_state)
    [found], codes, ax = judged.silhouettes(), judged.labels[:, 0], canvas.axes(ax)
    names, order = judged.partitions[0].clusters.names, np.lexsort((-found.values, codes))
    tints = canvas.colors(names if names.dtype.kind in "iu" else np.arange(len(names)))
    ends = np.cumsum(counts := np.bincount(codes, minlength=len(names)))
    for end, count, tint in zip(ends, counts, tints, strict=True):
        values, edges = found.values[order[end - count : end]], np.arange(end - count, end + 1)
        if count:
            ax.stairs(values, edges, orientation="horizontal", fill=True, color=tint)
    named = canvas.largest(counts, canvas.MOST_NAMED)
    ax.set_yticks((ends - counts / 2)[named], [canvas.plain(name, 24) for name in names[named]])
    ax.axvline(found.mean, c=canvas.MARK, ls="--", lw=1)
    sampled = f" ± {found.error:.3f} on a sample of {len(codes):,} rows" if judged.share < 1 else ""
    ax.set(xlabel=f"silhouette (mean {found.mean:.3f}{sampled})", ylabel="cluster")
    ax.set(xlim=(min(-0.1, found.values.min(initial=0)), 1), ylim=(max(1, len(codes)), 0))
    return ax


def objective_name(model: Any) -> str:
    """What its `inertia_` is."""
    kinds = (kind.__name__ for kind in type(model).__mro__)
    return next((_OBJECTIVES[kind] for kind in kinds if kind in _OBJECTIVES), "SSE")


def draw_sizes(counts: np.ndarray, ax: Axes) -> Axes:
    """Bars, or a curve of many."""
    labels = np.arange(len(counts))
    if len(counts) <= _MOST_CLUSTERS:
        ax.bar(labels, counts, color=canvas.colors(labels))
        ax.set_xticks(labels[:: 1 + (len(labels) > canvas.MOST_NAMED)])
        ax.set_xlabel("cluster")
    else:
        ranks = np.unique(np.linspace(0, len(counts) - 1, 1000).round().astype(int))
        ax.fill_between(ranks + 1, np.sort(counts)[::-1][ranks], color=canvas.ACCENT, lw=0)
        ax.set(xlabel="clusters, largest first", xlim=(1, len(counts)), ylim=(0, None))
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set_ylabel("rows")
    return ax


def draw_history(history: np.ndarray, objective: str, ax: Axes) -> Axes:
    """The objective against the iteration."""
    ax.plot(history, c=canvas.ACCENT, marker="o" if len(history) < 40 else None, ms=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="iteration", ylabel=objective)
    return ax


@dataclass(frozen=True)
class Confusion:
    """The part of a contingency table that is drawn, in the order in which it is."""

    counts: np.ndarray
    class_sizes: np.ndarray  # over all clusters
    classes: tuple[str, ...]
    clusters: tuple[str, ...]
    shape: tuple[int, int]  # of the whole table

    @classmethod
    def of(cls, table: Any) -> "Confusion":
        whole = table.values
        rows = canvas.largest(whole.sum(axis=1), _MOST_CLASSES)
        columns = canvas.largest(whole[rows].sum(axis=0), _MOST_CLUSTERS)
        counts = whole[np.ix_(rows, columns)]
        homes = counts.argmax(axis=0) + 0.5  # an unmatched cluster follows its commonest class
        matched_rows, matched = linear_sum_assignment(counts, maximize=True)
        homes[matched] = matched_rows
        order = np.argsort(homes, kind="stable")
        return cls(
            counts[:, order],
            whole[rows].sum(axis=1),
            tuple(map(str, table["truth"].values[rows])),
            tuple(map(str, table["cluster"].values[columns[order]])),
            whole.shape,
        )

    def draw(self, ax: Axes) -> Axes:
        shares = self.counts / np.maximum(1, self.class_sizes)[:, None]
        image = ax.imshow(
            100 * shares, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest"
        )
        if max(shares.shape) <= _MOST_ANNOTATED:
            size = 9 if shares.shape[1] <= 6 else 7
            for row, column in np.argwhere(self.counts):
                ink = "white" if shares[row, column] > 0.55 * shares.max() else canvas.INK
                text = _short(self.counts[row, column])
                ax.text(column, row, text, ha="center", va="center", c=ink, size=size)
        canvas.name_columns(
            ax, range(len(self.clusters)), [canvas.plain(c, 12) for c in self.clusters]
        )
        ax.set_yticks(range(len(self.classes)), [canvas.plain(c, 24) for c in self.classes], size=8)
        ax.set_xlabel(canvas.which(len(self.clusters), self.shape[1]))
        ax.set_ylabel(canvas.which(len(self.classes), self.shape[0], "class"))
        ax.figure.colorbar(image, ax=ax, label="% of the class", aspect=30)
        return ax


def _short(count: int) -> str:
    """In five characters or so."""
    for unit, letter in (10**9, "G"), (10**6, "M"), (10**3, "k"):
        if count >= 10 * unit:
            return f"{count / unit:.0f}{letter}"
    return str(count)
