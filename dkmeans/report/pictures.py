"""Pictures as data URLs. As images they can run nothing and fetch nothing, whatever their text."""

import base64
import io
import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave

from dkmeans.plots.canvas import axes

_log = logging.getLogger("dkmeans")
_THUMBNAIL_SIDE = 64
_STYLE = {
    "font.size": 9,
    "axes.edgecolor": "#777777",
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",  # the browser sets the text, and has the fonts of every script
    "svg.hashsalt": "dkmeans",  # equal digests give equal pages
}


@dataclass(frozen=True)
class Picture:
    """A figure of the page. Without an image, the caption says why."""

    title: str
    caption: str
    url: str | None


def picture(
    title: str, caption: str, draw: Callable[[Axes], Any], inches: tuple[float, float] = (6, 3.8)
) -> Picture:
    """Draw on a figure of its own, whatever the user's matplotlib settings are."""
    buffer = io.BytesIO()
    try:
        with style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore"):
            figure = Figure(inches, layout="constrained")
            draw(axes(figure.add_subplot()))
            figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
            figure.clear()
    except Exception as error:  # the rest of the report is still worth having
        cause = f"{type(error).__name__}: {error}"
        _log.warning('The report\'s picture "%s" could not be drawn (%s).', title, cause)
        return Picture(title, f"This picture could not be drawn ({cause}).", None)
    return Picture(title, caption, _url("svg+xml", buffer))


def thumbnail(values: np.ndarray, span: tuple[float, float]) -> str:
    """A small image, dark where values are high."""
    buffer, step = io.BytesIO(), -(-max(values.shape) // _THUMBNAIL_SIDE)
    small = values[::step, ::step]
    imsave(buffer, small, *span, cmap="gray_r", format="png", origin="upper")
    return _url("png", buffer)


def _url(kind: str, buffer: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
