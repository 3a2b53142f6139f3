"""From a nonlinear model and its data to the linear model that the estimators run on."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend, detach, tracked, tree_map, with_derivative
from ..._linalg.matrices import broadcast, finite_or_zero, gram, vstack, zeros
from ..._linalg.memory import require_room, require_work_space
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.gaussians.distributions import Conditional
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.nonlinear import Nonlinear
from ..._model.missing_inputs import require_inputs
from ..._model.model import Model, batch_of, make_model, sizes_of
from ..._model.series import Gaps
from ..._model.terms import timed
from ..._tables.labels import Labels
from ..._warn import warn
from . import diagnostics
from .collect import collect, exact_rows
from .collected import Collected
from .covariance_pass import (
    CollectedMaps,
    LinearisationTwinInputs,
    MapWithCovariance,
    has_twin,
    twin,
)
from .equations import ModelEquation, as_conditional, at_the_start, equations_of
from .filter_state import FilterState
from .paths import parameters_along
from .rules import linearise
from .user_errors import AtStep

_COPIES_OF_THE_MODEL = 3
"""The pass holds the linear model's matrices at least so many times. The value was measured."""

_NUMBERS_IN_OBJECTS = 128
"""The array objects that the pass collects at a step take at least the room of so many numbers."""

_WITHOUT_TWIN = nan_warning(
    "this nonlinear model",
    "They need a proper start, and the extended or unscented rule with functions that "
    "autodiff can follow. Or use fit, which needs none.",
)

_DRIFTED_TWIN = nan_warning(
    "this nonlinear model",
    "It is too ill-conditioned for them. Use float64, a less vague prior, or fit.",
)


class Use(enum.Enum):
    """What the linear model is for, which decides its derivatives, warnings and errors."""

    ESTIMATE = enum.auto()
    """Filtering, smoothing or forecasting. A conflict between exact entries is an error."""
    LIKELIHOOD = enum.auto()
    """A conflict draws a warning, and the likelihood is then −inf."""
    STREAM = enum.auto()
    """A block of a stream, whose derivatives are NaN."""
    SEARCH = enum.auto()
    """A trial of `fit` or `mode`, which takes no derivative and no warning about the pass."""


class Past(NamedTuple):
    """What a stream has taken before this block."""

    filter_state: FilterState
    y: Array | None
    """(..., 1, 1, m). Its latest observation, if that was of the same function."""


class Linearised(NamedTuple):
    """The linear model that stands for a nonlinear one, on one set of data."""

    model: Model
    y: Array
    """(*batch, T, m). The data, spoiled by infinities where a traced function has returned NaN."""
    guess: tuple[Array, Array]
    """The last mean and the usual spreads, each (*batch, 1, n), from which a stream goes on."""


@np.errstate(all="ignore")  # What the functions return is checked.
def linearised(
    model: Model,
    y: Array,
    use: Use,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
    *,
    ahead: int = 0,
    done: int = 0,
    past: Past | None = None,
    slack: float = 0.0,
    limit: float | None = None,
) -> Linearised:
    """Apply the rules along y, (*batch, T, m), and return the time-varying linear model.

    Parameters
    ----------
    ahead
        How many steps beyond y to linearise as well, for a forecast.
    done, past
        How many steps a stream has taken, and its state after them. Messages count from `done`.
    slack
        A noise for the exact rows, as a share of their terms' spread; see `Stepper`.
    limit
        The most bytes that the linear model may take.
    """
    if past is None:
        point = at_the_start(model, batch_of(model, y=y.shape[:-2]))
    else:
        point = past.filter_state.point
    batch = point.mean.shape[:-2]
    n, m = sizes_of(model)
    T = y.shape[-2]
    numbers_held = math.prod(batch) * (T + ahead) * n * (n + m)
    what = f"The linearised model of {T:,} steps"
    remedy = "Pass fewer series, or stream them."
    if ahead:
        what = f"A forecast of steps={ahead:,}"
        remedy = "Forecast fewer steps."
    require_room(what, numbers_held, y, limit, remedy, False)
    at_the_peak = _COPIES_OF_THE_MODEL * numbers_held
    if not backend(y).compiles:
        at_the_peak += (T + ahead) * _NUMBERS_IN_OBJECTS
    require_work_space(what, at_the_peak, y, remedy, limit)

    # The steps of a forecast are steps at which all of y is missing.
    padded = y
    if ahead:
        padded = vstack([y, zeros((ahead, m), y) + math.nan])
        gaps = Gaps.OWN
    rows = broadcast(padded[..., None, :], batch, 3)

    # A diffuse start takes its scales from the transition, even for a single step.
    needs_transition = T + ahead > 1 or past is not None or point.flat is not None
    transition, observation = equations_of(
        model, point, done=done, needs_transition=needs_transition
    )

    # The pass runs on values alone, and the derivatives are attached afterwards.
    plain_rows, plain_transition, plain_observation = detach((rows, transition, observation))
    collected = collect(
        plain_rows,
        exact_rows(model.observation._noise),
        plain_transition,
        plain_observation,
        point if past is None else past.filter_state,
        method=method,
        gaps=gaps,
        slack=slack,
        done=done,
    )

    diagnostics.require_finite_steps(
        collected, plain_transition, plain_observation, plain_rows, T, done
    )
    conflict = diagnostics.describe_conflict(collected, labels, done)
    if conflict is not None:
        if use is not Use.LIKELIHOOD:
            raise ValueError(conflict)
        warn(conflict)
    elif use is not Use.SEARCH:
        previous_y = None if past is None else past.y
        diagnostics.warn_if_preserved(
            collected, plain_transition, plain_observation, plain_rows, previous_y
        )
        diagnostics.warn_if_unconverged(collected.observations.unconverged, done)

    transitions, observations = _collected_maps(
        model, rows, transition, observation, collected, use
    )
    linear = make_model(
        model.initial,
        _linear_part(model.transition, transition, transitions, collected.transitions.noise),
        _linear_part(model.observation, observation, observations, collected.observations.noise),
        model.names,
    )
    return Linearised(
        model=linear,
        y=require_inputs(linear, y, labels),
        guess=(collected.last_mean, collected.last_usual),
    )


def _collected_maps(
    model: Model,
    y: Array,
    transition: ModelEquation,
    observation: ModelEquation,
    collected: Collected,
    use: Use,
) -> CollectedMaps:
    """Return the collected transitions and observations, with derivatives if any may be taken.

    A collected noise takes its derivatives through its covariance, which is formed only then.
    """
    moved = collected.transitions
    observed = collected.observations
    transitions = MapWithCovariance(matrix=moved.matrix, offset=moved.offset, cov=None)
    observations = MapWithCovariance(matrix=observed.matrix, offset=observed.offset, cov=None)
    if use is Use.SEARCH:
        return transitions, observations
    parameters = parameters_along(transition, moved.origin)
    parameters += parameters_along(observation, observed.predicted)
    if not tracked((y, model, parameters)):
        return transitions, observations

    maps = (
        transitions._replace(cov=tree_map(gram, moved.noise)),
        observations._replace(cov=tree_map(gram, observed.noise)),
    )
    differentiable = (
        use is not Use.STREAM
        and model.initial.diffuse is None
        and has_twin(transition, moved.origin, observed.usual)
        and has_twin(observation, observed.predicted, observed.usual)
    )
    if not differentiable:
        return without_derivative(maps, (y, model, parameters), _WITHOUT_TWIN)

    start_mean = broadcast(model.initial._mean[..., None, :], y.shape[:-3])
    process_cov = timed(model.transition._noise.covariance())
    sensor_cov = timed(model.observation._noise.covariance())
    inputs = LinearisationTwinInputs(
        y=y,
        start_mean=start_mean,
        start_cov=model.initial._noise.covariance(),
        transition=transition._replace(noise=process_cov),
        observation=observation._replace(noise=sensor_cov),
        parameters=parameters,
        collected=collected,
    )
    return with_derivative(maps, twin, inputs, _DRIFTED_TWIN)


def _linear_part(
    part: Conditional | Nonlinear,
    equation: ModelEquation,
    maps: MapWithCovariance,
    noise_factor: Array | None,
) -> Conditional:
    """Return the `Conditional` that stands for a model's transition or observation.

    `noise_factor` is the collected noise, or None if the part keeps its own.
    """
    noise = part._noise
    if noise_factor is not None:
        noise = Noise(factor=noise_factor, cov=maps.cov)
    if not isinstance(part, Conditional):
        approximate = equation.f is not None and equation.f.approximate
        return as_conditional(maps.matrix, maps.offset, noise, approximate=approximate)
    if noise_factor is None:
        return part
    return part._replace(_noise=noise)


def at_the_mean(model: Model) -> Model:
    """Return the constant linear model that the first step's rules make at the start.

    Entries that are not finite count as 0, and a rule adds nothing to a constant noise.
    """
    point = at_the_start(model, batch_of(model))
    transition, observation = equations_of(model, point)

    def linear_part(part: Conditional | Nonlinear, equation: ModelEquation) -> Conditional:
        if isinstance(part, Conditional):
            return part
        with AtStep(0):
            linear = linearise(equation.f, equation.first_arrays(), point)
        matrix, offset = tree_map(
            lambda x: finite_or_zero(x)[..., None, :, :], (linear.matrix, linear.offset)
        )
        noise = part._noise
        if equation.has_factor_function:
            noise = Noise(factor=finite_or_zero(linear.noise)[..., None, :, :], cov=None)
        return as_conditional(matrix, offset, noise, approximate=False)

    return make_model(
        model.initial,
        linear_part(model.transition, transition),
        linear_part(model.observation, observation),
        model.names,
    )
