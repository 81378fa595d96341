"""The modules that pickles of version 0.2.0 name, and where their classes are now."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "algorithms.fences": "algorithms.outliers",
    "algorithms.medoids": "algorithms.kmedoids.swaps",
    "algorithms.mixture": "algorithms.gaussian_mixture.em",
    "algorithms.problem": "algorithms.shared.problem",
    "estimators.base": "estimators.shared.describing",
    "io": "readers",
    "io.dataset": "readers.schema",
}


def register() -> None:
    """Make the old names importable. The new module loads only when a class is asked for."""
    for old, new in _MOVED.items():
        module = sys.modules[f"dkmeans.{old}"] = ModuleType(f"dkmeans.{old}")
        vars(module)["__getattr__"] = partial(_class_in, f"dkmeans.{new}")


def _class_in(module: str, name: str) -> Any:
    if not name[0].isupper():  # tools look for such things as __file__ in every loaded module
        raise AttributeError(name)
    return getattr(import_module(module), name)
