"""What the writer of an Arrow schema declares of a column, beyond the type of its values."""

import json
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from dkmeans.readers.tables.columns import Column, describe_typed


def describe_declared(schema: pa.Schema, sample: pa.Table) -> dict[str, Column]:
    """The columns of some first rows, where categories and the like are no features."""
    reasons = _reasons(schema)
    found = {name: describe_typed(name, sample[name]) for name in sample.column_names}
    return found | {
        name: replace(found[name], left_out=reasons[name], doubt=None)
        for name in found.keys() & reasons.keys()
    }


def _reasons(schema: pa.Schema) -> dict[str, str]:
    reasons = {}
    for column in schema:
        extension = (column.metadata or {}).get(b"ARROW:extension:name", b"").decode()
        if pa.types.is_dictionary(column.type):
            reasons[column.name] = "categories"
        elif getattr(column.type, "extension_name", extension) == "pandas.period":
            reasons[column.name] = "dates or times"
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        for name, entry in features.items():
            if isinstance(entry, dict) and entry.get("_type") == "ClassLabel":
                reasons[name] = "categories"
    pandas = schema.pandas_metadata or {}
    for entry in pandas.get("columns", ()):
        if entry.get("pandas_type") == "categorical":
            reasons[entry.get("field_name") or entry["name"]] = "categories"
    index = (name for name in pandas.get("index_columns", ()) if isinstance(name, str))
    return reasons | dict.fromkeys(index, "the index")
