"""Every reader goes through the same checks."""

import os
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from dkmeans import InputError, KMeans, open_data
from tests.readers.reading import all_of
from tests.readers.writers import FORMS

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

NAMES = list("abcdef")
_rng = np.random.default_rng(0)
# Whole numbers below 128, which every type holds exactly, and some zeros for sparse vectors.
ROWS = _rng.integers(0, 90, (4, 6))[_rng.integers(4, size=400)] + _rng.integers(0, 30, (400, 6))
ROWS = (ROWS * (_rng.random(ROWS.shape) > 0.1)).astype(np.float32)
STORED = [name for name, form in FORMS.items() if form.stored]


@pytest.fixture
def make(tmp_path, name):
    """Writes rows in this form, each time to a new folder unless one is given."""
    numbers = count()

    def write(rows=ROWS, names=NAMES, folder=None):
        (folder := folder or tmp_path / f"scene{next(numbers)}").mkdir()
        return FORMS[name].write(folder, np.ascontiguousarray(rows), names)

    return write


def opened(name, source):
    return open_data(source, **FORMS[name].options)


def flat(labels):
    return np.asarray(labels).ravel()


@pytest.fixture(scope="module")
def expected():
    return KMeans(4, random_state=0, effort=0).fit(ROWS)


@pytest.mark.parametrize("name", FORMS)
def test_the_same_rows_give_the_same_labels(name, make, expected):
    data = opened(name, make())
    np.testing.assert_array_equal(all_of(data.rows), ROWS)
    model = KMeans(4, random_state=0, effort=0).fit(data)
    np.testing.assert_array_equal(flat(model.labels_), expected.labels_)
    np.testing.assert_array_equal(flat(model.predict(make())), expected.labels_)


@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if form.named])
def test_reordered_columns_predict_the_same(name, make, expected):
    model = KMeans(4, random_state=0, effort=0).fit(make())
    order = [3, 0, 5, 1, 2, 4]
    found = model.predict(make(ROWS[:, order], [NAMES[j] for j in order]))
    np.testing.assert_array_equal(flat(found), expected.labels_)


def _files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def _at_time(folder, seconds):
    for path in _files(folder):
        os.utime(path, (seconds, seconds))


@pytest.mark.parametrize("name", STORED)
def test_the_fingerprint_follows_contents_and_names(name, make, tmp_path):
    folder, source = tmp_path / "scene0", make()
    _at_time(folder, 1e9)
    first = opened(name, source).fingerprint()
    assert first is not None
    assert opened(name, source).fingerprint() == first
    elsewhere = make()
    _at_time(tmp_path / "scene1", 1e9)
    assert opened(name, elsewhere).fingerprint() != first
    shutil.rmtree(folder)
    assert opened(name, make(ROWS[::-1], folder=folder)).fingerprint() != first


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("lost", [12, 0.5])
def test_a_truncated_file_is_an_error(name, lost, make, tmp_path):
    source = make()
    data = [p for p in _files(tmp_path) if not p.name.startswith(".z") and p.suffix != ".json"]
    path = max(data, key=lambda path: path.stat().st_size)
    size = path.stat().st_size
    size = size - lost if lost > 1 else int(size * lost) - 3
    if name in ("csv", "word2vec"):  # text does not show a cut inside the last number of a row
        size = path.read_bytes().rindex(b"\n", 0, size) + 9
    os.truncate(path, size)
    with pytest.raises(InputError, match="scene0"):
        all_of(opened(name, source).rows)


@pytest.mark.parametrize(
    "name",
    [
        "npy_in_zip",
        "hdf5_zstd",
        "geotiff",
        "fvecs",
        "delta",
        "hugging_face",
        "duckdb",
        "h5py",
        "list",
    ],
)
def test_on_a_cluster(name, make, expected, cluster):
    model = KMeans(4, random_state=0, effort=0).fit(opened(name, make()))
    np.testing.assert_array_equal(flat(model.labels_), expected.labels_)


@pytest.mark.parametrize(
    "name",
    ["hdf5_lzf", "geotiff", "bvecs", "safetensors_bfloat16", "delta", "feather", "zarr_array"],
)
def test_in_object_storage(name, make, s3, tmp_path):
    import s3fs

    source = make()
    s3fs.S3FileSystem().put(str(source), f"{s3}/{source.name}", recursive=True)
    shutil.rmtree(tmp_path / "scene0")
    data = opened(name, f"{s3}/{source.name}")
    np.testing.assert_array_equal(all_of(data.rows), ROWS)
    assert data.fingerprint() == opened(name, f"{s3}/{source.name}").fingerprint() is not None


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "path", ["spark", "datasets", "gensim.vec", "glove.txt", "faiss.fvecs", "image.ome.zarr/s0"]
)
def test_files_of_libraries_too_heavy_to_install_here(path, tmp_path):
    """Written by PySpark 4.3, datasets 5.2, gensim 4.4, faiss 1.16 and ome-zarr 0.18."""
    shutil.unpack_archive(Path(__file__).with_name("samples.zip"), tmp_path)
    found = all_of(open_data(tmp_path / path).rows)
    np.testing.assert_array_equal(found, np.arange(24).reshape(4, 6) ** 2 % 7 / 4)
