"""Arrow IPC files, in the file form (Feather) or the stream form that Hugging Face saves."""

import os
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import chain

import pyarrow as pa

from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.readers.options import Options
from dkmeans.readers.tables.arrow import in_slices, rows_at_a_time, staged_rows
from dkmeans.readers.tables.columns import PARTITION_KEY, SAMPLE_ROWS, Column, quoted
from dkmeans.readers.tables.conversion import Conversion
from dkmeans.readers.tables.declared import describe_declared
from dkmeans.readers.tables.table import Table
from dkmeans.storage.failures import retrying
from dkmeans.storage.fingerprints import fingerprint
from dkmeans.storage.listing import partition_keys
from dkmeans.storage.locations import Location, reading

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


class ArrowFiles(Table):
    """Files with the same columns. Nothing says where their rows lie, so features are staged."""

    def __init__(self, files: Sequence[Location], description: str) -> None:
        self.files, self.description = tuple(files), description
        self._starts: list[int] = []  # of the files that have been reached
        first = next(filter(len, chain.from_iterable(map(_stored, files))), None)
        if first is None:
            raise InputError(f"{description} has no rows of data. Check the export that made it.")
        if len(set(first.column_names)) < first.num_columns:
            raise InputError(f"{description} has two columns of one name. Rename one of them.")
        keys = {key: Column(key, left_out=PARTITION_KEY) for key in partition_keys(files[0])}
        own = describe_declared(first.schema, first[:SAMPLE_ROWS])
        self.columns = own | {key: column for key, column in keys.items() if key not in own}

    def convert(self, conversion: Conversion, options: Options) -> Source:
        return retrying(staged_rows, self, conversion, options)

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:
        done = 0
        for number, file in enumerate(self.files):
            self._starts[number : number + 1] = [done]
            keys = partition_keys(file)
            for batch in _stored(file):
                for key in (keys.keys() & set(names)) - set(batch.column_names):
                    values = pa.repeat(pa.scalar(keys[key], pa.string()), len(batch))
                    batch = batch.append_column(key, values)
                if lacking := set(names) - set(batch.column_names):
                    raise InputError(
                        f"{file} has no column {quoted(min(lacking))}, which the first file has. "
                        "Name only files of one table, or leave the column out with --columns."
                    )
                yield from in_slices(
                    batch.select(list(names)), rows_at_a_time(self.columns, names, options)
                )
                done += len(batch)

    def place(self, row: int) -> str:
        at = bisect_right(self._starts, row) - 1
        return f"{self.files[at]}, row {row - self._starts[at]}"

    def fingerprint(self) -> str | None:
        return fingerprint(self.files)


def _stored(file: Location) -> Iterator[pa.Table]:
    with reading(file), pa.OSFile(file.url) if file.is_local else file.open() as stream:
        indexed = stream.read(6) == b"ARROW1"
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - 8))
        if not stream.read(8).endswith(b"ARROW1" if indexed else _END_OF_STREAM):
            raise InputError(f"{file} is cut short: it lacks Arrow's end mark. Copy it again.")
        stream.seek(0)
        if indexed:
            reader = pa.ipc.open_file(stream)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pa.ipc.open_stream(stream)
        yield from map(pa.table, batches)
