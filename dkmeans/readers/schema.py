"""The features of a data set, and the checks of its shape."""

from dataclasses import dataclass, field
from math import isfinite
from typing import Any

from dkmeans.errors import InputError

MOST_FEATURES = 1_000_000
_MOST_SPARSE_FEATURES = 1 << 26


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its features, to find them again in other data."""

    n_features: int
    names: tuple[str, ...] | None = None  # one for each feature
    details: dict[str, Any] = field(default_factory=dict)  # JSON: variables, dimensions, units

    @property
    def categories(self) -> dict[str, slice]:
        """For each column of categories, its features."""
        entries = self.details.get("categories", ())
        return {e["name"]: slice(e["start"], e["start"] + len(e["values"])) for e in entries}


def check_shape(shape: tuple[int, ...], description: str, *, sparse: bool = False) -> None:
    """Refuse data without rows or features, or with too many features."""
    # scikit-learn's checks, and programs written against it, look for this wording.
    for extent, what in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if extent == 0:
            raise InputError(
                f"{description} has 0 {what} (shape={shape}) while a minimum of 1 is required."
            )
    if shape[1] > (most := _MOST_SPARSE_FEATURES if sparse else MOST_FEATURES):
        raise InputError(
            f"{description} has {shape[1]:,} features, and the limit is {most:,}. If "
            "rows and features are swapped, transpose it or choose other feature_dims."
        )


def check_width(n_features: int, schema: Schema, description: str) -> None:
    """Refuse data with another number of features than a model has."""
    if n_features != schema.n_features:
        raise InputError(
            f"{description} has {n_features} features, but dkmeans is expecting "
            f"{schema.n_features} features as input: those that the model was fitted on."
        )


def remembered(nodata: tuple[float, ...]) -> dict[str, Any]:
    """The part of `Schema.details` that lets a model treat new data as it did the old."""
    finite = [value for value in nodata if isfinite(value)]
    return {"nodata": finite} if finite else {}
