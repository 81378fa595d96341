"""Arrays of this process that stay in memory while there is room, and else in a scratch file."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from dkmeans.errors import InputError
from dkmeans.kernels.simd.vectors import aligned


@dataclass(frozen=True)
class _OnFile:
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


Kept = Sequence[np.ndarray | _OnFile]


class Spill:
    """For one thread. The file has no name, so not even a killed process leaves it behind."""

    def __init__(self, room: int, folder: str | None) -> None:
        self._room, self._folder, self._end = room, folder or tempfile.gettempdir(), 0
        self._file: IO[bytes] | None = None

    def keep(self, arrays: Sequence[np.ndarray]) -> Kept:
        """Take over C-ordered arrays that own their memory."""
        if (size := sum(array.nbytes for array in arrays)) <= self._room:
            self._room -= size
            return arrays
        kept = []
        for array in arrays:
            kept.append(_OnFile(self._end, array.shape, array.dtype))
            self._end += array.nbytes
        self.update(kept, arrays)
        return kept

    def load(self, kept: Kept) -> list[np.ndarray]:
        """The arrays. Changes last only if they are passed to `update`."""
        return [self._read(part) if isinstance(part, _OnFile) else part for part in kept]

    def take(self, kept: Kept) -> list[np.ndarray]:
        """The arrays, for the last time."""
        self._room += sum(part.nbytes for part in kept if isinstance(part, np.ndarray))
        return self.load(kept)

    def update(self, kept: Kept, arrays: Sequence[np.ndarray]) -> None:
        """Store what has become of loaded arrays."""
        for part, array in zip(kept, arrays, strict=True):
            if isinstance(part, _OnFile):
                with self._at(part) as file:
                    file.write(array.reshape(-1).view(np.uint8).data)
                    file.flush()

    def close(self) -> None:
        """Give the file's space back."""
        if self._file is not None:
            self._file.raw.close()  # type: ignore[attr-defined]  # without flushing to a full disk

    def _read(self, part: _OnFile) -> np.ndarray:
        array = aligned(part.shape, part.dtype)
        with self._at(part) as file:
            file.readinto(array.reshape(-1).view(np.uint8).data)  # type: ignore[attr-defined]
        return array

    @contextmanager
    def _at(self, part: _OnFile) -> Iterator[IO[bytes]]:
        try:
            if self._file is None:
                os.makedirs(self._folder, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.seek(part.offset)
            yield self._file
        except OSError as error:
            kind = InputError if self._file is None else OSError  # a full disk may pass
            raise kind(
                f"The training rows do not fit in working_set, and {self._folder} cannot take the "
                f"rest ({error}). Raise working_set, or name another folder with scratch= "
                "(--scratch)."
            ) from None
