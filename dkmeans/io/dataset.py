"""Opened data: its rows, what its features are called, and the way back for per-row results."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.source import Source
from dkmeans.errors import CellError, InputError

MOST_FEATURES = 1_000_000


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its features, to find them again in other data."""

    n_features: int
    names: tuple[str, ...] | None = None  # one for each feature
    details: dict[str, Any] = field(default_factory=dict)  # JSON: variables, dimensions, units


class Dataset(ABC):
    """Data opened for clustering, as `open_data` returns it. Pass it wherever `X` is expected."""

    rows: Source  # (n_rows, n_features) of a real dtype, with NaN where a value is missing
    schema: Schema
    description: str  # for logs and reports, so free of credentials
    in_memory: bool  # whether per-row results are computed at once rather than lazily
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

    def excluding(self, names: Sequence[str]) -> "Dataset":  # noqa: ARG002
        """The same rows, with these columns no longer among the features taken by default."""
        return self

    def within(self, memory_limit: int | None) -> "Dataset":  # noqa: ARG002
        """The same data, staged if need be so that `rows` can be read in so many bytes."""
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
        from dkmeans.io.coordinates import on_features

        if np.shape(centers)[1:] != (self.schema.n_features,):
            raise InputError(
                f"centers has shape {np.shape(centers)}, but {self.description} has "
                f"{self.schema.n_features} features. Pass a model's cluster_centers_."
            )
        return on_features(self.schema, np.asarray(centers))

    def locate(self, error: CellError) -> str:
        """The error's message, with its place in the source's own terms."""
        return f"{self.description}, {error}"


def check_shape(shape: tuple[int, ...], description: str) -> None:
    """Refuse data without rows or features, or with too many features."""
    # scikit-learn's checks, and programs written against it, look for this wording.
    for extent, what in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if extent == 0:
            raise InputError(
                f"{description} has 0 {what} (shape={shape}) while a minimum of 1 is required."
            )
    if shape[1] > MOST_FEATURES:
        raise InputError(
            f"{description} has {shape[1]:,} features, and the limit is {MOST_FEATURES:,}. If "
            "rows and features are swapped, transpose it or choose other feature_dims."
        )


def check_width(n_features: int, schema: Schema, description: str) -> None:
    """Refuse data with another number of features than a model has."""
    if n_features != schema.n_features:
        raise InputError(
            f"{description} has {n_features} features, but dkmeans is expecting "
            f"{schema.n_features} features as input: those that the model was fitted on."
        )
