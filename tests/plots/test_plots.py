"""What the plots draw, read back from their axes."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from PIL import Image
from scipy.spatial.distance import pdist
from sklearn.metrics import silhouette_score

from dkmeans import InputError, KMeans, choose_k, open_data, plots
from dkmeans.plots.canvas import colors, number
from dkmeans.plots.scenes import Scene
from tests.oracles import blobs, brute_labels, sse_of

X = blobs(200, 2, 3, spread=6)
NAMES = ["$a^{ in $", "b"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return KMeans(3, algorithm="lloyd", init=X[:3], tol=0).fit(pd.DataFrame(X, columns=NAMES))


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_two_features_are_drawn_on_their_voronoi_cells(model):
    ax = pyplot.subplots()[1]
    assert plots.clusters(model, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())  # read as a formula, the name would raise
    assert np.array_equal(ax.collections[0].get_offsets(), X)
    assert np.allclose(ax.collections[0].get_facecolors()[:, :3], colors(model.labels_))
    cells = Scene.of(model).cells
    x, y = (np.linspace(*ends, 961)[1::2] for ends in (ax.get_xlim(), ax.get_ylim()))
    places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    assert np.array_equal(cells.ravel(), brute_labels(places, model.cluster_centers_))


def test_a_projection_keeps_the_distances_of_flat_data():
    x = X @ np.linalg.qr(np.random.default_rng(0).normal(size=(5, 2)))[0].T
    loaded = pickle.loads(pickle.dumps(KMeans(3, algorithm="lloyd").fit(x)))
    with pytest.raises(InputError, match="Pass the data"):
        plots.clusters(loaded)
    assert np.allclose(pdist(plots.clusters(loaded, x).collections[0].get_offsets()), pdist(X))


def test_sizes_history_profiles_and_tree(model):
    assert [bar.get_height() for bar in plots.sizes(model).patches] == list(model.cluster_sizes_)
    assert np.array_equal(plots.convergence(model).lines[0].get_ydata(), model.history_)
    contrasts = (model.cluster_centers_ - X.mean(axis=0)) / X.std(axis=0)
    assert np.allclose(plots.profiles(model).images[0].get_array(), contrasts.T)
    joins = [line[1, 1] for line in plots.dendrogram(model).collections[0].get_segments()]
    near, *far = np.sort(pdist(model.cluster_centers_))
    assert sorted(joins) == pytest.approx([near, np.mean(far)])


def test_profiles_of_series_and_images():
    series = xr.DataArray(blobs(30, 6, 2), {"depth": np.arange(6)}, ("site", "depth"), "salt")
    fitted = KMeans(2, algorithm="lloyd").fit(open_data(series, feature_dims=["depth"]))
    curves = [line.get_ydata() for line in plots.profiles(fitted).lines]
    assert np.array_equal(curves, fitted.cluster_centers_)
    stripes = np.tile(np.arange(10.0), 10) * [[1], [2]]
    assert "10 by 10 pixels" in plots.profiles(KMeans(2).fit(stripes)).get_xlabel()
    assert "pixels" not in plots.profiles(KMeans(2).fit(blobs(9, 100, 2))).get_xlabel()


def test_a_map_has_north_up_and_east_right():
    labels = xr.DataArray([[0, 1], [2, -1], [2, 2]], {"lon": [0, 10, 20], "lat": [5, -5]})
    image = plots.label_map(labels.expand_dims(time=2).chunk()).images[0]
    assert (image.origin, list(image.get_extent())) == ("lower", [-5, 25, -10, 10])
    assert np.allclose(image.get_array() / 255, colors([[1, -1, 2], [0, 2, 2]]), atol=0.01)
    assert "1 in 3 cells" in plots.label_map(np.zeros((2, 2000), int)).get_xlabel()


def test_confusion_puts_matches_on_the_diagonal():
    ax = plots.confusion(list("aaabb"), [7, 7, 1, 1, 1])
    assert (ticks(ax.yaxis), ticks(ax.xaxis)) == (["a", "b"], ["7", "1"])
    assert [text.get_text() for text in ax.texts] == ["2", "1", "2"]


def test_silhouette(model):
    ax = plots.silhouette(X, model.labels_)
    values = np.concatenate([patch.get_data().values for patch in ax.patches])
    assert values.mean() == pytest.approx(silhouette_score(X, model.labels_))


def test_pictures_of_a_sweep():
    result = choose_k(X, [2, 3, 4], details=True, effort=0, n_references=2, random_state=0)
    curve = plots.criteria(result, "gap").lines[0]
    assert np.array_equal(curve.get_xydata(), np.column_stack([[2, 3, 4], result.gap]))
    flows, nodes = plots.clustergram(result).collections
    assert len(nodes.get_offsets()) == 2 + 3 + 4
    assert sum(flows.get_linewidths()) == pytest.approx(2 * 22)  # every row takes two steps
    with pytest.raises(InputError, match="details=True"):
        plots.clustergram(result[["sse"]])


def test_animation_follows_lloyd(tmp_path):
    ax = pyplot.subplots(figsize=(3, 2))[1]
    plots.animation(KMeans(3, init=X[:3], max_iter=1), X, ax=ax).save(tmp_path / "a.gif", "pillow")
    labels = brute_labels(X, X[:3])
    moved = [X[labels == j].mean(axis=0) for j in range(3)]
    assert Image.open(tmp_path / "a.gif").n_frames == 2
    assert ax.get_title() == f"iteration 1: SSE {number(sse_of(X, moved))}"


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [(300.126, 2, "300.13"), (4201.7, 800, "4,202"), (-0.0001, 1, "0.00"), (3e-9, 0, "3e-09")],
)
def test_numbers(value, spread, text):
    assert number(value, spread) == text
