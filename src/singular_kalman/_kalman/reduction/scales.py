"""Typical spreads of states and sensors, which make all later steps blind to units.

The reduction rotates states into each other, and sensors too, and a diffuse start needs a size for
each flat direction. Each is therefore first divided by its *scale*: a rough estimate of its
standard deviation once the filter is under way.

Only orders of magnitude matter. So sums are replaced by maxima, and results are rounded to powers
of two, by which scaling is exact. State j is *linked* to state i if the transition's entry A[i, j]
is not zero.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record, all_true, backend, batch_shape, compiled, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    broadcast,
    constant,
    epsilon,
    eye,
    indicator,
    or_one,
    row_norms,
    row_sums,
    safe_row_norms,
    total,
)
from ..._linalg.ranks import independent_rows
from ..._linalg.timelines import ranked_over_time
from ..._model.terms import Terms

_FAR_LARGER = 16
"""A state takes the size that reaches it over a link only if that is so many times its own.

Smaller changes do not affect the order of magnitude much. The value is empirical.
"""

_STEPS_FOR_EACH_STATE = 2
"""So many of a sensor's best steps are taken to determine one state. The value is empirical."""


class Scales(Record):
    """The scales of a model with n states, m sensors and d flat directions."""

    state: Array
    """(*batch, 1, n, 1), positive."""
    sensor: Array
    """(*batch, 1, m, 1), positive."""
    diffuse: Array
    """(*batch, 1, d, 1), the size at which the data resolve each flat direction's coefficient.

    It is 0 for a direction that earlier ones span, and None if the start is not diffuse.
    """


def _peak_over_time(x: Array) -> Array:
    """Return each entry's largest magnitude over time."""
    xp = namespace(x)
    return xp.max(xp.abs(x), axis=-3, keepdims=True)


def _at_the_best_steps(strength: Array, n: int) -> Array:
    """Return the strength that each entry has at enough steps to determine n states.

    Neither a few outliers nor any number of worthless steps move it. Zeros do not count.
    """
    xp = namespace(strength)
    count = xp.sum(indicator(strength > 0, strength), axis=-3, keepdims=True)
    enough = constant(float(_STEPS_FOR_EACH_STATE * n), strength)
    return ranked_over_time(strength, xp.minimum(enough, count / 2))


def _typical_loadings(C: Array) -> Array:
    """Return each loading's typical magnitude, over the steps at which it is not zero.

    This is the mean of the eighth roots, to the eighth power, which outliers barely move. But many
    worthless steps would, so it is kept within reach of the best steps.
    """
    xp = namespace(C)
    size = xp.abs(C)
    if C.shape[-3] == 1:
        return size
    eighth_roots = xp.sqrt(xp.sqrt(xp.sqrt(size)))
    count = xp.sum(indicator(C != 0, C), axis=-3, keepdims=True)
    typical = (xp.sum(eighth_roots, axis=-3, keepdims=True) / or_one(count)) ** 8

    reach = epsilon(C) ** tolerances.SCALE_BEYOND_BEST_STEPS
    if all_true(_peak_over_time(C) <= reach * typical):  # This saves sorting.
        return typical
    return xp.maximum(typical, _at_the_best_steps(size, C.shape[-1]) / reach)


def _max_product(matrix: Array, column: Array) -> Array:
    """Multiply a non-negative matrix and column, with a maximum in place of each sum."""
    return namespace(column).max(matrix * column.mT, axis=-1, keepdims=True)


def _along_links(links: Array, sizes: Array) -> Array:
    """Pass a column of sizes on along the links between states, until none would grow much.

    The slope's noise thus reaches the level of a trend, even if the level has no noise of its own.
    No path between two of n states is longer than n − 1 links.
    """
    xp = namespace(sizes)

    def pass_on(sizes: Array) -> tuple[Array, Array]:
        inflow = _max_product(links, sizes)
        grows = inflow > _FAR_LARGER * sizes
        return xp.where(grows, inflow, sizes), ~grows

    start = broadcast(sizes, batch_shape(links, sizes))
    return backend(sizes).iterate(pass_on, start, sizes.shape[-2] - 1)


def first_positive(*candidates: Array) -> Array:
    """Take, entry by entry, the first candidate that is positive and finite, or else 1."""
    xp = namespace(candidates[0])
    chosen = constant(1.0, candidates[0])
    for candidate in reversed(candidates):
        chosen = xp.where((candidate > 0) & xp.isfinite(candidate), candidate, chosen)
    return chosen


def _first_as_power_of_two(*candidates: Array) -> Array:
    """Round the result of `first_positive` to a power of two."""
    xp = namespace(candidates[0])
    return 2.0 ** xp.round(xp.log2(first_positive(*candidates)))


def log_jacobian(scales: Scales) -> Array:
    """Return Σ log `scales.diffuse`, over the flat directions that are not redundant.

    The filter puts a flat prior on the coefficients of the scaled directions. Adding this to its
    log-likelihood gives that for a flat prior on the coefficients of the user's directions.
    """
    xp = namespace(scales.diffuse)
    return total(xp.log(or_one(scales.diffuse)))


def _noise_at_sensors(t: Terms, from_process: Array) -> Array:
    """Return the noise that reaches each sensor, its own or `from_process`, (1, m, 1).

    This is the peak over time, but kept within reach of the best steps. Those decide how well the
    states are known, however many others are worthless.
    """
    xp = namespace(t.C)
    noise = xp.maximum(row_norms(t.sensor), from_process)
    if noise.shape[-3] == 1:
        return noise

    # A step at which a sensor reads no state does not count, unless it never reads any.
    reads_state = xp.any(t.C != 0, axis=-1, keepdims=True)
    counts = reads_state | ~xp.any(reads_state, axis=-3, keepdims=True)
    noise = xp.where(counts, noise, constant(0.0, noise))
    precision = indicator(noise > 0, noise) / or_one(noise)
    best_noise = 1 / _at_the_best_steps(precision, t.C.shape[-1])
    reach = epsilon(noise) ** tolerances.SCALE_BEYOND_BEST_STEPS
    return xp.minimum(_peak_over_time(noise), reach * best_noise)


def _distinct_directions(diffuse: Array, scaled_rows: Array) -> Array:
    """Mark with 1 the flat directions that are not zero, and that earlier ones do not span.

    `diffuse` has the directions as columns, and `scaled_rows` as rows over the scaled states.
    """
    not_zero = indicator(row_sums(abs(scaled_rows)) > 0, diffuse)
    directions_per_state = row_sums(indicator(diffuse != 0, diffuse))
    if all_true(directions_per_state <= 1):  # Directions that share no state are independent.
        return not_zero
    distinct, _ = independent_rows(scaled_rows / or_one(safe_row_norms(scaled_rows)), not_zero)
    return distinct


@compiled
def find_scales(t: Terms, otherwise: Array | None = None, *, rounded: bool = True) -> Scales:
    """Estimate how uncertain each state and sensor is once the filter is under way.

    A sensor's scale is the noise that reaches it, its own or the process's. Where there is none,
    it is the spread that reaches it from the start.

    A state's *resolution* is the change in it that would move some sensor by that sensor's scale.
    The state's scale is the smaller of its resolution and its spread at the start, but no less
    than the process noise that reaches it.

    Parameters
    ----------
    otherwise : (..., n, 1), optional
        The scales for states that have no noise, no finite spread at the start, and no effect on
        a sensor. By default those get 1.
    rounded : bool
        Whether to round to powers of two.
    """
    xp = namespace(t.A)
    n = t.A.shape[-1]
    choose = _first_as_power_of_two if rounded else first_positive
    links = _peak_over_time(t.A) * (1 - eye(n, t.A))
    C = _typical_loadings(t.C)

    # What reaches each state from the process noise, the start's spread and the flat directions.
    noise = _along_links(links, _peak_over_time(row_norms(t.process)))
    prior = _along_links(links, row_norms(t.start))
    flat = 0 * prior if t.diffuse is None else _along_links(links, row_norms(t.diffuse))

    noise_at_sensor = _noise_at_sensors(t, _max_product(C, noise))
    sensor = choose(noise_at_sensor, _max_product(C, prior), _max_product(C, flat))

    # A state also shows in the sensors through the states that it feeds, so links run backwards.
    sensitivity = _along_links(links.mT, _max_product(C.mT, 1 / sensor))
    resolution = 1 / sensitivity
    start_spread = xp.where(flat > 0, constant(math.inf, prior), prior)
    filtered_spread = xp.maximum(noise, xp.minimum(start_spread, resolution))
    if otherwise is None:
        state = choose(filtered_spread, resolution, noise)
    else:
        state = choose(filtered_spread, resolution, noise, otherwise)
    if t.diffuse is None:
        return Scales(state=state, sensor=sensor, diffuse=None)

    # A flat direction that no sensor sees gets the length 1 in units of the states' scales.
    scaled_rows = (t.diffuse / state).mT
    distinct = _distinct_directions(t.diffuse, scaled_rows)
    direction_sensitivity = _max_product(xp.abs(t.diffuse.mT), sensitivity)
    diffuse = choose(1 / direction_sensitivity, 1 / or_one(row_norms(scaled_rows)))
    return Scales(state=state, sensor=sensor, diffuse=distinct * diffuse)
