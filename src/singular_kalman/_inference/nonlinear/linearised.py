"""From a nonlinear model and its data to the linear model that the estimators run on."""

from __future__ import annotations

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, detach, tracked, tree_map, with_derivative
from ..._linalg.matrices import broadcast, finite_or_zero, gram, vstack, zeros
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.gaussians.distributions import Conditional
from ..._model.gaussians.noise import Noise
from ..._model.missing_inputs import require_inputs
from ..._model.model import Model, batch_of, make_model, sizes_of
from ..._model.series import Gaps
from ..._model.terms import timed
from ..._tables.labels import Labels
from ..._warn import warn
from ..results.memory import require_room
from . import diagnostics
from .collect import Collected, collect, exact_rows
from .covariance_pass import has_twin, twin
from .equations import (
    Arrays,
    Side,
    as_conditional,
    at_the_start,
    linearise,
    parameters_of,
    sides_of,
)
from .filter_state import Belief
from .user_errors import AtStep


class Use(enum.Enum):
    """What the linear model is for."""

    ESTIMATE = enum.auto()
    LIKELIHOOD = enum.auto()  # to which a conflict gives −inf, with a warning
    STREAM = enum.auto()  # whose derivatives are NaN
    SEARCH = enum.auto()  # which takes no derivative and gives no warning


class Past(NamedTuple):
    """What a stream has taken before."""

    belief: Belief
    y: Array | None
    """Its latest observation, if that was of the same function."""


class Linearised(NamedTuple):
    model: Model
    y: Array
    """It is spoiled where a traced function has returned NaN."""
    guess: tuple[Array, Array]
    """The last mean and the usual spreads, from which a stream goes on."""


def _with_derivatives(
    model: Model, y: Array, move: Side, see: Side, collected: Collected, use: Use
) -> tuple[Arrays, Arrays]:
    """Return each side's matrix, offset and covariance. The last is None unless it is needed."""
    (A, b, process), seen = collected.move, collected.seen
    plain = (A, b, None), (seen.matrix, seen.offset, None)
    if use is Use.SEARCH:
        return plain
    held = parameters_of(move, collected.left) + parameters_of(see, seen.predicted)
    if not tracked((y, model, held)):
        return plain
    found = (A, b, tree_map(gram, process)), (seen.matrix, seen.offset, tree_map(gram, seen.noise))
    possible = use is not Use.STREAM and model.initial.diffuse is None
    paths = ((move, collected.left), (see, seen.predicted))
    if not (possible and all(has_twin(side, path, seen.usual) for side, path in paths)):
        return without_derivative(found, (y, model, held))
    start = broadcast(model.initial._mean[..., None, :], y.shape[:-3])
    move = move._replace(noise=timed(model.transition._noise.covariance()))
    see = see._replace(noise=timed(model.observation._noise.covariance()))
    given = (y, start, model.initial._noise.covariance(), move, see, held)
    return with_derivative(found, twin, (given, collected))


def _conditional(part: Any, side: Side, arrays: Arrays, root: Array | None) -> Conditional:
    matrix, offset, cov = arrays
    noise = part._noise if root is None else Noise(factor=root, cov=cov)
    if not isinstance(part, Conditional):
        return as_conditional(matrix, offset, noise, side.f is not None and side.f.approximate)
    return part if root is None else part._replace(_noise=noise)


@np.errstate(all="ignore")  # what the functions return is checked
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
    """Apply the rules along y, (*batch, T, m), and for `ahead` steps beyond it.

    Messages count the steps from `done`. `slack` is that of `Stepper`, and `limit` is in bytes.
    """
    around = past.belief.around if past else at_the_start(model, batch_of(model, y=y.shape[:-2]))
    (n, m), batch, T = sizes_of(model), around.mean.shape[:-2], y.shape[-2]
    held, instead = (
        math.prod(batch) * (T + ahead) * n * (n + m),
        "Pass fewer series, or stream them.",
    )
    require_room("The linearised model", held, y, limit, instead, False)
    data = vstack([y, zeros((ahead, m), y) + math.nan]) if ahead else y
    data, gaps = broadcast(data[..., None, :], batch, 3), Gaps.OWN if ahead else gaps
    moves = T + ahead > 1 or past is not None or around.flat is not None
    sides = sides_of(model, around, done, moves)
    plain, move, see = detach((data, *sides))
    start = around if past is None else past.belief
    exact = exact_rows(model.observation._noise)
    collected = collect(plain, exact, move, see, start, method, gaps, slack, done)
    diagnostics.require_finite_steps(collected, move, see, plain, T, done)
    if conflict := diagnostics.conflict_in(collected, labels, done):
        if use is not Use.LIKELIHOOD:
            raise ValueError(conflict)
        warn(conflict)
    elif use is not Use.SEARCH:
        diagnostics.warn_if_preserved(collected, move, see, plain, None if past is None else past.y)
        diagnostics.warn_if_unsettled(collected, done)
    moved, seen = _with_derivatives(model, data, *sides, collected, use)
    linear = make_model(
        model.initial,
        _conditional(model.transition, move, moved, collected.move[2]),
        _conditional(model.observation, see, seen, collected.seen.noise),
        model.names,
    )
    return Linearised(linear, require_inputs(linear, y, labels), collected.end)


def at_the_mean(model: Model) -> Model:
    """Linearise the first step at the start's mean. NaN there counts as 0."""
    around = at_the_start(model, batch_of(model))

    def linear(part: Any, side: Side) -> Conditional:
        if isinstance(part, Conditional):
            return part
        with AtStep(0):
            found = linearise(side.f, side.first(), around)[:2]
        matrix, offset = tree_map(lambda x: finite_or_zero(x)[..., None, :, :], found)
        return as_conditional(matrix, offset, part._noise, False)

    move, see = map(linear, (model.transition, model.observation), sides_of(model, around))
    return make_model(model.initial, move, see, model.names)
