"""Each row once, and none left out."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dkmeans import InputError, open_data
from tests.readers.reading import all_of


def part(path, *values):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame({"a": np.array(values, float)})
    frame.to_csv(path, index=False) if ".csv" in path.name else frame.to_parquet(path)


def values_of(source, **options):
    return all_of(open_data(source, **options).rows).ravel().tolist()


@pytest.fixture(params=["parquet", "csv"])
def export(request, tmp_path, monkeypatch):
    """A partitioned table, with all that writers leave beside one."""
    monkeypatch.chdir(tmp_path)
    for name, value in {
        "y=2/part-0": 1.5,
        "y=10/part-0": 2.5,
        "y=10/_temporary/0/part-1": 7,
        ".spark-staging-1/y=2/part-0": 7,
        "y=2/.part-1": 7,
    }.items():
        part(tmp_path / "d" / f"{name}.{request.param}", value)
    part(tmp_path / "d" / f"y=2/part-1.{request.param}.tmp", 7)
    for name in "_SUCCESS", "README.md", "y=2/.part-0.crc", "y=2_$folder$":
        (tmp_path / "d" / name).write_text("")
    return request.param


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "source", ["d", "d/*", "d/**", "d/**/*", "d/y=*", "d/*/*", "d/**/part*", ["d/y=2", "d/y=10"]]
)
def test_folders_globs_and_lists_agree(export, source):
    data = open_data(source)
    assert all_of(data.rows).ravel().tolist() == [1.5, 2.5]
    assert all_of(data.per_row("y", "sample_weight")).tolist() == [2, 10]
    assert data.account() == (["a"], {"y": "a partition key"})
    assert len(data.files) == 2


def test_a_file_that_comes_twice_is_read_once(export):
    os.symlink(f"part-0.{export}", f"d/y=2/latest.{export}")
    with pytest.warns(UserWarning, match="read once"):
        assert values_of(["d", "d/y=10"]) == [1.5, 2.5]


def test_a_pattern_may_ask_for_hidden_files(export):
    assert values_of("d/y=10/_temp*/0/*") == [7]


@pytest.mark.parametrize("name", ["_2020.csv", "part-1"])
def test_what_may_be_data_is_not_left_out_in_silence(name, tmp_path):
    part(tmp_path / "a.csv", 1.5)
    (tmp_path / name).write_text("a\n2\n")
    with pytest.warns(UserWarning, match=name):
        assert values_of(tmp_path) == [1.5]


@pytest.mark.parametrize("pattern", ["", "*"])
def test_a_part_that_cannot_be_used_is_named(pattern, tmp_path):
    part(tmp_path / "a.parquet", 1)
    (tmp_path / "b.parquet").touch()
    with pytest.raises(InputError, match=r"b\.parquet is empty"):
        open_data(tmp_path / pattern)
    (tmp_path / "b.parquet").unlink()
    (tmp_path / "b.parquet").symlink_to("gone")
    with pytest.raises(InputError, match=r"b\.parquet"):
        open_data(tmp_path / pattern)


@given(st.sets(st.lists(st.sampled_from(["a", "b=1", ".c", "_d"]), max_size=3).map(tuple)))
def test_any_tree_gives_each_visible_file_once(tmp_path_factory, folders):
    root, folders = tmp_path_factory.mktemp("tree"), sorted(folders | {()})
    for number, names in enumerate(folders):
        root.joinpath(*names).mkdir(parents=True, exist_ok=True)
        np.save(root.joinpath(*names, "x.npy"), [[number]])
    visible = [i for i, names in enumerate(folders) if not {".c", "_d"} & set(names)]
    for pattern in "", "*", "**", "**/*", "**/*.npy":
        assert sorted(values_of(root / pattern)) == visible


def day(path, time, **variables):
    arrays = {n: (("time", "feature"), np.full((1, 2), v)) for n, v in variables.items()}
    xr.Dataset(arrays, {"time": [time]}).to_netcdf(path)


def test_a_file_that_lacks_the_variable_is_named(tmp_path):
    for time, name in enumerate("ttu"):
        day(tmp_path / f"{time}.nc", time, **{name: 1.0})
    with pytest.raises(InputError, match=r"2\.nc has no variable 't'"):
        open_data(tmp_path, columns="t")


def test_files_may_hold_a_variable_each(tmp_path):
    for time in range(2):
        day(tmp_path / f"t{time}.nc", time, t=time + 0.5)
        day(tmp_path / f"u{time}.nc", time, u=time + 7.0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        both = values_of(tmp_path, columns=["t", "u"], feature_dims="feature")
    assert both == [0.5, 0.5, 7, 7, 1.5, 1.5, 8, 8]
    with pytest.warns(UserWarning, match=r"No rows come from .*u0\.nc and 1 more"):
        assert values_of(tmp_path, columns="t") == [0.5, 0.5, 1.5, 1.5]


def test_a_variable_that_files_repeat_must_be_the_same_in_all(tmp_path):
    for time in range(2):
        variables = {"t": (("time", "x"), np.ones((1, 3))), "w": ("x", [1.0, 1, time])}
        xr.Dataset(variables, {"time": [time]}).to_netcdf(tmp_path / f"{time}.nc")
    with pytest.raises(InputError, match=r"'w' differs between .*1\.nc"):
        open_data(tmp_path, feature_dims=[]).per_row("w", "sample_weight")


@pytest.mark.parametrize(
    ("name", "mark"),
    [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
@pytest.mark.parametrize("inner", ["", "data", "data/*/*.parquet"])
def test_tables_that_keep_deleted_rows_are_refused(name, mark, inner, tmp_path):
    part(tmp_path / "data/y=1/a.parquet", 1)
    home = tmp_path / ("data" if name == "Hudi" else "")
    (home / mark).parent.mkdir()
    (home / mark).write_text("{}")
    with pytest.raises(InputError, match=name):
        open_data(tmp_path / inner)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", b'{"a": 1}', "JSON.*Parquet"),
        ("a.bin", b"2 3\nword \0\0\0\0", "binary word2vec"),
        ("a.parquet", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.npy.gz", b"\x1f\x8b\x08", "Unpack it"),
        ("a.raw", bytes(range(256)), "memmap"),
        ("a.fvecs", np.array([1, 0, 3, 0], "<i4").tobytes(), "row 1: this vector"),
    ],
)
def test_unknown_files_are_refused_by_name(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        values_of(tmp_path / name)


class Records:
    """Walking through it would take for ever."""

    def __len__(self):
        return 10**12

    def __getitem__(self, number):
        return {"a": number}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Records(), "Cannot cluster a Records"),
        ({"a": [1]}, "dict.*DataFrame"),
        (iter([np.ones((2, 2))]), "only once"),
        ([np.ones((2, 2)), np.ones((2, 3))], "Item 1"),
    ],
)
def test_unknown_objects_are_refused_at_once(source, message):
    with pytest.raises(InputError, match=message):
        open_data(source)


def test_a_list_of_images_is_still_a_stack():
    images = [np.full((2, 3), i) for i in range(4)]
    assert open_data(images, feature_dims=["dim_1", "dim_2"]).rows.shape == (4, 6)
