"""The structural parts: level, trend, seasonal and cycle.

A level and a trend may have several sensors. All states but damped ones start diffuse.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array, all_true, backend, is_array, namespace
from .._fitting.family import regions
from .._fitting.family.free import holds_free
from .._fitting.family.slots import Kind
from .._linalg.matrices import (
    block_diagonal_of,
    constant,
    eye,
    hstack,
    to_host,
    vstack,
)
from .._model.description import Arguments, Waves
from .._model.gaussians.checks import count, first_index, number_at
from .._model.gaussians.distributions import Gaussian, make_conditional
from .._model.gaussians.noise import Noise, mix
from .._model.gaussians.reading import Input, Priority, gather, read
from .._model.gaussians.stationary import Unstable, stationary
from .._model.model import Model
from .._model.stacking import stack_gaussians
from ._arguments import SETTING
from ._assembly import assemble, count_series, diffuse_start, joint_shocks, numbered, shocks
from ._checks import MATRICES_TO_BUILD, number, require_states, series_in, shown_unstable_values
from ._guesses import a_variance, a_variance_or_covariance, for_all_series, likely_periods
from ._making import Fitting, part

# The starts and the limits of a fit. All values are empirical.

# The starts of variances, as shares of that of the data. A seasonal's share is also divided by the
# square of its number of harmonics.
_SLOPE_SHARE = 0.05
_SEASONAL_SHARE = 0.1
_CYCLE_SHARE = 0.3

# The longest periods that are searched, in lengths of the series. An undamped wave that is much
# longer than the series is no different from a trend.
_LONGEST_UNDAMPED_PERIOD = 2
_LONGEST_DAMPED_PERIOD = 1000

# Starts of a period whose logarithms are closer than this count as neighbours.
_SEASONAL_PERIOD_REACH = 0.1
_CYCLE_PERIOD_REACH = 0.3

_LIKELY_DAMPINGS = (0.9, 0.7, 0.98)
_NEUTRAL_DAMPING = 0.5
"""That of a model which is built before there are data."""


def _fitting_level(arguments: Arguments) -> Fitting:
    variance = a_variance_or_covariance("variance", arguments["variance"])
    return Fitting(kinds={"variance": variance}, lags=(1,))


@part(_fitting_level, has_timeless_start=True)
def level(variance: Any) -> Model:
    """A random walk whose steps have this variance.

    A covariance, (m, m), gives m sensors a level each, whose steps may be correlated.
    """
    (variance,), priority = gather(variance=variance)
    m = count_series("variance", variance)

    # The states are the levels, with A = C = I.
    identity = eye(m, variance)
    noise = joint_shocks("variance", variance, loading=identity)
    return assemble(identity, noise, identity, numbered("level", m), priority)


def _a_damping() -> Kind:
    return Kind(
        rank=0,
        region=regions.Damping(neutral=_NEUTRAL_DAMPING),
        guess=lambda slot, data: for_all_series(_LIKELY_DAMPINGS, data),
    )


def _fitting_trend(arguments: Arguments) -> Fitting:
    shares = {"level_variance": 1.0, "slope_variance": _SLOPE_SHARE}
    kinds = {name: a_variance_or_covariance(name, arguments[name], shares[name]) for name in shares}
    return Fitting(kinds=kinds | {"damping": _a_damping()}, lags=(1,))


def _stationary_slopes(damping: Array, shock: Noise, priority: Priority) -> Gaussian:
    """Return the distribution of slopes that follow slope ← damping × slope + shock."""
    m = shock.given.shape[-2]
    transition = make_conditional(damping * eye(m, damping), None, shock, priority)
    try:
        return stationary(transition)
    except Unstable as error:
        raise ValueError(
            f"damping must lie between -1 and 1 for a slope that fades, but got "
            f"{shown_unstable_values(damping, error)}. For one that does not, pass damping=None."
        ) from error


@part(_fitting_trend, has_timeless_start=True)
def trend(level_variance: Any, slope_variance: Any, *, damping: Any = None) -> Model:
    """A level that moves by a slope, each with random steps. A variance of 0 is allowed.

    With a `damping` below 1, the slope shrinks by that factor at each step, so that forecasts level
    off. It then starts stationary, and only the level is diffuse.

    Covariances, (m, m), give m series a trend each. Beside one, a single number is the variance of
    independent steps. The states are the levels, and then the slopes.
    """
    (level_variance, slope_variance, damping), priority = gather(
        level_variance=level_variance, slope_variance=slope_variance, damping=damping
    )
    m = max(
        count_series("level_variance", level_variance),
        count_series("slope_variance", slope_variance),
    )
    like = level_variance

    # level ← level + slope + shock,    slope ← damping × slope + another shock,    y = level.
    identity = eye(2 * m, like)
    levels = identity[:, :m]
    slopes = identity[:, m:]
    level_shock = joint_shocks("level_variance", level_variance, loading=levels)
    slope_shock = joint_shocks("slope_variance", slope_variance, loading=slopes)
    noise = mix([(None, level_shock), (None, slope_shock)])
    A = identity + eye(2 * m, like, shift=m)
    C = identity[:m, :]
    names = [*numbered("level", m), *numbered("slope", m)]
    if damping is None:
        return assemble(A, noise, C, names, priority)

    damping = number("damping", damping)
    is_slope = constant([0.0] * m + [1.0] * m, like) > 0
    A = namespace(A).where(is_slope & (identity > 0), damping, A)
    slope_start = _stationary_slopes(damping, mix([(slopes.mT, slope_shock)]), priority)
    initial = stack_gaussians(diffuse_start(m, like, priority), slope_start, priority)
    return assemble(A, noise, C, names, priority)._replace(initial=initial)


def _rotation(angle: Array) -> Array:
    """Return [[cos, sin], [−sin, cos]], for an angle that is a 1 × 1 matrix."""
    xp = namespace(angle)
    cos = xp.cos(angle)
    sin = xp.sin(angle)
    return vstack([hstack([cos, sin]), hstack([-sin, cos])])


def _dummy_seasonal(period: Any, variance: Any) -> Model:
    """Return the seasonal whose values over any `period` steps add up to one shock ε.

    The states are its latest period − 1 values, from the present one back. For a period of 4,

            ⎡ −1  −1  −1 ⎤             ⎡ 1 ⎤
        A = ⎢  1   0   0 ⎥,    noise = ⎢ 0 ⎥ ε,    C = [1 0 0].
            ⎣  0   1   0 ⎦             ⎣ 0 ⎦
    """
    (variance,), priority = gather(variance=variance)
    variance = number("variance", variance)
    n = count("period", period, 2) - 1
    remedy = "Pass harmonics= for a smooth season with few states."
    require_states("period", period, n, remedy)
    A = eye(n, variance, shift=-1) - eye(n, variance, columns=1)
    noise = shocks("variance", variance, loading=eye(n, variance, columns=1))
    C = eye(1, variance, columns=n)
    return assemble(A, noise, C, numbered("seasonal", n), priority)


def _harmonic_rotations(period: Any, harmonics: int, like: Array) -> Array:
    """Return the block diagonal matrix of rotations by 2π j / `period`, for j = 1 … `harmonics`."""
    # The angles of a plain number are found in float64, and only then rounded to the model's dtype.
    is_plain = not is_array(period)
    if is_plain:
        period = np.asarray(float(period))
    period = number("period", period)
    is_long_enough = period >= 2 * harmonics
    if all_true(is_long_enough) is False:
        found = number_at(period, first_index(~is_long_enough))
        raise ValueError(
            f"harmonics must be at most half the period {found:g}, but got {harmonics}. Lower it."
        )

    rotations = []
    for j in range(1, harmonics + 1):
        angle = 2 * math.pi * j / period
        if is_plain:
            angle = constant(angle, like)
        rotations.append(_rotation(angle))
    n = 2 * harmonics
    if all_true(period == 2 * harmonics):
        n -= 1  # the last wave only changes its sign at each step, and needs no second state
    return block_diagonal_of(rotations)[..., :n, :n]


def _trigonometric_seasonal(period: Any, variance: Any, harmonics: int) -> Model:
    """Return the seasonal that is a sum of waves.

    Each wave is a pair of states that A rotates, and each state has its own shock. The first states
    of all pairs are observed, so C = [1 0 1 0 …].
    """
    if is_array(period) or isinstance(period, Input):
        (period, variance), priority = gather(period=period, variance=variance)
    else:
        (variance,), priority = gather(variance=variance)
    variance = number("variance", variance)
    harmonics = count("harmonics", harmonics, 1)
    series = series_in(variance, period if is_array(period) else None)
    remedy = "Most seasons need fewer than 20."
    require_states("harmonics", harmonics, 2 * harmonics, remedy, MATRICES_TO_BUILD * series)
    A = _harmonic_rotations(period, harmonics, variance)
    n = A.shape[-1]
    C = constant([([1, 0] * harmonics)[:n]], variance)
    noise = shocks("variance", variance, loading=eye(n, A))
    return assemble(A, noise, C, numbered("seasonal", n), priority)


def _fitting_seasonal(arguments: Arguments) -> Fitting:
    period = arguments["period"]
    harmonics = arguments["harmonics"]
    kinds = {"variance": a_variance(lambda slot: _SEASONAL_SHARE / (harmonics or 1) ** 2)}
    if isinstance(harmonics, int):
        periods = regions.Above(
            least=2 * harmonics, spans=_LONGEST_UNDAMPED_PERIOD, reach=_SEASONAL_PERIOD_REACH
        )
        kinds["period"] = Kind(
            rank=0,
            region=periods,
            guess=lambda slot, data: likely_periods(data, harmonics or 1),
            is_period=True,
            turns_flat_states=True,
        )
    lags: tuple[int, ...] = ()
    if isinstance(period, int | np.integer):
        lags = (int(period),)
    remedy = "Only with harmonics= is the period continuous, so that it can be fitted."
    return Fitting(kinds=kinds, lags=lags, remedies={"period": remedy})


def _known_period(period: Any) -> float | None:
    """Return a period that is one number, and neither free nor traced."""
    if holds_free(period):
        return None
    array, _ = read("period", period)
    if math.prod(array.shape) != 1 or not backend(array).readable(array):
        return None
    return float(to_host(array).item())


def _waves_of_seasonal(arguments: Arguments) -> Waves | None:
    period = _known_period(arguments["period"])
    harmonics = arguments["harmonics"]
    if period is None:
        return None
    if harmonics is None:
        return Waves(owner=f"seasonal({period:g})", period=period, harmonics=int(period) // 2)
    owner = f"seasonal({period:g}, harmonics={harmonics})"
    return Waves(owner=owner, period=period, harmonics=harmonics)


@part(
    _fitting_seasonal,
    arguments={"harmonics": SETTING},
    waves=_waves_of_seasonal,
    has_timeless_start=True,
)
def seasonal(period: Any, variance: Any = 0.0, *, harmonics: int | None = None) -> Model:
    """A pattern that repeats, and drifts with this variance.

    By default its values over any `period` steps sum to white noise. With `harmonics` it is a
    sum of that many sinusoids, and the period need not be whole.
    """
    if harmonics is None:
        return _dummy_seasonal(period, variance)
    return _trigonometric_seasonal(period, variance, harmonics)


def _fitting_cycle(arguments: Arguments) -> Fitting:
    is_undamped = arguments["damping"] is None
    longest = _LONGEST_DAMPED_PERIOD
    if is_undamped:
        longest = _LONGEST_UNDAMPED_PERIOD
    period = Kind(
        rank=0,
        region=regions.Above(least=2, spans=longest, reach=_CYCLE_PERIOD_REACH),
        guess=lambda slot, data: likely_periods(data),
        is_period=True,
        turns_flat_states=is_undamped,
    )
    variance = a_variance(lambda slot: _CYCLE_SHARE)
    return Fitting(kinds={"period": period, "variance": variance, "damping": _a_damping()})


def _waves_of_cycle(arguments: Arguments) -> Waves | None:
    period = _known_period(arguments["period"])
    if period is None or arguments["damping"] is not None:
        return None
    return Waves(owner=f"cycle({period:g})", period=period, harmonics=1)


@part(_fitting_cycle, wanders=False, waves=_waves_of_cycle, has_timeless_start=True)
def cycle(period: Any, variance: Any, *, damping: Any = None) -> Model:
    """A wave of `period` steps, pushed by shocks of this variance.

    With a `damping` below 1 it is stationary. Without one it never fades, and starts diffuse.
    """
    (period, variance, damping), priority = gather(
        period=period, variance=variance, damping=damping
    )
    # The two states turn by 2π / period at each step, and shrink by the damping. Each has its own
    # shock, and the first is observed.
    rotation = _rotation(2 * math.pi / number("period", period, above=0))
    noise = shocks("variance", variance, loading=eye(2, rotation))
    C = eye(1, rotation, columns=2)
    names = numbered("cycle", 2)
    if damping is None:
        return assemble(rotation, noise, C, names, priority)

    damping = number("damping", damping)
    try:
        return assemble(damping * rotation, noise, C, names, priority, starts_stationary=True)
    except Unstable as error:
        raise ValueError(
            f"damping must lie between -1 and 1 for a stable cycle, but got "
            f"{shown_unstable_values(damping, error)}. For one that never fades, pass damping=None."
        ) from error
