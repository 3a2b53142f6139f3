"""A dynamic factor model from the data's principal components, to start EM from.

The columns of y are standardised, with zeros in their gaps. The leading left singular vectors of
that table are the *scores*, which stand in for the unknown factors. A regression of each column on
them gives its loadings and its noise, and one of the scores on their own past gives the dynamics.

The model's states and transition are those of `var` for the factors. Its observation has
C = [loadings 0 … 0], the columns' means as d, and a diagonal noise.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array, Record, all_true, backend, builder, compiled, detach, namespace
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
from .._model.gaussians.reading import Input, Priority, read, unify
from .._model.model import Model, state_count, with_components, with_description
from .._tables.labels import Labels, labels_of
from ._checks import MATRICES_IF_STATIONARY, require_numbers
from ._var import var

_LEAST_SHARE = 0.05
"""Of its column's variance, a noise starts with this much or more: EM cannot move one of zero."""


class _Estimates(Record):
    """What the principal components tell of k factors of order p behind m series."""

    singular_values: Array
    """All those of the standardised data, the largest first."""
    coefficients: Array
    """(p, k, k), of the factors' autoregression."""
    shock_cov: Array
    """(k, k), the covariance of its shocks."""
    loadings: Array
    """(m, k), in the units of y."""
    means: Array
    """(m,)."""
    noise_variances: Array
    """(m,)."""


def _steps_with_data(y: Array) -> Array:
    """Join the series, and leave out empty rows.

    Zeros in their place could hide all persistence, and EM cannot leave a transition of zero.
    """
    xp = namespace(y)
    rows = xp.reshape(y, (-1, y.shape[-1]))
    has_data = xp.any(~xp.isnan(rows), axis=1)
    return xp.take(rows, xp.nonzero(has_data)[0], axis=0)


def _autoregression(scores: Array, order: int) -> tuple[Array, Array]:
    """Return the coefficients, (order, k, k), and the shocks' covariance of the scores' VAR.

    A regression with zeros before and after the data solves the Yule–Walker equations, whose
    solution is stable. Let L be the triangular factor of the second moments of (past, present).
    Then the coefficients are L₂₁ L₁₁⁻¹, and the covariance is L₂₂ L₂₂ᵀ.
    """
    xp = namespace(scores)
    T, k = scores.shape
    past = [pad(scores, top=lag, bottom=order - lag) for lag in range(1, order + 1)]
    present = pad(scores, bottom=order)
    L = lq(hstack([*past, present]).mT) / math.sqrt(T)
    n = order * k
    side_by_side = mm(L[n:, :n], invert_lower(L[:n, :n]))
    coefficients = xp.moveaxis(xp.reshape(side_by_side, (k, order, k)), 1, 0)
    return coefficients, gram(L[n:, n:])


def _principal_components(z: Array, k: int) -> tuple[Array, Array]:
    """Return all singular values of z, and the first k scores, (T, k), with mean squares of 1."""
    xp = namespace(z)
    U, singular_values, Vt = decompose("svd", z, full_matrices=False)
    # The signs of singular vectors are arbitrary. Those whose weights add up to more than 0 are
    # taken, so that all backends agree.
    is_flipped = xp.sum(Vt[:k, :], axis=1) < 0
    signs = xp.where(is_flipped, constant(-1.0, z), constant(1.0, z))
    return singular_values, math.sqrt(z.shape[0]) * U[:, :k] * signs


def _loadings(z: Array, seen: Array, scores: Array) -> Array:
    """Regress each column of z on the scores, over the steps at which `seen` is 1 for it.

    Row i of the result is (I + Σ f fᵀ)⁻¹ Σ f zᵢ, with sums over those steps' scores f. The I is one
    step's worth of evidence for no loading, which keeps a column with few values solvable.
    """
    xp = namespace(z)
    m = z.shape[1]
    k = scores.shape[1]
    outer_products = xp.reshape(scores[:, :, None] * scores[:, None, :], (-1, k**2))
    moments = xp.reshape(mm(seen.mT, outer_products), (m, k, k)) + eye(k, z)
    inverse_factor = invert_lower(backend(z).cholesky(moments))
    right_sides = mm(z.mT, scores)[:, None, :]
    return mm(right_sides, inverse_factor.mT, inverse_factor)[:, 0, :]


@compiled
def _estimate(y: Array, *, k: int, order: int) -> _Estimates:
    """Estimate a model of k factors from y, (T, m), which may have gaps."""
    xp = namespace(y)
    seen = indicator(~xp.isnan(y), y)

    def average(x: Array) -> Array:
        return xp.sum(zero_for_nan(x), axis=0) / xp.sum(seen, axis=0)

    means = average(y)
    means = means + average(y - means)  # the second pass corrects the rounding of the first
    std = xp.sqrt(average((y - means) ** 2))
    z = zero_for_nan((y - means) / std)

    singular_values, scores = _principal_components(z, k)
    loadings = _loadings(z, seen, scores)
    unexplained_share = average(seen * (z - mm(scores, loadings.mT)) ** 2)
    noise_share = xp.maximum(unexplained_share, constant(_LEAST_SHARE, y))
    coefficients, shock_cov = _autoregression(scores, order)
    return _Estimates(
        singular_values=singular_values,
        coefficients=coefficients,
        shock_cov=shock_cov,
        loadings=std[:, None] * loadings,
        means=means,
        noise_variances=noise_share * std**2,
    )


def _require_usable(y: Array, labels: Labels | None, k: int) -> None:
    """Check that y is a table of values, with enough columns for k factors, all of which vary."""
    if y.ndim < 2 or 0 in y.shape:
        raise ValueError(
            f"y must have shape (..., T, m), but got {tuple(y.shape)}. Give a row for each step, "
            "and a column for each series."
        )
    if not backend(y).readable(y):
        raise TypeError(
            "y must have values to find factors in, but is traced. Call this outside jit."
        )
    m = y.shape[-1]
    if k > m:
        raise ValueError(
            f"count must be at most the number of series, {m}, but got {k}. Lower it, or check "
            "that each series is a column of y."
        )
    checks.require_no_infinity(y, labels)
    every_column = np.ones(m, bool)
    require_varying(y, labels, every_column, every_column)


def _require_enough_steps(steps: int, k: int, order: int) -> None:
    # The autoregression loses `order` steps, has k × order coefficients for each factor, and needs
    # k more steps for the covariance of its shocks.
    least = order + k * (order + 1)
    if steps <= least:
        raise ValueError(
            f"y must have more than {least} steps with data for {k} factors of order {order}, but "
            f"has {steps}. Lower count or order, or check that each step is a row."
        )


def _require_room(steps: int, m: int, k: int, order: int) -> None:
    """Refuse a count or an order that cannot fit. The multiples have been measured."""
    n = k * order
    for_loadings = (steps + 4 * m) * k * k
    for_dynamics = max(3 * (steps + order) * (n + k), MATRICES_IF_STATIONARY * n * n)
    for_components = 4 * steps * m + m * m
    require_numbers(
        lambda: f"count={k} and order={order} give a model of {n:,} states for {m:,} series, which",
        max(for_loadings, for_dynamics, for_components),
        "Lower count or order, or check that each series is a column of y.",
    )


def _require_enough_rank(singular_values: Array, k: int) -> None:
    is_real = singular_values > negligible(singular_values) * singular_values[0]
    if all_true(is_real[:k]) is False:
        rank = int(namespace(is_real).count_nonzero(is_real))
        raise ValueError(
            f"count must be at most the number of columns of y that do not repeat others, {rank}, "
            f"but got {k}. Lower it."
        )


def _factor_model(estimates: _Estimates, priority: Priority) -> Model:
    dynamics = var(
        Input(array=estimates.coefficients, priority=priority),
        Input(array=estimates.shock_cov, priority=priority),
    )
    k = estimates.loadings.shape[-1]
    C = pad(estimates.loadings, right=state_count(dynamics) - k)
    noise = Noise(factor=None, cov=diagonal_matrix(estimates.noise_variances[:, None]))
    observation = make_conditional(C, estimates.means, noise, priority)
    names = [name.replace("y", "factor") for name in dynamics.names]
    model = Model(dynamics.initial, dynamics.transition, observation, names=names)
    return with_components(model, as_one_component("factors", observation))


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
    k = checks.count("count", count, 1)
    order = checks.count("order", order, 1)
    labels = labels_of(y)
    (y,), priority = unify({"y": read("y", y)})
    if y.ndim == 1:
        y = y[:, None]
    y = detach(y)
    _require_usable(y, labels, k)
    y = _steps_with_data(y)
    _require_enough_steps(y.shape[0], k, order)
    _require_room(y.shape[0], y.shape[1], k, order)
    estimates = _estimate(y, k=k, order=order)
    _require_enough_rank(estimates.singular_values, k)
    model = _factor_model(estimates, priority)
    return with_description(model, Description(sensors=sensors_to_remember(labels)))
