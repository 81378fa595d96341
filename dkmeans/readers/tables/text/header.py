"""Tell a table's names from its titles, units and data."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.readers.tables.columns import LIST, quoted
from dkmeans.readers.tables.spelling import Spelling, flags
from dkmeans.readers.tables.text.cells import LineError, Record
from dkmeans.readers.tables.text.options import NO_HEADER

_UNIT = re.compile(r"\(.*\)|\[.*\]")
_YEARS = range(1900, 2101)


@dataclass(frozen=True)
class Top:
    """How a table begins."""

    names: Record | None
    body: list[Record]


class _Cells:
    """Which cells of the first records are numbers and which are words, as (records, width)."""

    def __init__(self, records: list[Record], width: int, spelling: Spelling) -> None:
        text = [cell for record in records for cell in (record.cells + [""] * width)[:width]]
        cells, shape = pa.array(text, pa.string()), (len(records), width)
        values, stray = spelling.read(cells)
        if stray.any():
            others, stray_either_way = spelling.other.read(cells)
            values, stray = np.where(stray, others, values), stray & stray_either_way
        self.values, self.words = values.reshape(shape), stray.reshape(shape)
        lists = flags(pc.match_substring_regex(cells, LIST)).reshape(shape)
        lists &= np.array([", " in cell or "." in cell for cell in text]).reshape(shape)  # no unit
        self.numbers, self.words = ~np.isnan(self.values) | lists, self.words & ~lists
        self.filled = np.array([sum(map(bool, record.cells)) for record in records])
        self.fits = np.array([len(record.cells) == width for record in records])
        late = np.flatnonzero(self.fits)[self.fits.sum() // 2 :]  # surely below the names
        numbers, words = self.numbers[late].sum(axis=0), self.words[late].sum(axis=0)
        self.numeric = (numbers > 0) & (numbers >= words)
        marked = np.array([record.cells[0].startswith("#") for record in records])
        self.comments = marked & self.words[:, 0] & ~marked[late].any()
        self.usual_fill = np.median(self.filled[late]) if len(late) else 0

    def wordy(self) -> np.ndarray:
        """For each record, whether it has mostly words in the columns of numbers."""
        words, numbers = (m[:, self.numeric].sum(axis=1) for m in (self.words, self.numbers))
        return words > numbers


def find_top(
    records: list[Record], width: int, spelling: Spelling, header: int | str | None, name: str
) -> Top:
    """The names and the first rows of data. `header` is the user's word, if any."""
    if isinstance(header, int):
        if records[0].line != header:
            raise LineError(header, "there are no column names here. Check --header.")
        return Top(records[0], records[1:])
    cells = _Cells(records, width, spelling)
    if header == NO_HEADER:
        return Top(None, records[int(cells.fits.argmax()) :])
    if not cells.numeric.any():
        at = int((cells.fits & (cells.filled >= cells.usual_fill)).argmax())
        return Top(records[at], records[at + 1 :])
    has_data = cells.fits & ~cells.comments & ~cells.wordy() & cells.numbers.any(axis=1)
    full = has_data & (cells.filled >= min(cells.usual_fill, cells.filled[has_data].max(initial=0)))
    first = int(full.argmax())
    if (names := _worded_names(records, cells, first)) is not None:
        units = _count_units(records, cells, names, name)
        return Top(records[names], records[names + 1 + units :])
    while first and _is_sparse_data(records[first - 1], cells, first - 1):
        first -= 1
    if _numbered_names(records[first], cells, first):
        return Top(records[first], records[first + 1 :])
    _check_title(records[first - 1 : first + 1], width)
    return Top(None, records[first:])


def _worded_names(records: list[Record], cells: _Cells, first: int) -> int | None:
    """Of the records above the data, the one with the most distinct names."""
    width, wordy = len(cells.numeric), cells.wordy()

    def eligible(i: int) -> bool:
        row = records[i].cells
        fits = len(row) >= max(1, width - 1) and not any(row[width:])
        shifted = len(row) == width - 1 and not cells.numbers[i].any()  # R leaves out a name
        return fits and (wordy[i] or shifted) and 2 * cells.filled[i] > cells.numeric.sum()

    def merit(i: int) -> tuple[int, bool, bool]:
        row, adjacent = records[i].cells, records[i + 1].line == records[i].line + 1
        return len(set(row[:width]) - {""}), not cells.comments[i], adjacent

    return max(filter(eligible, range(first)), key=merit, default=None)


def _count_units(records: list[Record], cells: _Cells, names: int, name: str) -> int:
    """How many rows below the names hold units. One stray word makes no such row."""
    count = 0
    for i in range(names + 1, min(names + 3, len(records))):
        words = [records[i].cells[j] for j in np.flatnonzero(cells.words[i] & cells.numeric)]
        has_units = len(words) > 1 or any(map(_UNIT.fullmatch, words))
        if cells.numbers[i].any() or not (has_units or _is_rule(records[i], records[i + 1 :])):
            break
        warnings.warn(
            f"{name}, line {records[i].line}: this row has no numbers, but marks such as "
            f"{quoted(max(words or records[i].cells))}. It is taken for a row of units, and gets "
            "no label.",
            stacklevel=2,
        )
        count += 1
    return count


def _is_rule(record: Record, below: list[Record]) -> bool:
    """Whether it holds only dashes, in a table that does not mark missing values so."""
    dashes = not "".join(record.cells).strip("-") and any(record.cells)
    return dashes and not any(set(cell) == {"-"} for row in below for cell in row.cells)


def _is_sparse_data(record: Record, cells: _Cells, i: int) -> bool:
    """Whether a record above the first full row is data with gaps rather than a title."""
    if cells.comments[i]:
        return False
    if not cells.fits[i]:
        return bool(cells.numbers[i].any() and not cells.words[i].any())
    is_title = cells.filled[i] == 1 < len(record.cells) and cells.words[i, 0]
    return not is_title


def _numbered_names(record: Record, cells: _Cells, first: int) -> bool:
    """Whether the first row is names such as 0, 1, 2 or years. An error if nobody can tell."""
    columns = np.flatnonzero(cells.numbers[first])
    row, body = cells.values[first, columns], cells.values[first + 1 :, columns]
    if len(row) < 2 or not len(body) or not np.isfinite(row).all():
        return False
    whole = all(record.cells[j].isdecimal() for j in columns)
    verdict = _counted_names(row, body) if whole else False
    if verdict is None or (not verdict and _is_scale(row, body)):
        raise LineError(
            record.line,
            f"the numbers {row[0]:g}, {row[1]:g}, ... may be column names or the first row of "
            f"data. Say which with --header {record.line} or --header none.",
        )
    return verdict


def _counted_names(row: np.ndarray, body: np.ndarray) -> bool | None:
    """Whether whole numbers are names that rise in equal steps; None if they may be."""
    step = row[1] - row[0]
    with np.errstate(invalid="ignore"):
        if step <= 0 or (np.diff(row) != step).any() or (np.diff(body) == step).all(axis=1).any():
            return False
    years = int(row[0]) in _YEARS and int(row[-1]) in _YEARS
    if years and (np.abs(body - 2000) > 1000).any():
        return True
    fractions = (body != np.floor(body))[np.isfinite(body)].any()
    if fractions and step == 1 and (row[0] == 0 or (row[0] == 1 and len(row) > 4)):
        return not _is_plain_row(body, row)
    return None if len(row) > 4 or years or row[:3].tolist() == [0, 1, 2] else False


def _is_scale(row: np.ndarray, body: np.ndarray) -> bool:
    """Whether a row is sorted and dwarfs the rest, as the wavelengths above spectra do."""
    steps = np.diff(row)
    in_order = (steps > 0).all() or (steps < 0).all()
    return bool(len(row) > 4 and in_order and not (2 * np.abs(body) >= np.abs(row)).any())


def _is_plain_row(body: np.ndarray, row: np.ndarray) -> bool:
    """Whether a short row of whole numbers is nothing unusual among these."""
    return len(row) < 4 and bool((body == np.floor(body)).all(axis=1).any())


def _check_title(pair: list[Record], width: int) -> None:
    """Refuse names that do not match the data, rather than take them for a title."""
    if len(pair) < 2 or pair[0].line + 1 != pair[1].line or pair[0].cells[0].startswith("#"):
        return
    if 1 < len(pair[0].cells) != width and all(pair[0].cells):
        raise LineError(
            pair[0].line,
            f"there are {len(pair[0].cells):,} names here, but the rows below have {width:,} "
            "cells. Fix the names, or say --header none if this is a title.",
        )
