"""Sparse matrices in every form, each written by its own library."""

import bz2
import json
import re

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import dkmeans
from dkmeans import InputError, KMeans, open_data
from dkmeans.cli import run as dkmeans_run
from dkmeans.readers.sparse import stored, svmlight
from tests.readers.writers import SPARK_VECTOR

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*[Zz]arr")

_rng = np.random.default_rng(0)
TRUTH = np.arange(300) % 4
ROWS = np.zeros((300, 320))
for _ in range(5):
    ROWS[np.arange(300), 80 * TRUTH + _rng.integers(8, size=300)] += 1
ROWS[17], ROWS[0, 0], ROWS[1, -1] = 0, 1, 1
X = sparse.csr_matrix(ROWS)
GENES = [f"<g{j}>" for j in range(320)]


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    for name, size in ("_CHUNK_VALUES", 64), ("_SLAB_VALUES", 250), ("_POINTERS", 70):
        monkeypatch.setattr(stored, name, size)
    monkeypatch.setattr(svmlight, "_SEGMENT_BYTES", 2000)


def untidy(_):
    """Backwards, each value in two halves, with a stored zero, and 64-bit indices."""
    rows = [np.flatnonzero(row)[::-1] for row in ROWS]
    columns = np.concatenate([[*row, *row, 5] for row in rows]).astype(np.int64)
    values = np.concatenate([[*np.tile(ROWS[i, row] / 2, 2), 0] for i, row in enumerate(rows)])
    starts = np.cumsum([0, *(2 * len(row) + 1 for row in rows)])
    return sparse.csr_array((values, columns, starts), ROWS.shape)


def npz(layout, **how):
    def write(folder):
        sparse.save_npz(folder / "x.npz", X.asformat(layout), **how)
        return folder / "x.npz"

    return write


def npz_parts(folder):
    for i, part in enumerate([X[:100], X[100:100], X[100:].astype(np.int8).tocsc()]):
        sparse.save_npz(folder / f"{i}.npz", part)
    return folder


def text(name, pack=bytes, **how):
    def write(folder):
        dump_svmlight_file(X, TRUTH, str(folder / name), **how)
        (folder / name).write_bytes(pack((folder / name).read_bytes()))
        return folder / name

    return write


def annotated(matrix=X, genes=GENES):
    obs = pd.DataFrame({"kind": pd.Categorical(TRUTH[: matrix.shape[0]].astype(str))})
    obs.index = obs.index.astype(str)
    anndata = pytest.importorskip("anndata")
    anndata.settings.allow_write_nullable_strings = True
    return anndata.AnnData(matrix, obs, pd.DataFrame(index=genes))


def h5ad(matrix=X, **how):
    def write(folder):
        annotated(matrix).write_h5ad(folder / "x.h5ad", **how)
        return folder / "x.h5ad"

    return write


def h5ad_parts(folder):
    annotated(X[:120]).write_h5ad(folder / "a.h5ad")
    annotated(X[120:]).write_h5ad(folder / "b.h5ad")
    return folder


def annotated_zarr(folder):
    annotated().write_zarr(folder / "x.zarr")
    return folder / "x.zarr"


def spark_table(rows=ROWS):
    def vector(i, row):
        if i % 50 == 3:
            return {"type": 1, "values": row}
        return {"type": 0, "size": len(row), "indices": row.nonzero()[0], "values": row[row != 0]}

    return pa.table({"v": pa.array([vector(*pair) for pair in enumerate(rows)], SPARK_VECTOR)})


def spark_file(folder):
    pq.write_table(spark_table(), folder / "x.parquet", row_group_size=70)
    return folder / "x.parquet"


FORMS = {
    **{kind: lambda _, kind=kind: X.asformat(kind) for kind in ("csc", "coo", "lil", "dok", "bsr")},
    "int8": lambda _: sparse.csr_array(X, dtype=np.int8),
    "untidy": untidy,
    "list": lambda _: [X[:10], X[10:].tocoo()],
    "dask": lambda _: da.from_array(ROWS, (70, 200)).map_blocks(sparse.csc_array),
    **{f"npz {kind}": npz(kind) for kind in ("csr", "csc", "coo", "bsr")},
    **{f"plain npz {kind}": npz(kind, compressed=False) for kind in ("csr", "csc")},
    "npz parts": npz_parts,
    "svmlight": text("x.svm", comment="made here", query_id=TRUTH),
    "svmlight from 1": text("train.txt", zero_based=False),
    "svmlight packed": text("news.bz2", bz2.compress),
    "anndata": lambda _: annotated(),
    "h5ad": h5ad(),
    "h5ad gzip csc": h5ad(X.tocsc(), compression="gzip"),
    "h5ad parts": h5ad_parts,
    "backed": lambda folder: pytest.importorskip("anndata").read_h5ad(h5ad()(folder), backed="r"),
    "zarr": annotated_zarr,
    "spark table": lambda _: spark_table(),
    "spark stream": lambda _: spark_table().to_reader(40),
    "spark file": spark_file,
}


@pytest.fixture(scope="module")
def expected():
    return KMeans(4, init=ROWS[:4], algorithm="lloyd").fit(ROWS)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_dense_result(name, tmp_path, expected):
    data = open_data(FORMS[name](tmp_path))
    assert data.sparse
    model = KMeans(4, init=ROWS[:4], algorithm="lloyd").fit(data)
    assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    assert_array_equal(np.asarray(model.labels_), expected.labels_)
    assert_array_equal(np.asarray(model.predict(data)), expected.labels_)


@pytest.mark.parametrize("name", ["npz csc", "svmlight", "h5ad", "backed", "spark file"])
def test_workers_read_them_too(name, tmp_path, cluster, expected):
    model = KMeans(4, init=ROWS[:4], algorithm="lloyd").fit(FORMS[name](tmp_path))
    assert_array_equal(np.asarray(model.labels_), expected.labels_)


def test_the_matrix_is_left_as_it_is():
    given = untidy(None)
    before = given.indices.copy(), given.data.copy()
    KMeans(4, standardize=True).fit(given)
    assert_array_equal((given.indices, given.data), before)


@pytest.mark.parametrize("name", ["coo", "dask", "npz csr", "svmlight from 1"])
def test_columns_and_nodata(name, tmp_path):
    how, source = {"columns": [81, 3, 160, 0], "nodata": 2}, FORMS[name](tmp_path)
    model = KMeans(3, init=np.eye(4)[:3], algorithm="lloyd", missing="skip")
    expected = model.fit(open_data(ROWS, **how)).labels_
    assert (expected == -1).any()
    assert_array_equal(np.asarray(model.fit(open_data(source, **how)).labels_), expected)
    assert_array_equal(np.asarray(model.predict(source)), expected)


def test_genes_are_found_by_name():
    model, order = KMeans(4, random_state=0).fit(annotated()), _rng.permutation(320)
    shuffled = annotated(X[:, order], [GENES[j] for j in order])
    assert_array_equal(model.predict(shuffled), model.labels_)


def test_predict_of_a_dask_array_reads_nothing_until_asked(expected):
    seen = []
    lazy = da.from_array(ROWS, (100, -1)).map_blocks(
        lambda chunk: seen.append(1) or sparse.csr_array(chunk), meta=sparse.csr_array((0, 0))
    )
    labels = expected.predict(lazy)
    assert not seen
    assert_array_equal(labels.compute(), expected.labels_)


def test_svmlight_keeps_the_models_numbering(tmp_path):
    (tmp_path / "a.svm").write_text("1 0:5 3:1\n2 1:5\n")
    (tmp_path / "b.svm").write_text("1,2 1:5\n")
    (tmp_path / "c.svm").write_text("1 4:5\n")
    model = KMeans(2, init="first").fit(tmp_path / "a.svm", sample_weight="label")
    assert_allclose(model.transform(open_data(tmp_path / "b.svm")), [[np.sqrt(51), 0]])
    with pytest.raises(InputError, match="index 4, but the model knows only 0 to 3"):
        model.predict(tmp_path / "c.svm")


def test_a_doubtful_numbering_is_named(tmp_path, expected):
    dump_svmlight_file(X[2:], TRUTH[2:], str(tmp_path / "a.svm"), zero_based=False)
    with pytest.warns(UserWarning, match="taken to count from 1"):
        assert_array_equal(np.asarray(expected.predict(tmp_path / "a.svm")), expected.labels_[2:])


@pytest.mark.parametrize(
    ("content", "is_table"),
    [
        ("1.5 9:30\n2.5 17:45\n", True),
        ("1\t2:1\n2\t0:3\n", True),
        ("1 1:10 2:20\r0 3:45\r", False),
        ("\ufeff1 1:nan 2:2\n0 1:3 3:4\n", False),
    ],
)
def test_tables_of_times_are_told_from_svmlight(content, is_table, tmp_path):
    (tmp_path / "a.txt").write_bytes(content.encode())
    data = open_data(tmp_path / "a.txt")
    assert (data.is_table, data.rows.shape) == (is_table, (2, 1 if is_table else 3))


def test_zeros_that_mean_missing_make_a_table_dense():
    assert np.isnan(open_data(spark_table(), nodata=0).rows).sum() == (ROWS == 0).sum()


def test_partition_refuses_a_sparse_matrix(tmp_path, expected, capsys):
    expected.save(tmp_path / "model.zarr")
    job = ["partition", tmp_path / "model.zarr", npz("csr")(tmp_path), "-o", tmp_path / "out"]
    assert dkmeans_run(job) == 2
    assert "cannot take sparse rows" in capsys.readouterr().err


def test_faults_are_named(tmp_path):
    lines = text("x.svm")(tmp_path).read_text().splitlines()
    (tmp_path / "x.svm").write_text("\n".join([*lines[:200], "1 7:2 3:1", *lines[200:]]))
    with pytest.raises(InputError, match=r'x.svm, line 201: "1 7:2 3:1"'):
        KMeans(2).fit(tmp_path / "x.svm")
    cut = npz("csr")(tmp_path)
    cut.write_bytes(cut.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        KMeans(2).fit(cut)
    content = bytearray(npz("csr", compressed=False)(tmp_path).read_bytes())
    content[-1000] ^= 1
    cut.write_bytes(content)
    with pytest.raises(InputError, match="fails its checksum"):
        KMeans(2).fit(cut)
    wrong = X.copy()
    wrong.indices[9] = 320
    with pytest.raises(InputError, match="index outside 0 to 319"):
        KMeans(2).fit(wrong)
    with h5py.File(path := h5ad()(tmp_path), "r+") as file:
        file["X/indptr"][40] = 10**6
    with pytest.raises(InputError, match=r"X of .*x.h5ad is no valid sparse matrix"):
        KMeans(2).fit(path)


def test_a_method_for_dense_rows_gets_them_from_a_table(tmp_path):
    model = dkmeans.KMedians(4, init=ROWS[:4])
    expected = model.fit(ROWS).labels_
    assert_array_equal(np.asarray(model.fit(spark_file(tmp_path)).labels_), expected)


@pytest.mark.parametrize(("k", "heading"), [(4, "top features:"), (260, "top features<")])
def test_the_job_and_its_report(k, heading, tmp_path):
    run, path = tmp_path / "run", h5ad()(tmp_path)
    assert not dkmeans_run(
        ["fit", str(path), "-k", str(k), "--truth", "obs/kind", "-o", str(run), "--seed", "0"]
    )
    page, summary = (
        (run / "report.html").read_text(),
        json.loads((run / "summary.json").read_text()),
    )
    assert heading in page
    assert "320 features" in page
    assert "<g" not in re.sub(r"<g[ >]", "", page)
    lists = re.findall(r"(?:&lt;g\d+&gt;, )+", page)
    assert len(lists) >= 4
    if k == 4:
        assert summary["accuracy"] > 0.99
        for names in lists:  # each cluster's are those of one class
            assert len({int(number) // 80 for number in re.findall(r"\d+", names)}) == 1
