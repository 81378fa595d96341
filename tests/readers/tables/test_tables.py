"""Column choice, embeddings and matching by name, alike in every format."""

import logging
from decimal import Decimal

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkmeans import KMeans, open_data
from dkmeans.errors import InputError
from dkmeans.readers.opening import as_dataset
from dkmeans.readers.tables.parquet import table as parquet
from dkmeans.readers.tables.staging import ConvertedRows, SideBySide, StagedRows

NAN = np.nan


@pytest.fixture(params=["pandas", "dask", "parquet", "csv"])
def stored(request, tmp_path):
    """Puts a dataframe into each format in turn."""

    def store(frame, name="t"):
        if request.param == "pandas":
            return frame
        if request.param == "dask":
            with dask.config.set({"dataframe.convert-string": False}):
                return dd.from_pandas(frame, npartitions=3)
        path = tmp_path / f"{name}.{request.param}"
        if request.param == "csv":
            frame.to_csv(path, index=False)
        else:
            frame.to_parquet(path, row_group_size=7)
        return path

    return store


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "name": [f"p{i}" for i in range(40)],
            "height": rng.normal(size=40) + 9 * (np.arange(40) % 2),
            "visits": rng.integers(0, 5, 40),
            "member": rng.random(40) < 0.5,
            "joined": pd.date_range("2024-01-01", periods=40),
            "w": rng.random(40),
            "kind": ["odd" if i % 2 else "even" for i in range(40)],
        }
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_numeric_columns_are_taken_bit_for_bit_and_logged(people, stored, values, caplog):
    with caplog.at_level(logging.INFO, "dkmeans"):
        data = as_dataset(stored(people), exclude=["w"])
        assert_array_equal(values(data), people[["height", "visits", "member"]].to_numpy(float))
    assert 'features: "height", "visits", "member".' in caplog.text
    assert '"name" (text)' in caplog.text
    assert '"w" (weights, truth or kept)' in caplog.text


def test_a_fit_equals_that_of_the_array_and_predict_goes_by_name(people, stored):
    x = people[["height", "visits", "member"]].to_numpy(float)
    expected = KMeans(3, random_state=0).fit(x, sample_weight=people.w.to_numpy())
    model = KMeans(3, random_state=0).fit(open_data(stored(people)), sample_weight="w")
    assert list(model.feature_names_in_) == ["height", "visits", "member"]
    assert_array_equal(model.labels_, expected.labels_)
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, rtol=1e-12)
    shuffled = people[people.columns[::-1]].rename(columns={"height": "Height "}).assign(more=1)
    assert_array_equal(model.predict(stored(shuffled, "new")), expected.labels_)
    with pytest.raises(InputError, match=r'lacks columns .*: "visits"'):
        model.predict(stored(people.drop(columns="visits"), "short"))


def test_classes_by_name_or_number(people, stored, values):
    data = as_dataset(stored(people), exclude=["kind"])
    assert data.class_names("kind") == ["even", "odd"]
    assert_array_equal(values(data.per_row("kind", "truth")), np.arange(40) % 2)
    assert data.class_names("visits") is None
    assert_array_equal(values(data.per_row("visits", "truth")), people.visits)
    with pytest.raises(InputError, match=r'no column "kinds"\. Did you mean "kind"'):
        data.per_row("kinds", "truth")


def test_columns_and_nodata(stored, values):
    frame = pd.DataFrame({"a": np.float32([1, -999.9, 3]), "b": [4, 5, -1], "c": 0})
    data = open_data(stored(frame), columns=["b", "a"], nodata=[-999.9, -1])
    assert_array_equal(values(data), [[4, 1], [5, NAN], [NAN, 3]])


def test_a_model_remembers_nodata(stored):
    frame = pd.DataFrame({"a": [0.5, -999, 3]})
    model = KMeans(1, missing="skip").fit(open_data(stored(frame), nodata=-999))
    assert_array_equal(model.predict(stored(frame, "new")), [0, -1, 0])


def test_a_missing_value_is_located(people, stored):
    people.loc[30, "height"] = NAN
    with pytest.raises(InputError, match=r'(row 30|t\.csv, line 32), column "height": .*missing'):
        KMeans(2).fit(stored(people))


def test_a_row_number_is_taken_with_a_warning(people, stored):
    with pytest.warns(UserWarning, match='column "n" looks like a row number'):
        assert "n" in open_data(stored(people.assign(n=range(1, 41)))).schema.names


def test_a_list_column_is_an_embedding(stored, values):
    vectors = [[1.5, 2, 3], None, [7, 8, 9], [4, 5, 6.25]]
    frame = pd.DataFrame({"v": vectors, "x": [0.5, 1, 2, 4]})
    data = open_data(stored(frame))
    assert data.schema.names == ("v[0]", "v[1]", "v[2]", "x")
    expected = [[1.5, 2, 3, 0.5], [NAN, NAN, NAN, 1], [7, 8, 9, 2], [4, 5, 6.25, 4]]
    assert_array_equal(values(data), expected)
    assert_array_equal(values(as_dataset(stored(frame[["x", "v"]]), schema=data.schema)), expected)
    frame = pd.DataFrame({"v": [[1.0, 2]] * 8 + [[1.0]]})
    with pytest.raises(InputError, match=r'(row 8|line 10): the list in column "v" has 1 values'):
        KMeans(1).fit(stored(frame))


def test_an_empty_table_is_refused(people, stored):
    with pytest.raises(InputError, match=r"no rows|0 sample"):
        KMeans(1).fit(stored(people[:0]))


def test_pandas_types(values):
    frame = pd.DataFrame(
        {
            "nullable": pd.array([1, None], "Int64"),
            "objects": pd.Series([2, 2.5], dtype=object),
            "money": [Decimal("0.07"), Decimal("1234567.89")],
            "half": np.float16([0.5, 1]),
            "sparse": pd.arrays.SparseArray([0.0, 3]),
            "big-endian": np.array([4, 5], ">f8"),
            "month": pd.period_range("2024-01", periods=2, freq="M"),
            "category": pd.Categorical([1, 2]),
            "zip": ["01234", "98765"],
        }
    )
    with pytest.warns(UserWarning, match='"zip" holds numbers as text'):
        rows = values(open_data(frame))
    assert_array_equal(rows, [[1, 2, 0.07, 0.5, 0, 4], [NAN, 2.5, 1234567.89, 1, 3, 5]])
    assert_array_equal(
        values(open_data(frame, columns=["zip", "category"])), [[1234, 1], [98765, 2]]
    )
    with pytest.raises(InputError, match=r'row 2 \(index "c"\): "oops" in column "x"'):
        values(open_data(pd.DataFrame({"x": [1, 2.5, "oops"]}, index=list("abc"))))


def test_columns_without_names_go_by_position(tmp_path):
    x = np.array([[0.5, 9, 0], [1.5, 9, 1], [8, 9, 50], [9, 0, 51]])
    np.savetxt(path := tmp_path / "x.txt", x)
    model = KMeans(2, random_state=0).fit(open_data(pd.DataFrame(x), columns=[2, 0]))
    assert not hasattr(model, "feature_names_in_")
    assert_array_equal(model.predict(path), model.labels_)
    assert_array_equal(model.predict(pd.DataFrame(x[:, [2, 0]], columns=["a", "b"])), model.labels_)
    with pytest.raises(InputError, match="has 1 features"):
        model.predict(pd.DataFrame({"a": [1.0]}))


def test_dask_labels_can_be_assigned_to_a_filtered_dataframe(people):
    frame = dd.from_pandas(people, npartitions=4)
    frame = frame[frame.joined > "2024-01-15"][["height", "visits"]]
    model = KMeans(2, random_state=0).fit(frame)
    labelled = frame.assign(label=model.labels_).compute()
    assert_array_equal(labelled.label, model.predict(labelled))


def test_a_partitioned_folder(tmp_path, values):
    frame = pd.DataFrame(
        {"year": [9, 10, 9], "x": [0.5, 2, NAN]}, index=pd.Index([7, 3, 5], name="i")
    )
    frame.to_parquet(folder := tmp_path / "run=1", partition_cols=["year"])
    (folder / "_SUCCESS").write_text("done")
    assert_array_equal(values(open_data(folder)), [[0.5], [NAN], [2]])
    assert_array_equal(values(open_data(folder, columns=["year", "i"])), [[9, 7], [9, 5], [10, 3]])
    with pytest.raises(InputError, match=r'year=9/.*parquet, row 1, column "x"'):
        KMeans(1).fit(folder)


def test_parquet_files_may_differ_in_order_and_type_but_not_lack_a_column(tmp_path, values):
    pq.write_table(pa.table({"a": [1], "b": pa.nulls(1)}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"b": [3], "a": [0.1]}), tmp_path / "1.parquet")
    assert_array_equal(values(open_data(tmp_path)), [[1, NAN], [0.1, 3]])
    pq.write_table(pa.table({"a": [0.1]}), tmp_path / "2.parquet")
    with pytest.raises(InputError, match=r'2\.parquet has no column "b"'):
        values(open_data(tmp_path))


def test_a_later_parquet_file_is_not_rounded_to_the_type_of_the_first(tmp_path, values):
    pq.write_table(pa.table({"a": np.float32([1])}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"a": [0.1]}), tmp_path / "1.parquet")
    assert_array_equal(values(open_data(tmp_path)), [[1], [0.1]])


@pytest.mark.parametrize(("limit", "reader"), [(10**9, ConvertedRows), (10**5, StagedRows)])
def test_row_groups_too_large_for_the_limit_are_staged(limit, reader, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 1000)
    x = np.random.default_rng(0).random((2500, 4), np.float32)
    vectors = pa.FixedSizeListArray.from_arrays(x.ravel(), 4)
    pq.write_table(pa.table({"v": vectors}), path := tmp_path / "t.parquet", row_group_size=1000)
    rows = as_dataset(path, memory_limit=limit).rows
    assert (type(rows), rows.dtype) == (reader, np.float32)
    for start, stop in (0, 2500), (999, 2001), (1000, 2000), (5, 5):
        assert_array_equal(rows.read(start, stop), x[start:stop])


def test_many_columns_are_staged_a_few_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 4000)
    x = np.random.default_rng(0).random((100, 70))
    pd.DataFrame(x).add_prefix("c").to_parquet(path := tmp_path / "t.parquet")
    rows = as_dataset(path, memory_limit=10**5).rows
    assert (type(rows), rows.shape) == (SideBySide, x.shape)
    assert_array_equal(rows.read(3, 99), x[3:99])


def test_a_parquet_file_that_is_replaced_is_not_read_by_its_old_footer(tmp_path, values):
    pq.write_table(pa.table({"a": [1.5]}), path := tmp_path / "t.parquet")
    assert_array_equal(values(old := open_data(path)), [[1.5]])
    pq.write_table(pa.table({"a": [2.5, 7]}), path)
    assert_array_equal(values(open_data(path)), [[2.5], [7]])
    with pytest.raises(InputError, match="has changed"):
        values(old)


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_the_fingerprint_follows_the_file_and_the_choice(name, people, tmp_path):
    path = tmp_path / name
    write = pd.DataFrame.to_parquet if "parquet" in name else pd.DataFrame.to_csv
    write(people, path, index=False)
    first = open_data(path).fingerprint()
    assert first == open_data(path).fingerprint() != open_data(path, columns=["w"]).fingerprint()
    write(people[1:], path, index=False)
    assert first != open_data(path).fingerprint()


def test_on_a_cluster(people, stored, cluster):
    start, x = [[0, 2], [9, 2]], people[["height", "visits"]].to_numpy()
    model = KMeans(2, init=start, algorithm="lloyd")
    model.fit(stored(people[["height", "visits", "w"]]), sample_weight="w")
    assert_array_equal(model.labels_, np.arange(40) % 2)
    assert_allclose(model.cluster_centers_[1], np.average(x[1::2], axis=0, weights=people.w[1::2]))


def test_in_object_storage(people, s3, values):
    expected = people[["height", "visits", "member", "w"]].to_numpy(float)
    for number, part in enumerate([people[:25], people[25:]]):
        with fsspec.open(f"{s3}/text/{number}.csv.gz", "wt", compression="gzip") as file:
            part.to_csv(file, index=False)
    data = open_data(f"{s3}/text/*.csv.gz", scratch=f"{s3}/scratch").excluding(["kind"])
    assert_array_equal(values(data), expected)
    assert_array_equal(values(data.per_row("kind", "truth")), np.arange(40) % 2)
    for kind, part in people.groupby("kind"):
        with fsspec.open(f"{s3}/table/kind={kind}/0.parquet", "wb") as file:
            part.drop(columns="kind").to_parquet(file)
    data = open_data(f"{s3}/table")
    assert_array_equal(values(data), np.vstack([expected[::2], expected[1::2]]))
    assert data.class_names("kind") == ["even", "odd"]
