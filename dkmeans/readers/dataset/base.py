"""Opened data: its rows, what its features are called, and the way back for per-row results."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.source import AnySource, Source
from dkmeans.errors import CellError, InputError
from dkmeans.readers.options import Options
from dkmeans.readers.schema import Schema
from dkmeans.storage.locations import Location

log = logging.getLogger("dkmeans")


class Dataset(ABC):
    """Data opened for clustering, as `open_data` returns it. Pass it wherever `X` is expected."""

    rows: AnySource  # (n_rows, n_features) of a real dtype, with NaN where a value is missing
    schema: Schema
    description: str  # for logs and reports, so free of credentials
    in_memory: bool  # whether per-row results are computed at once rather than lazily
    options: Options
    files: tuple[Location, ...] = ()  # or stores, that the rows are read from
    is_table: bool = False
    sparse: bool = False  # whether `rows` are
    raster: Location | None = None  # the GeoTIFF whose pixels the rows are
    row_shape: tuple[int, ...] = ()  # the extents of a cube's dimensions that hold the rows
    working_bytes: int = 0  # for each row, while `rows` is computed from other data

    @abstractmethod
    def per_row(self, values: Any, role: str) -> Source:
        """Line up weights or classes (an array, a path, a column's name) with the rows."""

    @abstractmethod
    def matching(self, schema: Schema) -> "Dataset":
        """The same rows with the features of `schema`, in its order, or an InputError."""

    @abstractmethod
    def fingerprint(self) -> str | None:
        """A digest that changes when the data does, or None if only a full read could tell."""

    def account(self) -> tuple[list[str] | None, dict[str, str]]:
        """The columns or variables that are features, if named; and why the others are not."""
        return None, {}

    def log_size(self) -> None:
        """Say how much there is."""
        n_rows, d = (f"{int(extent):,}" for extent in self.rows.shape)
        files = f", from {len(self.files):,} files" if self.files[1:] else ""
        log.info("%s: %s rows of %s features%s.", self.description, n_rows, d, files)

    def class_names(self, name: str) -> list[str] | None:  # noqa: ARG002
        """What the codes that `per_row` gives for this column stand for; None if it has numbers."""
        return None

    def excluding(self, names: Sequence[str]) -> "Dataset":  # noqa: ARG002
        """The same rows, with these columns no longer among the features taken by default."""
        return self

    def dense(self, needed_by: str) -> "Dataset":
        """The same with dense rows, or an InputError: a sparse matrix is never made dense."""
        if self.sparse:
            raise InputError(
                f"{needed_by} cannot take sparse rows, and {self.description} is sparse. Do "
                "without that (plain KMeans takes them), make the rows dense if they fit, or "
                "reduce them first with sklearn.decomposition.TruncatedSVD."
            )
        return self

    def within(self, memory_limit: int | None) -> "Dataset":
        """The same data, staged if need be so that `rows` can be read in so many bytes."""
        self.options = replace(self.options, memory_limit=memory_limit)
        return self

    def wrap(self, result: np.ndarray | da.Array, name: str) -> Any:  # noqa: ARG002
        """Give a result of shape (n_rows,) or (n_rows, m) the form of the input."""
        return result

    def label_features(self, centers: np.ndarray) -> Any:
        """Centres as an xarray object, with this data's feature names and coordinates.

        Parameters
        ----------
        centers : array of shape (n_clusters, n_features)

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            On "cluster" and the feature dimensions; a Dataset if several variables were joined.
        """
        from dkmeans.readers.cubes.coordinates import on_features

        if np.shape(centers)[1:] != (self.schema.n_features,):
            raise InputError(
                f"centers has shape {np.shape(centers)}, but {self.description} has "
                f"{self.schema.n_features} features. Pass a model's cluster_centers_."
            )
        return on_features(self.schema, np.asarray(centers))

    def locate(self, error: CellError) -> str:
        """The error's message, with its place in the source's own terms."""
        return f"{self.description}, {error}"
