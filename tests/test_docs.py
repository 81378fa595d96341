"""The manual's examples run as printed, each page in an empty folder."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import yaml

from dkmeans.cli import run
from dkmeans.storage.locations import Location

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
BUCKET = "s3://my-bucket"


def examples(text):
    """A page's blocks in order, and each command by itself, with their line numbers."""
    for block in BLOCK.finditer(text):
        line, commands = text.count("\n", 0, block.start(2)), block[2].replace("\\\n", " ")
        if block[1] == "sh":
            yield from ((line, "sh", shlex.split(c, comments=True)) for c in commands.splitlines())
        elif block[1] != "text":
            yield line, block[1], block[2]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if any(examples(text))])
def test_examples_run(page, request, tmp_path, monkeypatch):
    if BUCKET in PAGES[page]:
        fs = Location.of(request.getfixturevalue("s3")).fs
        fs.mkdir(BUCKET)
        request.addfinalizer(lambda: fs.rm(BUCKET, recursive=True))
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for line, kind, example in examples(PAGES[page]):
        if kind == "python":
            exec(compile("\n" * line + example, str(ROOT / page), "exec"), namespace)
        elif kind == "toml":
            Path("job.toml").write_text(example)
        elif kind == "yaml":
            _serves_a_cluster(example, tmp_path)
        elif example[0] == "dkmeans":
            assert run(example[1:]) == 0, f"{page}, line {line}: {example}"
        else:  # these install, so the script that calls the tests runs them
            assert shlex.join(example) in (ROOT / ".ci/run").read_text()


def _serves_a_cluster(settings, folder):
    import dask
    from distributed import Client, LocalCluster, Security

    made = Security.temporary()
    for name in re.findall(r"/etc/dask/([\w.]+)", settings):
        (folder / name).write_text(made.tls_client_key if "key" in name else made.tls_client_cert)
    given = yaml.safe_load(settings.replace("/etc/dask", str(folder)))["distributed"]["comm"]
    known = dask.config.get("distributed.comm")
    place = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm": dask.config.merge(known, given)}),
        LocalCluster(n_workers=1, processes=False, protocol="tls", **place) as cluster,
        Client(cluster.scheduler_address) as client,
    ):
        assert client.submit(abs, -1).result() == 1
        assert cluster.scheduler_address.startswith("tls://")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
        ]


def test_the_benchmarks_that_the_figures_name_exist():
    listed = (path.stem.replace("_", "-") for path in (ROOT / "benchmarks").iterdir())
    headings = re.findall(r"^## .*", PAGES["docs/performance.md"], re.MULTILINE)
    named = {name for heading in headings for name in re.findall(r"`([\w-]+)", heading)}
    assert len(named) > 10
    assert named <= set(listed)


def test_the_chart_is_drawn_from_the_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["chart.py", str(tmp_path / "chart.png")])
    points = runpy.run_path(str(ROOT / "docs/chart.py"))["points"]
    assert min(time for own in points.values() for time, _ in own) < 1  # a loss
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
