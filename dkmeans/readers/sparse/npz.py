"""What scipy.sparse.save_npz writes."""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy.sparse import load_npz

from dkmeans.engine.budget import resolve_limit
from dkmeans.errors import InputError
from dkmeans.kernels.sparse.tidying import rows_of
from dkmeans.readers.arrays.binary import RawGrid
from dkmeans.readers.arrays.grids import Grid
from dkmeans.readers.options import Options
from dkmeans.readers.sparse.matrices import SparseMatrix
from dkmeans.readers.sparse.stored import (
    Compressed,
    Stager,
    StoredRows,
    by_column,
    by_entry,
    by_row,
)
from dkmeans.storage.locations import Location, reading
from dkmeans.storage.sharing import check_seen

_PIECE_BYTES = 4 << 20
_VECTORS = "indptr", "indices", "data"


def matrix_in(file: Location) -> SparseMatrix:
    """Only its shape and type are read."""
    with _archive(file) as archive:
        if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            raise InputError(
                f"{file} is a NumPy archive, but no sparse matrix of scipy.sparse.save_npz. Save "
                "one dense array with numpy.save."
            )
        layout, shape = (np.load(io.BytesIO(archive.read(f"{n}.npy"))) for n in ("format", "shape"))
        with archive.open("data.npy") as member:
            dtype = _header(member)[1]
    layout, shape = layout.astype(str).item(), tuple(shape.tolist())
    return SparseMatrix(shape, dtype, partial(_rows, file, layout, shape))


@contextmanager
def _archive(file: Location) -> Iterator[zipfile.ZipFile]:
    with reading(file), file.open() as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield archive
        except (zipfile.BadZipFile, KeyError, EOFError, zlib.error) as error:
            raise InputError(f"{file} is damaged or cut short ({error}). Copy it again.") from None


def _header(member: IO[bytes]) -> tuple[int, np.dtype]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(member)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = read(member)
    return prod(shape), dtype


def _rows(file: Location, layout: str, shape: tuple[int, ...], options: Options) -> StoredRows:
    what = str(file)
    with _archive(file) as archive:
        names = archive.namelist()
        packed = any(entry.compress_type for entry in archive.infolist())
        if not packed and (member := archive.testzip()):  # reading in place checks nothing
            raise zipfile.BadZipFile(f"{member} fails its checksum")
        if layout == "csr" and not packed:
            check_seen([file])
            return StoredRows(
                [Compressed(*(_in_place(file, archive, n) for n in _VECTORS))], shape, what
            )
        stager = Stager(options, what)
        size = sum(entry.file_size for entry in archive.infolist())
        stager.scratch.check_space(size * (1 if layout == "csr" else 2))
        grid = partial(_unpacked, stager, archive) if packed else partial(_in_place, file, archive)
        if layout == "csr":
            return stager.rows([Compressed(*map(grid, _VECTORS))], shape)
        if layout == "csc":
            return by_row(
                by_column(Compressed(*map(grid, _VECTORS)), shape[1], what), shape, stager, what
            )
        if layout == "coo" and "row.npy" in names:
            return by_row(by_entry(*map(grid, ("row", "col", "data"))), shape, stager, what)
    if 4 * size > (options.memory_limit or resolve_limit("auto")):
        raise InputError(
            f"{file} holds a matrix in the {layout} layout, which can only be read whole, and it "
            "is too large for that. Save matrix.tocsr() instead."
        )
    with reading(file), file.open() as stream:
        return stager.rows([stager.layer(rows_of(load_npz(stream), what))], shape)


def _in_place(file: Location, archive: zipfile.ZipFile, name: str) -> Grid:
    """A member that is not compressed."""
    entry = archive.getinfo(f"{name}.npy")
    with archive.open(entry) as member:
        length, dtype = _header(member)
        skipped = member.tell()
    stream: Any = archive.fp
    stream.seek(entry.header_offset + 26)  # the lengths of what follows ZIP's own 30 bytes
    offset = entry.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4))) + skipped
    return RawGrid(file, (length,), dtype, offset, (dtype.itemsize,))


def _unpacked(stager: Stager, archive: zipfile.ZipFile, name: str) -> Grid:
    with archive.open(f"{name}.npy") as member:
        dtype = _header(member)[1]
        pieces = iter(partial(member.read, _PIECE_BYTES), b"")
        return stager.vector((np.frombuffer(piece, dtype) for piece in pieces), dtype)
