"""Fixtures for the tests of tables."""

import dask.array as da
import numpy as np
import pytest

from dkmeans import open_data
from dkmeans.readers.tables.text import segments


@pytest.fixture
def values():
    """All values of any source of rows."""

    def read(source):
        source = getattr(source, "rows", source)
        if isinstance(source, np.ndarray | da.Array):
            return np.asarray(source)
        return source.read(0, source.shape[0])

    return read


@pytest.fixture
def opened(tmp_path):
    """Opens text or bytes as the file t.csv."""

    def open_text(content, name="t.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_data(path, **options)

    return open_text


@pytest.fixture
def short_segments(monkeypatch):
    """Cuts text every few kilobytes, so that small files have many segments."""
    monkeypatch.setattr(segments, "SEGMENT_BYTES", 2000)
