"""The manual's examples run as printed, each page in an empty folder."""

import re
import shlex

import pytest

from dkmeans.cli import run
from dkmeans.storage.locations import Location

# Pages whose examples need nothing but this machine.
PAGES = [
    "README.md",
    "docs/balanced.md",
    "docs/choosing-k.md",
    "docs/cli.md",
    "docs/coming-from.md",
    "docs/dask.md",
    "docs/data.md",
    "docs/formats.md",
    "docs/hartigan.md",
    "docs/jobs.md",
    "docs/methods.md",
    "docs/large-k.md",
    "docs/recipes.md",
    "docs/seeding.md",
    "docs/tables.md",
    "docs/using.md",
]
BUCKET = "s3://my-bucket"


def examples(text):
    """A page's Python blocks and dkmeans commands, in order, with their line numbers."""
    for block in re.finditer(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        line = text.count("\n", 0, block.start(2))
        if block[1] == "python":
            yield line, block[2]
            continue
        for command in block[2].replace("\\\n", " ").splitlines():
            if command.startswith("dkmeans "):
                yield line, shlex.split(command, comments=True)[1:]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, pytestconfig, request, tmp_path, monkeypatch):
    path = pytestconfig.rootpath / page
    text = path.read_text(encoding="utf-8")
    if BUCKET in text:
        fs = Location.of(request.getfixturevalue("s3")).fs
        fs.mkdir(BUCKET)
        request.addfinalizer(lambda: fs.rm(BUCKET, recursive=True))
    monkeypatch.chdir(tmp_path)
    found, namespace = list(examples(text)), {"__name__": "__main__"}
    assert found
    for line, example in found:
        if isinstance(example, str):
            exec(compile("\n" * line + example, str(path), "exec"), namespace)
        else:
            assert run(example) == 0, f"{page}, line {line}: {example}"
