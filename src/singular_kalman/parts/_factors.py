"""A dynamic factor model from the data's principal components, to start EM from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array, all_true, backend, builder, compiled, detach, namespace
from .._data.column_checks import require_varying
from .._data.columns import sensors_to_remember
from .._linalg.matrices import (
    constant,
    decompose,
    diagonal_matrix,
    eye,
    gram,
    hstack,
    indicator,
    invert_lower,
    lq,
    mm,
    negligible,
    pad,
    zero_for_nan,
)
from .._model.components import as_one_component
from .._model.description import Description
from .._model.gaussians import checks
from .._model.gaussians.distributions import make_conditional
from .._model.gaussians.noise import Noise
from .._model.gaussians.reading import Input, read, unify
from .._model.model import Model, with_components, with_description
from .._tables.labels import labels_of
from ._var import var

_LEAST_SHARE = 0.05
"""Of its column's variance, a noise starts with this much or more: EM cannot move one of zero."""


def _steps_with_data(y: Array) -> Array:
    """Join the series, and leave out empty rows.

    Zeros in their place could hide all persistence, and EM cannot leave a transition of zero.
    """
    xp = namespace(y)
    rows = xp.reshape(y, (-1, y.shape[-1]))
    return xp.take(rows, xp.nonzero(xp.any(~xp.isnan(rows), axis=1))[0], axis=0)


def _autoregression(scores: Array, order: int) -> tuple[Array, Array]:
    """Solve the Yule–Walker equations, whose solution is stable: regress with zeros all round."""
    xp, (T, k) = namespace(scores), scores.shape
    lags = hstack([pad(scores, top=j, bottom=order - j) for j in (*range(1, order + 1), 0)])
    L, n = lq(lags.mT) / math.sqrt(T), order * k
    coefficients = xp.reshape(mm(L[n:, :n], invert_lower(L[:n, :n])), (k, order, k))
    return xp.moveaxis(coefficients, 1, 0), gram(L[n:, n:])


@compiled
def _estimates(y: Array, *, count: int, order: int) -> tuple[Array, ...]:
    """Return the singular values, the VAR, and each column's loadings, mean and noise variance."""
    xp, (T, m) = namespace(y), y.shape
    seen = indicator(~xp.isnan(y), y)

    def average(x: Array) -> Array:
        return xp.sum(zero_for_nan(x), axis=0) / xp.sum(seen, axis=0)

    mean = average(y)
    mean = mean + average(y - mean)
    std = xp.sqrt(average((y - mean) ** 2))
    z = zero_for_nan((y - mean) / std)
    U, values, Vt = decompose("svd", z, full_matrices=False)
    signs = xp.where(xp.sum(Vt[:count, :], axis=1) < 0, constant(-1.0, y), constant(1.0, y))
    scores = math.sqrt(T) * U[:, :count] * signs
    # Each column is regressed on its own steps, and one more's worth of evidence for no loading.
    products = mm(seen.mT, xp.reshape(scores[:, :, None] * scores[:, None, :], (-1, count**2)))
    products = xp.reshape(products, (m, count, count)) + eye(count, y)
    whiten = invert_lower(backend(y).cholesky(products))
    loadings = mm(mm(z.mT, scores)[:, None, :], whiten.mT, whiten)[:, 0, :]
    share = average(seen * (z - mm(scores, loadings.mT)) ** 2)
    share = xp.maximum(share, constant(_LEAST_SHARE, y))
    return values, *_autoregression(scores, order), std[:, None] * loadings, mean, share * std**2


@builder
def factors(y: Any, count: int, *, order: int = 1) -> Model:
    """A dynamic factor model for y, from its principal components: a start for `em`.

        y_t = loadings f_t + means + independent noises,     f_t = Σ_j A_j f_{t-j} + shocks

    Parameters
    ----------
    y : (*batch, T, m)
        It may have gaps, and columns in any units, but should have no trends. The series of a
        batch share the model, which keeps the names of a table's columns.
    count : int
        The number of factors, at most m. Each starts with a variance of about 1.
    order : int
        That of their vector autoregression. The states are the last `order` values of f, and
        start stationary.
    """
    k, order = checks.count("count", count, 1), checks.count("order", order, 1)
    labels = labels_of(y)
    (y,), priority = unify({"y": read("y", y)})
    y = detach(y[:, None] if y.ndim == 1 else y)
    if y.ndim < 2 or 0 in y.shape:
        raise ValueError(
            f"y must have shape (..., T, m), but got {tuple(y.shape)}. Give a row for each step, "
            "and a column for each series."
        )
    if not backend(y).readable(y):
        raise TypeError(
            "y must have values to find factors in, but is traced. Call this outside jit."
        )
    if k > (m := y.shape[-1]):
        raise ValueError(
            f"count must be at most the number of series, {m}, but got {k}. Lower it, or check "
            "that each series is a column of y."
        )
    checks.require_no_infinity(y, labels)
    require_varying(y, labels, *np.ones((2, m), bool))
    y = _steps_with_data(y)
    if y.shape[0] <= (least := order + k * (order + 1)):
        raise ValueError(
            f"y must have more than {least} steps with data for {k} factors of order {order}, but "
            f"has {y.shape[0]}. Lower count or order, or check that each step is a row."
        )
    values, coefficients, cov, loadings, mean, variances = _estimates(y, count=k, order=order)
    if all_true((real := values > negligible(y) * values[0])[:k]) is False:
        raise ValueError(
            f"count must be at most the number of columns of y that do not repeat others, "
            f"{int(namespace(y).count_nonzero(real))}, but got {k}. Lower it."
        )
    dynamics = var(Input(coefficients, priority), Input(cov, priority))
    noise = Noise(factor=None, cov=diagonal_matrix(variances[:, None]))
    observation = make_conditional(pad(loadings, right=k * (order - 1)), mean, noise, priority)
    names = [name.replace("y", "factor") for name in dynamics.names]
    model = Model(dynamics.initial, dynamics.transition, observation, names=names)
    model = with_components(model, as_one_component("factors", observation))
    return with_description(model, Description(sensors=sensors_to_remember(labels)))
