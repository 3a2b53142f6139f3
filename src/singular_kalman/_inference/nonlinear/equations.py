"""A model's transition and observation in one form, whether they are linear or not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backend import Array, Record, backend, detach, namespace, tree_map
from ..._kalman.reduction.scales import first_positive
from ..._linalg.matrices import broadcast, eye, hstack, mm, move_axis, plus, row_norms, zero_for_nan
from ..._linalg.timelines import window
from ..._model.gaussians.distributions import Conditional, exact_map, make_conditional
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.nonlinear import Nonlinear
from ..._model.model import Model, batch_of, sensor_count, state_count, time_length, with_sensors
from ..._model.terms import timed
from .point import Around
from .prepared import Bound, bind, count_outputs
from .probes import autodiff_follows
from .rules import differentiated, taylor, unscented
from .user_errors import AtStep

Arrays = tuple[Array, ...]


class Side(Record):
    """A function and its inputs, or else a matrix and an offset, laid out as in `Terms`."""

    f: Bound | None
    inputs: Array
    matrix: Array
    offset: Array
    noise: Array

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.inputs, self.matrix, self.offset, self.noise

    def during(self, start: int, stop: int) -> Side:
        return Side(self.f, *window(self.arrays, start, stop))

    def first(self) -> Arrays:
        """Return the arrays of the first step, without a time axis."""
        found: Arrays = tree_map(lambda x: x[..., 0, :, :], self.arrays)
        return found


class Linear(NamedTuple):
    """What a rule makes of a function. The offset is a row."""

    matrix: Array
    offset: Array
    noise: Array


def linearise(f: Bound | None, arrays: Arrays, around: Around, y: Array | None = None) -> Linear:
    """Apply a side's rule at one step. Angles gain the whole turns that bring them nearest to y."""
    u, matrix, offset, noise = arrays
    if f is None:
        return Linear(matrix, offset, noise)
    if f.rule == "unscented":
        value, matrix, residual = unscented(f, around, u)
        noise = hstack([noise, residual])
    else:
        value, matrix = taylor(f, around, u)
    if y is not None and f.turns is not None:
        value = value + f.whole_turns(y - value)
    return Linear(matrix, value - mm(around.mean, matrix.mT), noise)


def _time_first(x: Array, like: Array) -> Array:
    """Put time before the batch axes of `like`, so that what a function closes over meets those."""
    return move_axis(broadcast(x, like.shape[:-2]), -3, 0)


def values_along(side: Side, path: Array) -> Array:
    """Return the value at each step of a path."""
    if side.f is None:
        return plus(mm(path, side.matrix.mT), side.offset)
    with AtStep(None):
        value = side.f(*tree_map(lambda a: _time_first(a, path), (path, side.inputs)))
    return move_axis(detach(value), 0, -3)


def along_path(side: Side, around: Around) -> tuple[Array, Array]:
    """Return the value and the Jacobian at each step of a path, whatever the side's rule."""
    x = around.mean
    if side.f is None:
        return values_along(side, x), side.matrix
    u, *fields = tree_map(lambda a: _time_first(a, x), (side.inputs, *around))
    with AtStep(None):
        value, matrix = taylor(side.f, Around(*fields), u)
    return move_axis(value, 0, -3), move_axis(matrix, 0, -3)


def parameters_of(side: Side, path: Array | None) -> Arrays:
    """Return arrays that depend on what the side's functions close over, along a path."""
    if side.f is None or path is None or not backend(path).differentiates:
        return ()
    with AtStep(None):
        return side.f.closed_over(*tree_map(lambda a: _time_first(a, path), (path, side.inputs)))


def is_followed(side: Side, path: Array | None, spread: Array, with_slopes: bool) -> bool:
    """Tell whether autodiff sees all of a side's function along a path, or of its Jacobian too."""
    if (f := side.f) is None or path is None or not backend(path).records_as_it_runs:
        return True
    rows, u = tree_map(lambda a: _time_first(detach(a), path), (path, side.inputs))
    x, spread = rows[..., 0, :], first_positive(namespace(path).max(spread, axis=-3))[..., 0, :]

    def outputs(x: Array) -> Array:
        found = differentiated(f, x[..., None, :], u) if with_slopes else None
        if found is None:
            return f(x[..., None, :], u)[..., 0, :]
        both = hstack([found[0].mT, found[1]])
        return namespace(x).reshape(both, (*x.shape[:-1], -1))

    with AtStep(None):
        return autodiff_follows(outputs, x, spread)


def as_conditional(
    matrix: Array, offset: Array | None, noise: Noise, approximate: bool
) -> Conditional:
    vector = None if offset is None else offset[..., 0, :]
    return make_conditional(matrix, vector, noise)._replace(_approximate=approximate)


def at_the_start(model: Model, batch: tuple[int, ...]) -> Around:
    """Describe the state before any data."""
    start = detach(model.initial)
    mean, root = broadcast(start._mean[..., None, :], batch), start._noise.root()
    process = row_norms(timed(model.transition._noise.root())[..., 0, :, :])
    usual = namespace(mean).maximum(row_norms(root), process).mT
    flat = None if start.diffuse is None else broadcast(start.diffuse, batch)
    return Around(mean=mean, root=broadcast(root, batch), flat=flat, usual=broadcast(usual, batch))


def with_sensors_counted(model: Model) -> Model:
    """Settle the number of sensors where neither noise nor data do."""
    if sensor_count(model):
        return model
    see, x = model.observation, at_the_start(model, batch_of(model)).mean
    with AtStep(0):
        return with_sensors(
            model, count_outputs(see, x, tree_map(lambda u: u[..., 0, :, :], see._inputs))
        )


def _side(part: Any, name: str, around: Around, step: int, noise: Callable[[Noise], Array]) -> Side:
    root = timed(noise(part._noise))
    if not isinstance(part, Nonlinear):
        offset = None if part._offset is None else timed(part._offset[..., None, :])
        # A regression's inputs may be missing where y is.
        return Side(
            f=None,
            inputs=None,
            matrix=zero_for_nan(timed(part.matrix)),
            offset=tree_map(zero_for_nan, offset),
            noise=root,
        )
    xp, inputs, size = namespace(root), tree_map(timed, part._inputs), abs(around.mean)
    near = first_positive(xp.minimum(around.usual, size), around.usual, size / 1024)
    with AtStep(step):
        f = bind(part, name, around.mean, detach(inputs), near)
    return Side(f=f, inputs=inputs, matrix=None, offset=None, noise=root)


def sides_of(
    model: Model,
    around: Around,
    done: int = 0,
    moves: bool = True,
    noise: Callable[[Noise], Array] = Noise.root,
) -> tuple[Side, Side]:
    """Check the functions near a state, before step `done`. Unless the state `moves`, it stays."""
    move = model.transition
    if isinstance(move, Nonlinear) and not (moves and time_length(move)):
        move = exact_map(eye(state_count(model), around.mean))._replace(_noise=move._noise)
    see = _side(model.observation, "observation", around, done, noise)
    return _side(move, "transition", around, max(0, done - 1), noise), see
