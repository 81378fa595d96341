"""Sparse matrices: SciPy's and PyData's, Dask arrays of those, .npz files and svmlight text."""

import re
from typing import Any

import dask.array as da

from dkmeans.engine.runner import with_known_chunks
from dkmeans.kernels.sparse.tidying import is_sparse_matrix
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options
from dkmeans.readers.sparse.matrices import has_sparse_chunks, matrix_of

_LINE = re.compile(rb"[-+\d.,eE]*([ \t]+qid:\d+)?([ \t]+(0|[1-9]\d*):[-+\d.eE]+)*\s*")
_TIME = re.compile(rb"[12]?\d:[0-5]\d")


def _open_object(source: Any, _: Options) -> Contents:
    lazy = isinstance(source, da.Array)
    values = matrix_of(with_known_chunks(source) if lazy else source, "X")
    return Contents("array", values, in_memory=not lazy)


def _open_npz(files: Files, _: Options) -> Contents:
    from dkmeans.readers.sparse.npz import matrix_in

    return files.stacked([matrix_in(file) for file in files.parts])


def _is_svmlight(head: bytes, named: bool) -> bool:
    """By its first lines too, as such files are often named .txt or nothing at all."""
    lines = (
        [line.partition(b"#")[0] for line in head.rsplit(None, 1)[0].splitlines()]
        if head.split()
        else []
    )
    pairs = [word for line in lines for word in line.split() if b":" in word]
    return named or (all(map(_LINE.fullmatch, lines)) and not all(map(_TIME.fullmatch, pairs)))


SPARSE = Reader("sparse", _open_object, lambda x: is_sparse_matrix(x) or has_sparse_chunks(x))
NPZ = Reader(
    "npz", _open_npz, recognises=lambda head, named: named and head[:2] == b"PK", suffixes=("npz",)
)
SVMLIGHT = Reader(
    "svmlight",
    lambda files, _: Contents("svmlight", None, files.description, files.parts),
    recognises=_is_svmlight,
    suffixes=("svm", "svmlight", "libsvm"),
)
