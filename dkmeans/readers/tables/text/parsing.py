"""Parse one segment: as numbers if it is clean, else as text, and cell by cell as a last resort."""

import re
from contextlib import suppress
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dkmeans.readers.tables.text.cells import LineError
from dkmeans.readers.tables.text.segments import Segment


def parse(
    segment: Segment, numbers: dict[str, int], texts: dict[str, int]
) -> tuple[pa.Table, pa.Table]:
    """Two tables with the columns at these positions. The first has floats where that was quick.

    Which records become rows never depends on the columns that are asked for.
    """
    wanted = sorted({*numbers.values(), *texts.values()})
    floats = segment.layout.plain.intersection(numbers.values()) - set(texts.values())
    columns = None
    if segment.regular and segment.data:
        columns = _by_arrow(segment, wanted, floats) if floats else None
        columns = columns or _by_arrow(segment, wanted, frozenset())
    if columns is None or _has_blank_row(segment, list(columns.values())):
        columns = _by_records(segment, wanted)
    return (
        pa.table({name: columns[j] for name, j in numbers.items()}),
        pa.table({name: _trimmed(columns[j]) for name, j in texts.items()}),
    )


def _by_arrow(
    segment: Segment, wanted: list[int], floats: frozenset[int]
) -> dict[int, pa.ChunkedArray] | None:
    layout = segment.layout
    with suppress(pa.ArrowInvalid):
        table = csv.read_csv(
            pa.py_buffer(segment.data),
            csv.ReadOptions(
                use_threads=False,
                block_size=len(segment.data) + 1,
                column_names=[str(j) for j in range(len(layout.columns))],
            ),
            csv.ParseOptions(
                delimiter=layout.delimiter,
                quote_char=not layout.worded and '"',
                newlines_in_values=True,
            ),
            csv.ConvertOptions(
                column_types={str(j): pa.float64() if j in floats else pa.string() for j in wanted},
                include_columns=[str(j) for j in wanted],
                null_values=layout.spelling.missing,
                decimal_point=layout.spelling.decimal,
                check_utf8=False,  # that was seen to on reading
            ),
        )
        return dict(zip(wanted, table.columns, strict=True))
    return None


def _has_blank_row(segment: Segment, columns: list[pa.ChunkedArray]) -> bool:
    """Whether Arrow may have made a row of nothing but delimiters and padding."""
    if any(column.type == pa.float64() and not column.null_count for column in columns):
        return False
    if not pc.any(reduce(pc.and_, (_trimmed(column).is_null() for column in columns))).as_py():
        return False
    filler = f'[ \\t"\\xc2\\xa0{re.escape(segment.layout.delimiter)}]'
    return re.search(rf"[\r\n]{filler}++[\r\n]".encode(), b"\n" + segment.data) is not None


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text without its padding, and null if that is all there is."""
    if column.type != pa.string():
        return column
    column = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(column, ""), pa.scalar(None, pa.string()), column)


def _by_records(segment: Segment, wanted: list[int]) -> dict[int, pa.ChunkedArray]:
    width, fewest = len(segment.layout.columns), segment.layout.fewest_cells
    columns: dict[int, list[str]] = {j: [] for j in wanted}
    for record in segment.records():
        cells = record.cells
        if len(cells) < fewest or any(cells[width:]):
            count = "1 cell" if len(cells) == 1 else f"{len(cells):,} cells"
            remedy = "Complete or remove it" if len(cells) < fewest else "Quote any cell that holds"
            delimiter = "" if len(cells) < fewest else f" {segment.layout.delimiter!r}"
            raise LineError(
                record.line,
                f"this row has {count}, but the table has {fewest:,} columns. {remedy}{delimiter}; "
                "if the table was misread, give --delimiter or --header.",
            )
        for j, column in columns.items():
            column.append(cells[j] if j < len(cells) else "")
    return {j: pa.chunked_array([cells], pa.string()) for j, cells in columns.items()}
