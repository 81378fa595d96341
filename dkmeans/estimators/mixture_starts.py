"""Check the parts of a first mixture that the user has given."""

from typing import Any

import numpy as np

from dkmeans.engine.preparation import LARGEST_VALUE, Preparation
from dkmeans.errors import InputError
from dkmeans.estimators.shared.given import points_of


def given_parts(model: Any, d: int, preparation: Preparation | None) -> dict[str, np.ndarray]:
    """Fields of a `Mixture` in the blocks' coordinates, from `weights_init` and its like."""
    k, parts, preparation = model.n_components, {}, preparation or Preparation()
    if model.weights_init is not None:
        weights = parts["weights"] = _numbers("weights_init", model.weights_init, (k,))
        if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
            raise InputError("weights_init must add up to 1, and none may be negative.")
    if model.means_init is not None:
        if not isinstance(model.init, str):
            raise InputError("init and means_init both give the first means. Leave one out.")
        means = points_of(model.means_init, model._schema, "means_init")
        parts["means"] = preparation.forward(_numbers("means_init", means, (k, d)))
    if model.precisions_init is not None:
        scale = np.ones(d) if preparation.scale is None else preparation.scale
        shape = {"full": (k, d, d), "diag": (k, d), "spherical": (k,)}[model.covariance_type]
        given = points_of(model.precisions_init, model._schema, "precisions_init")
        precisions = _numbers("precisions_init", given, shape)
        parts["covariances"] = _inverted(precisions, scale)
    return parts


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {given!r}.") from None
    if values.shape != shape:
        raise InputError(f"{name} has shape {values.shape}, but this mixture needs {shape}.")
    if not (np.abs(values) <= LARGEST_VALUE).all():
        raise InputError(f"{name} holds NaN, infinity or a value beyond {LARGEST_VALUE:g}.")
    return values


def _inverted(precisions: np.ndarray, scale: np.ndarray) -> np.ndarray:
    if precisions.ndim < 3:
        if precisions.min() > 0:
            return 1 / (precisions.reshape(len(precisions), -1) * scale**2)
    elif np.allclose(precisions, precisions.mT) and np.linalg.eigvalsh(precisions).min() > 0:
        return np.linalg.inv(precisions * np.outer(scale, scale))
    raise InputError("precisions_init must be positive: as matrices, symmetric and definite.")
