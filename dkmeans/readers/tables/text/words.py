"""Word vectors as GloVe, word2vec and fastText write them: a word and its numbers, never quoted."""

import re
from collections import Counter
from collections.abc import Iterator

from dkmeans.readers.tables.text.cells import Record

_COUNTS = re.compile(r"(\d+) (\d+) ?(\r\n?|\n)")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FEWEST_VALUES = 4  # without a line of counts; a shorter row is as likely any other table's
_TRIAL_LINES = 200


def word_shape(text: str) -> tuple[int | None, int] | None:
    """Of a file that begins so: the rows that it announces, and the numbers in each."""
    counts = _COUNTS.match(text)
    lines = re.split(r"\r\n?|\n", text[counts.end() if counts else 0 :], maxsplit=_TRIAL_LINES)
    if not (rows := [line.rstrip(" ").split(" ") for line in lines[:-1] if line]):
        return None
    [(length, usual)] = Counter(len(row) - 1 for row in rows).most_common(1)
    words = [row[0] for row in rows]
    if 2 * usual <= len(rows) or not length or "\t" in lines[0]:
        return None
    if not all(re.fullmatch(_NUMBER, cell) for cell in rows[0][-length:]) or not all(words):
        return None
    if counts:
        return (int(counts[1]), length) if int(counts[2]) == length > 1 else None
    plain = {word for word in words if not re.fullmatch(rf'{_NUMBER}|".+"', word)}
    full = len(rows[0]) > length >= _FEWEST_VALUES
    return (
        (None, length) if full and 2 * len(plain) > len(rows) and not _is_names(rows[0]) else None
    )


def _is_names(row: list[str]) -> bool:
    """Whether a first row may be names such as years, above fractions."""
    return all(cell.isdecimal() for cell in row[1:])


def split_words(text: str, length: int, line: int = 1) -> Iterator[Record]:
    """The records. A word may hold any mark, and even spaces unless a number follows them."""
    for number, row in enumerate(re.split(r"\r\n?|\n", text), line):
        if row := row.rstrip(" "):
            cells = row.rsplit(" ", length)
            too_many = " " in cells[0] and re.fullmatch(_NUMBER, cells[0].rpartition(" ")[2])
            yield Record(number, row.split(" ") if too_many else cells)
