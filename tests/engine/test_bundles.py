"""On a cluster, the tasks of a pass do not grow in number with the data."""

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from dkmeans import InputError, KMeans
from dkmeans.engine import budget
from dkmeans.engine.budget import Budget, Needs
from dkmeans.engine.cluster.client import Cluster
from dkmeans.engine.graphs import Worker
from dkmeans.engine.preparation import Preparation
from tests.oracles import blobs

ROWS = blobs(6100, 3, 5)
ROWS[[0, 1234, 6099], 1] = np.nan
ROWS[300:400] = np.nan  # a whole block
WEIGHTS = 1.0 + np.arange(len(ROWS)) % 3


@pytest.fixture
def stores(tmp_path, monkeypatch):
    """61 blocks, which two threads take in about 8 tasks."""
    monkeypatch.setattr(Budget, "_spans", lambda self, *_: budget.cut(self._source, 100))
    monkeypatch.setattr(budget, "_EASY_TASKS", 8)
    zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(100, 3))
    np.save(tmp_path / "weights.npy", WEIGHTS)
    return tmp_path / "rows.zarr", tmp_path / "weights.npy"


@pytest.mark.parametrize(("algorithm", "cache_share"), [("auto", 0), ("lloyd", 2e-5)])
def test_bundled_blocks_give_the_same_in_few_tasks(
    request, monkeypatch, stores, algorithm, cache_share
):
    options = {"algorithm": algorithm, "missing": "skip", "working_set": "100kB", "max_iter": 3}
    options |= {"effort": 0.05, "init": "random", "random_state": 0}
    expected = KMeans(5, **options).fit(ROWS, sample_weight=WEIGHTS)
    request.getfixturevalue("cluster")
    sizes, run = [], Cluster.run

    def counting(self, graph, *args):
        sizes.append(len(graph))
        return run(self, graph, *args)

    monkeypatch.setattr(Cluster, "run", counting)
    monkeypatch.setattr(budget, "_CACHE_SHARE", cache_share)
    model = KMeans(5, **options).fit(stores[0], sample_weight=stores[1])
    assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    assert_array_equal(model.labels_, expected.labels_)
    assert model.labels_.npartitions == 8
    assert max(sizes) < 40


def test_a_bad_cell_in_a_bundle_is_named_by_its_own_row(cluster, stores):
    zarr.open_array(stores[0])[:400] = zarr.open_array(stores[0])[6099] = 1
    with pytest.raises(InputError, match=r"1,?234"):
        KMeans(2).fit(stores[0])


@pytest.mark.parametrize(("memory", "n_blocks"), [(10**9, 100_000), (10**10, 16_667)])
def test_a_thousand_workers_get_a_few_tasks_each(memory, n_blocks):
    class Remote:
        local = False

    source = da.empty((25 * 10**9, 32), chunks=(250_000, -1), dtype="f4")  # 3.2 TB
    workers = [Worker(str(i), 4, memory) for i in range(1000)]
    plan = Budget(source, Preparation(), Needs(), 1 << 30, Remote()).plan(workers)
    assert len(plan.spans) == n_blocks
    assert 3 * 4000 < plan.n_cached + (len(plan.spans) - plan.n_cached) / plan.bundle <= 5 * 4000
