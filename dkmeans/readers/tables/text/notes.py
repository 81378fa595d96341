"""Lines of a text file that are no rows: comments, names in a comment, and a repeated header."""

import re
from dataclasses import dataclass

from dkmeans.readers.tables.text.cells import LineError, Record, count_lines

_NAMING = re.compile(r"(?i)#!?\s*(?:FIELDS\b:?|(?:columns?|column names)\s*[:=])\s*(.+)")
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_LEGEND = re.compile(r'@\s*s\d+\s+legend\s+"(.*)"')
# Not a spreadsheet's error such as #N/A, which is a missing value.
_COMMENT = rb"[ \t]*(?:#(?![A-Z]{2}|N/A)|@|&(?=[\r\n]))[^\r\n]*"
_MARK = re.escape("\N{BYTE ORDER MARK}".encode())


def named_in_comments(text: str) -> tuple[Record | None, int]:
    """The names that PLUMED, GROMACS and others give above the data, and the length of all that."""
    top = re.match(r"(?:[ \t]*(?:[#@][^\r\n]*)?(?:\r\n?|\n))*", text)
    lines = top[0].splitlines() if top else []
    for number, line in enumerate(lines, 1):
        if found := _NAMING.fullmatch(line.strip()):
            names = re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", found[1]) else r"\s+", found[1])
            return Record(number, names), len(top[0]) if top else 0
    if not top or not any(line.startswith("@") and _is_grace(line) for line in lines):
        return None, 0
    axes = {found[1]: found[2] for found in map(_AXIS.match, lines) if found}
    legends = [found[1] for found in map(_LEGEND.match, lines) if found]
    return Record(1, [axes.get("x", "x"), *(legends or [axes.get("y", "y")])]), len(top[0])


def _is_grace(line: str) -> bool:
    return bool(re.match(r"@\s*(TYPE|title|[xy]axis|s\d+)\b", line))


@dataclass(frozen=True)
class Notes:
    """What may come again among the rows, as where files were joined or a program restarted."""

    header: bytes = b""  # the line of the names
    comments: bool = False

    def blanked(self, data: bytes, first_line: int) -> bytes:
        """These lines with the notes emptied, so that line numbers hold."""
        patterns = []
        if self.header and self.header in data:
            patterns.append(b"(?:%s)?%s[ \t]*" % (_MARK, re.escape(self.header)))
        if self.comments and (b"#" in data or b"@" in data or b"&" in data):
            patterns.append(_COMMENT)
        if not patterns:
            return data

        def emptied(found: re.Match[bytes]) -> bytes:
            if self._renames(found[0]):
                raise LineError(
                    first_line + count_lines(data[: found.start()]),
                    "the columns have other names from here on. Split the file at this line.",
                )
            return b""

        return re.sub(rb"(?<![^\r\n])(?:%s)(?=[\r\n])" % b"|".join(patterns), emptied, data)

    def _renames(self, line: bytes) -> bool:
        ours, theirs = self.header.split(), line.split()
        begun = 1 + next((i for i, word in enumerate(ours) if re.search(rb"\w", word)), 0)
        return self.header.startswith(b"#") and ours[:begun] == theirs[:begun] and ours != theirs
