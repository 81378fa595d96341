"""safetensors files: the length of a JSON header, the header, and the tensors' bare bytes.

The format's own library maps the whole file, which would count against a memory limit.
"""

import json
import os
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.readers.arrays.binary import RawGrid, strides_of
from dkmeans.readers.arrays.grids import Box, Grid
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options
from dkmeans.storage.locations import Location, reading

_LONGEST_HEADER = 100_000_000  # as the format has it
_DTYPES = {"BOOL": "?", "BF16": "<u2"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}"
    for kind in "FIU"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("F", 1)
}


@dataclass(frozen=True)
class _Bfloat16Grid:
    """bfloat16 is the upper half of a float32."""

    halves: RawGrid
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.halves.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.halves.chunks

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.left_shift(self.halves[box], 16, dtype=np.uint32).view(np.float32)


def _tensors(file: Location) -> dict[str, Grid]:
    with reading(file), file.open(block_size=1 << 16) as stream:
        length = int.from_bytes(stream.read(8), "little")
        header = json.loads(stream.read(min(length, _LONGEST_HEADER)))
        header.pop("__metadata__", None)
        size = stream.seek(0, os.SEEK_END)
        return {name: _grid(file, name, entry, 8 + length, size) for name, entry in header.items()}


def _grid(file: Location, name: str, entry: dict[str, Any], start: int, size: int) -> Grid:
    if entry["dtype"] not in _DTYPES:
        raise InputError(
            f"The tensor {name!r} of {file} holds {entry['dtype']}, which is not read. Save it as "
            "bfloat16, float16 or float32."
        )
    dtype, shape = np.dtype(_DTYPES[entry["dtype"]]), tuple(entry["shape"])
    first, last = (start + offset for offset in entry["data_offsets"])
    if last > size or last - first != prod(shape) * dtype.itemsize:
        raise InputError(f"{file} is cut short: it lacks part of {name!r}. Copy it again.")
    grid = RawGrid(file, shape, dtype, first, strides_of(shape, dtype))
    return _Bfloat16Grid(grid) if entry["dtype"] == "BF16" else grid


def _open(files: Files, options: Options) -> Contents:
    """One tensor is a plain array. Several are the variables of a cube."""
    found = [_tensors(file) for file in files.parts]
    names = {name for tensors in found for name in tensors}
    if len(names) == 1 and all(found) and not names & {*(options.columns or ())}:
        return files.stacked([grid for tensors in found for grid in tensors.values()])
    from dkmeans.readers.cubes.joining import joined
    from dkmeans.readers.cubes.variables import bare

    def variables(tensors: dict[str, Grid]) -> Any:
        return {n: replace(bare(grid), is_data=bool(grid.shape)) for n, grid in tensors.items()}

    cube = joined(list(zip(files.parts, map(variables, found), strict=True)))
    return Contents("cube", cube, files.description, files.parts)


SAFETENSORS = Reader(
    "safetensors",
    _open,
    recognises=lambda head, _: head[4:9] == b"\0\0\0\0{",
    suffixes=("safetensors",),
)
