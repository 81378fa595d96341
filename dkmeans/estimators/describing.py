"""Estimators as plain values, and back."""

from copy import copy
from dataclasses import replace
from importlib import import_module
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io import records
from dkmeans.io.records import DamagedError, Plain, from_plain, to_plain

if TYPE_CHECKING:
    from dkmeans.estimators.base import Estimator

# Stored names never change, wherever the classes go. Only these classes are ever loaded.
METHODS = {
    "kmeans": "dkmeans.estimators.kmeans.KMeans",
    "minibatch": "dkmeans.estimators.minibatch.MiniBatchKMeans",
    "kmedians": "dkmeans.estimators.kmedians.KMedians",
    "kmedoids": "dkmeans.estimators.kmedoids.KMedoids",
    "gmm": "dkmeans.estimators.mixture.GaussianMixture",
    "pca": "dkmeans.preprocessing.pca.PCA",
    "ica": "dkmeans.preprocessing.ica.ICA",
    "outliers": "dkmeans.preprocessing.outliers.OutlierFilter",
}
_WITHOUT_EFFECT = ("checkpoint", "memory_limit", "verbose")


def describe(model: "Estimator") -> dict[str, Plain]:
    """All of a model that is saved: its method, its parameters, and its fit if it has one."""
    method, kind = _method_of(model)
    fitted = vars(model).get("_fitted")
    parameters = _parameters(model, kind)
    if "checkpoint" in parameters:
        parameters["checkpoint"] = None  # it belongs to one job, and its URL may hold a password
    if fitted and _is_generator(parameters.get("random_state")):
        parameters["random_state"] = fitted.seed
    described = {"method": method, "parameters": parameters, "fit": fitted}
    if fitted and hasattr(model, "cluster_centers_"):
        unedited: Any = copy(model)
        unedited._expose(fitted)
        if not np.array_equal(model.cluster_centers_, unedited.cluster_centers_):
            described["centers"] = np.asarray(model.cluster_centers_, np.float64)
    return to_plain(described, _describe_other)


def revive(described: Plain) -> "Estimator | None":
    """The model that `describe` was given."""
    from dkmeans.estimators.base import Fitted

    if described is None:
        return None
    method, parameters = described["method"], described["parameters"]
    if method not in METHODS:
        raise InputError(f"The model's method {method!r} is unknown here. Upgrade dkmeans.")
    kind = _class_of(method)
    if unknown := sorted(parameters.keys() - signature(kind).parameters.keys()):
        raise InputError(f"The model's parameter {unknown[0]!r} is unknown here. Upgrade dkmeans.")
    model = kind(**from_plain(Any, parameters, revive))
    if (fit := described["fit"]) is not None:
        fitted = from_plain(Fitted, {**fit, "result": None}, revive)
        model._adopt(replace(fitted, result=from_plain(kind._result_type, fit["result"], revive)))
    if (centers := described.get("centers")) is not None:
        if centers.shape[1:] != model.cluster_centers_.shape[1:]:
            raise DamagedError("its centres do not match its features")
        model.cluster_centers_ = centers
    return model


def identity(model: "Estimator") -> dict[str, Any]:
    """The method and the parameters that affect the result, as JSON. Arrays appear as digests."""
    method, kind = _method_of(model)
    parameters = _parameters(model, kind).items()
    return {"method": method} | {k: _outline(v) for k, v in parameters if k not in _WITHOUT_EFFECT}


def differences(stored: dict[str, Any], model: "Estimator") -> list[str]:
    """Where a stored identity is not this model's. Parameters newer than it had their defaults."""
    current, declared = identity(model), signature(_method_of(model)[1]).parameters
    if stored.get("method") != current["method"]:
        return ["method"]
    before = {name: _outline(declared[name].default) for name in current.keys() - stored.keys()}
    before |= stored
    return [name for name in before if name not in current or before[name] != current[name]]


def digest(model: "Estimator") -> str:
    """A checksum of what a fitted model computes. The passes that it took are left out."""
    fitted = replace(model._fitted, n_passes=0)
    return records.digest([identity(model), to_plain(fitted, _outline)])


def _method_of(model: Any) -> tuple[str, type["Estimator"]]:
    """The nearest of the model's classes that dkmeans knows, and its stored name."""
    names = {path: method for method, path in METHODS.items()}
    for kind in type(model).__mro__:
        if method := names.get(f"{kind.__module__}.{kind.__qualname__}"):
            return method, kind
    raise InputError(
        f"A {type(model).__name__} cannot be stored in a model or a checkpoint. "
        "Use numbers, text, arrays and dkmeans estimators as parameters."
    )


def _class_of(method: str) -> Any:
    module, _, name = METHODS[method].rpartition(".")
    return getattr(import_module(module), name)


def _parameters(model: "Estimator", kind: type) -> dict[str, Any]:
    parameters = {name: getattr(model, name) for name in signature(kind).parameters}
    # Its centres are all that counts of a starting model, which may have its own, and so on.
    init = getattr(parameters.get("init"), "cluster_centers_", parameters.get("init"))
    if isinstance(init, list | tuple) or hasattr(init, "__array__"):
        parameters["init"] = init if isinstance(init, str) else np.array(init, np.float64)
    return parameters


def _describe_other(value: Any) -> Plain:
    return None if _is_generator(value) else describe(value)


def _outline(value: Any) -> Any:
    """A parameter's value as a little JSON."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_outline(item) for item in value]
    if _is_generator(value):
        return "a random generator"
    if isinstance(value, np.ndarray):
        return {"array": records.digest(value)}
    return identity(value) | ({"fit": digest(value)} if "_fitted" in vars(value) else {})


def _is_generator(value: Any) -> bool:
    return isinstance(value, np.random.RandomState | np.random.Generator)
