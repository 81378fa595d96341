"""One type for each column of a table that is written again, whatever its batches have."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count

import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.errors import InputError
from dkmeans.readers.tables.columns import PARTITION_KEY, is_text, quoted, unwrapped
from dkmeans.readers.tables.table import Table

_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"  # as an int64, it prints the same again


class ColumnTypes:
    """Show it all values of these columns. No value changes in the types that it then gives."""

    def __init__(self, table: Table, names: list[str]) -> None:
        self.ascii = all(name.isascii() for name in names)  # whether all names and text are
        self._types: dict[str, pa.DataType] = dict.fromkeys(names, pa.null())
        self._whole = {
            n for n in names if table.is_text or table.columns[n].left_out == PARTITION_KEY
        }
        # Types that hold a column's numbers exactly, for when the common one would round some.
        self._exact = {name: [pa.float64(), pa.int64(), pa.uint64()] for name in names}

    def see(self, batch: pa.Table) -> None:
        for name in self._types:
            with naming(name):
                self._see(name, unwrapped(batch[name]))

    def _see(self, name: str, values: pa.Array) -> None:
        if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
            self._exact[name] = [kind for kind in self._exact[name] if _holds(kind, values)]
        self._types[name] = _common_type(self._types[name], values.type)
        if is_text(values.type):
            values = values.cast(pa.string())
            self.ascii &= _always(pc.string_is_ascii(values))
            if name in self._whole and not _always(pc.match_substring_regex(values, _INTEGER)):
                self._whole.remove(name)

    def found(self) -> dict[str, pa.DataType]:
        """By name."""
        types = {}
        for name, kind in self._types.items():
            rounds = (
                kind in (pa.float64(), pa.int64(), pa.uint64()) and kind not in self._exact[name]
            )
            exact = next(iter(self._exact[name]), pa.string()) if rounds else kind
            types[name] = pa.int64() if name in self._whole else exact
        return types


@contextmanager
def naming(column: str) -> Iterator[None]:
    """Put into words that Arrow cannot deal with a column's values."""
    try:
        yield
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise InputError(
            f"Column {quoted(column)} cannot be written ({error}). Mend its values, or give it one "
            "type in all files."
        ) from None


def has_text(kind: pa.DataType) -> bool:
    """Whether its values can be written as text."""
    return not (pa.types.is_nested(kind) or "binary" in str(kind) or "extension" in str(kind))


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Without views and categories at any depth, as Arrow cannot reorder all of those."""

    def plain(field: pa.Field) -> pa.Field:
        return field.with_type(plain_type(field.type))

    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_struct(kind):
        return pa.struct(map(plain, kind))
    if pa.types.is_map(kind):
        return pa.map_(plain(kind.key_field), plain(kind.item_field))
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(plain(kind.value_field), kind.list_size)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return (pa.list_ if pa.types.is_list(kind) else pa.large_list)(plain(kind.value_field))
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return views.get(str(kind), kind)


def beside(own: list[str], names: list[str], fold: Callable[[str], str] = str) -> list[str]:
    """The names of a user's columns, apart from our own even after `fold`."""
    ours, taken, found = set(map(fold, own)), set(map(fold, (*own, *names))), []
    for name in names:
        new = name
        if fold(name) in ours:
            new = next(n for i in count(1) if fold(n := f"{name}.{i}") not in taken)
            taken.add(fold(new))
            logging.getLogger("dkmeans").info('The column "%s" is written as "%s".', name, new)
        found.append(new)
    return found


def _holds(kind: pa.DataType, values: pa.Array) -> bool:
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        values.cast(kind)
        return True
    return False


def _always(mask: pa.Array) -> bool:
    return pc.all(mask, min_count=0).as_py()


def _common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    with suppress(pa.ArrowTypeError, pa.ArrowInvalid):
        schemas = [pa.schema([("", kind)]) for kind in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return pa.string()
