"""A table and a choice of its columns, as a Dataset."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.engine.source import Source
from dkmeans.errors import CellError, InputError
from dkmeans.io.dataset import Dataset, Schema, check_shape
from dkmeans.io.options import Options
from dkmeans.io.storage import Location
from dkmeans.io.tables.choice import choose, require, schema_of
from dkmeans.io.tables.columns import Column, quoted
from dkmeans.io.tables.conversion import Codes, Features, Numbers, class_text
from dkmeans.io.tables.table import Table, find_name, nodata_of
from dkmeans.io.vectors import WEIGHTS, lined_up

MOST_CLASSES = 1_000_000


class TableDataset(Dataset):
    """The numeric columns of a table. They are chosen and read only once they are needed."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.description, self.in_memory = table.description, table.in_memory
        # Shared with every dataset derived from this one, so that text is parsed once.
        self._converted: dict[tuple[Any, ...], Source] = {}
        self._classes: dict[str, tuple[str, ...]] = {}
        self.require(options.columns or ())

    def _with(self, **changes: Any) -> "TableDataset":
        other = TableDataset(self.table, replace(self.options, **changes))
        other._converted, other._classes = self._converted, self._classes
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
            self._converted[key] = self._convert(features)
        check_shape(self._converted[key].shape, self.description)
        return self._converted[key]

    def _convert(self, conversion: Features | Numbers | Codes) -> Source:
        try:
            return self.table.convert(conversion, self.options)
        except CellError as error:
            raise InputError(self.locate(error)) from None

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
        return self.column(values, role)

    def column(self, name: str, role: str) -> Source:
        """One column as float64: numbers, or for classes in text the codes of `class_names`."""
        column = self.table.columns[require(self.table, name)]
        if column.form == "list":
            raise InputError(
                f"{role} needs one value a row, but {quoted(column.name)} holds lists."
            )
        if role != WEIGHTS and (classes := self.class_names(name)) is not None:
            return self._convert(Codes(column.name, tuple(classes)))
        return self._convert(Numbers(column, self.table.spelling))

    def _is_file(self, name: str) -> bool:
        if find_name(name, self.table.columns) is not None or not name:
            return False
        return "*" in name or Location.of(name, self.options.storage_options).exists()

    def class_names(self, name: str) -> list[str] | None:
        """What the codes that `per_row` gives for this column stand for; None if it has numbers."""
        if (found := find_name(name, self.table.columns)) is None:
            return None
        if found not in self._classes:
            self._classes[found] = self._find_classes(found)
        return list(self._classes[found]) or None

    def _find_classes(self, name: str) -> tuple[str, ...]:
        if not self.table.is_text and self.table.columns[name].left_out is None:
            return ()
        classes: set[str] = set()
        for batch in self.batches([name]):
            classes.update(pc.unique(class_text(batch, name)).drop_null().to_pylist())
            if len(classes) > MOST_CLASSES:
                raise InputError(
                    f"Column {quoted(name)} has more than {MOST_CLASSES:,} distinct values, so it "
                    "does not hold classes. Choose another column."
                )
        cells = pa.array(sorted(classes), pa.string())
        if self.table.is_text:
            if not self.table.spelling.read(cells)[1].any():
                return ()
            cells = self.table.spelling.present(cells).drop_null()
        return tuple(filter(None, cells.to_pylist()))

    def excluding(self, names: Sequence[str]) -> Dataset:
        if set(names) <= set(self.options.exclude):
            return self
        return self._with(exclude=(*self.options.exclude, *names))

    def within(self, memory_limit: int | None) -> Dataset:
        self.options = replace(self.options, memory_limit=memory_limit)
        return self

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
        return hashlib.sha256(repr((own, choice)).encode()).hexdigest()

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
