"""Generated data."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dkmeans.datasets import make_blobs, write_blobs
from dkmeans.errors import InputError
from dkmeans.storage.locations import Location


@given(st.integers(1, 3000), st.integers(200, 3000), st.sampled_from([1, 3, 100]))
def test_a_row_depends_only_on_the_seed_and_its_number(n, chunks, d):
    expected = make_blobs(3000, d, random_state=1)
    for ours, theirs in zip(make_blobs(n, d, chunks=chunks, random_state=1), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs[:n])


def test_rows_are_spread_around_their_true_centres():
    X, y, centers = make_blobs(
        140_000, 3, centers=4, cluster_std=0.5, chunks=50_001, random_state=0, return_centers=True
    )
    X, y = X.compute(), y.compute()
    np.testing.assert_allclose(np.cov((X - centers[y]).T), 0.25 * np.eye(3), atol=0.005)
    np.testing.assert_allclose((X - centers[y]).mean(axis=0), 0, atol=0.005)
    np.testing.assert_allclose(np.bincount(y) / len(y), 0.25, atol=0.005)
    assert len(np.unique(X, axis=0)) == len(X)


def test_rows_beyond_2_to_the_32():
    n, lengths = 2**32 + 10, [(10, 2**32 - 10, 10), (2**32 + 4, 6)]
    first, second = (make_blobs(n, 2, chunks=chunks, random_state=0)[0] for chunks in lengths)
    np.testing.assert_array_equal(first.blocks[2][4:], second.blocks[1])
    assert (first.blocks[2] != first.blocks[0]).all()


def test_stored_blobs(tmp_path):
    X, y = make_blobs(1000, 3, random_state=0)
    for name in "a.zarr", "a.npy":
        write_blobs(Location.of(tmp_path / name), 1000, 3, chunks=300, random_state=0)
        with pytest.raises(InputError, match="exists already"):
            write_blobs(Location.of(tmp_path / name), 5, 3)
    group = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    for stored in (group.X, group.truth), (np.load(tmp_path / f"a{s}.npy") for s in ("", ".truth")):
        for ours, theirs in zip(stored, (X, y), strict=True):
            np.testing.assert_array_equal(ours, theirs)
