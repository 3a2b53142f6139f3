"""The sums of the E-step: what the data say of each group's whitened noise ε, beside u = (x, 1).

Let G be the log-likelihood's gradient in [matrix, offset], and G_Q its gradient in the covariance.
Over the N *uses* of an equation whose noise has the factor F, and given all the data,

    Σ E[ε uᵀ] = Fᵀ G,        Σ E[ε εᵀ] − N I = 2 Fᵀ G_Q F.

So the adjoint gives both, and no noise is inverted. The third sum, S = Σ E[u uᵀ], comes from the
smoother. It is kept as a *root* R with S = Rᵀ R, so that a large level costs digits only once.

Two cases need more:

- Sensors that are pooled have left the model that the adjoint sees, and take all three sums from
  the smoother.
- A step at which none of a group's sensors is observed is no use of that group, which then has its
  own N and S.

u has p entries: n + 1 if the equation's matrix is learned, and otherwise just the 1.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, Record, compiled, namespace, tree_map
from ..._kalman.passes.solution import Solution
from ..._kalman.reduction.pooling import Pool
from ..._linalg.matrices import (
    broadcast,
    constant,
    diagonal,
    gram,
    hstack,
    indicator,
    lq,
    mm,
    pad,
    row_norms,
    sum_to,
    taken,
    vstack,
    zero_for_nan,
)
from ..._linalg.ranks import pseudo_inverse, spectrum
from ..._linalg.timelines import window
from ..._model.terms import Terms
from .groups import TERMS, Equation, Groups


class GroupSums(Record):
    """The sums of a stack of g groups, each with s rows."""

    count: Array
    """(g or 1, 1, 1). N, the number of uses. The first axis is 1 if the groups share it."""
    gradient: Array
    """(g, s, p). Each group's rows of G."""
    noise_gradient: Array
    """(g, s, s). Each group's block of 2 G_Q."""
    root: Array
    """(g, p, p). The root of S. If the groups share it, the first axis is 1 or is left out."""


class _EquationGradient(NamedTuple):
    """The gradient in one equation's arrays, summed over all steps and series."""

    coefficients: Array
    """(size, p). G."""
    variances: Array
    """(size, 1). The diagonal of G_Q."""
    cov: Array
    """G_Q as the adjoint gives it. With a pool, its first rows are those of the other sensors."""


def _all_rows(x: Array) -> Array:
    """Stack the rows of all steps and series into one matrix."""
    return namespace(x).reshape(x, (math.prod(x.shape[:-1]), x.shape[-1]))


def _with_one(mean: Array) -> Array:
    """Turn the mean of x into that of u = (x, 1)."""
    return hstack([mean, namespace(mean).ones_like(mean[..., :1])])


# The second moments S.


def _covariance_rows(factor: Array, length: int, series: int) -> Array:
    """Return rows R with Rᵀ R = Σ cov(u), over all series and the first `length` steps of a factor.

    A factor that is stored once for many steps, or for many series, is weighted and not copied.
    """
    factor = window(factor, 0, length)
    copies = series * length / math.prod(factor.shape[:-2])
    return math.sqrt(copies) * pad(_all_rows(factor.mT), right=1)


def _second_moments_root(smoothed: Solution, steps: int) -> Array:
    """Return the root of S = Σ (E[u] E[u]ᵀ + cov(u)), over the first `steps` of all series."""
    series = math.prod(smoothed.mean.shape[:-3])
    rows = [_all_rows(_with_one(smoothed.mean[..., :steps, :, :]))]
    if smoothed.extra is not None and steps > 0:
        rows.append(_covariance_rows(smoothed.extra, steps, series))
    remaining = steps
    for piece in smoothed.pieces:
        length = min(piece.length, remaining)
        if length > 0:
            rows.append(_covariance_rows(piece.root(), length, series))
        remaining -= piece.length
    return lq(vstack(rows).mT).mT


def _sum_over_time(
    function: Callable[..., Any], smoothed: Solution, max_steps: int, *arrays: Array
) -> Any:
    """Sum function(U, *arrays) over stretches of at most `max_steps`, to bound the memory.

    U is (*batch, steps, rows, n + 1), with Uᵀ U = E[u uᵀ] at each step. Its first row is the mean
    of u, and the others make up its covariance. The arrays are cut to the same steps.
    """
    T = smoothed.mean.shape[-3]
    whole = (smoothed.mean, smoothed.root(), *arrays)

    def of_stretch(start: int) -> Any:
        mean, factor, *cut = window(whole, start, min(start + max_steps, T))
        return function(vstack([_with_one(mean), pad(factor.mT, right=1)]), *cut)

    total = of_stretch(0)
    for start in range(max_steps, T, max_steps):
        total = tree_map(operator.add, total, of_stretch(start))
    return total


def _roots_where_used(smoothed: Solution, root: Array, used: Array, max_steps: int) -> Array:
    """Return the root of each group's own S, (g, p, p), over the steps at which it is used.

    `used` is (*batch, T, 1, g), with 1 for those steps. Forming products squares a condition
    number, so u is first whitened by `root`, which is that of all steps.
    """
    xp = namespace(root)
    p = root.shape[-1]
    whiten = pseudo_inverse(root)

    def sum_of_products(U: Array, used: Array) -> Array:
        products = xp.reshape(gram(mm(U, whiten).mT), (-1, p * p))
        weights = _all_rows(broadcast(used, U.shape[:-2]))
        return mm(weights.mT, products)

    whitened = xp.reshape(_sum_over_time(sum_of_products, smoothed, max_steps, used), (-1, p, p))
    scale, vectors, values, _ = spectrum(whitened)
    whitened_root = (scale * vectors * xp.sqrt(values)).mT
    return mm(whitened_root, root)


def _where_used(y: Array, groups: Groups) -> Array:
    """Return (*batch, T, 1, g), with 1 where any of a group's sensors is observed, and else 0."""
    xp = namespace(y)
    g, s, _ = groups.basis.shape
    observed = ~xp.isnan(taken(y, groups.rows, -1))
    by_group = xp.reshape(observed, (*y.shape[:-1], g, s))
    return indicator(xp.any(by_group, axis=-1), y)


# The gradients G and G_Q.


def _equation_gradient(equation: Equation, gradient: Terms) -> _EquationGradient:
    """Pick an equation's arrays from the adjoint's gradient, and sum them over steps and series."""

    def summed(name: str) -> Array:
        array = getattr(gradient, name)
        return sum_to(array, array.shape[-2:])

    names = TERMS[equation.name]
    columns = []
    if names.matrix in equation.wanted:
        columns.append(summed(names.matrix))
    columns.append(summed(names.offset).mT)
    cov = summed(names.noise)
    return _EquationGradient(coefficients=hstack(columns), variances=diagonal(cov), cov=cov)


def _with_pooled_sensors(
    gradient: _EquationGradient, t: Terms, y: Array, smoothed: Solution, pool: Pool, max_steps: int
) -> _EquationGradient:
    """Replace the gradient of the pool's summaries by that of the sensors that they stand for.

    A pooled sensor has a noise of its own, with a standard deviation σ that is not small. So its
    whitened noise is ε = (y − d − C x) / σ, and over the N steps at which it is observed,

        G = Σ E[ε uᵀ] / σ,        G_Q = (Σ E[ε²] − N) / (2 σ²).
    """
    xp = namespace(y)
    p = gradient.coefficients.shape[-1]
    std = _all_rows(taken(row_norms(t.sensor), pool.pooled, -2))

    def noise_sums(U: Array, y: Array, C: Array, d: Array | None) -> tuple[Array, Array]:
        if d is not None:
            y = y - d
        y = taken(y, pool.pooled, -1)
        C = taken(C, pool.pooled, -2)
        observed = indicator(~xp.isnan(y), y)
        # The noise is laid out as U is: its mean, and below that the rows of its covariance.
        noise = pad(zero_for_nan(y), bottom=U.shape[-2] - 1) - mm(U[..., :-1], C.mT)
        noise = _all_rows(noise * (observed / std.mT))
        count = xp.sum(_all_rows(broadcast(observed, U.shape[:-2])), axis=0)
        cross = mm(noise.mT, _all_rows(U[..., -p:]))
        excess = xp.sum(noise * noise, axis=0) - count
        return cross, excess[:, None]

    def in_sensor_order(of_adjoint: Array, of_pooled: Array) -> Array:
        of_others = of_adjoint[: len(pool.others), :]
        return taken(vstack([of_others, of_pooled]), pool.places, 0)

    cross, excess = _sum_over_time(noise_sums, smoothed, max_steps, y, t.C, t.d)
    return _EquationGradient(
        coefficients=in_sensor_order(gradient.coefficients, cross / std),
        variances=in_sensor_order(gradient.variances, excess / 2 / std**2),
        cov=gradient.cov,
    )


def _noise_blocks(gradient: _EquationGradient, groups: Groups, pool: Pool | None) -> Array:
    """Return each group's block of G_Q, (g, s, s)."""
    if groups.single:
        return groups.rows_of(gradient.variances)
    xp = namespace(gradient.cov)
    g, s, _ = groups.basis.shape
    rows = np.reshape(groups.rows, (g, s))
    if pool is not None:
        # Correlated sensors are never pooled, but the pool has moved them to the front.
        rows = pool.places[rows]
    places = rows[:, :, None] * gradient.cov.shape[-1] + rows[:, None, :]
    entries = taken(xp.reshape(gradient.cov, (-1,)), places.ravel(), 0)
    return xp.reshape(entries, (g, s, s))


@compiled
def sums_of(
    y: Array,
    t: Terms,
    equation: Equation,
    gradient: Terms,
    smoothed: Solution,
    *,
    series: int,
    has_gaps: bool,
    pool: Pool | None,
    max_steps: int,
) -> tuple[GroupSums, ...]:
    """Return the sums of each stack of an equation.

    Parameters
    ----------
    y : (*batch, T, 1, m)
    t : Terms
        The present model.
    gradient : Terms
        The adjoint's gradient in that model.
    smoothed : Solution
        It is read only if the equation's matrix is learned, or if there is a pool.
    series : int
        The number of series, which is larger than that of y if the model has more batch axes.
    has_gaps, pool
        Whether some of the equation's rows are missing, and which are pooled. Only the
        observation can have either.
    max_steps : int
        How many steps of the smoothed states may be worked on at once.
    """
    xp = namespace(y)
    T = y.shape[-3]
    uses = {"initial": 1, "transition": T - 1, "observation": T}[equation.name]
    own_gradient = _equation_gradient(equation, gradient)
    if pool is not None:
        own_gradient = _with_pooled_sensors(own_gradient, t, y, smoothed, pool, max_steps)
    learns_matrix = own_gradient.coefficients.shape[-1] > 1
    root_of_all = _second_moments_root(smoothed, uses) if learns_matrix else None

    def sums_of_stack(groups: Groups) -> GroupSums:
        root = root_of_all
        if has_gaps:
            used = _where_used(y, groups)
            copies_of_y = series / math.prod(y.shape[:-3])
            count = copies_of_y * xp.sum(_all_rows(used), axis=0)[:, None, None]
            if learns_matrix:
                root = _roots_where_used(smoothed, root_of_all, used, max_steps)
        else:
            count = constant([[[float(series * uses)]]], y)
        if not learns_matrix:
            # Then u = 1, and so S = N.
            root = xp.sqrt(count)
        return GroupSums(
            count=count,
            gradient=groups.rows_of(own_gradient.coefficients),
            noise_gradient=2 * _noise_blocks(own_gradient, groups, pool),
            root=root,
        )

    return tuple(sums_of_stack(groups) for groups in equation.stacks)
