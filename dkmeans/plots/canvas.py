"""What all pictures share: axes, the clusters' colours, and text."""

from math import floor, isfinite, log10
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.patches import Patch
from sklearn.utils.validation import check_is_fitted

from dkmeans.errors import InputError
from dkmeans.estimators.shared.clusterer import Clusterer

INK, FAINT, ACCENT, MARK = "#222222", "#9aa0a6", "#1f5fa8", "#c8402f"
MOST_NAMED = 20  # clusters that colours and a legend can tell apart


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which reports never need

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def check_model(model: Any) -> None:
    """A fitted clusterer."""
    if not isinstance(model, Clusterer):
        raise InputError(f"This plot needs a fitted dkmeans model, not a {type(model).__name__}.")
    check_is_fitted(model)


def colors(labels: Any) -> np.ndarray:
    """RGB for each label, the same in every picture; label -1 is light grey."""
    labels = np.asarray(labels, np.int64)
    first = colormaps["tab20"](np.r_[0:20:2, 1:20:2])[:, :3]
    numbers, places = np.unique(labels, return_inverse=True)
    # Irrational steps keep neighbouring numbers far apart in hue, saturation and brightness.
    table = hsv_to_rgb(
        numbers[:, None] * [0.618, 0.414, 0.732] % 1 * [1, 0.5, 0.3] + [0, 0.4, 0.65]
    )
    table[numbers < len(first)] = first[numbers[numbers < len(first)].clip(0)]
    table[numbers < 0] = 0.93
    return table[places].reshape(*labels.shape, 3)


def legend(ax: Axes, labels: Any) -> None:
    """A row of the clusters' colours above the axes, if there are few enough."""
    if 0 < len(labels) <= MOST_NAMED:
        names = [str(label) if label >= 0 else "skipped" for label in labels]
        ax.legend(
            [Patch(color=color) for color in colors(labels)],
            names,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(len(names), 10),
            frameon=False,
            handlelength=1,
            handletextpad=0.4,
            columnspacing=1,
            borderpad=0,
        )


def name_columns(ax: Axes, places: Any, names: list[str]) -> None:
    """Ticks along x, upright and small if there are many."""
    ax.set_xticks(places, names)
    if len(names) > 15:
        ax.tick_params("x", labelsize=7, labelrotation=90)


def largest(sizes: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` highest values, in their own order."""
    return np.sort(np.argsort(-sizes, kind="stable")[:count])


def which(shown: int, total: int, noun: str = "cluster") -> str:
    """An axis title that admits to a selection."""
    return noun if shown == total else f"{noun} (the {shown:,} largest of {total:,})"


def plain(text: Any, most: int = 60) -> str:
    """A user's text, shortened, that matplotlib will not read as a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


def number(value: float, spread: float = 0) -> str:
    """A value with the digits that matter among values that vary by `spread`, or with four."""
    if not isfinite(value):
        return str(value)
    spread = spread or abs(value) / 10 or 100
    places = max(0, 2 - floor(log10(spread) + 0.5))
    if places > 6 or abs(value) >= 1e12:
        return f"{value:.4g}"
    return f"{round(value, places) + 0.0:,.{places}f}"
