"""Suspecting, from a few cheap ratios, that rounding has taken a result's digits.

The *digit risk* of a series is one of the five levels below. It is a suspicion and no measurement:
any level but `NO_RISK` makes `lost_digits.py` measure the error with a second run.

The levels are floats, so that they fit into an array of the model's dtype, of shape
(*batch, 1, 1, 1). Callers may rely on three things: `NO_RISK` is zero, a graver level is a greater
number, and None in place of the array means `NO_RISK` for every series.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backend import Array, all_true, namespace
from .._linalg import tolerances
from .._linalg.matrices import constant, epsilon, eye, largest, least_safe_size, mm, row_norms
from .._linalg.timelines import last
from .passes.factor_pass import full_gain, in_user_coordinates
from .passes.forward import Stretch

NO_RISK = 0.0
"""Nothing suggests that digits are lost."""

HARD_CASE = 0.5
"""A diffuse start needed a moving anchor, or the repairs by repeats may have amplified rounding."""

LONG_MEMORY = 0.75
"""A large state moves by small updates and is remembered for long, so their roundings add up."""

EXTREME_INNOVATIONS = 1.0
"""The innovations are huge, or their standard deviation varies hugely in time."""

NOISE_IS_ROUNDING = 2.0
"""The innovations are within `_FEW_ROUNDINGS` of the data's level, so the noise is not real."""

_FEW_ROUNDINGS = 100
"""An innovation of at most so many roundings of the predicted y is taken for rounding itself."""

_SHORT_SERIES = 256
"""Up to this length a series is not examined for a long memory. The value is empirical."""

_SLOW_UPDATE = 16
"""A state is slow if its standard deviation is so many times its update. The value is empirical."""

_KNOWN_EXACTLY = 64
"""A state is known exactly if its standard deviation is this far below its own rounding."""

_COARSE_MARGIN = 4
"""An update is coarse if it is so many times below `COARSE_UPDATE`. The value is empirical."""


def is_safe(risk: Array) -> Array:
    """Tell for each series whether nothing suggests that digits are lost."""
    return risk == NO_RISK


def is_mild(risk: Array) -> Array:
    """Tell for each series whether the innovations themselves give no cause for suspicion."""
    return risk < EXTREME_INNOVATIONS


def has_long_memory(risk: Array) -> Array:
    """Tell for each series whether the suspicion is that many small roundings add up."""
    return risk == LONG_MEMORY


def graver_risk(risk: Array | None, other: Array) -> Array:
    """Return the graver of two digit risks for each series."""
    if risk is None:
        return other
    return namespace(other).maximum(risk, other)


class SensorRange(NamedTuple):
    """The extremes over time of a non-negative quantity that each sensor has."""

    low: Array
    """(*batch, 1, 1, m): the least value so far, or inf for a sensor that has had none."""
    high: Array
    """(*batch, 1, 1, m): the greatest value so far, or 0 for a sensor that has had none."""


def widen_range(so_far: SensorRange | None, values: Array, counted: Array | None) -> SensorRange:
    """Extend a range by the values of more steps, (*batch, time, 1, m).

    `counted` is 1 for the values that count and 0 for the others. None means that all count.
    """
    xp = namespace(values)
    low = values
    high = values
    if counted is not None:
        low = xp.where(counted > 0, values, constant(math.inf, values))
        high = counted * values
    if low.shape[-3] > 1:
        low = xp.min(low, axis=-3, keepdims=True)
        high = xp.max(high, axis=-3, keepdims=True)
    if so_far is not None:
        low = xp.minimum(so_far.low, low)
        high = xp.maximum(so_far.high, high)
    return SensorRange(low=low, high=high)


def assess_digit_risk(
    innovation_std: SensorRange,
    last_stretch: Stretch,
    mixing: Array | None,
    log_likelihood: Array,
    T: int,
) -> Array | None:
    """Return each series' digit risk after a forward pass of T steps, or None if none has any.

    `innovation_std` is the range of the diagonal of S. After a diffuse start, `mixing` combines
    the rows of a mean into the estimate, as in `Coefficients`.
    """
    xp = namespace(log_likelihood)
    eps = epsilon(log_likelihood)
    m = innovation_std.low.shape[-1]

    least_ordinary = -(eps**tolerances.HUGE_INNOVATIONS) * T * m
    likelihood_is_ordinary = log_likelihood >= least_ordinary

    std_ratio = innovation_std.high / innovation_std.low
    greatest_std_ratio = eps**tolerances.INNOVATION_STD_RANGE

    level_in_stds = _level_of_data(last_stretch, log_likelihood) / innovation_std.low
    greatest_level_in_stds = 1 / (_FEW_ROUNDINGS * eps)

    long_memory = _find_long_memory(last_stretch, mixing, innovation_std.low, T)
    if long_memory is None and all_true(
        likelihood_is_ordinary
        & (std_ratio <= greatest_std_ratio)
        & (level_in_stds <= greatest_level_in_stds)
    ):
        return None

    # A log-likelihood of −inf or NaN is a failure of its own, and no loss of digits.
    innovations_are_huge = ~likelihood_is_ordinary & xp.isfinite(log_likelihood)
    extreme = (largest(std_ratio) > greatest_std_ratio) | innovations_are_huge
    noise_is_rounding = largest(level_in_stds) > greatest_level_in_stds

    # Where several suspicions hold, the later one below is reported, even if it is the milder.
    like = log_likelihood
    risk = xp.where(extreme, constant(EXTREME_INNOVATIONS, like), constant(NO_RISK, like))
    if long_memory is not None:
        risk = xp.where(long_memory, constant(LONG_MEMORY, like), risk)
    return xp.where(noise_is_rounding, constant(NOISE_IS_ROUNDING, like), risk)


def risk_of_repairs(repeat_error: SensorRange) -> Array:
    """Return `HARD_CASE` where the rounding error that repeats measure varies hugely in time.

    Repeats are used to remove that error from the state; see `passes/repeats.py`. Where it varies
    so much, such a repair may amplify it.
    """
    low = repeat_error.low
    varies_hugely = largest(repeat_error.high / low) > epsilon(low) ** tolerances.REPAIR_ERROR_RANGE
    return namespace(low).where(varies_hugely, constant(HARD_CASE, low), constant(NO_RISK, low))


def _level_of_data(last_stretch: Stretch, like: Array) -> Array:
    """Return |H| |mean| after the last step: the size of the terms in each sensor's prediction."""
    xp = namespace(like)
    mean = last_stretch.end.mean[..., -1:, :]
    H = last_stretch.steps.H[..., -1:, :, :]
    level = mm(xp.abs(mean), xp.abs(H.mT))
    # With this floor, an innovation whose square nearly underflows counts as rounding too.
    return level + least_safe_size(like) / (_FEW_ROUNDINGS * epsilon(like))


def _find_long_memory(
    last_stretch: Stretch, mixing: Array | None, least_innovation_std: Array, T: int
) -> Array | None:
    """Tell for each series whether a state or a signal H x gathers the roundings of its updates.

    Returns None where a cheap bound rules that out for all series.
    """
    if T <= _SHORT_SERIES:
        return None
    xp = namespace(least_innovation_std)
    eps = epsilon(least_innovation_std)
    state_size = xp.abs(last_stretch.end.mean)
    if mixing is not None:
        state_size = mm(xp.abs(mixing[..., -1:, :]), state_size)
    H = last_stretch.steps.H[..., -1:, :, :]

    # Even a signal that averages all T innovations is updated by about a T-th of one.
    signal_size = mm(state_size, xp.abs(H.mT))
    if all_true(signal_size <= eps**-tolerances.COARSE_UPDATE / T * least_innovation_std):
        return None

    steps = last(last_stretch.steps)
    gain, lift = full_gain(steps, last(last_stretch.factors))
    if lift is not None:
        gain = mm(lift, gain)
    L = in_user_coordinates(steps, last_stretch.end.L)
    identity = eye(gain.shape[-2], gain)
    in_states = _gathers_roundings(identity, state_size, L, gain, T)
    in_signals = _gathers_roundings(H, state_size, L, gain, T)
    return in_states | in_signals


def _gathers_roundings(weights: Array, state_size: Array, L: Array, gain: Array, T: int) -> Array:
    """Tell whether any entry of `weights @ x` is remembered for long, and moves by few roundings.

    The error of such an entry, in standard deviations, is about its rounding over its usual
    update. L is the filtered factor. `gain` acts on whitened innovations, so the lengths of its
    rows are the usual updates.
    """
    xp = namespace(L)
    eps = epsilon(L)
    size = mm(xp.abs(weights), state_size.mT)
    std = row_norms(mm(weights, L))
    update = row_norms(mm(weights, gain))
    is_slow = std > _SLOW_UPDATE * update
    is_uncertain = std > eps / _KNOWN_EXACTLY * size
    # No memory is longer than the series, whose T updates add up to √T times one of them.
    usual_update = xp.maximum(update, std / math.sqrt(T))
    is_coarse = eps**tolerances.COARSE_UPDATE * size > _COARSE_MARGIN * usual_update
    return xp.any(is_slow & is_uncertain & is_coarse, axis=-2, keepdims=True)
