"""Lloyd's iterations as an animation."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.shared.assignment import nearest_labels
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule
from dkmeans.errors import InputError
from dkmeans.estimators.kmeans import KMeans
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.rows import dense
from dkmeans.plots.canvas import INK, axes, number
from dkmeans.plots.scenes import View

_FRAME_MILLISECONDS = 500


def animation(
    model: KMeans, X: Any, sample_weight: Any = None, *, ax: Axes | None = None
) -> FuncAnimation:
    """Run Lloyd's iterations on all rows, and show each as `clusters` does.

    Parameters
    ----------
    model : KMeans
        Its parameters, such as `init`, `max_iter` and `tol`, are used; it is left as it is.
    X, sample_weight
        As for `fit`. Each frame takes two passes over the data.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib.animation.FuncAnimation
        Call its `save("kmeans.gif")`, or `to_jshtml()` in a notebook.
    """
    if not isinstance(model, KMeans):
        raise InputError(f"Only a KMeans can be animated, not a {type(model).__name__}.")
    twin = KMeans(**model.get_params(deep=False) | {"algorithm": "lloyd", "checkpoint": None})
    frames: list[tuple[np.ndarray, float]] = []

    def solve(problem: Problem) -> Clustering:
        centers, one_step = twin._starts(problem)[0], StopRule(1, 0)
        stop = StopRule(twin.max_iter, twin.tol)
        for _ in range(twin.max_iter):
            [found] = lloyd(problem, [centers], one_step)
            if not frames:
                frames.append((centers, found.history[0]))
            frames.append((centers := found.centers, found.objective))
            if found.stop_reason == "fixed-point" or stop.is_met(found.history, 0):
                break
        return found

    fitted = twin._fit(X, sample_weight, solve=solve)._fitted
    view = View(fitted.preparation.forward(twin._survey.preview), fitted.schema, fitted.preparation)
    stage = axes(ax)
    trail: dict[int, np.ndarray] = {}

    def show(step: int) -> list[Any]:
        centers, sse = frames[step]
        scene = view.scene(dense(centers), (nearest_labels, Codebook(dense(centers))))
        trail[step] = scene.centers
        stage.clear()
        path = np.array([trail[past] for past in sorted(trail) if past <= step])
        scene.draw(stage).plot(path[..., 0], path[..., 1], c=INK, lw=0.8)
        stage.set_title(f"iteration {step}: SSE {number(sse)}")
        return []

    figure: Any = stage.get_figure()
    return FuncAnimation(figure, show, len(frames), interval=_FRAME_MILLISECONDS)
