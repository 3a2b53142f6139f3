"""A model's two equations, the transition and the observation, in one form, linear or not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backend import Array, Record, detach, namespace, tree_map
from ..._kalman.reduction.scales import first_positive
from ..._linalg.matrices import broadcast, eye, row_norms, zero_for_nan
from ..._linalg.timelines import window
from ..._model.gaussians.distributions import Conditional, exact_map, make_conditional
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.nonlinear import Nonlinear
from ..._model.model import Model, batch_of, sensor_count, state_count, with_sensors
from ..._model.terms import timed
from ..._model.time_axis import time_length
from .point import LinearisationPoint
from .prepared import PreparedFunction, count_outputs, prepare
from .user_errors import AtStep

_TRIAL_SHARE = 1 / 1024
"""A state without any spread is tried out within this share of its magnitude. It is empirical."""


class EquationArrays(NamedTuple):
    """The arrays of a `ModelEquation`, for all steps or, without the time axis, for one."""

    inputs: Array
    matrix: Array
    offset: Array
    noise: Array


class ModelEquation(Record):
    """The equation f(x, inputs) + noise z, or else matrix x + offset + noise z.

    z is standard normal. The fields of the other form are None. As in `Terms`, a time axis of
    length 1 means constant.
    """

    f: PreparedFunction | None
    inputs: Array
    """(..., time, 1, k), or None if the function takes none."""
    matrix: Array
    """(..., time, rows, n)."""
    offset: Array
    """(..., time, 1, rows), or None for zero."""
    noise: Array
    """(..., time, rows, columns). A factor of the noise's covariance.

    If a function gives that, this has no columns, or holds the function's values along some path.
    """

    @property
    def has_factor_function(self) -> bool:
        return self.f is not None and self.f.factor is not None

    @property
    def arrays(self) -> EquationArrays:
        """The arrays that run along time, which are what a loop over the steps takes."""
        return EquationArrays(
            inputs=self.inputs, matrix=self.matrix, offset=self.offset, noise=self.noise
        )

    def during(self, start: int, stop: int) -> ModelEquation:
        """Return the equation for the steps from `start` up to `stop`."""
        inputs, matrix, offset, noise = window(self.arrays, start, stop)
        return ModelEquation(f=self.f, inputs=inputs, matrix=matrix, offset=offset, noise=noise)

    def first_arrays(self) -> EquationArrays:
        """Return the arrays of the first step, without a time axis."""
        inputs, matrix, offset, noise = at_first_step(self.arrays)
        return EquationArrays(inputs=inputs, matrix=matrix, offset=offset, noise=noise)


def at_first_step(tree: Any) -> Any:
    """Take the first step of each array in a tree, and drop the time axis."""
    return tree_map(lambda x: x[..., 0, :, :], tree)


def with_time_axis(tree: Any) -> Any:
    """Give each array in a tree a time axis of length 1."""
    return tree_map(lambda x: x[..., None, :, :], tree)


def as_conditional(
    matrix: Array, offset: Array | None, noise: Noise, *, approximate: bool
) -> Conditional:
    """Make a `Conditional` from a matrix and an offset that is a row.

    `approximate` marks a matrix that lacks some digits, which the tests for redundant entries and
    for flat directions then allow for.
    """
    vector = None if offset is None else offset[..., 0, :]
    return make_conditional(matrix, vector, noise)._replace(_approximate=approximate)


def at_the_start(model: Model, batch: tuple[int, ...]) -> LinearisationPoint:
    """Return the point for the state before any data, broadcast to `batch`."""
    start = detach(model.initial)
    mean = broadcast(start._mean[..., None, :], batch)
    root = start._noise.root()
    flat = None if start.diffuse is None else broadcast(start.diffuse, batch)

    # The first process noise gives a scale to a state whose start is exact or flat.
    process_std = row_norms(timed(model.transition._noise.root())[..., 0, :, :])
    usual = namespace(mean).maximum(row_norms(root), process_std).mT
    return LinearisationPoint(
        mean=mean, root=broadcast(root, batch), flat=flat, usual=broadcast(usual, batch)
    )


def with_sensors_counted(model: Model) -> Model:
    """Settle an open number of sensors, by calling the observation's function at the start."""
    if sensor_count(model):
        return model
    x = at_the_start(model, batch_of(model)).mean
    u = at_first_step(model.observation._inputs)
    with AtStep(0):
        return with_sensors(model, count_outputs(model.observation, x, u))


def _linear_equation(part: Conditional, noise: Array) -> ModelEquation:
    """Lay out a linear part. NaN becomes 0, since a regression may lack inputs where y does."""
    offset = None
    if part._offset is not None:
        offset = zero_for_nan(timed(part._offset[..., None, :]))
    matrix = zero_for_nan(timed(part.matrix))
    return ModelEquation(f=None, inputs=None, matrix=matrix, offset=offset, noise=noise)


def _equation(
    part: Conditional | Nonlinear,
    name: str,
    point: LinearisationPoint,
    step: int,
    factor_of: Callable[[Noise], Array],
) -> ModelEquation:
    """Lay out a part, and try any function of it out near the point. Errors name this `step`."""
    noise = timed(factor_of(part._noise))
    if not isinstance(part, Nonlinear):
        return _linear_equation(part, noise)

    # The trials stay near the mean even under a vague prior, lest they leave the function's domain.
    magnitude = abs(point.mean)
    nearby = namespace(noise).minimum(point.usual, magnitude)
    trial_spread = first_positive(nearby, point.usual, magnitude * _TRIAL_SHARE)
    inputs = tree_map(timed, part._inputs)
    with AtStep(step):
        f = prepare(part, name, point.mean, detach(inputs), trial_spread)
    return ModelEquation(f=f, inputs=inputs, matrix=None, offset=None, noise=noise)


def equations_of(
    model: Model,
    point: LinearisationPoint,
    *,
    done: int = 0,
    needs_transition: bool = True,
    factor_of: Callable[[Noise], Array] = Noise.root,
) -> tuple[ModelEquation, ModelEquation]:
    """Return a model's transition and observation, with their functions tried out near a point.

    `done` counts the steps that a stream has taken before, for messages. A nonlinear transition
    that is not needed, or that has no steps, is replaced by the identity, so that its function is
    never called. `factor_of` gives the factor of a noise.
    """
    transition = model.transition
    if isinstance(transition, Nonlinear) and not (needs_transition and time_length(transition) > 0):
        identity = exact_map(eye(state_count(model), point.mean))
        transition = identity._replace(_noise=transition._noise)
    observation_equation = _equation(model.observation, "observation", point, done, factor_of)
    transition_equation = _equation(transition, "transition", point, max(0, done - 1), factor_of)
    return transition_equation, observation_equation
