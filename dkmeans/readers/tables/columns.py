"""What a column holds, judged from its type and its first values."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import prod
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.readers.tables.spelling import Spelling, flags, read_booleans, split_lists
from dkmeans.readers.tables.vectors import is_spark_vector, spark_lengths, spark_stored

SAMPLE_ROWS = 1000
MISSING = "(missing)"
EMPTY = "empty"  # so far
PARTITION_KEY = "a partition key"
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|idx|index|key|row|no|nr|number)\.?$)|[a-z](Id|ID)$")
_DATE = re.compile(r"(?i)(^|[\W_])(date|datum|datetime|timestamp)($|[\W_])")
_SERIAL_OF_1950 = 18264  # as spreadsheets count days; 20240131 and Unix times are larger still
_SERIAL_OF_2100 = 73051
_DAY = re.compile(
    r"(?i)(^|[\W_])(day|tag|time|month|fecha|jour|created|updated|since|dob)($|[\W_])"
)
_FEWEST_VECTOR_BYTES = 48  # shorter ones are identifiers and hashes
_NAMELESS = re.compile(r"Unnamed: \d+")
LIST = r"^[\[{][-+0-9.eE,\s]*[0-9][-+0-9.eE,\s]*[\]}]$"


@dataclass(frozen=True)
class Column:
    """One column of a table."""

    name: str
    form: Literal["number", "boolean", "list", "category"] = (
        "number"  # how it is read, if it is a feature
    )
    width: int = 1  # features
    single: bool = False  # whether float32 holds every value
    left_out: str | None = None  # why it is no feature unless asked for
    doubt: str | None = None  # why the default may be wrong about it
    inner: tuple[int, ...] = ()  # the shape of each item of a list of lists
    categories: tuple[str | None, ...] = ()  # None stands for a missing value
    stored: int | None = None  # about how many features of a row are not 0, if that may be few

    @property
    def coded_width(self) -> int:
        """Its features, while a category is still its position."""
        return 1 if self.form == "category" else self.width

    def values_a_row(self, *, dense: bool) -> int:
        """What to reckon with in a batch."""
        return self.width if dense else self.stored or self.width

    @property
    def feature_names(self) -> list[str]:
        """One name for each feature."""
        if self.form == "category":
            return [f"{self.name}={category or MISSING}" for category in self.categories]
        if self.form != "list":
            return [self.name]
        return [f"{self.name}[{i}]" for i in range(self.width)]


def is_text(kind: pa.DataType) -> bool:
    """Whether this is one of Arrow's string types."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_list(kind: pa.DataType) -> bool:
    """Whether this is one of Arrow's list types."""
    types = pa.types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def is_number(kind: pa.DataType) -> bool:
    """Whether values of this type are real numbers, counting booleans."""
    types = pa.types
    checks = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(check(kind) for check in checks)


def unwrapped(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, without a dictionary or a tensor type around its values."""
    if isinstance(values, pa.ChunkedArray):
        if values.num_chunks > 1 and pa.types.is_dictionary(values.type):
            values = pa.chunked_array(map(unwrapped, values.chunks))
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if isinstance(values, pa.ExtensionArray) and is_list(values.storage.type):
        return values.storage
    if isinstance(values, pa.DictionaryArray):
        return unwrapped(values.dictionary).take(values.indices)
    return values.cast(pa.large_string()) if values.type == pa.string_view() else values


def describe_typed(name: str, sample: pa.Array | pa.ChunkedArray) -> Column:
    """A column of a source that has types, where text is text on purpose."""
    categorical, values = pa.types.is_dictionary(sample.type), unwrapped(sample)
    if categorical:
        return Column(name, left_out="categories")
    if is_number(values.type):
        whole = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
        numbers = values.to_numpy(zero_copy_only=False) if whole else np.empty(0)
        return Column(name, single=_is_single(values.type), doubt=_no_measurement(name, numbers))
    if is_list(values.type) and is_number(inner := _innermost(values.type)):
        return _describe_lists(name, values, single=_is_single(inner))
    if is_spark_vector(values.type):
        column = _describe_lengths(name, [spark_lengths(values)], single=False)
        return replace(column, stored=spark_stored(values))
    if pa.types.is_null(values.type):
        return Column(name, left_out=EMPTY)
    if not is_text(values.type):
        temporal = pa.types.is_temporal(values.type)
        doubt = "may hold vectors, but is left out. To use them, store them as a list of numbers"
        reason = "dates or times" if temporal else str(values.type)
        return Column(name, left_out=reason, doubt=doubt if _may_hold_vectors(values) else None)
    column = describe_text(name, values, Spelling())
    if column.left_out is None and column.form != "boolean":
        doubt = "holds numbers as text, so it is left out. To use it, name it in"
        reason = "lists as text" if column.form == "list" else "numbers as text"
        return replace(column, left_out=reason, doubt=f"{doubt} columns (--columns)")
    return replace(column, left_out="text")


def describe_text(name: str, sample: pa.Array, spelling: Spelling) -> Column:
    """A column of text cells. It holds numbers if at least half of its values are numbers."""
    cells = spelling.present(sample).drop_null()
    if not len(cells):
        return Column(name, left_out=EMPTY)
    numbers, stray = spelling.read(cells)
    if stray.any():  # a column with the other decimal mark is a mistake to report, not text
        stray = stray & ~spelling.other.is_plain(cells)
    if stray.mean() <= 0.5:
        return describe_numbers(name, numbers, zero_padded(cells))
    if read_booleans(cells, spelling)[1].mean() < 0.5:
        return Column(name, "boolean")
    if flags(pc.match_substring_regex(cells, LIST)).mean() >= 0.5:
        return _describe_lists(name, split_lists(cells, spelling), single=False)
    doubt = None
    if stray.mean() <= 0.8:
        word = cells[int(stray.argmax())].as_py()
        doubt = (
            f"holds some numbers but mostly words such as {quoted(word)}, so it is left out. If "
            "that marks a missing value, give it as nodata (--nodata)"
        )
    return Column(name, left_out="text", doubt=doubt)


def describe_numbers(name: str, numbers: np.ndarray, padded: np.ndarray) -> Column:
    """A text column that holds these numbers. `padded` tells which have leading zeros."""
    doubt = _taken_but("has leading zeros, as codes do") if padded.any() else None
    return Column(name, doubt=_no_measurement(name, numbers) or doubt)


def zero_padded(cells: pa.Array) -> np.ndarray:
    """Which cells are whole numbers with leading zeros."""
    return flags(pc.match_substring_regex(cells, "^0[0-9]{2,}$"))


def _describe_lists(name: str, lists: pa.Array, *, single: bool) -> Column:
    """Lists, or lists of lists. Most at each level must have one length."""
    levels = []
    while is_list(lists.type):
        size = getattr(lists.type, "list_size", None)
        lengths = np.array([size]) if size else pc.list_value_length(lists).drop_null().to_numpy()
        levels.append(lengths)
        lists = lists.flatten()
    return _describe_lengths(name, levels, single=single)


def _describe_lengths(name: str, levels: list[np.ndarray], *, single: bool) -> Column:
    if not all(lengths.any() for lengths in levels):
        return Column(name, "list", 0, single, left_out=EMPTY)
    shape, regular = [], True
    for lengths in levels:
        sizes, counts = np.unique(lengths[lengths > 0], return_counts=True)
        shape.append(int(sizes[counts.argmax()]))
        regular &= counts.max() > counts.sum() / 2  # then the odd one out is an error
    column = Column(name, "list", prod(shape), single, inner=tuple(shape[1:]))
    doubt = "holds lists of unequal lengths, so it is no embedding and is left out"
    return column if regular else replace(column, left_out="lists of unequal lengths", doubt=doubt)


def _innermost(kind: pa.DataType) -> pa.DataType:
    return _innermost(kind.value_type) if is_list(kind) else kind


def _may_hold_vectors(values: pa.Array) -> bool:
    """Whether there are lists of numbers inside, or the values are bytes of one length."""
    if "binary" in str(values.type) and not values.type.num_fields:
        lengths = {len(cell) for cell in values.drop_null().to_pylist()}
        return len(lengths) == 1 and lengths.pop() >= _FEWEST_VECTOR_BYTES
    return bool(re.search(r"list\w*<\w+: (float|double|halffloat)", str(values.type)))


def in_some_files(name: str, file: str) -> Column:
    """A column of numbers that the first file of a table lacks."""
    doubt = f"is in {file} but not in the first file, so it is left out"
    return Column(name, left_out="not in every file", doubt=doubt)


def _is_single(kind: pa.DataType) -> bool:
    return kind == pa.float32() or kind.bit_width <= 16


def _counts_rows(numbers: np.ndarray) -> bool:
    """Whether whole numbers nearly always rise by one from row to row."""
    return len(numbers) > 1 and _whole(numbers) and (np.diff(numbers) == 1).mean() >= 0.9


def _whole(numbers: np.ndarray) -> bool:
    return bool(np.isfinite(numbers).all() and (numbers == np.floor(numbers)).all())


def _counting(name: str, numbers: np.ndarray) -> str | None:
    numbers = numbers.astype(np.float64)
    named = bool(_IDENTIFIER.search(name) or _NAMELESS.fullmatch(name))
    if len(numbers) < (3 if named else 10) or not _whole(numbers):
        return None
    if _counts_rows(numbers):
        return _taken_but("looks like a row number")
    if named and len(np.unique(numbers)) == len(numbers):
        return _taken_but("looks like a row number or an identifier")
    return None


def _no_measurement(name: str, numbers: np.ndarray) -> str | None:
    """A doubt about numbers that count the rows or tell the time."""
    numbers = numbers.astype(np.float64)
    numbers = numbers[np.isfinite(numbers)]
    if doubt := _counting(name, numbers):
        return doubt
    if len(numbers) and (numbers > _SERIAL_OF_1950).all():
        steps = np.diff(numbers)
        # In order, and seldom more than a month apart: no other amount in this range moves so.
        daily = len(steps) >= 10 and (steps >= 0).all() and 0 < np.quantile(steps, 0.9) <= 31
        serial = (numbers < _SERIAL_OF_2100).all() and (daily or _DAY.search(name))
        if _DATE.search(name) or serial:
            return _taken_but("looks like dates written as numbers")
    if len(numbers) >= 10 and (step := np.median(np.diff(numbers))) > 0:
        even = np.abs(np.diff(numbers) - step) <= step / 50  # as printed with few digits
        return _taken_but("rises in even steps, as a time does") if even.mean() >= 0.9 else None
    return None


def _taken_but(sign: str) -> str:
    return (
        f"{sign}, yet is clustered as a feature. To leave it out, name the others in columns "
        "(--columns), or carry it along with --keep"
    )


def folded(name: str) -> str:
    """A name without the differences that saving it again may bring: case, spacing, width."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a repeated one numbered as pandas does it: x, x.1, x.2."""
    names = list(names)
    taken, seen, result = set(names), dict[str, int](), []
    for name in names:
        unique = name
        while name in seen and unique in taken:
            seen[name] += 1
            unique = f"{name}.{seen[name]}"
        seen.setdefault(name, 0)
        taken.add(unique)
        result.append(unique)
    return result


def quoted(text: str) -> str:
    """A user's text for a message: short, on one line, and without terminal codes."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:60])
    return f'"{shown}{"..." if len(text) > 60 else ""}"'


def listed(items: Iterable[str], most: int = 30) -> str:
    """Items for a message, cut short if there are many."""
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
