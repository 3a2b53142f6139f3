"""Operations on a model that give it exact observations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from .._backend import Array, builder, known, tree_map
from .._gaussians.distributions import Conditional, make_conditional
from .._gaussians.inputs import count, expect, first_index, unify
from .._gaussians.noise import mix
from .._gaussians.operations import push
from .._linalg.matrices import constant, eye, hstack, mm, pad, plus, vstack
from .._model.demands import without_inputs
from .._model.model import Model, distinct, during, time_length
from .._model.stacking import stack_rows
from ._autoregressive import arima
from ._pieces import no_noise

_A_MODEL = "Pass the model itself; of a reduced one, its .model."


@builder
def constrain(model: Model, matrix: Any) -> Model:
    """Add equality constraints `matrix @ x = values` as exact sensors after the model's own.

    `matrix` is (c, n), or (T, c, n). The values are data: append them to y as its last c
    columns, with NaN at steps where a constraint does not hold. Constraints may repeat each
    other, or be preserved by the dynamics.
    """
    expect("model", model, Model, _A_MODEL)
    rows = Conditional(matrix)
    Model(model.initial, model.transition, rows)  # checks the shape
    (model, rows), hold = unify({"model": (model, model._hold), "matrix": (rows, rows._hold)})
    both = stack_rows(
        vstack([model.observation.matrix, rows.matrix]), model.observation, rows, hold
    )
    return Model(model.initial, model.transition, both, names=model.names)._with_notes_of(model)


def _selector(name: str, sensors: Sequence[int], m: int, like: Array) -> Array:
    """Return the rows of the identity that pick these sensors."""
    if (
        not sensors
        or len(set(sensors)) < len(sensors)
        or max(count(name, i, 0) for i in sensors) >= m
    ):
        raise ValueError(
            f"{name} must pick among the {m} sensors, each once, but got {list(sensors)}. "
            "Count from 0."
        )
    return constant([[float(i == j) for j in range(m)] for i in sensors], like)


@builder
def coloured_noise(model: Model, ar: Any, variance: Any, *, ma: Any = (), sensor: int = 0) -> Model:
    """Add stationary ARMA noise to one sensor, as new states after the model's own.

    `variance` is that of the noise's innovations; see `arima`. A sensor with no white noise
    of its own becomes an exact observation of the larger state.
    """
    expect("model", model, Model, _A_MODEL)
    part = arima(ar, ma, variance)
    C, m = part.observation.matrix, model._sizes[1]
    C = mm(_selector("sensor", [sensor], m, C).mT, C)
    observation = make_conditional(C, None, no_noise(m, C), part._hold)
    names = tuple(name.replace("arma", f"noise{sensor}") for name in part.names)
    return model + part._replace(observation=observation, names=names)


def _without_time(part: Conditional) -> Conditional:
    """Drop a time axis of length 1."""
    offset = tree_map(lambda x: x if x.ndim == 1 else x[..., 0, :], part._offset)
    part = tree_map(lambda x: x if x.ndim == 2 else x[..., 0, :, :], part._replace(_offset=None))
    return part._replace(_offset=offset)


@builder
def aggregate(
    model: Model,
    steps: int,
    *,
    how: Literal["sum", "mean"] = "sum",
    sensors: Sequence[int] | None = None,
) -> Model:
    """Observe, exactly, the sum or mean of what sensors read over the last `steps` steps.

    Put each total in y at the last step of its period, and NaN elsewhere. Steps before the
    first count as zero. Sensors that are not listed are observed as before.

    The new states, after the model's own, are "y0", "y1", …, each sensor's reading at a single
    step with its noise, and then earlier readings.
    """
    expect("model", model, Model, _A_MODEL)
    if how not in ("sum", "mean"):
        raise ValueError(
            f'how must be "sum" or "mean", but got {how!r}. Use "mean" for rates and levels.'
        )
    if (missing := without_inputs(model)) is not None and known(~missing) is False:
        raise ValueError(
            "model must have all its inputs, since a total needs every step of its period, but "
            f"one is missing at step {first_index(missing)[-2]}. Fill it in."
        )
    (n, m), hold, like = model._sizes, model._hold, model.transition.matrix
    sensors = list(range(m)) if sensors is None else list(sensors)
    pick = _selector("sensors", sensors, m, like)
    lags = (count("steps", steps, 1) - 1) * len(sensors)
    size = n + m + lags

    def with_readings(observation: Conditional) -> Conditional:
        """Return (x, y, 0) given x."""
        rows = eye(size, like, m, shift=-n)
        offset = tree_map(lambda x: pad(x[..., None, :], n, lags)[..., 0, :], observation._offset)
        matrix = pad(vstack([eye(n, like), observation.matrix]), bottom=lags)
        return make_conditional(matrix, offset, mix([(rows, observation._noise)]), hold)

    first = with_readings(during(model.observation, 0, 1))
    initial, old = push(model.initial, _without_time(first), hold), model.transition
    later = with_readings(during(model.observation, 1, time_length(model.observation)))
    A = pad(mm(later.matrix, old.matrix), right=m + lags)
    if lags:
        shifting = vstack([pad(pick, n, lags), eye(lags - len(sensors), like, size, shift=n + m)])
        A = A + pad(shifting, top=n + m)
    b = (
        later._offset
        if old._offset is None
        else plus(mm(later.matrix, old._offset[..., None])[..., 0], later._offset)
    )
    transition = make_conditional(
        A, b, mix([(later.matrix, old._noise), (None, later._noise)]), hold
    )
    weight = 1 / steps if how == "mean" else 1.0
    current = eye(m, like) + (weight - 1) * mm(pick.mT, pick)
    C = pad(hstack([current, *[weight * pick.mT] * (steps - 1)]), left=n)
    names = [f"y{i}" for i in range(m)] + [
        f"y{i}.lag.{j}" for j in range(1, steps) for i in sensors
    ]
    observation = make_conditional(C, None, no_noise(m, like), hold)
    result = Model(initial, transition, observation, names=distinct([*model.names, *names]))
    totals = tuple((i, steps) for i in sensors if steps > 1)
    return result._with_notes_of(model)._replace(_totals=totals)
