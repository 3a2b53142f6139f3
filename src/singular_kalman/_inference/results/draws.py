"""Drawing paths from the posterior, and from a forecast.

A smoother's error is a linear function of the model's noises. So add one draw of each noise to the
start's mean and to the offsets,

    mean + start noise,        b + process noise,        d + sensor noise,

and smooth the same data. The mean of that run is a draw from the posterior. This is Durbin and
Koopman's simulation smoother (Biometrika 89, 2002), except that the path from the prior is never
formed. It can therefore not overflow, and a diffuse start needs no special case.

With its random numbers fixed, a draw is a smooth function of the model, and has the derivatives of
the smoother's mean.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import Array, all_true, backend, detach, namespace
from ..._kalman.derivatives import attach
from ..._kalman.reduction.scales import find_scales
from ..._kalman.schedule.strategy import chains_for_simulation, draws_at_once
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Smooth
from ..._linalg import tolerances
from ..._linalg.matrices import epsilon, indicator, mm, move_axis, nan_where, plus, row_norms
from ..._model.gaussians.distributions import Gaussian, make_gaussian
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.square_root import smooth_factor
from ..._model.model import Model, batch_of, make_model, sizes_of
from ..._model.series import Gaps
from ..._model.simulation import paths
from ..._model.terms import terms
from ..._model.time_axis import at_first_step
from ..._warn import warn


class _NoiseFactors(NamedTuple):
    """Square factors of a model's noises, with derivatives."""

    start: Array
    process: Array
    sensor: Array


def posterior_paths(
    model: Model, y: Array, first_std: Array, rng: Any, draws: int, method: str, gaps: Gaps
) -> Array:
    """Draw states given y, (*batch, T, m), as an array (draws, *batch, T, n).

    The model has all its batch and time axes written out. `first_std`, (*batch, n, 1), holds the
    smoothed standard deviations at step 0. A state that stays diffuse is NaN.
    """
    n, m = sizes_of(model)
    T = y.shape[-2]
    batch = batch_of(model, y=y.shape[:-2])
    z = backend(y).normal(rng, (draws, *batch, T, 1, n + m), y)
    factors = _noise_factors(model, first_std)

    # After a diffuse start, each draw carries a row for each direction. That memory is bounded.
    at_once = draws_at_once(terms(model), y, batch, draws)
    blocks = []
    for first in range(0, draws, at_once):
        block_z = z[first : min(draws, first + at_once), ...]
        perturbed = _with_noise_in_offsets(model, factors, block_z)
        solution = solve_quietly(perturbed, y, Smooth(), method, gaps)
        states = attach.moment("mean", solution.mean, perturbed, y, solution)
        if solution.flat is not None:
            states = nan_where(row_norms(solution.flat).mT != 0, states)
        blocks.append(states[..., 0, :])
    return namespace(y).concat(blocks, axis=0)


def _without_vague_states(factor: Array, first_std: Array, scale: Array) -> Array:
    """Drop the draw of the start for the states in which it would leave only its rounding.

    A draw of the size s moves a state of the smoothed spread σ by σ² / s. But the smoother rounds
    it by ε s, which is more once σ < √ε s. That holds for a state whose prior is independent of the
    others. Any other cannot be left out, and draws a warning if it is far too vague.
    """
    xp = namespace(factor)
    eps = epsilon(factor)
    root = detach(factor)
    prior_std = row_norms(root)
    is_independent = xp.count_nonzero(root, axis=-1, keepdims=True) <= 1
    dropped = is_independent & (first_std < eps**tolerances.DRAW_OF_A_VAGUE_START * prior_std)

    accepted = eps**tolerances.ACCEPTED_ERROR * (first_std + scale)
    if all_true(dropped | (eps * prior_std <= accepted)) is False:
        warn(
            "The draws have lost many digits, since the prior is so wide that its rounding dwarfs "
            "the posterior. Use diffuse= for a vague prior, or float64."
        )
    return factor * indicator(~dropped, factor)


def _noise_factors(model: Model, first_std: Array) -> _NoiseFactors:
    scales = find_scales(terms(model))
    scale = scales.state[..., 0, :, :]
    return _NoiseFactors(
        start=_without_vague_states(smooth_factor(model.initial._noise, scale), first_std, scale),
        process=smooth_factor(model.transition._noise, scales.state),
        sensor=smooth_factor(model.observation._noise, scales.sensor),
    )


def _with_noise_in_offsets(model: Model, factors: _NoiseFactors, z: Array) -> Model:
    """Return the batch of models whose offsets hold the noises of z, (draws, *batch, T, 1, n + m).

    The first n columns of z drive the start at step 0, and the process noise at later steps.
    """
    n, _ = sizes_of(model)
    initial = model.initial
    transition = model.transition
    observation = model.observation

    def drawn(z: Array, factor: Array) -> Array:
        return mm(z, factor.mT)[..., 0, :]

    start = drawn(z[..., 0, :, :n], factors.start)
    process = drawn(z[..., 1:, :, :n], factors.process)
    sensor = drawn(z[..., n:], factors.sensor)
    return make_model(
        initial._replace(_mean=initial._mean + start),
        transition._replace(_offset=plus(process, transition._offset)),
        observation._replace(_offset=plus(sensor, observation._offset)),
        model.names,
    )


def future_paths(model: Model, states: Gaussian, rng: Any, draws: int) -> Array:
    """Draw the observations of a forecast, as an array (draws, *batch, steps, m).

    The model is simulated from the first of the forecast's `states`, without the directions in
    which that is diffuse.
    """
    steps = states.mean.shape[-2]
    scales = find_scales(terms(model))
    first = at_first_step(states)

    def with_factor(factor: Array) -> Noise:
        return Noise(factor=factor, cov=None)

    start = smooth_factor(first._noise, scales.state[..., 0, :, :], is_computed=True)
    process = smooth_factor(model.transition._noise, scales.state)
    sensor = smooth_factor(model.observation._noise, scales.sensor)
    from_first = make_model(
        make_gaussian(first._mean, with_factor(start)),
        model.transition._replace(_noise=with_factor(process)),
        model.observation._replace(_noise=with_factor(sensor)),
        model.names,
    )
    _, y = paths(from_first, steps, rng, chains_for_simulation(from_first), draws)
    return move_axis(y, -2, 0)
