"""Sparse matrices: SciPy's and PyData's, Dask arrays of those, .npz files and svmlight text."""

from typing import Any

import dask.array as da

from dkmeans.engine.runner import with_known_chunks
from dkmeans.kernels.sparse.tidying import is_sparse_matrix
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options
from dkmeans.readers.sparse.matrices import has_sparse_chunks, matrix_of


def _open_object(source: Any, _: Options) -> Contents:
    lazy = isinstance(source, da.Array)
    values = matrix_of(with_known_chunks(source) if lazy else source, "X")
    return Contents("array", values, in_memory=not lazy)


def _open_npz(files: Files, _: Options) -> Contents:
    from dkmeans.readers.sparse.npz import matrix_in

    return files.stacked([matrix_in(file) for file in files.parts])


SPARSE = Reader("sparse", _open_object, lambda x: is_sparse_matrix(x) or has_sparse_chunks(x))
NPZ = Reader(
    "npz", _open_npz, recognises=lambda head, named: named and head[:2] == b"PK", suffixes=("npz",)
)
SVMLIGHT = Reader(
    "svmlight",
    lambda files, _: Contents("svmlight", None, files.description, files.parts),
    recognises=lambda _, named: named,
    suffixes=("svm", "svmlight", "libsvm"),
)
