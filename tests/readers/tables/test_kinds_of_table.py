"""Delta logs, Arrow's types, and text whose names or words are unusual."""

import json
import shutil
import struct
import uuid
import zlib

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from dkmeans import InputError, KMeans, open_data
from tests.readers.reading import all_of
from tests.readers.writers import SPARK_VECTOR

_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def rows_of(source, **options):
    return all_of(open_data(source, **options).rows).tolist()


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_a_delta_table_is_read_at_its_current_version(mapping, tmp_path):
    how = {"partition_by": ["p"], "configuration": {"delta.columnMapping.mode": mapping}}
    write_deltalake(tmp_path, pa.table({"a": [1.5, 2.5, 3.5], "p": ["x y", "x y", "b"]}), **how)
    before = open_data(tmp_path).fingerprint()
    DeltaTable(tmp_path).delete("a = 1.5")
    for source in tmp_path, tmp_path / "*", tmp_path / "*/*.parquet":
        data = open_data(source)
        keys = [data.class_names("p")[int(code)] for code in all_of(data.per_row("p", "truth"))]
        assert dict(zip(all_of(data.rows).ravel(), keys, strict=True)) == {2.5: "x y", 3.5: "b"}
    assert open_data(tmp_path).fingerprint() != before


def test_a_column_that_a_delta_table_gained_is_missing_in_older_rows(tmp_path):
    write_deltalake(tmp_path, pa.table({"a": [1.5]}))
    write_deltalake(
        tmp_path, pa.table({"a": [2.5], "b": [7.0]}), mode="append", schema_mode="merge"
    )
    np.testing.assert_array_equal(sorted(rows_of(tmp_path)), [[1.5, np.nan], [2.5, 7]])


def _delete_by_vector(root, rows):
    """A commit as the Delta protocol describes it, since deltalake writes no deletion vectors."""
    roaring = struct.pack(f"<IIHHI{len(rows)}H", 12346, 1, 0, len(rows) - 1, 16, *rows)
    bitmap, name = struct.pack("<IQI", 1681511377, 1, 0) + roaring, uuid.UUID(int=7)
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (root / f"deletion_vector_{name}.bin").write_bytes(framed)
    code = "".join(
        _Z85[word // 85**place % 85]
        for word in struct.unpack(">4I", name.bytes)
        for place in range(4, -1, -1)
    )
    log = (root / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    add = next(action["add"] for action in map(json.loads, log) if "add" in action)
    vector = {"storageType": "u", "pathOrInlineDv": code, "offset": 1, "sizeInBytes": len(bitmap)}
    actions = [
        {"remove": {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}},
        {"add": add | {"deletionVector": vector | {"cardinality": len(rows)}}},
    ]
    (root / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_deletion_vectors(tmp_path, s3):
    import s3fs
    from deltalake import WriterProperties

    values, gone = np.random.default_rng(0).random(50), [0, 13, *range(20, 30), 41]
    how = {"configuration": {"delta.enableDeletionVectors": "true"}}
    small = WriterProperties(max_row_group_size=10)
    write_deltalake(tmp_path, pa.table({"a": values}), writer_properties=small, **how)
    before = open_data(tmp_path).fingerprint()
    _delete_by_vector(tmp_path, gone)
    s3fs.S3FileSystem().put(str(tmp_path), f"{s3}/t", recursive=True)
    for source in tmp_path, f"{s3}/t":
        np.testing.assert_array_equal(np.ravel(rows_of(source)), np.delete(values, gone))
    assert open_data(tmp_path).fingerprint() != before


def test_categories_and_periods_are_no_features(tmp_path):
    frame = pd.DataFrame(
        {
            "x": [1.5, 0.5],
            "zip": pd.Categorical([101, 803]),
            "m": pd.period_range("2000", periods=2),
        }
    )
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_feather(tmp_path / "a.feather")
    bare = pa.table({"x": frame.x, "zip": pa.array([101, 803]).dictionary_encode()})
    pq.write_table(bare, tmp_path / "b.parquet")
    polars = pl.DataFrame({"x": [1.5, 0.5], "c": pl.Series(["a", "b"], dtype=pl.Categorical)})
    for source in frame, pa.table(frame), polars, *tmp_path.iterdir():
        assert rows_of(source) == [[1.5], [0.5]]
    assert open_data(polars).class_names("c") == ["a", "b"]


def test_a_stream_is_read_once_and_says_so():
    stream = pa.table({"a": [1.5, 2.5], "w": [1, 3]}).to_reader()
    data = open_data(stream)
    for _ in range(2):
        assert KMeans(1).fit(data, sample_weight="w").cluster_centers_.tolist() == [[2.25]]
    with pytest.raises(InputError, match="read before"):
        open_data(stream)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({"type": 1, "values": [1]}, "row 2: the list .* has 1 values"),
        ({"type": 0, "size": 2, "indices": [2], "values": [1]}, "row 2: the indices"),
    ],
)
def test_a_bad_spark_vector_is_named(cell, message):
    cells = [{"type": 0, "size": 2, "indices": [], "values": []}, {"type": 1, "values": [1, 2]}]
    found = rows_of(pa.table({"v": pa.array([*cells, None], SPARK_VECTOR)}))
    np.testing.assert_array_equal(found, [[0, 0], [1, 2], [np.nan] * 2])
    with pytest.raises(InputError, match=message):
        rows_of(pa.table({"v": pa.array([*cells, cell], SPARK_VECTOR)}))


def test_nested_lists_must_have_one_shape():
    good = [[1.0, 2], [3, 4]]
    assert rows_of(pd.DataFrame({"v": [np.array(good)] * 2})) == [[1, 2, 3, 4]] * 2
    with pytest.raises(InputError, match="row 2: the list"):
        rows_of(pa.table({"v": [good, good, [[1], [2, 3, 4]]]}))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([[0.5, 1.0]] * 12, 'vectors in "c" are clustered together with "x"'),
        ([{"vector": [0.5, 1.0]}] * 12, "may hold vectors"),
        ([bytes(512)] * 12, "may hold vectors"),
        (np.arange(12) * 0.002, "even steps"),
        (45_000 + np.cumsum([1, 3, 1, 1, 2, 1, 1, 3, 1, 0, 1, 7]), "dates"),
    ],
)
def test_doubtful_columns_get_a_warning(column, message):
    with pytest.warns(UserWarning, match=message):
        rows_of(pa.table({"x": np.sin(np.arange(12)), "c": column}))


def test_a_column_of_later_files_only_gets_a_warning(tmp_path):
    pq.write_table(pa.table({"a": [1.5]}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"a": [2.5], "b": [3.0]}), tmp_path / "2.parquet")
    with pytest.warns(UserWarning, match=r'"b" is in .*2\.parquet'):
        assert rows_of(tmp_path) == [[1.5], [2.5]]


ONE, TWO = " 0.0 0.5 -1.5\n", " 2.0 0.25 3.0\n"
PLUMED = "#! FIELDS time phi psi\n#! SET min_phi -pi\n"
GRACE = '# gmx\n@ xaxis label "Time (ps)"\n@TYPE xy\n@ s0 legend "phi"\n@ s1 legend "psi"\n'


@pytest.mark.parametrize(
    "text",
    [
        PLUMED + ONE + PLUMED + TWO,
        GRACE + ONE + TWO + "&\n",
        "#  step  phi  psi\n" + ONE + "#  step  phi  psi\n" + TWO,
        "# Columns: t, phi, psi\n0,0.5,-1.5\n# restarted\n2,0.25,3\n",
        "t,phi,psi\r\n0,0.5,-1.5\r\n\ufefft,phi,psi\r\n2,0.25,3\r\n",
    ],
)
def test_names_in_comments_and_repeated_headers(text, tmp_path):
    (tmp_path / "a").write_bytes(text.encode())
    assert rows_of(tmp_path / "a", columns=["psi", "phi"]) == [[-1.5, 0.5], [3, 0.25]]


def test_columns_named_in_a_comment_keep_their_numbers_and_order(tmp_path):
    (path := tmp_path / "COLVAR").write_text(PLUMED + ONE + TWO)
    assert rows_of(path, columns=[1]) == [[0.5], [0.25]]
    path.write_text(PLUMED + ONE * 2000 + "#! FIELDS time psi phi\n" + TWO)
    with pytest.raises(InputError, match="line 2003: the columns have other names"):
        rows_of(path)


@pytest.mark.parametrize("gap", [",", "\t", " "])
def test_a_quote_never_swallows_rows(gap, tmp_path):
    words = ["a", '"', "b", '"', "c", "d"]
    (path := tmp_path / "a.txt").write_text("".join(f"{w}{gap}1.5{gap}2\n" for w in words))
    with pytest.raises(InputError, match=r"line 2: .*swallow the rows up to line 4"):
        rows_of(path)


def test_glove_words_are_any_text(tmp_path):
    words = ["the", "#", '"', "of", '"', "at a@b.c", "and", "total"]
    rows = np.random.default_rng(0).normal(size=(8, 5))
    lines = (" ".join([w, *map(str, row)]) + "\n" for w, row in zip(words, rows, strict=True))
    (path := tmp_path / "glove.txt").write_text("".join(lines))
    assert rows_of(path) == rows.tolist()
    assert pa.concat_tables(open_data(path).batches(["0"]))["0"].to_pylist() == words


def test_a_pandas_index_beside_lists_leaves_the_header_alone(tmp_path):
    pd.DataFrame({"text": list("abc"), "v": [[0.5, 1.0]] * 3}).to_csv(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="row number"):
        assert rows_of(tmp_path / "a.csv") == [[0.5, 1]] * 3


def test_patterns_and_lists_may_reach_into_several_delta_tables(tmp_path):
    for name, value in ("t1", 1.5), ("t2", 2.5):
        write_deltalake(tmp_path / name, pa.table({"a": [7.0]}))
        write_deltalake(tmp_path / name, pa.table({"a": [value]}), mode="overwrite")
    (tmp_path / "plain").mkdir()
    pq.write_table(pa.table({"a": [0.5]}), tmp_path / "plain/a.parquet")
    archive = shutil.make_archive(tmp_path.parent / "tables", "zip", tmp_path)
    for source in (
        tmp_path / "*/*.parquet",
        sorted(tmp_path.glob("*/*.parquet")),
        f"zip://*/*.parquet::{archive}",
    ):
        assert rows_of(source) == [[0.5], [1.5], [2.5]]


@pytest.mark.parametrize(
    "text",
    [
        "# export\nuser,a,b\n12,1.5,2\n@ann,3,4\n#7,5,7\n",
        "tag a b\n2020 1.5 2\n#x 3 4\n#y 5 7\n",
        '# export\na,b,t\n1.5,2,"x\n# y"\n# a 5" disk\n3,4,"x\n@bob"\n5,7,z\n',
        "# Columns: one, two\n# a b\n1.5 2\n3 4\n# a step later\n5 7\n",
    ],
)
def test_only_comments_are_taken_for_comments(text, tmp_path):
    (tmp_path / "a").write_text(text)
    assert rows_of(tmp_path / "a", columns=["a", "b"]) == [[1.5, 2], [3, 4], [5, 7]]


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("7% 0.5 2 3 4\n$4.50 1.5 2 3 5\n", (2, 5)),
        ("# 0.1 0.2 0.3 0.4\nx 0.5 2 3 4\ny 1.5 2 3 5\nz 2.5 2 3 5\n", (3, 4)),
        ('x 0.5 2 3 4\n" 1.5 2 3 5\nz  2.5 2 3 5\n   \n', (3, 4)),
    ],
)
def test_tables_that_look_like_word_vectors(text, shape, tmp_path):
    (tmp_path / "a").write_text(text)
    assert np.shape(rows_of(tmp_path / "a")) == shape


def test_arrow_objects_have_keys_numbers_and_wide_integers(tmp_path):
    import pyarrow.dataset

    pd.DataFrame({"a": [1.5], "year": [2020]}).to_parquet(tmp_path, partition_cols=["year"])
    assert rows_of(pyarrow.dataset.dataset(tmp_path, partitioning="hive")) == [[1.5]]
    frame = pl.DataFrame({"a": [1.5], "b": pl.Series([2], dtype=pl.Int128)})
    assert rows_of(frame, columns=[1, 0]) == [[2, 1.5]]
