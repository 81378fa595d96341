"""The labels of tables are tested on the tables that the readers' tests make."""

from tests.readers.tables.conftest import opened, short_segments, values

__all__ = ["opened", "short_segments", "values"]
