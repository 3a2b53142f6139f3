"""Noticing that rounding has taken a result's digits.

A few ratios tell cheaply that it may have. Only then is the work repeated in units that differ in
their last bits. That changes every rounding and nothing else, so the two results differ by about
their error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backend import Array, known, namespace, tree_map
from .._linalg.matrices import (
    constant,
    epsilon,
    in_sequence,
    indicator,
    largest,
    mm,
    or_one,
    row_norms,
)
from .._linalg.timelines import window
from .._model.terms import Terms
from .._reduction.scales import find_scales
from .forward import Stretch
from .solution import Solution

HARD = 0.5
"""The strain of a hard diffuse start, or of hard repeats. It is held to a quarter of the digits."""
NOISE_IS_ROUNDING = 2.0
"""The strain of a model whose innovations are within 100 roundings of the data's level."""


def spreads(stretch: Stretch) -> tuple[Array, Array | None]:
    """Return the innovations' spreads as rows of their own, and which of them count."""
    f = stretch.factors
    return namespace(f.S).linalg.diagonal(f.S)[..., None, :] * 1.0, f.kept


def strain(
    each: Sequence[tuple[Array, Array | None]], latest: Stretch, value: Array, T: int
) -> Array:
    """Return where digits may have gone: 1, `NOISE_IS_ROUNDING` or else 0. None is 0 everywhere.

    They can where an innovation's spread varies hugely in time, or the innovations are huge.
    """
    xp, eps, spread = namespace(value), epsilon(value), in_sequence([x for x, _ in each])
    level = mm(xp.abs(latest.end.mean[..., -1:, :]), xp.abs(latest.steps.H[..., -1:, :, :].mT))
    level = level + xp.finfo(value.dtype).smallest_normal ** 0.47 / (100 * eps)  # squares underflow
    ordinary, most = value >= -(eps**-0.5) * T, eps**-0.3
    # Most models pass with all sensors and series taken together, which is much cheaper.
    least = xp.min(spread)
    if known(ordinary & (xp.max(spread) <= most * least) & (xp.max(level) <= 0.01 / eps * least)):
        return None
    kept = in_sequence([xp.ones_like(x) * (1 if k is None else k) for x, k in each])
    high, inverse = (xp.max(x, axis=-3, keepdims=True) for x in (kept * spread, kept / spread))
    varies = (largest(high * inverse) > most) | (~ordinary & xp.isfinite(value))
    drowned = largest(level * inverse) > 0.01 / eps
    return xp.where(drowned, constant(NOISE_IS_ROUNDING, value), indicator(varies, value))


def with_hard_case(strain: Array, hard: Array) -> Array:
    """Raise a strain of 0 or None to `HARD` where `hard` is 1."""
    return HARD * hard if strain is None else strain + HARD * hard * indicator(strain == 0, hard)


def repairs_may_amplify(errors: Sequence[Array]) -> Array:
    """Tell whether the rounding errors that repeats measure vary hugely in time."""
    xp, error = namespace(errors[0]), in_sequence(errors)
    inverse = indicator(error > 0, error) / or_one(error)
    ratio = xp.max(error, axis=-3, keepdims=True) * xp.max(inverse, axis=-3, keepdims=True)
    return indicator(largest(ratio) > epsilon(error) ** -0.5, error)


def _largest_known(x: Array) -> float:
    xp = namespace(x)
    return float(xp.max(xp.where(xp.isfinite(x), x, xp.zeros_like(x))))


def _state_error(t: Terms, found: Solution, other: Solution, unit: float) -> float:
    """Return how far the means and stds differ, in standard deviations.

    A state that is known exactly, whose std is mere rounding, is held to part of its usual spread.
    """
    xp, T = namespace(t.A), max(t.A.shape[-3], t.process.shape[-3])
    ends = (find_scales(window(t, i, i + 1)).state for i in (0, T - 1))
    std, mean = row_norms(found.root()), found.mean.mT
    error = xp.abs(other.mean.mT / unit - mean) - 256 * epsilon(mean) * xp.abs(mean)
    moved = xp.abs(row_norms(other.root()) / unit - std)
    share = xp.where(
        moved < std / 1024, constant(epsilon(std) ** (1 / 3), std), constant(1 / 64, std)
    )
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
    held to half of them.
    """
    xp, eps = namespace(y), epsilon(y)
    unit, value = 1 + 37 * eps, found.log_likelihood
    scaled = tree_map(lambda x: unit * x, t)._replace(A=t.A, C=t.C)
    other = again(scaled, unit * y)
    moved = xp.abs(other.log_likelihood - value)
    usual = eps**0.6 * (xp.abs(value) + math.prod(y.shape[-3:]))
    error, allowed = _largest_known(moved * indicator(moved > usual, y)), eps**0.25
    effects = []
    if known(xp.isfinite(other.log_likelihood) | ~xp.isfinite(value)) is False:
        effects.append("the log-likelihood to where it does not exist")
    elif error > (allowed if known(found.strain <= HARD) else 8 * eps**0.5):
        effects.append(f"the log-likelihood by {error:.1g}")
    if found.mean is not None and (error := _state_error(t, found, other, unit)) > allowed:
        effects.append(f"the states by {error:.1g} standard deviations")
    if not effects:
        return None
    return (
        f"The result has lost many digits: rounding alone moves {' and '.join(effects)}. Causes "
        "are a pause or a prior so wide that it dwarfs the noise, a noise that is tiny beside the "
        "data's level, and states that the data can barely tell apart. Split the series at such a "
        "pause, use diffuse= for a vague prior, centre y and the inputs, or use float64."
    )
