"""`choose_k` against scikit-learn's scores, known structure, and a count of reads."""

from dataclasses import replace
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference
from sklearn.exceptions import ConvergenceWarning

from dkmeans import InputError, choose_k
from dkmeans.algorithms import choose_k as sweep
from dkmeans.engine.budget import Budget
from dkmeans.selection.rule import recommend
from tests.oracles import blobs, brute_labels, sse_of, unit
from tests.sources import Counted, block_per_chunk

QUICK = {"random_state": 0, "effort": 0.1, "n_references": 4}
SAMPLED = {"working_set": "40kB", "sample_size": 200, "details": True, **QUICK}


def groups(k, n=400, d=3):
    rng = np.random.default_rng(k)
    return 10 * np.eye(k, max(d, k))[np.arange(n) % k] + rng.normal(size=(n, max(d, k)))


def centers_of(result, k):
    return result.centers.sel(k=k).values[:k]


def test_scores_describe_the_returned_centres_over_all_rows():
    x = blobs(3000, 3, 5)
    result = choose_k(x, [7, 1, 2, 3], fixed_variance=True, **SAMPLED)
    assert result.k.values.tolist() == [1, 2, 3, 7]
    assert 150 < result.sample_rows < 250
    total, s2 = sse_of(x, [x.mean(axis=0)]), result.sse.values[-1] / (3 * (3000 - 7))
    for k in 2, 3, 7:
        at, sse = result.sel(k=k), sse_of(x, centers_of(result, k))
        labels = brute_labels(x, centers_of(result, k))
        expected = {
            "sse": sse,
            "explained_variance": 1 - sse / total,
            "calinski_harabasz": reference.calinski_harabasz_score(x, labels),
            "davies_bouldin": reference.davies_bouldin_score(x, labels),
            "bic_fixed": sse / s2 + k * 3 * np.log(3000),
            "aic_fixed": sse / s2 + 2 * k * 3,
        }
        assert {name: float(at[name]) for name in expected} == pytest.approx(expected, rel=1e-9)
        assert np.array_equal(at.cluster_sizes[:k], np.bincount(labels))
        assert abs(at.silhouette - reference.silhouette_score(x, labels)) < 4 * at.silhouette_se


@block_per_chunk()
def test_chunks_and_a_cluster_change_nothing(request):
    x = groups(3, n=1500)
    plain = choose_k(x, [2, 3], **SAMPLED)
    request.getfixturevalue("cluster")
    lazy = choose_k(da.from_array(x, ((700, 0, 800), 2)), [2, 3], **SAMPLED)
    for name in plain:
        np.testing.assert_allclose(lazy[name], plain[name], rtol=1e-7, err_msg=name)


def test_all_k_share_at_most_six_reads():
    source, plan = Counted(blobs(6000, 4, 9), 2000), Budget.plan
    with mock.patch.object(Budget, "plan", lambda *a: replace(plan(*a), n_cached=0)):
        result = choose_k(source.array, range(2, 13), **SAMPLED)
    assert source.reads == result.n_passes <= 6
    assert (np.diff(result.sse) < 0).all()


def test_a_rise_of_the_sse_is_mended():
    x, found = groups(3), sweep._from_sample

    def with_a_poor_start(*args):
        starts, odds = found(*args)
        return [starts[0], starts[1] + 1e3 * np.arange(4)[:, None]], odds

    with mock.patch.object(sweep, "_from_sample", with_a_poor_start):
        result = choose_k(x, [3, 4], details=True, **QUICK)
    assert result.sse[1] < result.sse[0]
    assert result.sse[1] == pytest.approx(sse_of(x, centers_of(result, 4)))


def test_a_far_cluster_that_the_sample_misses_wins_a_centre():
    x = groups(3, n=30_000)
    x[-2:] += 1e4
    result = choose_k(x, [3, 4], **SAMPLED)
    assert sorted(result.cluster_sizes.sel(k=4).values) == [2, 9999, 9999, 10_000]


@pytest.mark.parametrize(
    ("k", "ks", "best", "edge"),
    [(4, range(2, 8), 4, 0), (2, [2, 3, 4], 2, 0), (6, [2, 3, 4], 4, 1)],
)
def test_the_recommendation(k, ks, best, edge):
    result = choose_k(groups(k), ks, **QUICK)
    assert (result.best_k, result.has_structure, result.at_edge) == (best, 1, edge)
    assert ("edge of the range" in result.verdict) == bool(edge)
    assert result.to_dataframe().shape[0] == len(ks)


@pytest.mark.parametrize("draw", ["random", "standard_normal"])
@pytest.mark.parametrize("d", [2, 12])
def test_noise_has_no_structure(draw, d):
    x = getattr(np.random.default_rng(0), draw)((400, d))
    result = choose_k(x, range(2, 7), random_state=0, effort=0.1)
    assert (result.best_k, result.has_structure) == (1, 0)
    assert "No cluster structure" in result.verdict


def test_each_pick_of_a_table_worked_by_hand():
    table = pd.DataFrame(
        {
            "sse": [100, 40, 25, 20],
            "gap": [0.5, 0.55, 0.9, 0.95],
            "gap_se": 0.1,
            "structure": 9.0,
            "silhouette": [0.5, 0.7, 0.6, 0.1],
            "calinski_harabasz": [1, 9, 8, 2],
            "davies_bouldin": [0.1, 0.5, 0.4, 0.9],
            "bic": [9, 8, 1, 2],
        },
        index=[2, 3, 4, 5],
    )
    found = recommend(table, 10)
    picks = {"elbow": 3, "gap": 2, "gap_peak": 4, "silhouette": 3, "davies_bouldin": 2, "bic": 4}
    assert {name: found[f"best_k_{name}"] for name in picks} == picks
    # Two votes each for 3 and 4, whose ranks sum to 11 and 9.
    assert found["best_k"] == 4
    assert "no majority: look at k=2 and k=3" in found["verdict"]


def test_weights_gaps_and_scales():
    x, weights = groups(3) * [1, 1000, 0.001], np.arange(400) % 4.0
    table = pd.DataFrame(x, columns=list("abc")).assign(w=weights)
    table.loc[5, "a"], weights[5] = np.nan, 0
    options = {"sample_weight": "w", "missing": "skip", "standardize": True, "details": True}
    result = choose_k(table, [2, 3, 4], **options, **QUICK)
    scale = np.sqrt(np.cov(x.T, aweights=weights, ddof=0).diagonal())
    assert (result.best_k, result.n_skipped, list(result.feature)) == (3, 1, list("abc"))
    assert result.sse[1] == pytest.approx(sse_of(x / scale, centers_of(result, 3) / scale, weights))


def test_cosine():
    x = groups(3) * np.random.default_rng(0).uniform(1, 100, (400, 1))
    result = choose_k(x, [2, 3, 4], metric="cosine", details=True, **QUICK)
    assert result.best_k == 3
    assert result.sse[1] == pytest.approx(sse_of(unit(x), unit(centers_of(result, 3))))


@pytest.mark.parametrize("distinct", [1, 3])
def test_fewer_distinct_rows_than_k(distinct):
    with pytest.warns(ConvergenceWarning, match="too few rows are distinct"):
        result = choose_k(np.repeat(np.eye(3)[:distinct], 20, axis=0), range(2, 6), **QUICK)
    assert result.best_k == distinct
    assert result.sse[-1] == 0


@pytest.mark.parametrize(
    ("ks", "options", "message"),
    [
        (5, {}, "must list"),
        ([], {}, "must list"),
        (range(10**12), {}, "larger steps"),
        ([0, 2], {}, "whole number"),
        ([2, 401], {}, "from 400 rows"),
        ([2], {"metric": "manhattan"}, "metric"),
        ([2], {"memory_limit": "10kB"}, "memory limit"),
    ],
)
def test_bad_input(ks, options, message):
    with pytest.raises(InputError, match=message):
        choose_k(groups(3), ks, **options)
