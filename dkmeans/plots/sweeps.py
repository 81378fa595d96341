"""Pictures of what `choose_k` returns."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from dkmeans.errors import InputError
from dkmeans.estimators.shared.parameters import check_choice
from dkmeans.plots.canvas import ACCENT, FAINT, INK, MARK, axes

# A score's title, and what marks a good k.
CRITERIA = {
    "sse": ("SSE", "look for an elbow"),
    "gap": ("gap statistic", "higher is better"),
    "silhouette": ("silhouette", "higher is better"),
    "calinski_harabasz": ("Calinski-Harabasz", "higher is better"),
    "davies_bouldin": ("Davies-Bouldin", "lower is better"),
    "bic": ("BIC", "lower is better"),
    "aic": ("AIC", "lower is better"),
    "centroid_silhouette": ("centre-based silhouette", "higher is better"),
    "explained_variance": ("explained variance", "look for an elbow"),
    "bic_fixed": ("BIC, fixed variance", "lower is better"),
    "aic_fixed": ("AIC, fixed variance", "lower is better"),
}
_PICKS = {"sse": "elbow", "explained_variance": "elbow", "gap": "gap_peak"}
_MOST_FLOWS = 4000


def criteria(result: xr.Dataset, score: str = "sse", *, ax: Axes | None = None) -> Axes:
    """One score against k. A ring marks its own pick, and a dashed line the recommendation.

    Parameters
    ----------
    result : what `choose_k` returned
    score : str, default "sse"
        One of its variables, such as "silhouette" or "gap". Bars are one standard error.
    ax : matplotlib axes, optional
    """
    check_choice("score", score, [name for name in CRITERIA if name in result])
    ax, ks, values = axes(ax), result["k"].values, result[score]
    errors = result.get(f"{score}_se", 0 * values)
    finite = np.where(np.isfinite(values), values, np.nan)
    ax.errorbar(
        ks, finite, errors if errors.any() else None, fmt="o-", c=ACCENT, ms=3, ecolor=FAINT
    )
    if (pick := result.attrs.get(f"best_k_{_PICKS.get(score, score)}")) in ks:
        ax.plot(ks[ks == pick], finite[ks == pick], "o", ms=11, mfc="none", mec=MARK, mew=1.5)
    _mark_k(ax, ks, result.attrs.get("best_k"))
    ax.set_ylabel(CRITERIA[score][0])
    return ax


def clustergram(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How clusters split as k grows (Schonlau, 2002). A line is as wide as the rows it carries.

    Parameters
    ----------
    result : what `choose_k(..., details=True)` returned
    ax : matplotlib axes, optional
    """
    if "sample_labels" not in result:
        raise InputError("A clustergram needs the result of choose_k(..., details=True).")
    return Flows.of(result).draw(axes(ax))


@dataclass(frozen=True)
class Flows:
    """Clusters, and the sampled rows that they share from one k to the next."""

    nodes: np.ndarray  # rows of (k, position, share of the rows)
    links: np.ndarray  # rows of (k, position, next k, next position, share of the rows)
    best_k: int

    @classmethod
    def of(cls, result: xr.Dataset) -> "Flows":
        ks, places, labels = (result[name].values for name in ("k", "position", "sample_labels"))
        sizes, links = result["cluster_sizes"].values, [np.empty((0, 5))]
        for i, j in pairwise(range(len(ks))):
            pairs, counts = np.unique(labels[i] * np.int64(ks[j]) + labels[j], return_counts=True)
            old, new = np.divmod(pairs, ks[j])
            ends = ks[i], places[i, old], ks[j], places[j, new], counts / labels.shape[1]
            links.append(np.column_stack(np.broadcast_arrays(*ends)))
        held = np.nonzero(sizes)
        nodes = np.column_stack([ks[held[0]], places[held], sizes[held] / sizes[0].sum()])
        every = np.concatenate(links)
        return cls(nodes, every[np.argsort(-every[:, 4])[:_MOST_FLOWS]], result.attrs["best_k"])

    def draw(self, ax: Axes) -> Axes:
        lines, widths = list(self.links[:, :4].reshape(-1, 2, 2)), 22 * self.links[:, 4]
        ax.add_collection(
            LineCollection(lines, lw=widths, color=ACCENT, alpha=0.6, rasterized=True)
        )
        k, place, share = self.nodes.T
        ax.scatter(k, place, s=300 * share, c=INK, lw=0, zorder=3, rasterized=True)
        _mark_k(ax, k, self.best_k)
        ax.set_ylabel("centre on the first principal component")
        return ax


def _mark_k(ax: Axes, ks: np.ndarray, best: Any) -> None:
    if best in ks:
        ax.axvline(best, c=INK, ls="--", lw=0.8, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.set_xlabel("k")
