"""Whether the workers of a cluster see the files that this process does."""

import os
from collections.abc import Sequence
from functools import partial

from dkmeans.engine.runner import current_runner
from dkmeans.errors import InputError
from dkmeans.storage.locations import Location


def check_seen(files: Sequence[Location]) -> None:
    """Refuse input on a disk that a worker lacks. To it, a Zarr store's chunks would be absent."""
    paths = [file.path for file in (*files[:1], *files[1:][-1:]) if file.is_local]
    if not paths or (runner := current_runner()).local:
        return
    ours = _looks(paths)
    for worker, theirs in runner.on_each(partial(_looks, paths)).items():
        for path, one, other in zip(paths, ours, theirs, strict=True):
            if one != other:
                raise InputError(
                    f"The worker {worker} {'cannot see' if other is None else 'has another'} "
                    f"{path}, and workers read the input themselves. Put it on a file system or "
                    "in an object store that they share, or run without the cluster."
                )


def _looks(paths: list[str]) -> list[int | None]:
    """The size of each file, -1 for a folder, and None for what cannot be read."""
    return [
        (-1 if os.path.isdir(path) else os.path.getsize(path)) if os.access(path, os.R_OK) else None
        for path in paths
    ]
