"""Flags, config files, refusals and logs."""

import json
import os
import subprocess
import sys
from dataclasses import fields
from inspect import signature
from pathlib import Path

import numpy as np
import pytest

from dkmeans import open_data
from dkmeans.cli import methods, options
from dkmeans.cli.parser import dkmeans
from dkmeans.readers.options import Options

PYTHON_ONLY = {"weights_init", "means_init", "precisions_init"}  # arrays
PYTHON_ONLY |= {"copy_x", "n_jobs", "precompute_distances", "compute_labels"}  # without effect
PYTHON_ONLY |= {"init_size", "max_no_improvement", "reassignment_ratio"}


def test_flags_and_parameters_are_the_same():
    flags = {option.name for option in options.MODEL.options} - {"method"}
    used = set()
    for method in options.METHODS:
        for name in signature(methods.class_of(method)).parameters.keys() - PYTHON_ONLY:
            used.add({"random_state": "seed", "n_components": "n_clusters"}.get(name, name))
    assert used == flags | {"memory_limit", "checkpoint", "verbose"}
    reading = {option.name for option in options.INPUT.options}
    assert reading == signature(open_data).parameters.keys() - {"source"}
    assert reading - {"delimiter", "decimal", "encoding", "header"} < {
        f.name for f in fields(Options)
    }


def test_the_manual_names_every_flag(pytestconfig):
    manual = (pytestconfig.rootpath / "docs/cli.md").read_text(encoding="utf-8")
    flags = {p.opts[0] for command in dkmeans.commands.values() for p in command.params}
    assert [flag for flag in flags if flag[0] == "-" and flag not in manual] == []


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dkmeans", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--memory-limit" in done.stdout
    assert "click" in imported
    assert not imported & {"numpy", "dask", "numba", "rich", "fsspec"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("x.npy", "-k"),
        ("x.npy -k 0", "whole number"),
        ("x.npy -k 601", "600 rows"),
        ("absent.npy -k 2", "does not exist"),
        ("y.npy -k 2", "2D"),
        ("nan.npy -k 2", "row 599, column 3"),
        ("x.npy -k 2 --algorithm loyd", "Did you mean 'lloyd'"),
        ("x.npy -k 2 --init randm", "Did you mean 'random'"),
        ("x.npy -k 2 --init ./absent", "does not exist"),
        ("x.npy -k 2 --batch-size 9", "--batch-size does not apply to --method kmeans"),
        ("x.npy -k 2 --method gmm --effort 2", "--effort does not apply to --method gmm"),
        ("x.npy -k 2 --linkage ward", "without --merge"),
        ("x.npy -k 2 --merge 3", "must not exceed"),
        ("x.npy -k 2 --keep id", "tables only"),
        ("x.npy -k 2 --truth absent", "absent"),
        ("x.npy -k 2 --memory-limit 50MB", "too small"),
        ("x.npy -k 2 --memory-limit lots", "size such as"),
        ("x.npy -k 2 --workers 2 --scheduler-file s.json", "only one of"),
        ("x.npy -k 2 --worker-wait soon", "a time such as"),
        ("x.npy -k 2 -o .", "overlap"),
        ("x.npy -k 2 -o y.npy", "is a file"),
        ("x.npy -k 2 -o y.npy/run", "Cannot write"),
        ("x.npy -k 2 --checkpoint run/labels.zarr", "inside the output"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(dk, rows, line, words):
    rows[-1, -1] = np.nan
    np.save("nan.npy", rows)
    done = dk(f"fit -o run {line}")
    assert (done.status, done.out) == (2, "")
    assert words in done.err
    assert "Traceback" not in done.err
    assert sorted(os.listdir()) == ["nan.npy", "x.npy", "y.npy"]


def test_a_model_must_match_the_data(dk, rows):
    dk("fit x.npy -k 3 -o run")
    np.save("narrow.npy", rows[:, :2])
    for line in "predict run narrow.npy -o out", "evaluate run narrow.npy":
        done = dk(line)
        assert (done.status, "2 features" in done.err) == (2, True)


def test_flags_win_over_the_config_file(dk, rows):
    Path("job.toml").write_text(
        'inputs = ["x.npy"]\noutput = "run"\nk = 2\nmax_iter = 7\nstandardize = true\n'
        "no-labels = true\ncolumns = [0, 1]\ntol = 0\n"
    )
    summary = dk("fit --config job.toml -k 3 --no-standardize --json").summary
    given = {name: summary["parameters"][name] for name in ("max_iter", "standardize", "tol")}
    assert given == {"max_iter": 7, "standardize": False, "tol": 0}
    assert (summary["n_clusters"], summary["n_features"]) == (3, 2)
    assert "labels.zarr" not in os.listdir("run")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("max_itr = 3", "Did you mean 'max-iter'"),
        ("random_state = 3", "Did you mean 'seed'"),
        ("k = 2.5", "key 'k'"),
        ('overwrite = "no"', "true or false"),
        ("k = 2\nn-clusters = 3", "twice"),
        ("k = ", "cannot read"),
    ],
)
def test_a_bad_config_file_is_explained(dk, text, words):
    Path("job.toml").write_text(text)
    done = dk("fit x.npy -o run --config job.toml")
    assert (done.status, words in done.err) == (2, True)


@pytest.mark.parametrize(
    ("text", "ks"),
    [("2:4", [2, 3, 4]), ("10:30:10", [10, 20, 30]), ("5,2:3,5", [2, 3, 5]), ("4:2", None),
     ("2:9:0", None), ("two", None), ("1:99999999999999999999", None)],
)  # fmt: skip
def test_ranges_of_k(dk, text, ks):
    if ks:
        assert options.Ks().convert(text, None, None) == ks
    else:
        assert dk(f"choose-k x.npy -o sweep -k {text}").err.count(text) == 1


def test_every_json_log_line_is_json(dk, rows):
    done = dk("fit x.npy -k 3 -o run --algorithm lloyd --log-format json -v")
    lines = [json.loads(line) for line in done.err.splitlines()]
    steps = [line for line in lines if line.get("event") == "step"]
    assert steps[-1]["objective"] == pytest.approx(
        json.loads(Path("run/summary.json").read_text())["sse"]
    )
    for failing in "fit x.npy -k 4 -o run", "fit x.npy -k four -o run":
        [error] = map(json.loads, dk(f"{failing} --log-format json").err.splitlines())
        assert (error["level"], error["exit_status"]) == ("error", 2)


def test_even_a_traceback_shows_no_credentials(dk, rows, monkeypatch):
    def fail(*_):
        raise RuntimeError(
            "s3://me:" + "hunter2hunter2@b/x refused " + "topsecret" + "value \x1b[2J"
        )

    monkeypatch.setattr("dkmeans.cli.commands.fit._fitted", fail)
    done = dk("""fit x.npy -k 3 -o run --storage-options '{"secret": "topsecretvalue"}'""")
    assert done.status == 1
    assert "RuntimeError: s3://b/x refused *** \\x1b[2J" in done.err
