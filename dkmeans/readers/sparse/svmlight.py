"""svmlight text, parsed once by scikit-learn into scratch files."""

import io
import re
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.kernels.sparse.tidying import rows_of
from dkmeans.readers.arrays.grids import Grid, Mosaic
from dkmeans.readers.options import Options
from dkmeans.readers.sparse.matrices import SparseMatrix, Stacked
from dkmeans.readers.sparse.stored import Compressed, Stager
from dkmeans.readers.tables.columns import quoted
from dkmeans.readers.tables.text.cells import LineError
from dkmeans.readers.tables.text.charsets import TextFile
from dkmeans.storage.locations import Location, reading

_SEGMENT_BYTES, _HEAD_BYTES = 8 << 20, 1 << 16
_LINE = re.compile(rb"(?i)[-+\d.,e]*(\s+qid:\d+)?(\s+(0|[1-9]\d*):[-+]?([-+\d.e]+|nan|inf))*\s*")
_PAIR = re.compile(rb"\s(\d+):(\S+)")


def looks_like_svmlight(file: Location) -> bool:
    """By its first lines, as such files are often named .txt or nothing at all.

    A table of times or scores has pairs too, but equally many in each row, and only of two digits.
    """
    lines = []
    if not re.search(r"(?i)\.(csv|tsv|tab)\b", file.name):
        # What is wrong with the file is for its reader to say.
        runs = TextFile(file, None).lines(_HEAD_BYTES)
        with suppress(Exception), warnings.catch_warnings(action="ignore"), closing(runs):
            head = b"".join(text for _, text in islice(runs, 2))
            lines = [line.partition(b"#")[0] for line in head.splitlines()[:200]]
    if not all(map(_LINE.fullmatch, lines)):
        return False
    rows = [_PAIR.findall(line) for line in lines if line.strip()]
    short = all(re.fullmatch(rb"\d\d?", part) for row in rows for pair in row for part in pair)
    rising = all(int(a[0]) < int(b[0]) for row in rows for a, b in pairwise(row))
    return any(rows) and rising and not (short and len(set(map(len, rows))) == 1)


@dataclass(frozen=True)
class Parsed:
    """All rows, with their indices as they are written."""

    stager: Stager
    segments: list[Compressed]
    labels: Grid | None  # unless a row has none, or several
    lowest: int  # of the indices
    highest: int

    def matrix(self, width: int) -> SparseMatrix:
        lengths = [segment.pointers.shape[0] - 1 for segment in self.segments]

        def opened(_: Options) -> Stacked:
            each = zip(self.segments, lengths, strict=True)
            return Stacked([self.stager.rows([segment], (n, width)) for segment, n in each])

        return SparseMatrix((sum(lengths), width), np.dtype(np.float64), opened)


def parse(files: Sequence[Location], description: str, options: Options) -> Parsed:
    stager, segments, labels = Stager(options, description), [], list[Any]()
    lowest, highest = 1, 0
    for file in files:
        try:
            with reading(file):
                for line, text in TextFile(file, None).lines(_SEGMENT_BYTES):
                    matrix, classes = _segment(
                        line, text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                    )
                    if matrix.shape[0]:
                        lowest = min(lowest, int(matrix.indices.min(initial=1)))
                        highest = max(highest, int(matrix.indices.max(initial=0)))
                        segments.append(stager.layer(rows_of(matrix, str(file))))
                        single = isinstance(classes, np.ndarray)
                        labels.append(stager.vector([classes], classes.dtype) if single else None)
        except LineError as error:
            raise InputError(f"{file}, {error}") from None
    if not segments:
        raise InputError(f"{description} has no rows of data. Check the export that made it.")
    whole = Mosaic.stacked(labels) if all(labels) else None
    return Parsed(stager, segments, whole, lowest, highest)


def _segment(line: int, text: bytes) -> tuple[Any, Any]:
    """Its rows and their labels. A fault is traced to its line by halving."""
    from sklearn.datasets import load_svmlight_file

    for several in False, True:
        try:
            found = load_svmlight_file(io.BytesIO(text), zero_based=True, multilabel=several)
        except (ValueError, OverflowError, IndexError) as error:
            cause = str(error).rstrip(".")
        else:
            return found[0], found[1]
    if len(lines := text.splitlines(keepends=True)) > 1:
        half = len(lines) // 2
        _segment(line, b"".join(lines[:half]))
        _segment(line + half, b"".join(lines[half:]))
    shown = quoted(text.decode(errors="replace").strip())
    raise LineError(
        line,
        f"{shown} is not a label followed by rising index:value pairs ({cause[:200]}). Fix it.",
    )
