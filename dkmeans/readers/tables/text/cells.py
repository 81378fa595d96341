"""Records and cells of delimited text, for the places where Arrow's parser is too strict."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from dkmeans.errors import InputError

SPACES = " "  # as a delimiter: any run of spaces and tabs
_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|\Z)")
_BREAK = re.compile(r"\r\n?|\n")


@dataclass(frozen=True)
class Record:
    """One row of cells."""

    line: int  # where it starts, counted from 1
    cells: list[str]


class LineError(InputError):
    """A fault in the structure of a text file. Whoever knows the file adds its name."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


class QuoteError(LineError):
    """A quoted cell without an end."""

    def __init__(self, line: int) -> None:
        super().__init__(
            line, 'a quote (") opens a cell here and is not closed. Close it, or remove it.'
        )


def _syntax(delimiter: str) -> tuple[str, str]:
    """Patterns for a cell and for what parts two cells.

    A cell's groups are its quoted text, what follows the closing quote, and its unquoted text.
    """
    if delimiter == SPACES:
        padding, rest, gap = r"[ \t]*+", r"[^ \t\r\n]*+", r"[ \t]++"
    else:
        gap = re.escape(delimiter)
        padding, rest = r" *+" if delimiter == "\t" else r"[ \t]*+", rf"[^{gap}\r\n]*+"
    return rf'{padding}(?:"((?:[^"]++|"")*+)"({rest})|(?!")({rest}))', gap


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    cell, gap = _syntax(delimiter)
    end = r"[ \t]*+" if delimiter == SPACES else ""
    return re.compile(rf"{cell}(?:({end}(?:\r\n?|\n|\Z))|{gap})")


@cache
def _records_pattern(delimiter: str) -> re.Pattern[bytes]:
    cell, gap = _syntax(delimiter)
    cell = re.sub(r"(?<!\\)\((?!\?)", "(?:", cell)  # nothing needs to be captured here
    return re.compile(rf"(?:{cell}(?:{gap}{cell})*+(?:\r\n?|\n))*+".encode())


def split_records(text: str, delimiter: str, line: int = 1) -> Iterator[Record]:
    """The records that are not blank, with their padding removed."""
    position = 0
    while position < len(text) and (match := _LINE.match(text, position)):
        if '"' in match[1]:
            cells, end = _quoted_cells(text, position, delimiter, line)
            lines = 1 if end == match.end() else len(_BREAK.findall(text, position, end))
        else:
            cells = match[1].split(None if delimiter == SPACES else delimiter)
            end, lines = match.end(), 1
        cells = [cell.strip() for cell in cells]
        if any(cells) or match[1] == '""':  # which is how a lone column writes a missing value
            yield Record(line, cells)
        position, line = end, line + lines


def _quoted_cells(text: str, position: int, delimiter: str, line: int) -> tuple[list[str], int]:
    """The cells of the record at `position`, and where it ends."""
    pattern, cells = _cell_pattern(delimiter), []
    while match := pattern.match(text, position):
        inside, after, bare, end = match.groups()
        if after and after.strip() and _BREAK.search(inside):
            break  # the "closing" quote opens a cell of a later row, so rows were swallowed
        cells.append(bare if inside is None else inside.replace('""', '"') + after)
        position = match.end()
        if end is not None:
            return cells, position
    raise QuoteError(line)


def whole_records(data: bytes, delimiter: str) -> tuple[int, bool]:
    """Where the last whole record of these lines ends, and whether all quoting is by the book."""
    if b'"' not in data:
        return len(data), True
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    borders = np.zeros(256, bool)
    borders[list(f'{delimiter}"\r\n'.encode())] = True
    # The data ends in a line break, which also stands in for the byte before the first.
    if not (borders[codes[quotes[::2] - 1]].all() and borders[codes[quotes[1::2] + 1]].all()):
        match = _records_pattern(delimiter).match(data)
        return match.end() if match else 0, False
    end = len(data)
    while (before := int(np.searchsorted(quotes, end))) % 2:  # that break is inside quotes
        end = after_last_break(data, int(quotes[before - 1]))
    return end, True


def after_last_break(data: bytes, stop: int) -> int:
    """The position after the last line break before `stop`, or 0."""
    feed = data.rfind(b"\n", 0, stop) + 1
    return max(feed, data.rfind(b"\r", feed, stop) + 1)


def count_lines(data: bytes) -> int:
    """The number of line breaks, of any kind."""
    codes = np.frombuffer(data, np.uint8)
    feeds = codes == ord("\n")
    count = np.count_nonzero(feeds)
    if b"\r" in data:
        returns = codes == ord("\r")
        count += np.count_nonzero(returns) - np.count_nonzero(returns[:-1] & feeds[1:])
    return int(count)
