"""What the centres are like, and how they relate."""

from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import ConciseDateFormatter
from scipy.cluster import hierarchy

from dkmeans.errors import InputError
from dkmeans.plots import canvas
from dkmeans.plots.features import Profile, name_and_units, titled, variables
from dkmeans.readers.cubes.coordinates import feature_coords

_MOST_FEATURES, _MOST_COLUMNS, _MOST_ANNOTATED = 20, 40, 10
_MOST_LINKED, _MOST_LEAVES = 1000, 30


def profiles(model: Any, *, ax: Axes | None = None) -> Axes:
    """Each centre's features, in the input's names and units.

    One variable along one dimension, such as time, gives a curve for each cluster, and images
    stay images. Other data gives a table, coloured by distance from the mean, of the features
    that differ most.

    Parameters
    ----------
    model : fitted model
    ax : matplotlib axes, optional
    """
    canvas.check_model(model)
    return draw_profile(Profile.of(model), canvas.axes(ax))


def dendrogram(model: Any, *, ax: Axes | None = None) -> Axes:
    """The centres (of the 1,000 largest clusters), joined by average linkage.

    Parameters
    ----------
    model : fitted model
    ax : matplotlib axes, optional
    """
    canvas.check_model(model)
    if len(model.cluster_centers_) < 2:
        raise InputError("A dendrogram needs at least two clusters.")
    return Tree.of(model).draw(canvas.axes(ax))


def draw_profile(profile: Profile, ax: Axes) -> Axes:
    """As images, as curves or as a table."""
    if shape := profile.image_shape():
        return _draw_images(profile, shape, ax)
    cube = variables(profile.schema)
    if len(cube) == 1 and len(cube[0].dims) == 1 and profile.schema.n_features > 4:
        [dim] = cube[0].dims
        _, along, *attrs = feature_coords(profile.schema).get(dim, (dim, np.empty(0, object)))
        if along.dtype.kind in "iufM":
            ax.set_xlabel(canvas.plain(titled(dim, attrs[0].get("units", ""))))
            ax.set_ylabel(canvas.plain(titled(cube[0].name, cube[0].units)))
            return _draw_curves(profile, along, ax)
    return _draw_table(profile, ax)


def _draw_images(profile: Profile, shape: tuple[int, int], ax: Axes) -> Axes:
    shown, (height, width) = canvas.largest(profile.sizes, _MOST_COLUMNS), shape
    across = min(len(shown), ceil(sqrt(2 * len(shown) * height / width)))
    top, left = 1 + height // 3, 1 + width // 10  # room for a label, and between images
    sheet = np.full((ceil(len(shown) / across), top + height, across, left + width), np.nan)
    for place, cluster in enumerate(shown):
        row, column = divmod(place, across)
        sheet[row, top:, column, left:] = profile.centers[cluster].reshape(shape)
        x, y = (column + 1) * (left + width) - width / 2, row * (top + height) + top - 1
        ax.text(x, y, str(cluster), ha="center", va="bottom", size=8)
    flat = sheet.reshape(len(sheet) * (top + height), -1)
    image = ax.imshow(flat, cmap="gray_r", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, aspect=30, shrink=0.8)
    ax.spines[:].set_visible(False)
    title = canvas.which(len(shown), len(profile.sizes))
    ax.set(xticks=[], yticks=[], xlabel=f"{title}, with its features as {height} by {width} pixels")
    return ax


def _draw_curves(profile: Profile, along: np.ndarray, ax: Axes) -> Axes:
    shown, order = canvas.largest(profile.sizes, canvas.MOST_NAMED), np.argsort(along)
    for cluster, color in zip(shown, canvas.colors(shown), strict=True):
        ax.plot(along[order], profile.centers[cluster, order], c=color, lw=1.5)
    if along.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if len(shown) < len(profile.sizes):
        ax.set_xlabel(f"{ax.get_xlabel()}\nby {canvas.which(len(shown), len(profile.sizes))}")
    canvas.legend(ax, shown)
    return ax


def _draw_table(profile: Profile, ax: Axes) -> Axes:
    (k, d), shown = profile.centers.shape, canvas.largest(profile.sizes, _MOST_COLUMNS)
    contrasts = profile.contrasts(shown)
    features = canvas.largest(profile.sizes[shown] @ contrasts**2, _MOST_FEATURES)
    contrasts = contrasts[:, features].T
    reach = float(np.clip(np.abs(contrasts).max(), 0.5, 3))
    image = ax.imshow(
        contrasts, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    if len(shown) <= _MOST_ANNOTATED and len(features) <= _MOST_ANNOTATED * 1.5:
        for (row, column), contrast in np.ndenumerate(contrasts):
            feature = features[row]
            text = canvas.number(
                profile.centers[shown[column], feature], profile.deviation[feature]
            )
            ink = "white" if abs(contrast) > 0.6 * reach else canvas.INK
            size = 9 if len(shown) <= 6 else 7
            ax.text(column, row, text, ha="center", va="center", c=ink, size=size)
    names = [canvas.plain(titled(*name_and_units(profile.schema, f)), 32) for f in features]
    ax.set_yticks(range(len(features)), names, size=8)
    canvas.name_columns(ax, range(len(shown)), list(map(str, shown)))
    ax.set_xlabel(canvas.which(len(shown), k))
    if len(features) < d:
        ax.set_ylabel(f"the {len(features)} of {d:,} features that differ most")
    ax.figure.colorbar(image, ax=ax, label="standard deviations from the mean", aspect=30)
    return ax


@dataclass(frozen=True)
class Tree:
    """SciPy's linkage of some of the centres."""

    links: np.ndarray
    leaves: np.ndarray  # their labels
    n_clusters: int

    @classmethod
    def of(cls, model: Any) -> "Tree":
        leaves = canvas.largest(model.cluster_sizes_, _MOST_LINKED)
        centers = model._fitted.preparation.forward(model.cluster_centers_[leaves])
        return cls(hierarchy.linkage(centers, "average"), leaves, len(model.cluster_sizes_))

    def draw(self, ax: Axes) -> Axes:
        tree = hierarchy.dendrogram(self.links, _MOST_LEAVES, "lastp", no_plot=True)
        lines = np.stack([tree["icoord"], tree["dcoord"]], axis=-1)
        ax.add_collection(LineCollection(list(lines), colors=canvas.INK, lw=1))
        count, nodes = len(self.leaves), tree["leaves"]
        names = [
            str(self.leaves[node]) if node < count else f"({self.links[node - count, 3]:.0f})"
            for node in nodes
        ]
        places = 5 + 10 * np.arange(len(nodes))  # where SciPy puts them
        labels = [self.leaves[node] if node < count else -1 for node in nodes]
        ax.scatter(places, 0 * places, c=canvas.colors(labels), zorder=3, clip_on=False)
        canvas.name_columns(ax, places, names)
        title = canvas.which(count, self.n_clusters)
        ax.set_xlabel(title + (", or (how many a branch holds)" if count > len(nodes) else ""))
        ax.set(xlim=(0, 10 * len(nodes)), ylim=(0, 1.05 * self.links[-1, 2] or 1))
        ax.set_ylabel("mean distance between centres")
        return ax
