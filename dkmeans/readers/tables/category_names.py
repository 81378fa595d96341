"""Values of any type as the names of categories, spelt alike whatever the format."""

from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.errors import InputError
from dkmeans.readers.tables.columns import quoted, unwrapped
from dkmeans.readers.tables.spelling import Spelling, flags

_DAY, _CLOCK = r"[0-9]{4}-[0-9]{2}-[0-9]{2}", r"[0-9]{2}:[0-9]{2}:[0-9]{2}"
_ZONE = r"Z|[-+][0-9]{2}:?[0-9]{2}"
_REWRITES = (
    (r"^(-?[0-9]+)\.0+$", r"\1"),
    (rf"^({_DAY})T({_CLOCK})", r"\1 \2"),
    (rf"^((?:{_DAY} )?{_CLOCK})(?:(\.[0-9]*[1-9])0*|\.0+)({_ZONE})?$", r"\1\2\3"),
    (rf"({_CLOCK}[.0-9]*[-+][0-9]{{2}}):([0-9]{{2}})$", r"\1\2"),
    (rf"({_CLOCK}[.0-9]*)\+0000$", r"\1Z"),
    (rf"^({_DAY}|-?[0-9]+ days) 00:00:00$", r"\1"),
)
_EXPONENT = r"^-?[0-9](\.[0-9]+)?e[-+][0-9]{1,2}$"


def category_text(values: pa.ChunkedArray, name: str) -> pa.Array:
    """Periods, intervals and durations are written as pandas writes them."""
    plain = unwrapped(values)
    if isinstance(plain, pa.ExtensionArray) or pa.types.is_duration(plain.type):
        plain = pa.array(plain.to_pandas().astype("string"), from_pandas=True)
    try:
        return pc.utf8_trim_whitespace(plain.cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        raise InputError(
            f"Column {quoted(name)} holds {values.type}, so it has no categories. Choose a column "
            "of text, numbers or dates."
        ) from None


def respelt(cells: pa.Array) -> pa.Array:
    """1.0 is 1, True is true, midnight is its date, and an accent is part of its letter."""
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        cells = pa.array(
            [cell and normalize("NFC", cell) for cell in cells.to_pylist()], pa.string()
        )
    for pattern, replacement in _REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    if (scaled := flags(pc.match_substring_regex(cells, _EXPONENT))).any():
        numbers = map(float, cells.filter(scaled).to_pylist())
        plain = pa.array([np.format_float_positional(number, trim="-") for number in numbers])
        cells = pc.replace_with_mask(cells, pa.array(scaled), plain)
    lower = pc.utf8_lower(cells)
    return pc.if_else(pc.is_in(lower, pa.array(["true", "false"])), lower, cells)


def are_missing(
    cells: pa.Array, spelling: Spelling, numbers: tuple[float, ...], *, usual: bool
) -> np.ndarray:
    """Which categories are none, or `nodata`, or one of the `usual` words for a missing value."""
    words = spelling.missing if usual else ["", "nan", *spelling.nodata]
    marks = [*words, *pa.array(numbers, pa.float64()).cast(pa.string()).to_pylist()]
    spelt = pc.utf8_lower(cells) if usual else cells
    return flags(pc.or_(cells.is_null(), pc.is_in(spelt, pa.array(marks, pa.string()))))
