"""Word vectors as GloVe, word2vec and fastText write them: a word and its numbers, never quoted."""

import re
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa

from dkmeans.readers.tables.spelling import Spelling
from dkmeans.readers.tables.text.cells import Record

_COUNTS = re.compile(r"(\d+) (\d+) ?(\r\n?|\n)")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FEWEST_VALUES = 4  # without a line of counts; a shorter row is as likely any other table's
_TRIAL_LINES = 200


def word_shape(text: str) -> tuple[int | None, int] | None:
    """Of a file that begins so: the rows that it announces, and the numbers in each."""
    counts = _COUNTS.match(text)
    lines = re.split(r"\r\n?|\n", text[counts.end() if counts else 0 :], maxsplit=_TRIAL_LINES)
    if not (rows := [line.rstrip(" ").split(" ") for line in lines[:-1] if line.strip()]):
        return None
    [(length, usual)] = Counter(len(row) - 1 for row in rows).most_common(1)
    words = [row[0] for row in rows]
    if 2 * usual <= len(rows) or not length or "\t" in lines[0]:
        return None
    if not all(re.fullmatch(_NUMBER, cell) for cell in rows[0][-length:]) or not all(words):
        return None
    if counts:
        return (int(counts[1]), length) if int(counts[2]) == length > 1 else None
    if not len(rows[0]) > length >= _FEWEST_VALUES or _is_names(rows[0]) or words[0][0] == "#":
        return None
    cells = pa.array(
        sorted(word for word in set(words) if not re.fullmatch('".+"', word)), pa.string()
    )
    no_numbers = Spelling(".").read(cells)[1] & Spelling(",").read(cells)[1]  # not even as 7% or $4
    return (None, length) if 2 * no_numbers.sum() > len(rows) else None


def _is_names(row: list[str]) -> bool:
    """Whether a first row may be names such as years, above fractions."""
    return all(cell.isdecimal() for cell in row[1:])


def split_words(text: str, length: int, line: int = 1) -> Iterator[Record]:
    """The records. A word may hold any mark, and even spaces unless a number follows them."""
    for number, row in enumerate(re.split(r"\r\n?|\n", text), line):
        if row := re.sub("  +", " ", row.rstrip(" ")):
            cells = row.rsplit(" ", length)
            too_many = re.fullmatch(f"# .*|.* {_NUMBER}", cells[0])
            yield Record(number, row.split(" ") if too_many else cells)
