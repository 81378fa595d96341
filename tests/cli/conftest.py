"""Commands run in this process, in a folder with a small data set."""

import json
import shlex
from dataclasses import dataclass

import numpy as np
import pytest

from dkmeans.cli import run
from dkmeans.cli.commands import fit


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def summary(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def dk(tmp_path, monkeypatch, capsys):
    """Runs a command line. Fits draw no report, which is slow, unless `report=True`."""
    monkeypatch.chdir(tmp_path)

    def call(line, *, report=False):
        capsys.readouterr()
        with monkeypatch.context() as patch:
            if not report:
                patch.setattr(fit, "stage_report", lambda *_: None)
            status = run(shlex.split(line))
        return Done(status, *capsys.readouterr())

    return call


@pytest.fixture
def rows(tmp_path):
    """Three separate groups in x.npy, with their classes in y.npy."""
    classes = np.arange(600) % 3
    values = np.random.default_rng(0).normal(size=(600, 4)) + 12 * np.eye(4)[classes]
    np.save(tmp_path / "x.npy", values)
    np.save(tmp_path / "y.npy", classes)
    return values
