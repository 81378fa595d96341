"""Numbers as people and spreadsheets write them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MISSING = (
    *("", "NA", "N/A", "N.A.", "NaN", "-NaN", "<NA>", "Null", "(null)", "None", "Nil", "Missing"),
    *("\\N", "?", ".", "..", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"),
    *("#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"),
)
_NOTHING = pa.scalar(None, pa.string())
_PLAIN = r"(?i)^-?(([0-9]+{0}?[0-9]*|{0}[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)$"
_GAP = r" '\x{a0}\x{2009}\x{202f}\x{2019}"  # between thousands, whatever the decimal mark
_CURRENCY = r"[ \x{a0}]?\p{Sc}[ \x{a0}]?"
_REWRITES = (
    (r"\x{2212}", "-"),
    (r"^\+", ""),
    (r"^\((.*[0-9].*)\)$", r"-\1"),  # an accountant's negative
    (r"^([0-9][0-9.,]*)-$", r"-\1"),  # and a ledger's
    (rf"^(-?){_CURRENCY}|{_CURRENCY}$", r"\1"),
    (r"[ \x{a0}\x{202f}]?%$", "e-2"),  # unlike a division, this rounds as "0.07" does
)


@dataclass(frozen=True)
class Spelling:
    """How a table writes its numbers and its missing values."""

    decimal: str = "."
    nodata: tuple[str, ...] = ()  # the user's own words for a missing value

    @cached_property
    def missing(self) -> list[str]:
        """The spellings of a missing value, in the usual letter cases."""
        words = (*_MISSING, *self.nodata)
        return sorted({form for word in words for form in (word, word.lower(), word.upper())})

    @property
    def other(self) -> "Spelling":
        """The same with the other decimal mark."""
        return Spelling("," if self.decimal == "." else ".", self.nodata)

    def present(self, cells: pa.Array) -> pa.Array:
        """The cells without their padding, and null where the value is missing."""
        cells = pc.utf8_trim_whitespace(cells.cast(pa.string()))
        return pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(self.missing)), _NOTHING, cells)

    def is_plain(self, cells: pa.Array) -> np.ndarray:
        """Which cells are numbers without grouping, currency or the like."""
        return flags(pc.match_substring_regex(cells, _PLAIN.format(f"[{self.decimal}]")))

    def read(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """float64 values, NaN where there is none, and which cells hold something else."""
        cells = self.present(cells)
        if self.decimal == ".":
            try:
                return _floats(cells), np.zeros(len(cells), bool)
            except pa.ArrowInvalid:
                pass
        if not (self.is_plain(cells) | flags(cells.is_null())).all():
            cells = self._undressed(cells)
        good = self.is_plain(cells)
        numbers = pc.replace_substring(pc.if_else(good, cells, _NOTHING), ",", ".")
        return _floats(numbers), ~good & flags(cells.is_valid())

    def _undressed(self, cells: pa.Array) -> pa.Array:
        """The cells without what a number format has added."""
        full_width = pc.match_substring_regex(cells, r"^[\x{ff01}-\x{ff5e} -~]+$")
        cells = pc.if_else(full_width, pc.utf8_normalize(cells, "NFKC"), cells)
        for pattern, replacement in _REWRITES:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
        gap = f"[{_GAP}{self.other.decimal}]"
        groups = rf"[0-9]{{0,2}}({gap}[0-9]{{3}})+"
        if self.decimal == ".":
            groups += r"|[0-9]?(,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
        grouped = rf"^-?[1-9]({groups})([{self.decimal}][0-9]*)?(e-2)?$"
        joined = pc.replace_substring_regex(cells, gap, "")
        return pc.if_else(pc.match_substring_regex(cells, grouped), joined, cells)


def read_booleans(cells: pa.Array, spelling: Spelling) -> tuple[np.ndarray, np.ndarray]:
    """As `Spelling.read`, for "true" and "false"."""
    cells = pc.utf8_lower(spelling.present(cells))
    values = pc.index_in(cells, pa.array(["false", "true"]))
    return _floats(values), flags(values.is_null()) & flags(cells.is_valid())


def split_lists(cells: pa.Array, spelling: Spelling) -> pa.Array:
    """Lists of text from cells such as "[0.1, 0.2]" or "[0.1 0.2]"."""
    bare = pc.utf8_trim(spelling.present(cells), "[]{} \t\r\n")
    return pc.ascii_split_whitespace(pc.replace_substring(bare, ",", " "))


def flags(mask: pa.Array) -> np.ndarray:
    """An Arrow mask in NumPy, with False for null."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def _floats(values: pa.Array) -> np.ndarray:
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)
