"""Labels as a .npy file in the shape of the input's rows, and any further fields beside it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dkmeans.results.label_parts import LabelParts
from dkmeans.storage.locations import Location


def file_names(name: str, fields: Sequence[str]) -> list[str]:
    """Those of the fields, where the labels' file has this name."""
    return [name if field == "label" else f"{field}.npy" for field in fields]


def write_npy(
    blocks: Iterator[np.ndarray],
    fields: Sequence[str],
    shape: tuple[int, ...],
    parts: LabelParts,
) -> dict[Location, Location]:
    """Write a draft of each field of the records. Returns where each draft belongs."""
    folder, _, name = parts.target.url.rpartition("/")
    drafts = [replace(parts.draft, url=f"{parts.draft.url}-{field}") for field in fields]
    with ExitStack() as stack:
        files = [stack.enter_context(draft.fs.open(draft.path, "wb")) for draft in drafts]
        for number, records in enumerate(blocks):
            for field, file in zip(fields, files, strict=True):
                values = records[field]
                if not number:
                    header = {"descr": values.dtype.str, "shape": (*shape, *values.shape[1:])}
                    np.lib.format.write_array_header_1_0(file, header | {"fortran_order": False})
                file.write(values.tobytes())
        for file in files if parts.draft.is_local else ():
            file.flush()
            os.fsync(file.fileno())
    places = (replace(parts.target, url=f"{folder}/{own}") for own in file_names(name, fields))
    return dict(zip(drafts, places, strict=True))
