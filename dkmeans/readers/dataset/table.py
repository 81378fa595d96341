"""A table and a choice of its columns, as a Dataset."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa

from dkmeans.engine.source import Source
from dkmeans.errors import CellError, InputError
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.options import Options
from dkmeans.readers.per_row import lined_up
from dkmeans.readers.schema import Schema, check_shape
from dkmeans.readers.tables.choice import choose, left_out, require, schema_of
from dkmeans.readers.tables.columns import Column, quoted
from dkmeans.readers.tables.conversion import Features
from dkmeans.readers.tables.per_row import class_names, column_values
from dkmeans.readers.tables.table import Table, find_name, nodata_of
from dkmeans.storage.fingerprints import derived
from dkmeans.storage.locations import Location


class TableDataset(Dataset):
    """The numeric columns of a table. They are chosen and read only once they are needed."""

    is_table = True

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options, self.files = table, options, table.files
        self.description, self.in_memory = table.description, table.in_memory
        # Shared with every dataset derived from this one, so that text is parsed once.
        self._converted: dict[tuple[Any, ...], Source] = {}
        self.require(options.columns or ())

    def _with(self, **changes: Any) -> "TableDataset":
        other = TableDataset(self.table, replace(self.options, **changes))
        other._converted = self._converted
        return other

    @cached_property
    def _chosen(self) -> tuple[Column, ...]:
        chosen = choose(self.table, self.options)
        check_shape((1, sum(column.width for column in chosen)), self.description)
        return chosen

    @cached_property
    def schema(self) -> Schema:  # type: ignore[override]
        return schema_of(self.table, self._chosen, self.options)

    @cached_property
    def rows(self) -> Source:  # type: ignore[override]
        numbers, words = nodata_of(self.options)
        features = Features(self._chosen, replace(self.table.spelling, nodata=words), numbers)
        if (key := (*features.names, numbers, words)) not in self._converted:
            try:
                self._converted[key] = self.table.convert(features, self.options)
            except CellError as error:
                raise InputError(self.locate(error)) from None
        check_shape(self._converted[key].shape, self.description)
        return self._converted[key]

    def require(self, names: Sequence[Any]) -> list[str]:
        """The table's own names of these columns, or an InputError."""
        return [require(self.table, name) for name in names]

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        """These columns of all rows, in order and a few at a time."""
        return self.table.batches(names, self.options)

    def per_row(self, values: Any, role: str) -> Source:
        n_rows = int(self.rows.shape[0])  # first, as parsing the features stages this column too
        if not isinstance(values, str) or self._is_file(values):
            return lined_up(values, role, n_rows, self.options.storage_options)
        return column_values(self.table, values, role, self.options)

    def _is_file(self, name: str) -> bool:
        if find_name(name, self.table.columns) is not None or not name:
            return False
        return "*" in name or Location.of(name, self.options.storage_options).exists()

    def class_names(self, name: str) -> list[str] | None:
        return class_names(self.table, name, self.options)

    def excluding(self, names: Sequence[str]) -> Dataset:
        if set(names) <= set(self.options.exclude):
            return self
        return self._with(exclude=(*self.options.exclude, *names))

    def matching(self, schema: Schema) -> Dataset:
        if "_chosen" in vars(self) and self.schema == schema:
            return self
        other = self._with(schema=schema)
        check_shape((1, other.schema.n_features), self.description)  # also refuses a mismatch now
        return other

    def fingerprint(self) -> str | None:
        if (own := self.table.fingerprint()) is None:
            return None
        choice = [column.name for column in self._chosen], nodata_of(self.options)
        return derived(own, lambda part: hashlib.sha256(repr((part, choice)).encode()).hexdigest())

    def account(self) -> tuple[list[str] | None, dict[str, str]]:
        names = [column.name for column in self._chosen]
        return names, left_out(self.table, names, self.options)

    def wrap(self, result: np.ndarray | da.Array, name: str) -> Any:  # noqa: ARG002
        if isinstance(result, da.Array) and isinstance(self.rows, da.Array):
            return result.rechunk({0: self.rows.chunks[0]})  # to be assigned to the dataframe
        return result

    def locate(self, error: CellError) -> str:
        place = self.table.place(error.row)
        if error.column is not None:
            names = [name for column in self._chosen for name in column.feature_names]
            place += f", column {quoted(names[error.column])}"
        return f"{place}: {error.problem}"
