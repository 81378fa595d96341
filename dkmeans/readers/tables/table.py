"""What every kind of table offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa

from dkmeans.engine.source import Source
from dkmeans.readers.options import Options
from dkmeans.readers.tables.columns import PARTITION_KEY, Column, describe_typed, folded
from dkmeans.readers.tables.conversion import Conversion
from dkmeans.readers.tables.spelling import Spelling
from dkmeans.storage.locations import Location


class Table(ABC):
    """Named columns of equal length."""

    description: str
    columns: dict[str, Column]  # in their order
    files: tuple[Location, ...] = ()
    named: bool = True  # if not, the names are only positions
    numbered: bool = False  # whether positions serve as names too
    in_memory: bool = False
    is_text: bool = False  # whether every value is stored as text
    spelling: Spelling = Spelling()

    @cached_property
    def classes(self) -> dict[str, tuple[str, ...]]:
        """The distinct words of each column that has been read as classes."""
        return {}

    @cached_property
    def categories(self) -> dict[tuple[Any, ...], tuple[str | None, ...]]:
        """Likewise as categories, by its name and `nodata`."""
        return {}

    @property
    def stored(self) -> list[str]:
        """The columns without the partition keys."""
        return [name for name, column in self.columns.items() if column.left_out != PARTITION_KEY]

    @abstractmethod
    def convert(self, conversion: Conversion, options: Options) -> Source:
        """The conversion's result for all rows."""

    @abstractmethod
    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:
        """Some columns of all rows, in order and a few at a time."""

    def describe(self, name: str, sample: pa.Array) -> Column:
        """What a column holds, judged from some of its values."""
        return describe_typed(name, sample)

    def place(self, row: int) -> str:
        """Where a row is, in words."""
        return f"{self.description}, row {row}"

    def fingerprint(self) -> str | None:
        """A digest that changes when the table does, if there is a cheap one."""
        return None


def find_name(name: Any, names: Collection[str]) -> str | None:
    """That name, or else the only one that differs from it just in case and spacing."""
    if str(name) in names:
        return str(name)
    wanted = folded(str(name))
    alike = [other for other in names if folded(other) == wanted]
    return alike[0] if len(alike) == 1 else None


def nodata_of(options: Options) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """The numbers and the words that mean "missing": as given, or else as a model was told."""
    fitted = options.schema.details.get("nodata", ()) if options.schema else ()
    marks = options.nodata or fitted
    numbers = tuple(float(mark) for mark in marks if not isinstance(mark, str))
    return numbers, tuple(mark.strip() for mark in marks if isinstance(mark, str))
