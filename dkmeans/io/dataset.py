"""Opened data: its rows, what its features are called, and the way back for per-row results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.source import Source
from dkmeans.errors import CellError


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

    @abstractmethod
    def per_row(self, values: Any, role: str) -> Source:
        """Line up weights or classes (an array, a path, a column's name) with the rows."""

    @abstractmethod
    def matching(self, schema: Schema) -> "Dataset":
        """The same rows with the features of `schema`, in its order, or an InputError."""

    @abstractmethod
    def fingerprint(self) -> str | None:
        """A digest that changes when the data does, or None if only a full read could tell."""

    def wrap(self, result: np.ndarray | da.Array, name: str) -> Any:
        """Give a result of shape (n_rows,) or (n_rows, m) the form of the input."""
        return result

    def locate(self, error: CellError) -> str:
        """The error's message, with its place in the source's own terms."""
        return f"{self.description}, {error}"
