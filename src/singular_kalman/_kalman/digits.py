"""Noticing that rounding has taken a result's digits.

A few ratios tell cheaply that it may have. Only then is the work repeated in units that differ in
their last bits. That changes every rounding and nothing else, so the two results differ by about
their error. Small updates of a large state would round as before, so they are also summed in
another order.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._backend import Array, all_true, namespace, tree_map
from .._linalg.matrices import (
    constant,
    epsilon,
    eye,
    finite_or_zero,
    indicator,
    largest,
    mm,
    row_norms,
)
from .._linalg.timelines import last, window
from .._model.terms import Terms
from .passes.factor_pass import full_gain, in_user_coordinates
from .passes.forward import Stretch
from .passes.solution import Solution
from .reduction.scales import find_scales

HARD = 0.5
"""The strain of a hard diffuse start, or of hard repeats."""
LONG_MEMORY = 0.75
"""The strain of a state that gathers the roundings of many small updates."""
NOISE_IS_ROUNDING = 2.0
"""The strain of a model whose innovations are within 100 roundings of the data's level."""


Span = tuple[Array, Array]
"""Rows with each sensor's least and greatest value so far."""


def widened(span: Span | None, rows: Array, counts: Array | None) -> Span:
    """Take in a row for each step. `counts` marks the entries that do; None stands for all."""
    xp, low, high = namespace(rows), rows, rows
    if counts is not None:
        low, high = xp.where(counts > 0, rows, constant(math.inf, rows)), counts * rows
    if low.shape[-3] > 1:
        low, high = xp.min(low, axis=-3, keepdims=True), xp.max(high, axis=-3, keepdims=True)
    return (low, high) if span is None else (xp.minimum(span[0], low), xp.maximum(span[1], high))


def _gathers_roundings(latest: Stretch, mixing: Array | None, low: Array, T: int) -> Array | None:
    """Tell whether a state or a signal is remembered for long, and moves by few roundings.

    Its error in standard deviations is then about its rounding over its usual update.
    """
    xp, eps, mean = namespace(low), epsilon(low), namespace(low).abs(latest.end.mean)
    mean = mean if mixing is None else mm(xp.abs(mixing[..., -1:, :]), mean)
    H = latest.steps.H[..., -1:, :, :]
    if all_true(mm(mean, xp.abs(H.mT)) <= eps**-0.75 / T * low):
        return None
    steps = last(latest.steps)
    (K, lift), found = full_gain(steps, last(latest.factors)), []
    K, L = K if lift is None else mm(lift, K), in_user_coordinates(steps, latest.end.L)
    for weights in (eye(K.shape[-2], K), H):
        size = mm(xp.abs(weights), mean.mT)
        std, update = (row_norms(mm(weights, x)) for x in (L, K))
        slow = (std > 16 * update) & (std > eps / 64 * size)  # and not known exactly
        coarse = eps**0.75 * size > 4 * xp.maximum(update, std / math.sqrt(T))
        found.append(xp.any(slow & coarse, axis=-2, keepdims=True))
    return found[0] | found[1]


def digit_risk(spreads: Span, latest: Stretch, mixing: Array | None, value: Array, T: int) -> Array:
    """Return where digits may have gone: 1, one of the strains above, or 0. None is 0 everywhere.

    It is 1 where an innovation's spread varies hugely in time, or the innovations are huge.
    `mixing` is that of the flat directions' coefficients.
    """
    xp, eps, (low, high) = namespace(value), epsilon(value), spreads
    level = mm(xp.abs(latest.end.mean[..., -1:, :]), xp.abs(latest.steps.H[..., -1:, :, :].mT))
    level = level + xp.finfo(value.dtype).smallest_normal ** 0.47 / (100 * eps)  # squares underflow
    ordinary, change, size = value >= -(eps**-0.5) * T * low.shape[-1], high / low, level / low
    gathers = _gathers_roundings(latest, mixing, low, T) if T > 256 else None
    if gathers is None and all_true(ordinary & (change <= eps**-0.3) & (size <= 0.01 / eps)):
        return None
    found = indicator((largest(change) > eps**-0.3) | (~ordinary & xp.isfinite(value)), value)
    found = found if gathers is None else xp.where(gathers, constant(LONG_MEMORY, value), found)
    return xp.where(largest(size) > 0.01 / eps, constant(NOISE_IS_ROUNDING, value), found)


def with_hard_case(digit_risk: Array, hard: Array) -> Array:
    """Raise a strain of 0 or None to `HARD` where `hard` is 1."""
    return (
        HARD * hard
        if digit_risk is None
        else digit_risk + HARD * hard * indicator(digit_risk == 0, hard)
    )


def repairs_may_amplify(errors: Span) -> Array:
    """Tell whether the rounding errors that repeats measure vary hugely in time."""
    low, high = errors
    return indicator(largest(high / low) > epsilon(low) ** -0.5, low)


def _largest_known(x: Array) -> float:
    return float(namespace(x).max(finite_or_zero(x)))


def _state_error(t: Terms, found: Solution, other: Solution, unit: float) -> float:
    """Return how far the means and stds differ, in standard deviations.

    A state that is known exactly, whose std is mere rounding, is held to part of its usual spread.
    """
    xp, T = namespace(t.A), max(t.A.shape[-3], t.process.shape[-3])
    ends = (find_scales(window(t, i, i + 1)).state for i in (0, T - 1))
    std, mean = row_norms(found.root()), found.mean.mT
    roundings = 256 - 252 * indicator(found.digit_risk == LONG_MEMORY, mean)
    error = xp.abs(other.mean.mT / unit - mean) - roundings * epsilon(mean) * xp.abs(mean)
    moved = xp.abs(row_norms(other.root()) / unit - std)
    share = xp.where(moved < std / 1024, constant(epsilon(std) ** 0.5, std), constant(1 / 64, std))
    error = xp.maximum(error, moved)
    for flat in (found.flat, other.flat):
        error = error if flat is None else error * indicator(row_norms(flat) == 0, error)
    return _largest_known(error / (std + share * xp.minimum(*ends)))


@np.errstate(all="ignore")  # a likelihood may be −inf
def lost_digits(
    t: Terms, y: Array, found: Solution, again: Callable[[Terms, Array], Solution]
) -> str | None:
    """Return a warning if few digits are left. `again` repeats the work.

    States are held to a quarter of the digits. The likelihood, which optimisers difference, is
    held to half of them, unless the strain is below 1.
    """
    xp, eps = namespace(y), epsilon(y)
    unit, value = 1 + 37 * eps, found.log_likelihood
    scaled = tree_map(lambda x: unit * x, t)._replace(A=t.A, C=t.C)
    other = again(scaled, unit * y)
    moved = xp.abs(other.log_likelihood - value)
    usual = eps**0.6 * (xp.abs(value) + math.prod(y.shape[-3:]))
    error, allowed = _largest_known(moved * indicator(moved > usual, y)), eps**0.25
    effects = []
    if all_true(xp.isfinite(other.log_likelihood) | ~xp.isfinite(value)) is False:
        effects.append("the log-likelihood to where it does not exist")
    elif error > (allowed if all_true(found.digit_risk < 1) else 8 * eps**0.5):
        effects.append(f"the log-likelihood by {error:.1g}")
    if found.mean is not None and (error := _state_error(t, found, other, unit)) > allowed:
        effects.append(f"the states by {error:.1g} standard deviations")
    if not effects:
        return None
    return (
        f"The result has lost many digits: rounding alone moves {' and '.join(effects)}. Causes "
        "are a pause or a prior so wide that it dwarfs the noise, a noise that is tiny beside the "
        "data's level, a large state that barely moves over a long series, and states that the "
        "data can barely tell apart. Split the series at such a pause, "
        "use diffuse= for a vague prior, centre y and the inputs, or use float64."
    )
