"""What a user may say about a text file."""

import codecs
from dataclasses import dataclass

from dkmeans.errors import InputError

NO_HEADER = "none"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class TextOptions:
    """Settles what a text file leaves ambiguous. Whatever is None is detected."""

    delimiter: str | None = None  # one ASCII character, "tab", or "space" for any run of blanks
    decimal: str | None = None
    encoding: str | None = None  # a Python codec; a byte-order mark overrides it
    header: int | str | None = None  # the line of the column names, counted from 1, or "none"

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.header is not None:
            object.__setattr__(self, "header", _header(self.header))
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.encoding is not None:
            try:
                "".encode(self.encoding)  # refuses codecs that are not for text, such as "zip"
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f'encoding must be a name such as "utf-8" or "cp1252", not {self.encoding!r}.'
                ) from None


def _delimiter(given: str) -> str:
    mark = _DELIMITER_NAMES.get(str(given), str(given))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise InputError(
            f'delimiter must be one character such as ";", or "tab" or "space", not {given!r}.'
        )
    return mark


def _header(given: int | str) -> int | str:
    if given is False or str(given).lower() == NO_HEADER:
        return NO_HEADER
    if given is True or (str(given).isdecimal() and int(given) > 0):
        return int(given)
    raise InputError(
        f'header must be the line of the column names, counted from 1, or "none"; not {given!r}.'
    )
