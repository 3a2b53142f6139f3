"""The E-step: what the data say of each group's whitened noise ε, beside u = (x, 1).

Let G be the likelihood's gradient in [matrix, offset], and G_Q that in the covariance. Over the N
uses of an equation whose noise has the factor F,

    Σ E[ε uᵀ] = Fᵀ G,        Σ E[ε εᵀ] − N I = 2 Fᵀ G_Q F.

So the adjoint gives both, and no noise is inverted. Σ E[u uᵀ] comes from the smoother. Sensors
that are pooled have left the model that the adjoint sees, and take all three from the smoother.
A step at which none of a group's sensors is observed is no use of that group.
"""

from __future__ import annotations

import functools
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


class Moments(Record):
    """The sums of a stack of groups. Those that all groups share have a first axis of length 1."""

    count: Array
    """N."""
    weights: Array
    """The group's rows of G."""
    cov: Array
    """Its block of 2 G_Q."""
    root: Array
    """Σ E[u uᵀ] = rootᵀ root."""


class Slopes(NamedTuple):
    """G, the diagonal of G_Q, and all of G_Q for the rows that are not pooled."""

    weights: Array
    variances: Array
    cov: Array


def _flat(x: Array) -> Array:
    """Stack the rows of all steps and series."""
    return namespace(x).reshape(x, (math.prod(x.shape[:-1]), x.shape[-1]))


def _with_one(mean: Array) -> Array:
    return hstack([mean, namespace(mean).ones_like(mean[..., :1])])


def _second_moments(smoothed: Solution, stop: int) -> Array:
    """Return the root of Σ E[u uᵀ] before step `stop`. A settled stretch is taken once."""
    series = math.prod(smoothed.mean.shape[:-3])
    rows = [_flat(_with_one(smoothed.mean[..., :stop, :, :]))]

    def add(root: Array, length: int) -> None:
        if length > 0:
            root = window(root, 0, length)
            copies = series * length / math.prod(root.shape[:-2])
            rows.append(math.sqrt(copies) * pad(_flat(root.mT), right=1))

    if smoothed.extra is not None:
        add(smoothed.extra, stop)
    for piece in smoothed.pieces:
        add(piece.root(), min(piece.length, stop))
        stop -= piece.length
    return lq(vstack(rows).mT).mT


def _over_time(function: Callable[..., Any], smoothed: Solution, slab: int, *arrays: Array) -> Any:
    """Sum a function of u and of the arrays, a slab at a time.

    u has its mean as the first row, and below it rows whose products are its covariance.
    """
    whole = (smoothed.mean, smoothed.root(), *arrays)

    def share(start: int) -> Any:
        mean, root, *now = window(whole, start, min(start + slab, smoothed.mean.shape[-3]))
        return function(vstack([_with_one(mean), pad(root.mT, right=1)]), *now)

    shares = map(share, range(0, smoothed.mean.shape[-3], slab))
    return functools.reduce(functools.partial(tree_map, operator.add), shares)


def _roots_where_used(smoothed: Solution, root: Array, used: Array, slab: int) -> Array:
    """Return each group's root over the steps that it is `used` at.

    The products are those of u whitened by the `root` of all steps, and so lose no digits.
    """
    xp, whiten, p = namespace(root), pseudo_inverse(root), root.shape[-1]

    def products(u: Array, used: Array) -> Array:
        each = xp.reshape(gram(mm(u, whiten).mT), (-1, p * p))
        return mm(_flat(broadcast(used, u.shape[:-2])).mT, each)

    summed = xp.reshape(_over_time(products, smoothed, slab, used), (-1, p, p))
    scale, vectors, values, _ = spectrum(summed)
    return mm((scale * vectors * xp.sqrt(values)).mT, root)


def _slopes(equation: Equation, gradient: Terms) -> Slopes:
    """Sum over steps and series."""

    def whole(name: str) -> Array:
        return sum_to(x := getattr(gradient, name), x.shape[-2:])

    matrix, offset, noise = TERMS[equation.name]
    blocks = [whole(matrix)] if matrix in equation.wanted else []
    return Slopes(hstack([*blocks, whole(offset).mT]), diagonal(cov := whole(noise)), cov)


def _with_pooled(
    slopes: Slopes, t: Terms, y: Array, smoothed: Solution, pool: Pool, slab: int
) -> Slopes:
    """Replace the slopes of the summaries by those of the sensors that they stand for."""
    xp, p, others = namespace(y), slopes.weights.shape[-1], len(pool.others)
    std = _flat(taken(row_norms(t.sensor), pool.pooled, -2))

    def sums(u: Array, y: Array, C: Array, d: Array | None) -> tuple[Array, Array]:
        y, C = taken(y if d is None else y - d, pool.pooled, -1), taken(C, pool.pooled, -2)
        seen = indicator(~xp.isnan(y), y)
        noise = pad(zero_for_nan(y), bottom=u.shape[-2] - 1) - mm(u[..., :-1], C.mT)
        noise = _flat(noise * (seen / std.mT))
        count = xp.sum(_flat(broadcast(seen, u.shape[:-2])), axis=0)
        return mm(noise.mT, _flat(u[..., -p:])), (xp.sum(noise * noise, axis=0) - count)[:, None]

    cross, excess = _over_time(sums, smoothed, slab, y, t.C, t.d)
    weights, variances = (
        taken(vstack([own[:others, :], pooled]), pool.places, 0)
        for own, pooled in ((slopes.weights, cross / std), (slopes.variances, excess / 2 / std**2))
    )
    return Slopes(weights, variances, slopes.cov)


def _blocks_of(slopes: Slopes, groups: Groups, pool: Pool | None) -> Array:
    """Return each group's block of G_Q."""
    if groups.single:
        return groups.of(slopes.variances)
    xp, (g, s, _), size = namespace(slopes.cov), groups.F.shape, slopes.cov.shape[-1]
    rows = np.reshape(groups.rows if pool is None else pool.places[list(groups.rows)], (g, s))
    places = rows[:, :, None] * size + rows[:, None, :]
    return xp.reshape(taken(xp.reshape(slopes.cov, (-1,)), places.ravel(), 0), (g, s, s))


@compiled
def moments_of(
    y: Array,
    t: Terms,
    equation: Equation,
    gradient: Terms,
    smoothed: Solution,
    *,
    series: int,
    has_gaps: bool,
    pool: Pool | None,
    slab: int,
) -> tuple[Moments, ...]:
    """Return the sums of each stack. `smoothed` is read only for a matrix, or pooled sensors."""
    xp, T, slopes = namespace(y), y.shape[-3], _slopes(equation, gradient)
    uses = {"initial": 1, "transition": T - 1, "observation": T}[equation.name]
    if pool is not None:
        slopes = _with_pooled(slopes, t, y, smoothed, pool, slab)
    shared = _second_moments(smoothed, uses) if slopes.weights.shape[-1] > 1 else None

    def of(groups: Groups) -> Moments:
        count, root, F = constant([[[float(series * uses)]]], y), shared, groups.F
        if has_gaps:
            seen = ~xp.isnan(taken(y, groups.rows, -1))
            used = indicator(xp.any(xp.reshape(seen, (*y.shape[:-1], *F.shape[:2])), axis=-1), y)
            count = series / math.prod(y.shape[:-3]) * xp.sum(_flat(used), axis=0)[:, None, None]
            root = None if shared is None else _roots_where_used(smoothed, shared, used, slab)
        return Moments(
            count=count,
            weights=groups.of(slopes.weights),
            cov=2 * _blocks_of(slopes, groups, pool),
            root=xp.sqrt(count) if root is None else root,
        )

    return tuple(map(of, equation.stacks))
