"""svmlight text as a dataset. Its width shows only once all of it is parsed."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans.engine.source import AnySource, Source
from dkmeans.errors import InputError
from dkmeans.readers.arrays.flattening import Flattened, Layer
from dkmeans.readers.dataset.array import ArrayDataset
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.options import Options
from dkmeans.readers.schema import Schema, check_width
from dkmeans.readers.sparse.matrices import SparseMatrix
from dkmeans.readers.sparse.svmlight import Parsed, parse
from dkmeans.storage.fingerprints import fingerprint
from dkmeans.storage.locations import Location


class SvmlightDataset(Dataset):
    """Indices count from 1 unless one is 0, or a model was fitted on such a file."""

    in_memory, sparse = False, True

    def __init__(self, files: tuple[Location, ...], description: str, options: Options) -> None:
        options.refuse("svmlight text", "text", "feature_dims", "categorical")
        self.files, self.description, self.options = files, description, options
        self._found = list[Parsed]()  # shared with those derived from it, so that it parses once

    @property
    def _parsed(self) -> Parsed:
        if not self._found:
            self._found.append(parse(self.files, self.description, self.options))
        return self._found[0]

    @cached_property
    def _first(self) -> int:
        fitted, parsed = self.options.schema, self._parsed
        if fitted and "first_index" in fitted.details:
            return fitted.details["first_index"]
        if fitted and parsed.lowest and parsed.highest < fitted.n_features:
            warnings.warn(
                f"{self.description} has neither the index 0 nor {fitted.n_features:,}, and the "
                "model was not fitted on svmlight text, so its indices are taken to count from 1. "
                "If they count from 0, load it with scikit-learn's load_svmlight_file.",
                stacklevel=2,
            )
        return parsed.lowest

    @cached_property
    def _array(self) -> ArrayDataset:
        parsed, first, fitted = self._parsed, self._first, self.options.schema
        width = parsed.highest + 1 - first
        if fitted:  # the last features need not occur
            known = fitted.details.get("array_width", fitted.n_features)
            if parsed.lowest < first or width > known:
                raise InputError(
                    f"{self.description} has the index "
                    f"{0 if parsed.lowest < first else parsed.highest:,}, but the model knows only "
                    f"{first} to {first + known - 1:,}. Write it with the model's features."
                )
            width = known
        whole = parsed.matrix(first + width)
        picks = np.arange(1, 1 + width) if first else None
        opened: Callable[[Options], Any] = lambda how: whole.rows(how, picks, ())  # noqa: E731
        matrix = SparseMatrix((whole.shape[0], width), whole.dtype, opened)
        return ArrayDataset(matrix, self.description, self.options)

    @property
    def rows(self) -> AnySource:  # type: ignore[override]
        return self._array.rows

    @cached_property
    def schema(self) -> Schema:  # type: ignore[override]
        own = self._array.schema
        return replace(own, details=own.details | {"first_index": self._first})

    def per_row(self, values: Any, role: str) -> Source:
        if not (isinstance(values, str) and values == "label"):
            return self._array.per_row(values, role)
        if (labels := self._parsed.labels) is None:
            raise InputError(f"{role} needs one label a row, which {self.description} lacks.")
        return Flattened(labels.shape, (Layer(labels, (0,)),), vector=True)

    def matching(self, schema: Schema) -> Dataset:
        if schema == self.options.schema:
            return self
        other = SvmlightDataset(self.files, self.description, replace(self.options, schema=schema))
        other._found = self._found
        check_width(other.schema.n_features, schema, self.description)
        return other

    def fingerprint(self) -> str | None:
        return fingerprint(self.files, self.options.columns, self.options.numeric_nodata())
