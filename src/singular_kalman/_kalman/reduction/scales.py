"""Typical spreads of states and sensors, which make all later steps blind to units.

Only orders of magnitude matter, so sums are replaced by maxima, and results are rounded to
powers of two, by which scaling is exact.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record, all_true, backend, batch_shape, compiled, namespace
from ..._linalg.matrices import (
    broadcast,
    constant,
    eye,
    indicator,
    or_one,
    row_norms,
    row_sums,
    total,
)
from ..._linalg.ranks import independent_rows
from ..._model.terms import Terms


class Scales(Record):
    """Columns with one entry for each state, sensor and flat direction."""

    state: Array
    sensor: Array
    diffuse: Array
    """The size at which the data resolve each flat direction, 0 if it is redundant; or None."""


def _peak(x: Array) -> Array:
    return namespace(x).max(namespace(x).abs(x), axis=-3, keepdims=True)


def _usual(x: Array) -> Array:
    """Return the size of the entries that are not zero, by a mean that outliers barely move."""
    xp = namespace(x)
    if x.shape[-3] == 1:
        return xp.abs(x)
    roots, used = xp.sqrt(xp.sqrt(xp.sqrt(xp.abs(x)))), indicator(x != 0, x)
    summed, count = (xp.sum(x, axis=-3, keepdims=True) for x in (roots, used))
    return (summed / or_one(count)) ** 8


def _through(matrix: Array, x: Array) -> Array:
    return namespace(x).max(matrix * x.mT, axis=-1, keepdims=True)


def _spread(links: Array, x: Array) -> Array:
    """Let sizes flow along the links between states, until none would grow much."""
    xp = namespace(x)

    def step(x: Array) -> tuple[Array, Array]:
        inflow = _through(links, x)
        grows = inflow > 16 * x
        return xp.where(grows, inflow, x), ~grows

    return backend(x).iterate(step, broadcast(x, batch_shape(links, x)), x.shape[-2] - 1)


def first_positive(*candidates: Array) -> Array:
    """Take the first usable size of each entry, or else 1."""
    xp, result = namespace(candidates[0]), constant(1.0, candidates[0])
    for x in reversed(candidates):
        result = xp.where((x > 0) & xp.isfinite(x), x, result)
    return result


def _as_power_of_two(*candidates: Array) -> Array:
    xp = namespace(candidates[0])
    return 2.0 ** xp.round(xp.log2(first_positive(*candidates)))


def log_jacobian(scales: Scales) -> Array:
    """Return what turns a flat prior on the scaled coefficients into one on the user's."""
    return total(namespace(scales.diffuse).log(or_one(scales.diffuse)))


@compiled
def find_scales(t: Terms, otherwise: Array | None = None, *, rounded: bool = True) -> Scales:
    """Estimate how uncertain each state and sensor is once the filter is under way.

    A state that neither has noise nor is observed gets its scale from `otherwise`.
    """
    xp, n = namespace(t.A), t.A.shape[-1]
    choose = _as_power_of_two if rounded else first_positive
    links, C = _peak(t.A) * (1 - eye(n, t.A)), _usual(t.C)
    noise = _spread(links, _peak(row_norms(t.process)))
    prior = _spread(links, row_norms(t.start))
    flat = 0 * prior if t.diffuse is None else _spread(links, row_norms(t.diffuse))
    driven = xp.maximum(_peak(row_norms(t.sensor)), _through(C, noise))
    sensor = choose(driven, _through(C, prior), _through(C, flat))
    sensitivity = _spread(links.mT, _through(C.mT, 1 / sensor))
    prior = xp.where(flat > 0, constant(math.inf, prior), prior)
    candidates = xp.maximum(noise, xp.minimum(prior, 1 / sensitivity)), 1 / sensitivity, noise
    state = choose(*candidates, noise if otherwise is None else otherwise)
    if t.diffuse is None:
        return Scales(state=state, sensor=sensor, diffuse=None)
    columns = (t.diffuse / state).mT
    distinct = indicator(row_norms(columns) > 0, C)
    if not all_true(row_sums(indicator(t.diffuse != 0, C)) <= 1):  # or no two share a state
        distinct, _ = independent_rows(columns, distinct)
    seen = _through(xp.abs(t.diffuse.mT), sensitivity)
    return Scales(
        state=state,
        sensor=sensor,
        diffuse=distinct * choose(1 / seen, 1 / or_one(row_norms(columns))),
    )
