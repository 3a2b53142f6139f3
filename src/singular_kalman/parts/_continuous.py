"""`continuous`: any linear stochastic differential equation, and its starts for a fit."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._fitting.family import regions
from .._fitting.family.free import Entry, as_cells, holds_free
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import eye, to_host
from .._model.description import Arguments
from .._model.gaussians.checks import as_matrix
from .._model.gaussians.distributions import Gaussian
from .._model.gaussians.reading import gather, take
from .._model.model import Model
from ._arguments import DISTRIBUTION
from ._checks import is_batch, series_in
from ._guesses import WEIGHTS, any_weights, for_all_series, likely_periods
from ._making import Fitting
from ._sampling import (
    Process,
    continuous_part,
    mean_interval,
    require_room,
    sampled,
    step_lengths,
    time_scales,
)


class _DriftPattern(NamedTuple):
    """The entries of a drift, in units of its rate and of the sizes of the states."""

    above: float
    """Above the diagonal. There, a later state is the velocity of an earlier one."""
    diagonal: float
    """On the diagonal, where it is a state's own decay."""
    below: float
    """Below the diagonal. There, an earlier state pulls on a later one like a spring."""


# The starts of a fit. All values are empirical.

_DECAY = _DriftPattern(above=0.1, diagonal=-1.0, below=-1.0)
_OSCILLATION = _DriftPattern(above=1.0, diagonal=-0.1, below=-1.0)

_OSCILLATION_COUNT = 6
"""So many of the likely periods are tried."""

_DIFFUSION_SHARES = (1, 0.2, 0.03, 3e-3)
"""The sizes of a step's noise that are tried, as shares of the data's standard deviation."""

_DIFFUSION_COUPLING = 0.1
"""Each entry of a diffusion starts with this much, and those on its diagonal with 1 more."""

_OBSERVED_COUPLING = 0.5
"""The entries of `observed` start at this value, but for ones on its diagonal."""


def _state_sizes(slot: Slot, rate: np.ndarray) -> np.ndarray:
    """Return how large each state is beside the first, (..., n, 1), at a `rate` (..., 1, 1).

    If the drift has a fixed entry c just above its diagonal, the next state is about the derivative
    of this one divided by c, and so rate / |c| times as large. Otherwise the two count as equal.
    """
    drift = slot.arguments["drift"]
    if not holds_free(drift):
        drift = to_host(take("drift", drift).array)
        first_series = (0,) * (drift.ndim - 2)
        drift = drift[first_series]  # one of a batch will do for a start

    ratios = [np.ones_like(rate)]
    for cell in np.atleast_2d(as_cells("drift", drift)).diagonal(1):
        ratio = np.ones_like(rate)
        if not isinstance(cell, Entry):
            link = to_host(take("drift", cell).array)
            if link != 0:
                ratio = rate / abs(link)
        ratios.append(ratio)
    return np.cumprod(np.concatenate(ratios, axis=-2), axis=-2)


def _drifts_at(rates: np.ndarray, pattern: _DriftPattern, slot: Slot) -> np.ndarray:
    """Return a drift of this pattern for each of the rates, (series, options, n, n)."""
    row, column = np.indices(slot.shape)
    entries = np.select(
        [row < column, row > column], [pattern.above, pattern.below], default=pattern.diagonal
    )
    rates = rates[..., None, None]
    sizes = _state_sizes(slot, rates)
    drifts: np.ndarray = rates * entries * sizes / sizes.mT
    return drifts


def _guess_drift(slot: Slot, data: Summary) -> np.ndarray:
    """Return decays over a range of time scales, and then oscillations at the likely periods."""
    decay_rates = for_all_series(1 / time_scales(slot, data), data)
    decays = _drifts_at(decay_rates, _DECAY, slot)
    if slot.shape[0] <= 1:  # a single state cannot oscillate
        return decays
    periods = likely_periods(data)[:, :_OSCILLATION_COUNT]
    frequencies = 2 * math.pi / mean_interval(slot.arguments) / periods
    return np.concatenate([decays, _drifts_at(frequencies, _OSCILLATION, slot)], axis=1)


def _guess_diffusion(slot: Slot, data: Summary) -> np.ndarray:
    """Return a diffusion whose steps are about as large as the data, and then smaller ones."""
    interval = mean_interval(slot.arguments)
    mostly_diagonal = _DIFFUSION_COUPLING + np.eye(slot.shape[0], slot.shape[1])
    pattern = mostly_diagonal * _state_sizes(slot, rate=np.full((1, 1), 1 / interval))
    shares = np.array(_DIFFUSION_SHARES)[:, None, None]
    return np.sqrt(data.spread[:, :1, None, None] / interval) * shares * pattern


def _guess_observed(shape: tuple[int, ...]) -> np.ndarray:
    on_diagonal = np.eye(shape[0], shape[1], dtype=bool)
    return np.where(on_diagonal, 1.0, _OBSERVED_COUPLING)


def _fitting(arguments: Arguments) -> Fitting:
    kinds = {
        "drift": Kind(rank=2, region=regions.Region(), guess=_guess_drift),
        "diffusion": Kind(rank=2, region=WEIGHTS, guess=_guess_diffusion),
        "observed": any_weights(2, _guess_observed),
    }
    return Fitting(kinds=kinds)


def _shape_for_one_series(x: Array) -> tuple[int, ...]:
    if is_batch(x):
        return tuple(x.shape[-2:])
    return tuple(x.shape)


def _require_matching_shapes(drift: Array, diffusion: Array) -> None:
    n = drift.shape[-1]
    drift_shape = _shape_for_one_series(drift)
    diffusion_shape = _shape_for_one_series(diffusion)
    if drift_shape != (n, n) or diffusion_shape[:-1] != (n,):
        raise ValueError(
            f"drift must have shape (n, n) and diffusion (n, k), but got {drift_shape} and "
            f"{diffusion_shape}. Give both one row for each state."
        )


def _process(drift: Array, diffusion: Array) -> Process:
    drift = as_matrix("drift", drift, "Pass a square matrix.")
    diffusion = as_matrix("diffusion", diffusion, "Write a single column as [[a], [b], ...].")
    _require_matching_shapes(drift, diffusion)
    return Process(drift=drift, diffusion=diffusion)


def _process_of(arguments: Arguments) -> Process:
    arrays, _ = gather(drift=arguments["drift"], diffusion=arguments["diffusion"])
    return _process(*arrays)


@continuous_part(_fitting, _process_of, initial=DISTRIBUTION)
def continuous(
    drift: Any,
    diffusion: Any,
    times: Any,
    *,
    observed: Any = None,
    initial: Gaussian | None = None,
    unit: Any = None,
) -> Model:
    """The solution of dx = drift x dt + diffusion dW, at the given times.

    Parameters
    ----------
    drift : (n, n)
    diffusion : (n, k)
        W is a standard Wiener process with k components.
    times : (T,) or None
        Numbers, dates or durations, which must not decrease. None leaves them open: they then
        come from the index of y, or from `Stream.update(y, time=)`. Times that cover more steps
        than a labelled y are cut to it.
    observed : (m, n), optional
        The observation's matrix. By default the first state is observed.
    initial : Gaussian, optional
        The state at `times[0]`. By default it is diffuse.
    unit : str or duration, optional
        What one unit of time is, for dates: "ns", "us", "ms", "s", "min", "h", "D", "W", "M" or
        "Y". A year is 365.2425 days, and a month a twelfth of that.
    """
    (drift, diffusion, dt, observed), priority = gather(
        drift=drift, diffusion=diffusion, times=step_lengths(times, unit), observed=observed
    )
    process = _process(drift, diffusion)
    n, shocks = process.diffusion.shape[-2:]
    cause = f"drift of shape {(n, n)}"
    remedy = "For regular times, discretise it once, and pass the matrices to Model."
    require_room(cause, remedy, n, shocks, dt, series_in(drift, diffusion))
    if observed is None:
        C = eye(1, drift, columns=n)
    else:
        C = as_matrix("observed", observed, "Write a row as [[a, b, ...]].")
    return sampled(
        process=process,
        C=C,
        dt=dt,
        has_times=times is not None,
        initial=initial,
        names=[f"x{i}" for i in range(n)],
        priority=priority,
    )
