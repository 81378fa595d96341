"""Whatever options are combined, the figures agree with each other and with brute force."""

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dkmeans import KMeans, MiniBatchKMeans
from tests.oracles import blobs, chunkings, squared_distances, unit
from tests.sources import block_per_chunk

N = 240
METHODS = {
    **{
        name: (KMeans, {"algorithm": name, "effort": 0.1}) for name in ("auto", "lloyd", "hartigan")
    },
    "sampled": (KMeans, {"working_set": "4kB", "effort": 0.1}),
    "mini-batch": (MiniBatchKMeans, {"batch_size": 32}),
}


@pytest.mark.filterwarnings("ignore:.*clusters are empty")
@settings(max_examples=120)
@given(
    method=st.sampled_from(list(METHODS)),
    options=st.fixed_dictionaries(
        {
            "n_clusters": st.integers(1, 7),
            "init": st.sampled_from(["k-means||", "k-means++", "random", "first"]),
            "n_init": st.integers(1, 2),
            "max_iter": st.sampled_from([1, 4]),
            "metric": st.sampled_from(["euclidean", "cosine"]),
            "standardize": st.booleans(),
            "random_state": st.integers(0, 9),
        }
    ),
    dtype=st.sampled_from(["f4", "f8"]),
    weighted=st.booleans(),
    gaps=st.booleans(),
    chunks=chunkings(N),
)
def test_the_figures_agree(method, options, dtype, weighted, gaps, chunks):
    rows = (blobs(N, 3, 4) * [1, 5, 25] + [0, 0, 300]).astype(dtype)
    weights = np.arange(N) % 4 / 2 if weighted else np.ones(N)
    rows[::37, 1] += np.nan if gaps else 0
    kind, more = METHODS[method]
    model = kind(missing="skip", **more, **options)
    with block_per_chunk():
        model.fit(da.from_array(rows, (chunks, -1)), sample_weight=weights if weighted else None)
    labels, kept = model.labels_.compute(), np.isfinite(rows).all(axis=1)
    points, centers, weights = rows[kept].astype(float), model.cluster_centers_, weights[kept]
    if options["standardize"]:
        mean = np.average(points, 0, weights)
        deviation = np.sqrt(np.average((points - mean) ** 2, 0, weights))
        points, centers = (points - mean) / deviation, (centers - mean) / deviation
    table = squared_distances(unit(points) if options["metric"] == "cosine" else points, centers)
    assert_array_equal(labels == -1, ~kept)
    assert model.n_skipped_ == (~kept).sum()
    assert_array_equal(labels[kept], table.argmin(axis=1))
    assert_array_equal(model.cluster_sizes_, np.bincount(labels[kept], minlength=len(centers)))
    assert model.inertia_ == pytest.approx(weights @ table.min(axis=1), rel=1e-7)


@settings(max_examples=30)
@given(chunks=chunkings(2000), offset=st.sampled_from([1.7e9, 1.7e12, -4e14]), rising=st.booleans())
def test_times_far_from_zero_are_standardised_alike_in_any_chunks(chunks, offset, rising):
    rng = np.random.default_rng(0)
    times = offset + rng.integers(60, size=2000)
    rows = np.c_[np.sort(times) if rising else times, rng.integers(24, size=2000)]
    model = KMeans(
        20, algorithm="lloyd", init="random", max_iter=4, standardize=True, random_state=0
    )
    expected = model.fit(rows).cluster_centers_
    with block_per_chunk(), dask.config.set(num_workers=3):
        model.fit(da.from_array(rows, (chunks, -1)))
    assert_array_equal(model.cluster_centers_, expected)
