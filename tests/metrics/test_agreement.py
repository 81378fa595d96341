"""Scores against known classes."""

from itertools import permutations

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from dkmeans import InputError, metrics


def test_a_case_worked_by_hand():
    truth = ["cat", "cat", "dog", "dog", "dog", "eel", None, "cat"]
    labels = [5, 5, 5, 2, 2, 2, 2, -1]
    table = metrics.contingency(truth, labels)
    assert table.truth.values.tolist() == ["cat", "dog", "eel"]
    assert table.cluster.values.tolist() == [2, 5]
    assert table.values.tolist() == [[0, 2], [2, 1], [1, 0]]
    assert table.attrs["n_left_out"] == 2
    assert metrics.accuracy(truth, labels) == metrics.accuracy(table) == 4 / 6


@given(st.data())
def test_scores_equal_the_references_for_any_chunking(data):
    n = data.draw(st.integers(1, 40))
    values = st.lists(st.integers(0, 3), min_size=n, max_size=n).map(np.array)
    cuts = st.lists(st.integers(0, n), max_size=4).map(lambda c: np.diff([0, *sorted(c), n]))
    truth, labels = data.draw(values), data.draw(values)
    lazy = [da.from_array(v, (tuple(data.draw(cuts).tolist()),)) for v in (truth, labels)]
    table = metrics.contingency(*lazy)
    assert np.array_equal(table, reference.cluster.contingency_matrix(truth, labels))
    best = max((np.array(order)[labels] == truth).mean() for order in permutations(range(4)))
    assert metrics.accuracy(table) == pytest.approx(best)
    assert metrics.adjusted_rand(table) == pytest.approx(
        reference.adjusted_rand_score(truth, labels)
    )
    assert metrics.normalized_mutual_info(table) == pytest.approx(
        reference.normalized_mutual_info_score(truth, labels), abs=1e-12
    )


def test_counts_past_two_to_the_31():
    even, diagonal = np.full((3, 3), 10**9), np.diag([4 * 10**9, 5 * 10**9])
    assert metrics.accuracy(even) == 1 / 3
    assert metrics.adjusted_rand(even) == pytest.approx(-2 / (9e9 - 3), rel=1e-12)
    assert metrics.normalized_mutual_info(even) == pytest.approx(0, abs=1e-12)
    assert metrics.adjusted_rand(diagonal) == metrics.normalized_mutual_info(diagonal) == 1


@pytest.mark.parametrize(
    "form",
    [
        lambda v: v.astype(">i4"),
        lambda v: v.astype(np.float16),
        lambda v: v.astype(str),
        lambda v: pd.Series(v.astype(str), dtype="category"),
        lambda v: zarr.array(v, chunks=(7,)),
        lambda v: da.from_array(np.r_[v, 9], 7)[da.from_array(np.r_[v, 9], 7) < 9],
        lambda v: pytest.importorskip("dask.dataframe").from_pandas(pd.Series(v.astype(str)), 3),
    ],
)
def test_classes_in_any_form(form):
    truth, labels = np.random.default_rng(0).integers(0, 4, (2, 50))
    expected = reference.cluster.contingency_matrix(truth, labels)
    assert np.array_equal(metrics.contingency(form(truth), labels), expected)


def test_grids_match_by_dimension_name_on_a_cluster(cluster):
    truth, labels = np.random.default_rng(0).integers(-1, 3, (2, 9, 9))
    grid = xr.DataArray(labels, {"y": np.arange(9), "x": np.arange(9)})
    classes = grid.copy(data=np.where(truth == 2, np.nan, truth)).T
    kept = (labels != -1) & (truth != 2)
    table = metrics.contingency(classes.chunk(x=2), grid.chunk(x=4, y=5))
    assert np.array_equal(table, reference.cluster.contingency_matrix(truth[kept], labels[kept]))
    assert table.truth.values.tolist() == [-1, 0, 1]
    with pytest.raises(InputError, match="coordinates differ"):
        metrics.contingency(classes.assign_coords(x=np.arange(9) + 1), grid)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [0, 1, 1]), "shape"),
        (([0, 1], [-1, -1]), "nothing to compare"),
        (([0, 1],), "both truth and labels"),
        ((3, 3), "value for each row"),
        ((np.arange(6000), np.arange(6000)), "not measurements"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        metrics.accuracy(*arguments)
