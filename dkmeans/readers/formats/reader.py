"""What a reader is, what it is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import Mosaic
from dkmeans.readers.options import Options
from dkmeans.readers.sparse.matrices import SparseMatrix, stacked
from dkmeans.storage.locations import Location


@dataclass(frozen=True)
class Contents:
    """What a source holds, before features are chosen."""

    kind: Literal["array", "cube", "table", "svmlight"]
    values: Any  # a NumPy array, Dask array, Grid or SparseMatrix; or Variables; or a Table
    description: str = "X"
    files: tuple[Location, ...] = ()
    in_memory: bool = False  # of an array
    dims: tuple[str, ...] | None = None  # of an array, if it names them
    # Of an array in a group: a function that gives it as a Variable with its coordinates, or None.
    in_group: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Files:
    """Files or stores of one format."""

    parts: tuple[Location, ...]
    description: str
    folders: tuple[Location, ...] = ()  # those that the user named, and `parts` were found in

    def stacked(self, grids: Sequence[Any], dims: tuple[str, ...] | None = None) -> Contents:
        """The parts' arrays, one after another."""
        for grid, file in zip(grids[1:], self.parts[1:], strict=True):
            if not grid.shape or grid.shape[1:] != grids[0].shape[1:] or not grids[0].shape:
                raise InputError(
                    f"{file} has shape {grid.shape}, so its rows cannot follow those of "
                    f"{self.parts[0]} with shape {grids[0].shape}. Name only files that match."
                )
        join: Any = stacked if isinstance(grids[0], SparseMatrix) else Mosaic.stacked
        whole = grids[0] if len(grids) == 1 else join(list(grids))
        return Contents("array", whole, self.description, self.parts, dims=dims)


@dataclass(frozen=True)
class Reader:
    """One format: how to tell it, and how to open it."""

    name: str
    open: Callable[[Any, Options], Contents]  # given `Files`, or an object that it takes
    takes: Callable[[Any], bool] = lambda _: False  # whether it can open an object
    # Whether it can open a file, from its first bytes and whether it has one of `suffixes`.
    recognises: Callable[[bytes, bool], bool] = lambda *_: False
    suffixes: tuple[str, ...] = ()  # a folder's data files go by these alone
    markers: tuple[str, ...] = ()  # a folder that holds one of these files is one store
