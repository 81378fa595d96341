"""The package's shape: no import circle, no crowded folder, no sprawling signature."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import dkmeans

ROOT = Path(dkmeans.__file__).parent


def trees(root):
    for file in root.rglob("*.py"):
        name = ".".join(file.relative_to(root.parent).with_suffix("").parts)
        yield name.removesuffix(".__init__"), ast.parse(file.read_text(encoding="utf-8"))


def imports(root):
    """What each module imports anywhere: also in functions, and for type checkers only."""
    modules = dict(trees(root))
    graph = {name: set() for name in modules}
    for name, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {full if full in modules else node.module for full in inner}
    return graph


def test_no_import_circle():
    order = list(TopologicalSorter(imports(ROOT)).static_order())
    assert order.index("dkmeans.kernels.compiling") < order.index("dkmeans.estimators.kmeans")


def test_a_circle_through_a_function_would_be_found(tmp_path):
    (tmp_path / "pack").mkdir()
    (tmp_path / "pack" / "a.py").write_text("from pack.b import f\n")
    (tmp_path / "pack" / "b.py").write_text("def f():\n    from pack import a\n")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(tmp_path / "pack")).prepare()


def test_no_folder_holds_more_than_16_modules():
    folders = [file.parent for file in ROOT.rglob("__init__.py")]
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 16] == []


def test_only_public_functions_take_more_than_12_parameters():
    public = {*dkmeans.__all__, *dkmeans.preprocessing.__all__}
    long = [
        f"{module}.{node.name}"
        for module, tree in trees(ROOT)
        for top in tree.body
        for node in ast.walk(top)
        if isinstance(node, ast.FunctionDef)
        and len(node.args.posonlyargs + node.args.args + node.args.kwonlyargs) > 12
        and (getattr(top, "name", None) not in public or node.name not in (top.name, "__init__"))
    ]
    assert long == []
