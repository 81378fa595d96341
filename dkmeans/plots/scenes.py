"""Rows and centres in a plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dkmeans.algorithms.scoring.projection import Plane
from dkmeans.algorithms.scoring.spread import Labelling
from dkmeans.algorithms.shared.survey import preview_rows
from dkmeans.engine.block import Block, join
from dkmeans.engine.preparation import Preparation
from dkmeans.errors import InputError
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.sparse.rows import Rows, dense
from dkmeans.metrics.subjects import subject_of
from dkmeans.plots.canvas import INK, MOST_NAMED, axes, check_model, colors, plain
from dkmeans.plots.features import name_and_units, titled
from dkmeans.readers.schema import Schema

_CELL_PIXELS = 480


def clusters(model: Any, X: Any = None, *, ax: Axes | None = None) -> Axes:
    """A random sample of the rows, coloured by cluster, and the centres.

    Two features are drawn as they are, on the cells that the model gives to each cluster (for
    k-means, the Voronoi cells). More are projected on the sample's first two principal components.

    Parameters
    ----------
    model : fitted model
    X : data, optional
        To sample from, in one read. By default the rows that the fit set aside, which a loaded
        model no longer has.
    ax : matplotlib axes, optional
    """
    check_model(model)
    return Scene.of(model, X).draw(axes(ax))


@dataclass(frozen=True)
class Scene:
    """Sampled rows and the centres, as (x, y)."""

    points: np.ndarray
    labels: np.ndarray
    centers: np.ndarray
    titles: tuple[str, str]  # the second is empty if y only spreads the points out
    cells: np.ndarray | None  # labels on a grid over `limits`, lowest y first

    @classmethod
    def of(cls, model: Any, X: Any = None) -> "Scene":
        if X is not None:
            model, X = model._facing(X)
        fitted = model._fitted
        if X is not None:
            subject = subject_of(X, model)
            with subject.blocks() as blocks:
                share = preview_rows(blocks.extent.length) / blocks.n_rows
                rows = blocks.fold(_some, stream(fitted.seed, "preview"), share, merge=join).rows
        elif "_survey" in vars(model):
            rows = fitted.preparation.forward(model._survey.preview)
        else:
            raise InputError("A loaded model holds no rows to draw. Pass the data as X.")
        centers = fitted.preparation.forward(model.cluster_centers_)
        return View(rows, fitted.schema, fitted.preparation).scene(centers, model._labelling())

    def draw(self, ax: Axes) -> Axes:
        limits = _limits(self.points, self.centers)
        if self.cells is not None:
            picture = 0.84 + 0.16 * colors(self.cells).astype(np.float32)
            picture[1:][np.diff(self.cells, axis=0) != 0] = 0.6
            picture[:, 1:][np.diff(self.cells, axis=1) != 0] = 0.6
            ax.imshow(as_bytes(picture), origin="lower", extent=limits, aspect="auto")
        size = float(np.clip(9000 / max(1, len(self.points)), 3, 22))
        x, y = self.points.T
        ax.scatter(x, y, s=size, c=colors(self.labels), alpha=0.75, lw=0, rasterized=True)
        if len(self.centers) <= MOST_NAMED:
            for label, (x, y) in enumerate(self.centers):
                ring = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": colors(label), "lw": 1.5}
                ax.text(x, y, str(label), ha="center", va="center", size=8, c=INK, bbox=ring)
        else:
            size = float(np.clip(1500 / len(self.centers), 3, 16))
            x, y = self.centers.T
            ax.scatter(x, y, s=size, c=INK, lw=0, rasterized=True)
        ax.set(xlim=limits[:2], ylim=limits[2:])
        ax.set(xlabel=plain(self.titles[0]), ylabel=plain(self.titles[1]))
        ax.get_yaxis().set_visible(bool(self.titles[1]))
        return ax


class View:
    """How some rows, in the coordinates that are clustered, are laid on the page."""

    def __init__(self, rows: Rows, schema: Schema, preparation: Preparation) -> None:
        self._rows, self._schema, self._preparation = rows, schema, preparation
        self._plane = Plane.through(rows) if rows.shape[1] > 2 and len(rows) > 1 else None

    def scene(self, centers: np.ndarray, labelling: Labelling) -> Scene:
        d, labels = centers.shape[1], _labels(self._rows, labelling)
        if d > 2:
            plane = self._plane or Plane.through(centers)
            x, y = (
                f"principal component {i} ({share:.0%} of variance)"
                for i, share in enumerate(plane.shares, 1)
            )
            return Scene(plane.place(self._rows), labels, plane.place(centers), (x, y), None)
        points, places = (
            np.nan_to_num(self._preparation.backward(dense(p))).astype(float)
            for p in (self._rows, centers)
        )
        x, y = (titled(*name_and_units(self._schema, i)) if i < d else "" for i in range(2))
        if d == 1:
            points = np.column_stack([points, np.random.default_rng(0).random(len(points))])
            places = np.column_stack([places, np.full(len(places), 0.5)])
        sides = np.reshape(_limits(points, places), (2, 2))
        ticks = (np.linspace(low, high, 2 * _CELL_PIXELS + 1)[1::2] for low, high in sides)
        grid = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)[:, :d]
        cells = _labels(self._preparation.forward(grid), labelling).reshape(_CELL_PIXELS, -1)
        return Scene(points, labels, places, (x, y), cells)


def as_bytes(picture: np.ndarray) -> np.ndarray:
    """Colours from 0 to 1 as bytes, which matplotlib resamples in far less memory."""
    return (picture * 255).round().astype(np.uint8)


def _limits(points: np.ndarray, centers: np.ndarray) -> tuple[float, float, float, float]:
    """Left, right, bottom and top."""
    shown = np.concatenate([points, centers])
    low, high = shown.min(axis=0), shown.max(axis=0)
    margin = np.where(high > low, (high - low) / 25, np.maximum(1, np.abs(low) / 25))
    (left, bottom), (right, top) = low - margin, high + margin
    return left, right, bottom, top


def _labels(rows: Rows, labelling: Labelling) -> np.ndarray:
    labels = labelling[0](Block(rows, None, range(len(rows))), *labelling[1:])
    return labels.astype(np.min_scalar_type(labels.max(initial=0)))


def _some(block: Block, seed: int, share: float) -> Block:
    return block.random_share(seed, share)
