"""`nearest` and `exemplars`, against `transform` and `predict`."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dkmeans
from dkmeans import BalancedKMeans, GaussianMixture, InputError, KMeans, KMedians, KMedoids
from dkmeans.preprocessing import PCA
from tests.oracles import blobs, chunkings, squared_distances
from tests.sources import Counted, block_per_chunk

X = blobs(300, 3, 5)
QUICK = {"random_state": 0, "missing": "skip"}
MODELS = {
    "scaled": lambda: KMeans(6, standardize=True, feature_weights=[1, 0, 4], **QUICK).fit(X),
    "cosine": lambda: KMeans(6, metric="cosine", **QUICK).fit(X),
    "steps": lambda: KMeans(6, **QUICK)._fit(X, None, [PCA(2)]),
    "merged": lambda: dkmeans.merge_clusters(KMeans(12, **QUICK).fit(X), 4),
    "balanced": lambda: BalancedKMeans(6, **QUICK).fit(X),
    "medians": lambda: KMedians(6, **QUICK).fit(X),
    "medoids": lambda: KMedoids(6, metric="cosine", **QUICK).fit(X),
    "mixture": lambda: GaussianMixture(4, **QUICK).fit(X),
}


def with_centers(centers):
    model = KMeans(len(centers), algorithm="lloyd", init=centers, max_iter=1)
    model.fit(blobs(len(centers), centers.shape[1], 1)).cluster_centers_ = centers
    return model


def check_exemplars(found, table, labels):
    distances, rows = found
    for j, own in enumerate(rows):
        members = np.flatnonzero(labels == j)
        best = members[np.argsort(table[members, j], kind="stable")][: len(own)]
        assert own.tolist() == [*best, *[-1] * (len(own) - len(best))]
        assert_allclose(distances[j], np.where(own < 0, np.nan, table[own, j]), rtol=1e-12)


@given(st.integers(1, 90), st.data(), chunkings(120))
def test_ties_go_to_the_lower_number_and_the_earlier_row(k, data, chunks):
    points = blobs(120 + k, 2, 3, seed=k).round()
    x, model, n = points[k:], with_centers(points[:k]), data.draw(st.integers(1, k))
    table = np.sqrt(squared_distances(x, points[:k]))
    with block_per_chunk():
        distances, labels = model.nearest(chunked := da.from_array(x, chunks=(chunks, 1)), n)
        check_exemplars(model.exemplars(chunked, 4), table, table.argmin(axis=1))
    assert (distances.dtype, labels.dtype) == (np.float64, np.int32)
    assert_array_equal(labels.compute(), np.argsort(table, axis=1, kind="stable")[:, :n])
    assert_array_equal(distances.compute(), np.sort(table, axis=1)[:, :n])


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model(name):
    model, x = MODELS[name](), X.copy()
    x[5, 0] = np.nan
    table, (distances, labels) = model.transform(x), model.nearest(x, 3)
    order = np.argsort(table, axis=1, kind="stable")[:, :3]
    assert_array_equal(distances, np.take_along_axis(table, order, axis=1))
    order[5] = -1
    assert_array_equal(labels, order)
    check_exemplars(model.exemplars(x, 60), table, model.predict(x))


def test_both_results_are_lazy_and_take_one_read():
    source = Counted(X, 100)
    found = with_centers(X[:5]).nearest(source.array, 2)
    assert source.reads == 0
    dask.compute(*found)
    assert source.reads == 1


def test_a_cube_on_a_cluster(cluster):
    cube = xr.DataArray(X.reshape(10, 30, 3), {"y": np.arange(10.0)}, ("y", "x", "band"))
    data = dkmeans.open_data(cube.chunk(y=4), feature_dims=["band"])
    model = KMeans(4, init=X[:4], max_iter=1).fit(data)
    distances, labels = model.nearest(data, 2)
    assert (labels.dims, labels.y.equals(cube.y)) == (("y", "x", "rank"), True)
    table = np.sqrt(squared_distances(X, model.cluster_centers_))
    assert_allclose(distances.values.reshape(300, 2), np.sort(table, axis=1)[:, :2])
    check_exemplars(model.exemplars(data), table, table.argmin(axis=1))


@pytest.mark.parametrize("n", [0, 6, 1.5, True])
def test_a_bad_n_is_named(n):
    with pytest.raises(InputError, match="n must be a whole number from 1 to 5"):
        with_centers(X[:5]).nearest(X, n)
