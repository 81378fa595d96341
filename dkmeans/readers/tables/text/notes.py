"""Lines of a text file that are no rows: comments, names in a comment, and a repeated header."""

import re
from dataclasses import dataclass

from dkmeans.readers.tables.text.cells import LineError, Record, count_lines

_FIELDS = re.compile(r"#! ?FIELDS\s+(.+)")
_COLUMNS = re.compile(r"(?i)#\s*(?:fields|columns?|column names)\s*[:=]\s*(.+)")
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_LEGEND = re.compile(r'@\s*s\d+\s+legend\s+"(.*)"')
# The mark must stand alone: "#7", "#N/A" and "@ann" are values.
_COMMENT = rb"[ \t]*#+(?:[ \t!][^\r\n]*)?"
_GRACE = rb"@[^\r\n]*|&"
_MARK = re.escape("\N{BYTE ORDER MARK}".encode())


def named_in_comments(text: str) -> tuple[Record | None, int]:
    """The names that PLUMED, GROMACS and others give above the data, and the length of all that."""
    top = re.match(r"(?:[ \t]*(?:[#@][^\r\n]*)?(?:\r\n?|\n))*", text)
    lines, length = (top[0].rstrip().splitlines(), len(top[0])) if top else ([], 0)
    for number, line in enumerate(map(str.strip, lines), 1):
        if found := _FIELDS.fullmatch(line) or (number == len(lines) and _COLUMNS.fullmatch(line)):
            gap = r"\s*[,;\t]\s*" if re.search("[,;\t]", found[1]) else r"\s+"
            return Record(number, re.split(gap, found[1])), length
    if not any(map(is_grace, lines)):
        return None, 0
    axes = {found[1]: found[2] for found in map(_AXIS.match, lines) if found}
    legends = [found[1] for found in map(_LEGEND.match, lines) if found]
    return Record(1, [axes.get("x", "x"), *(legends or [axes.get("y", "y")])]), length


def is_grace(line: str) -> bool:
    """Whether this is a command of Grace, as in the .xvg files of GROMACS."""
    return bool(re.match(r'@\s*(TYPE xy|title +"|[xy]axis +label|s\d+ +legend)', line))


@dataclass(frozen=True)
class Notes:
    """What may come again among the rows, as where files were joined or a program restarted."""

    header: bytes = b""  # the line of the names
    comments: bool = False
    grace: bool = False

    def blanked(self, data: bytes, first_line: int) -> bytes:
        """These lines, from the start of a record, with the notes emptied. Line numbers hold."""
        patterns = [_GRACE] if self.grace else []
        if self.header and self.header in data:
            patterns.append(b"(?:%s)?%s[ \t]*" % (_MARK, re.escape(self.header)))
        if self.comments and b"#" in data:
            patterns.append(_COMMENT)
        if not patterns:
            return data
        pieces, done, seen, quotes = [], 0, 0, 0
        for found in re.finditer(rb"(?<![^\r\n])(?:%s)(?=[\r\n])" % b"|".join(patterns), data):
            quotes, seen = quotes + data.count(b'"', seen, found.start()), found.start()
            if quotes % 2:  # a line of a quoted cell
                continue
            if self._renames(found[0]):
                raise LineError(
                    first_line + count_lines(data[: found.start()]),
                    "the columns have other names from here on. Split the file at this line.",
                )
            pieces.append(data[done : found.start()])
            done = seen = found.end()
        return b"".join([*pieces, data[done:]])

    def _renames(self, line: bytes) -> bool:
        ours, theirs = (text.lstrip(b"#! \t").split() for text in (self.header, line))
        if not self.header.startswith(b"#") or ours == theirs or ours[:1] != theirs[:1]:
            return False
        return ours[0] == b"FIELDS" or 2 * len({*ours} & {*theirs}) > len(ours)
