"""Measuring a result's rounding error with a second run, where `digits.py` suspects much of it.

The work is repeated in units that differ in their last bits. That changes every rounding and
nothing else, so the two results differ by about their error.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._backend import Array, all_true, namespace, tree_map
from .._linalg import tolerances
from .._linalg.matrices import constant, epsilon, finite_or_zero, indicator, row_norms
from .._linalg.timelines import window
from .._model.terms import Terms
from .digits import has_long_memory, is_mild
from .passes.solution import Solution
from .reduction.scales import find_scales

# The values of all these constants are empirical.

_CHANGE_OF_UNITS = 37
"""The second run multiplies all quantities by 1 + 37 ε, which alters only their last bits."""

_LIKELIHOOD_MARGIN = 8
"""A log-likelihood may be off by so many times `ACCEPTED_LIKELIHOOD_ERROR`."""

_ROUNDINGS_OF_A_MEAN = 256
"""A mean may differ by so many of its own roundings before any error is counted."""

_ROUNDINGS_OF_A_SLOW_MEAN = 4
"""The allowance under a long memory, where the error sought is itself a sum of such roundings."""

_REPRODUCED_STD = 1024
"""A standard deviation is real if the runs agree on it to one part in so many."""

_SHARE_FOR_EXACT_STATES = 1 / 64
"""A state whose standard deviation is mere rounding is held to this share of its typical spread."""

_CAUSES_AND_REMEDIES = (
    "Causes are a pause or a prior so wide that it dwarfs the noise, a noise that is tiny beside "
    "the data's level, a large state that barely moves over a long series, and states that the "
    "data can barely tell apart. Split the series at such a pause, use diffuse= for a vague "
    "prior, centre y and the inputs, or use float64."
)


@np.errstate(all="ignore")  # A log-likelihood may be −inf.
def lost_digits_warning(
    terms: Terms, y: Array, solution: Solution, solve_again: Callable[[Terms, Array], Solution]
) -> str | None:
    """Return a warning if few of a solution's digits are right, and otherwise None.

    `solve_again(terms, y)` repeats the work that gave `solution`. y is (*batch, T, 1, m).
    """
    eps = epsilon(y)
    unit = 1 + _CHANGE_OF_UNITS * eps
    # States and observations change their units alike, so the matrices between them stay.
    rescaled = tree_map(lambda x: unit * x, terms)._replace(A=terms.A, C=terms.C)
    second = solve_again(rescaled, unit * y)

    effects = []
    on_likelihood = _effect_on_likelihood(y, solution, second)
    if on_likelihood is not None:
        effects.append(on_likelihood)
    if solution.mean is not None:
        state_error = _state_error(terms, solution, second, unit)
        if state_error > eps**tolerances.ACCEPTED_ERROR:
            effects.append(f"the states by {state_error:.1g} standard deviations")
    if not effects:
        return None
    return (
        f"The result has lost many digits: rounding alone moves {' and '.join(effects)}. "
        f"{_CAUSES_AND_REMEDIES}"
    )


def _effect_on_likelihood(y: Array, first: Solution, second: Solution) -> str | None:
    """Say how the log-likelihood differs between two runs, or return None if that is acceptable."""
    xp = namespace(y)
    eps = epsilon(y)
    difference = xp.abs(second.log_likelihood - first.log_likelihood)
    size = xp.abs(first.log_likelihood) + math.prod(y.shape[-3:])
    is_unusual = difference > eps**tolerances.USUAL_LIKELIHOOD_ROUNDING * size
    error = _largest_finite(difference * indicator(is_unusual, y))

    stays_finite = xp.isfinite(second.log_likelihood) | ~xp.isfinite(first.log_likelihood)
    if all_true(stays_finite) is False:
        return "the log-likelihood to where it does not exist"
    if all_true(is_mild(first.digit_risk)):
        accepted = eps**tolerances.ACCEPTED_ERROR
    else:
        accepted = _LIKELIHOOD_MARGIN * eps**tolerances.ACCEPTED_LIKELIHOOD_ERROR
    if error > accepted:
        return f"the log-likelihood by {error:.1g}"
    return None


def _state_error(terms: Terms, first: Solution, second: Solution, unit: float) -> float:
    """Return the greatest difference of two runs' means and standard deviations, in the latter.

    All quantities of the second run are `unit` times those of the first.
    """
    xp = namespace(terms.A)
    mean = first.mean.mT
    std = row_norms(first.root())
    eps = epsilon(mean)

    roundings = xp.where(
        has_long_memory(first.digit_risk),
        constant(_ROUNDINGS_OF_A_SLOW_MEAN, mean),
        constant(_ROUNDINGS_OF_A_MEAN, mean),
    )
    mean_error = xp.abs(second.mean.mT / unit - mean) - roundings * eps * xp.abs(mean)
    std_error = xp.abs(row_norms(second.root()) / unit - std)
    error = xp.maximum(mean_error, std_error)
    # A state that a flat direction reaches has an infinite spread, and so no error.
    for flat in (first.flat, second.flat):
        if flat is not None:
            error = error * indicator(row_norms(flat) == 0, error)

    # The standard deviation of a state that is known exactly is mere rounding, and so no unit.
    std_is_real = std_error < std / _REPRODUCED_STD
    share = xp.where(
        std_is_real,
        constant(eps**tolerances.STD_FLOOR, std),
        constant(_SHARE_FOR_EXACT_STATES, std),
    )
    return _largest_finite(error / (std + share * _typical_spread(terms)))


def _typical_spread(terms: Terms) -> Array:
    """Return a column with each state's typical spread: the lesser of the first and last step's."""
    length = max(terms.A.shape[-3], terms.process.shape[-3])
    at_start = find_scales(window(terms, 0, 1)).state
    at_end = find_scales(window(terms, length - 1, length)).state
    return namespace(terms.A).minimum(at_start, at_end)


def _largest_finite(x: Array) -> float:
    """Return the maximum of x, in which inf and NaN count as zero."""
    return float(namespace(x).max(finite_or_zero(x)))
