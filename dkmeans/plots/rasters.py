"""Labels on a grid, as a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dkmeans.errors import InputError
from dkmeans.plots.canvas import axes, colors, legend, plain
from dkmeans.plots.features import titled
from dkmeans.plots.scenes import as_bytes
from dkmeans.readers.cubes.coordinates import show

_MOST_CELLS = 720  # along each side
_EASTWARD, _NORTHWARD = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")


def label_map(labels: Any, *, ax: Axes | None = None) -> Axes:
    """Gridded labels on their coordinates; label -1 is grey.

    Parameters
    ----------
    labels : DataArray or array with two dimensions or more
        Of other dimensions than the map's, the first position is shown. Of a side longer than 720
        cells, every n-th is. Lazy labels are computed, so pass stored ones where you have them.
    ax : matplotlib axes, optional
    """
    return Raster.of(labels).draw(axes(ax))


@dataclass(frozen=True)
class Raster:
    """Labels at evenly spaced places."""

    cells: np.ndarray  # (y, x), the lowest row first
    limits: tuple[float, float, float, float]
    titles: tuple[str, str]
    note: str  # what is left out

    @classmethod
    def of(cls, labels: Any) -> "Raster":
        grid = labels if isinstance(labels, xr.DataArray) else xr.DataArray(labels)
        if grid.ndim < 2:
            raise InputError(f"A map needs labels on two dimensions, not of shape {grid.shape}.")
        y, x = _map_dims(grid)
        others = [dim for dim in grid.dims if dim not in (y, x)]
        notes = [f"{dim}={show(grid[dim].values[0])}" for dim in others if grid.sizes[dim] > 1]
        steps = {dim: -(-grid.sizes[dim] // _MOST_CELLS) for dim in (y, x)}
        notes += [f"1 in {step} cells along {dim}" for dim, step in steps.items() if step > 1]
        grid = grid.isel(dict.fromkeys(others, 0)).thin(steps).transpose(y, x)
        across, sides, x_title = _axis(grid, x, upwards=True)
        up, ends, y_title = _axis(grid, y, upwards=False)
        cells = np.nan_to_num(grid.values, nan=-1).astype(np.int32)[np.ix_(up, across)]
        return cls(cells, (*sides, *ends), (x_title, y_title), ", ".join(notes))

    @property
    def true_to_scale(self) -> bool:
        """Unless it would be a mere strip."""
        left, right, bottom, top = self.limits
        return 1 / 4 < abs((right - left) / (top - bottom)) < 4

    def draw(self, ax: Axes) -> Axes:
        ax.imshow(
            as_bytes(colors(self.cells)),
            origin="lower",
            extent=self.limits,
            aspect="equal" if self.true_to_scale else "auto",
            interpolation="nearest",
        )
        note = f"\n{plain(self.note, 90)}" if self.note else ""
        ax.set(xlabel=plain(self.titles[0]) + note, ylabel=plain(self.titles[1]))
        legend(ax, np.unique(self.cells))
        return ax


def _map_dims(grid: xr.DataArray) -> tuple[Any, Any]:
    """Those named like north and east, or else the last two that are longer than one."""

    def merit(dim: Any) -> tuple[bool, bool]:
        return grid.sizes[dim] > 1, str(dim).lower() in (*_EASTWARD, *_NORTHWARD)

    y, x = sorted(sorted(grid.dims, key=merit)[-2:], key=grid.dims.index)
    return (x, y) if str(y).lower() in _EASTWARD or str(x).lower() in _NORTHWARD else (y, x)


def _axis(
    grid: xr.DataArray, dim: Any, upwards: bool
) -> tuple[np.ndarray, tuple[float, float], str]:
    """The cell at each of evenly spaced places, the two edges, and the title.

    Without a usable coordinate, cells are counted as in a picture: rightwards and downwards.
    """
    count, values = grid.sizes[dim], grid[dim].values
    usable = dim in grid.coords and values.dtype.kind in "iuf" and np.isfinite(values).all()
    if not (usable and len(np.unique(values)) > 1):
        step = 1 if upwards else -1
        first, last = (-0.5, count - 0.5)[::step]
        return np.arange(count)[::step], (first, last), f"{dim} (position)"
    order = np.argsort(values)
    values = values[order].astype(np.float64)
    low, high = 1.5 * values[0] - 0.5 * values[1], 1.5 * values[-1] - 0.5 * values[-2]
    pixels = count if np.allclose(np.diff(values), (high - low) / count, 1e-2, 0) else _MOST_CELLS
    places = np.linspace(low, high, 2 * pixels + 1)[1::2]
    nearest = order[np.searchsorted((values[1:] + values[:-1]) / 2, places)]
    return nearest, (float(low), float(high)), titled(str(dim), grid[dim].attrs.get("units", ""))
