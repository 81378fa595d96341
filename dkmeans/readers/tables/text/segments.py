"""Cut a text file into runs of whole records, which can be parsed side by side."""

import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from dkmeans.readers.tables.text import cells
from dkmeans.readers.tables.text.charsets import TextFile, check_length
from dkmeans.readers.tables.text.layout import NUMBER_LIKE, TOTAL, Layout
from dkmeans.readers.tables.text.words import split_words
from dkmeans.storage.locations import Location

SEGMENT_BYTES = 4 << 20


@dataclass(frozen=True)
class Segment:
    """Whole records of one file, in UTF-8."""

    location: Location
    layout: Layout
    line: int  # the first
    data: bytes
    regular: bool  # whether its quotes are where Arrow expects them

    def records(self) -> Iterator[cells.Record]:
        """Its rows, slowly but with their lines."""
        if self.layout.worded:
            return split_words(self.data.decode(), len(self.layout.columns) - 1, self.line)
        return cells.split_records(self.data.decode(), self.layout.delimiter, self.line)


def split_file(file: TextFile, layout: Layout) -> Iterator[Segment]:
    """The segments that hold the file's data."""
    held: Segment | None = None  # until it is known whether it is the last
    rest, line = b"", layout.first_line
    with closing(file.lines(SEGMENT_BYTES)) as runs:
        for first, data in runs:
            if first < layout.first_line:
                data = _without_lines(data, layout.first_line - first)
            line = line if rest else max(first, layout.first_line)
            data = layout.notes.blanked(rest + data, line)
            if layout.worded:  # word2vec ends each line with a space
                data = data.replace(b" \n", b"\n")
                end, regular = len(data), True
            else:
                end, regular = cells.whole_records(data, layout.delimiter)
            rest = data[end:]
            if not layout.worded:
                _check_quotes(data[:end], layout, line)
            if end and not (whole := data[:end]).isspace():
                if held:
                    yield held
                held = Segment(file.location, layout, line, whole, regular)
            if rest:
                line += cells.count_lines(data[:end])
                check_length(rest, line)
    if held:
        yield held if rest else _without_footer(held)
    if rest:
        raise cells.QuoteError(line)


def _check_quotes(data: bytes, layout: Layout, line: int) -> None:
    """Refuse a quoted cell that spans lines which are whole rows by themselves."""
    if b'"' not in data:
        return
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n" if b"\n" in data else "\r"))
    odd = np.flatnonzero(
        np.diff(np.searchsorted(np.flatnonzero(codes == ord('"')), ends), prepend=0) % 2
    )
    numeric = [j for j, c in enumerate(layout.columns) if c.form == "number" and not c.left_out]
    gap = None if layout.delimiter == cells.SPACES else layout.delimiter.encode()

    def row(number: int) -> list[bytes]:
        """The line's cells, if it is a whole row without regard to quotes."""
        own = data[ends[number - 1] + 1 if number else 0 : ends[number]].split(gap)
        if len(own) != len(layout.columns):
            return []
        found = sum(bool(NUMBER_LIKE.fullmatch(own[j].strip().decode())) for j in numeric[:50])
        return own if 2 * found > len(numeric[:50]) else []

    for opening, ending in pairwise(odd.tolist()):
        opens = (c.lstrip().startswith(b'"') and c.count(b'"') % 2 for c in row(opening))
        if any(opens) and row(ending):
            raise cells.LineError(
                line + opening,
                f'a quote (") opens a cell here, which would swallow the rows up to line '
                f'{line + ending}. Remove it, or quote the whole cell and double it: """".',
            )


def _without_lines(data: bytes, count: int) -> bytes:
    position = 0
    for _ in range(count):
        feed = data.find(b"\n", position) + 1 or len(data)
        carriage = data.find(b"\r", position, feed) + 1
        alone = carriage and data[carriage : carriage + 1] != b"\n"
        position = carriage if alone else feed
    return data[position:]


def _without_footer(segment: Segment) -> Segment:
    """The last segment without a closing code fence or a row of totals."""
    data = segment.data.rstrip(b' \t\r\n"' + segment.layout.delimiter.encode())
    start = cells.after_last_break(data, len(data))
    if data[start:] == b"```":
        return replace(segment, data=data[:start])
    with suppress(cells.QuoteError):
        if _is_total(segment.data[start:].decode(), segment.layout):
            warnings.warn(
                f"{segment.location}, line {segment.line + cells.count_lines(data[:start])}: this "
                "is a row of totals, so it is not clustered and gets no label.",
                stacklevel=2,
            )
            return replace(segment, data=data[:start])
    return segment


def _is_total(line: str, layout: Layout) -> bool:
    """Whether it says so, has no other text, and has a number as large as a column's sum."""
    record = next(cells.split_records(line, layout.delimiter), None)
    if record is None or len(record.cells) != len(layout.sums):
        return False
    values, words = layout.spelling.read(pa.array(record.cells))
    if words.sum() != 1 or not TOTAL.fullmatch(record.cells[int(words.argmax())]):
        return False
    sums = np.abs(layout.sums)
    large = (np.abs(values) >= 0.999 * sums)[sums > 0]
    return bool(large[1:].all() if layout.worded else large.any())  # "total" is a word too
