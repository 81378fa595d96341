"""The examples of docs/methods.md run as printed."""

import re


def test_the_examples_run(pytestconfig, tmp_path, monkeypatch):
    page = (pytestconfig.rootpath / "docs" / "methods.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples), {})
    assert (tmp_path / "tuesday.zarr").is_dir()
