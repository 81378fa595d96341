"""Delta tables. deltalake reads the log, and the files that it names are read as any Parquet."""

import json
import logging
import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.readers.tables.parquet.files import File, View, inspect_all
from dkmeans.storage.atomic import read_whole
from dkmeans.storage.copies import fetch
from dkmeans.storage.failures import retrying
from dkmeans.storage.listing import files_under, natural_order
from dkmeans.storage.locations import Location, reading, require

log = logging.getLogger("dkmeans")

_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview"),
    *("v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview"),
}
_PHYSICAL_NAME = b"delta.columnMapping.physicalName"


def current_among(root: Location, parts: Sequence[Location]) -> list[File]:
    """Those of a table's files that are in its current version, in the order given."""
    found = {file.location.path: file for file in current_files(root, parts)}
    if gone := len(parts) - len(found):
        log.info("Leaving out %d files that are no longer in the Delta table %s.", gone, root)
    return [found[part.origin.path] for part in parts if part.origin.path in found]


def current_files(root: Location, among: Sequence[Location] | None = None) -> list[File]:
    """The files of the table's current version, by name: all, or those `among` some."""
    deltalake = require("deltalake", "delta", f"Reading the Delta table {root}")
    with tempfile.TemporaryDirectory() as copy, reading(root):
        if not root.is_local:  # so that fsspec's options serve, and any storage that it reaches
            _copy_log(root, copy)
        table = deltalake.DeltaTable(root.url if root.is_local else copy)
        features = set(table.protocol().reader_features or ())
        if unknown := features - _KNOWN_FEATURES:
            raise InputError(
                f"The Delta table {root} uses {min(unknown)}, which is not read. Export it as "
                "Parquet."
            )
        actions = _actions(table)
        if not root.is_local and "deletionVectors" in features:
            _copy(root, [p for p in files_under(root) if "/deletion_vector_" in p], copy)
        deleted = _deleted_rows(table) if "deletionVectors" in features else {}
        schema, keys = pa.schema(table.schema().to_arrow()), table.metadata().partition_columns
    live = {_located(root, path): values for path, values in actions}
    if among is not None:
        wanted = {part.origin.path for part in among}
        live = {file: values for file, values in live.items() if file.path in wanted}
    stored = pa.schema(column for column in schema if column.name not in keys)
    names = {c.name: (c.metadata or {}).get(_PHYSICAL_NAME, b"").decode() for c in stored}
    view = View(stored, {name: own for name, own in names.items() if own not in ("", name)})

    def as_logged(file: File) -> File:
        values = {key: live[file.location].get(key) for key in keys}
        texts = {key: value if value is None else str(value) for key, value in values.items()}
        file = replace(file, keys=texts, view=view, numeric=())
        rows = [r for path, r in deleted.get(file.location.name, ()) if _is(file, root, path)]
        return file.without(rows[0]) if rows else file

    files = inspect_all(sorted(live, key=lambda file: natural_order(file.url)))
    return list(map(as_logged, files))


def _actions(table: Any) -> list[tuple[str, dict[str, Any]]]:
    """The path and the partition's values of each file."""
    if not table.file_uris():
        return []
    actions = pa.table(table.get_add_actions(flatten=False))
    wanted = [name for name in ("path", "partition") if name in actions.column_names]
    return [(row["path"], row.get("partition") or {}) for row in actions.select(wanted).to_pylist()]


def _located(root: Location, path: str) -> Location:
    """A shallow clone names its files in full."""
    if re.match(r"\w+:/", path):
        return Location.of(re.sub(r"^file:/+", "/", unquote(path)), root.options)
    return root / unquote(path)


def _deleted_rows(table: Any) -> dict[str, list[tuple[str, np.ndarray]]]:
    """By a file's name: its path as deltalake gives it, and the numbers of its deleted rows."""
    found: dict[str, list[tuple[str, np.ndarray]]] = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            rows = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
            found.setdefault(unquote(uri).rpartition("/")[2], []).append((unquote(uri), rows))
    return found


def _is(file: File, root: Location, path: str) -> bool:
    return path.endswith(file.location.path.removeprefix(root.path))


def _copy_log(root: Location, folder: str) -> None:
    """The last checkpoint and what follows it."""
    history, first = root / "_delta_log", 0
    if (history / "_last_checkpoint").exists():
        first = json.loads(read_whole(history / "_last_checkpoint"))["version"]
    versions = {path: re.match(r"\d{20}", path.rpartition("/")[2]) for path in files_under(history)}
    _copy(root, [path for path, v in versions.items() if not v or int(v[0]) >= first], folder)


def _copy(root: Location, paths: Sequence[str], folder: str) -> None:
    for path in paths:
        names = path.removeprefix(root.path).strip("/").split("/")
        if ".." not in names and not path.endswith("/"):
            os.makedirs(os.path.join(folder, *names[:-1]), exist_ok=True)
            retrying(fetch, root.at(path), os.path.join(folder, *names))
