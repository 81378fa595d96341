"""The fault benchmark, in short: real `dask scheduler`, `dask worker` and `dkmeans` processes."""

import json
import sys

import pytest
from click.testing import CliRunner

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it limits files with prlimit")


def test_a_job_ends_right_after_faults(tmp_path):
    from benchmarks.faults import main

    kinds = ["kill-worker", "sigterm", "truncated-checkpoint"]
    options = ["--faults=3", "--jobs=lloyd", "--size=0.01", f"--tally={tmp_path / 'tally'}"]
    result = CliRunner().invoke(
        main, [*options, "--kinds", ",".join(kinds)], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    outcomes = map(json.loads, (tmp_path / "tally").read_text().splitlines())
    assert sorted(hit["kind"] for outcome in outcomes for hit in outcome["hits"]) == kinds


def test_the_watcher_complains_of_what_only_looks_complete():
    from benchmarks.faults.watcher import Sight, Watcher

    old, new, watcher = Sight(*"abcd"), Sight(*"ABCD"), Watcher("run", store=None)
    for between, complaint in [
        (Sight(*"ABcD"), "a summary lay beside other"),
        (Sight(None, "B", "half", None), "a partial labels opened"),
        (Sight(), "the previous run was gone"),
    ]:
        watcher.sights = [old, between, new]
        assert any(complaint in text for text in watcher.complaints())
    watcher.sights = [old, old, new, new]
    assert not watcher.complaints()
