"""Totals over several steps, observed exactly."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._backend import Array, all_true, backend, namespace, tree_map
from .._data.span import Span
from .._fitting.family.free import holds_free
from .._linalg.matrices import constant, eye, hstack, mm, or_one, pad, plus, row_sums, vstack
from .._linalg.memory import require_bytes
from .._model.components import distinct, under_totals
from .._model.description import Arguments, Facts, Total, facts_of
from .._model.gaussians.checks import count, expect, first_index
from .._model.gaussians.distributions import Conditional, exact_map, make_conditional
from .._model.gaussians.noise import mix
from .._model.gaussians.operations import push
from .._model.gaussians.reading import gather, read, take, unify
from .._model.missing_inputs import without_inputs
from .._model.model import (
    Model,
    components_in,
    sensor_count,
    sizes_of,
    varies_in_time,
    with_components,
)
from .._model.time_axis import at_first_step, during, time_length
from ._arguments import DISTRIBUTION, SETTING
from ._guesses import any_weights
from ._making import Fitting, part
from ._pieces import A_MODEL, require_states, selector, vector


@dataclasses.dataclass(frozen=True)
class _Periods:
    """The lengths of consecutive periods, and the steps of them that a model covers."""

    lengths: tuple[int, ...]
    start: int
    stop: int

    def places(self) -> np.ndarray:
        """Return for each step how many of its period have come before it."""
        return np.concatenate([np.arange(x) for x in self.lengths])[self.start : self.stop]


def _periods(steps: Any) -> int | _Periods:
    if isinstance(steps, _Periods):
        return steps
    if steps is None or isinstance(steps, str):
        raise TypeError(
            f"steps must be a whole number, or a sequence of them, but got {steps!r}. Give the "
            "number of steps in each period, such as 3, or months.days_in_month."
        )
    if not hasattr(steps, "__len__") and not getattr(steps, "ndim", 0):
        return count("steps", steps, 1)
    array = read("steps", steps)[0]
    lengths = backend(array).to_numpy(array)
    if lengths.ndim != 1 or not lengths.size or not ((lengths >= 1) & (lengths % 1 == 0)).all():
        raise ValueError(
            f"steps must be a whole number of at least 1, or a sequence of them, but got "
            f"{np.array2string(lengths, threshold=12)}. Give the number of steps in each period."
        )
    total = sum(map(int, lengths))
    remedy = "Give the number of steps in each period."
    require_bytes(f"steps adds up to {total:,}, and a model for so many", 8 * 8 * total, remedy)
    return _Periods(tuple(map(int, lengths)), 0, total)


def _for_steps(arguments: Arguments, span: Span) -> Arguments:
    if arguments["steps"] is None or isinstance(own := _periods(arguments["steps"]), int):
        return {}
    remedy = "Give the length of each period, those of a forecast too."
    steps = span.by_position("The periods of aggregate", sum(own.lengths), True, remedy)
    calendar = _Periods(own.lengths, steps.start, steps.stop)
    return {} if calendar == own else {"steps": calendar}


def _require_every_step(model: Model) -> None:
    if not time_length(model.observation):
        raise ValueError(
            "model must have parts that cover the same steps, since a total needs each of them, "
            "but they differ in length. Cut the longer ones."
        )
    blanks = components_in(model).missing_error_bars
    for what, missing in (
        ("inputs", without_inputs(model)),
        ("error bars", None if blanks is None else blanks[..., 0] > 0),
    ):
        if missing is not None and all_true(~missing) is False:
            raise ValueError(
                f"model must have all its {what}, since a total needs every step of its period, "
                f"but one is missing at step {first_index(missing)[-2]}. Fill it in."
            )


def _with_memory(model: Model, memory: Array, C: Array, names: list[str]) -> Model:
    """Add states for the sensors' readings, and others that take `memory` times all added ones.

    The result observes C times the added states, exactly.
    """
    (n, m), priority, like, held = (
        sizes_of(model),
        model._priority,
        model.transition.matrix,
        len(names),
    )

    def with_readings(observation: Conditional) -> Conditional:
        """Return (x, y, 0) given x."""
        rows = eye(n + m + held, like, m, shift=-n)
        offset = tree_map(lambda x: pad(x[..., None, :], n, held)[..., 0, :], observation._offset)
        matrix = pad(vstack([eye(n, like), observation.matrix]), bottom=held)
        return make_conditional(matrix, offset, mix([(rows, observation._noise)]), priority)

    first = with_readings(during(model.observation, 0, 1))
    initial, old = push(model.initial, at_first_step(first), priority), model.transition
    stop = time_length(model.observation)
    if not time_length(old):  # its times are open
        stop, memory = 1, memory if memory.ndim == 2 else memory[..., :0, :, :]
    later = with_readings(during(model.observation, 1, stop))
    A = pad(mm(later.matrix, old.matrix), right=m + held)
    A = A + pad(memory, left=n, top=n + m) if held else A
    b = (
        later._offset
        if old._offset is None
        else plus(mm(later.matrix, old._offset[..., None])[..., 0], later._offset)
    )
    noise = mix([(later.matrix, old._noise), (None, later._noise)])
    observation = exact_map(pad(C, left=n), None, priority)
    names = distinct([*model.names, *(f"y{i}" for i in range(m)), *names])
    result = Model(initial, make_conditional(A, b, noise, priority), observation, names=names)
    return with_components(
        result, under_totals(components_in(model), model.observation, len(names))
    )


def _over_a_window(model: Model, pick: Array, weights: Array, sensors: list[int]) -> Model:
    """Keep the earlier readings, each in a state of its own. The weights are a row."""
    (k, m), length = pick.shape, weights.shape[-1]
    latest_first = [weights[..., j : j + 1] * pick.mT for j in reversed(range(length))]
    current = eye(m, pick) + mm(latest_first[0] - pick.mT, pick)
    lags = (length - 1) * k
    memory = vstack([pad(pick, right=lags), eye(max(0, lags - k), pick, m + lags, shift=m)])
    names = [f"y{i}.lag.{j}" for j in range(1, length) for i in sensors]
    return _with_memory(model, memory, hstack([current, *latest_first[1:]]), names)


def _over_periods(
    model: Model,
    pick: Array,
    weights: Array,
    places: np.ndarray,
    divisors: Array,
    sensors: list[int],
) -> Model:
    """Keep the sum of the period's earlier readings. Weights and divisors have a time axis."""
    (k, m), goes_on = pick.shape, constant(places[1:, None, None] > 0, pick)
    so_far = hstack([weights * pick, eye(k, pick)])
    others = pad(eye(m, pick) - mm(pick.mT, pick), right=k)
    C = others + mm(pick.mT, so_far) / divisors
    return _with_memory(
        model, goes_on * so_far[..., : len(places) - 1, :, :], C, [f"y{i}.sum" for i in sensors]
    )


def _by_calendar(
    model: Model,
    pick: Array,
    weights: Array | None,
    calendar: _Periods,
    mean: bool,
    sensors: list[int],
) -> Model:
    covered = max(time_length(model.observation), time_length(model.transition) + 1)
    if facts_of(model).depends_on_steps and varies_in_time(model):  # a forecast may bring the rest
        calendar = dataclasses.replace(calendar, stop=min(calendar.stop, calendar.start + covered))
    xp, places, total = namespace(pick), calendar.places(), sum(calendar.lengths)
    steps = len(places)
    for what, found, wanted in (
        ("observation", time_length(model.observation), steps),
        ("transition", time_length(model.transition), steps - 1),
    ):
        if found not in (0, 1, wanted):
            raise ValueError(
                f"steps must add up to the steps that the model covers, but give {steps}, and its "
                f"{what} has {found} entries in time. Correct one of them."
            )
    if weights is None:
        weights = constant(np.ones((1, total)), pick)
    elif weights.shape[-1] != total:
        raise ValueError(
            f"weights must hold one number for each of the {total} steps of the periods, but has "
            f"{weights.shape[-1]}. For weights over a moving window, give steps as one number."
        )
    weights = xp.reshape(weights, (*weights.shape[:-3], total, 1, 1))
    divisors = constant(1.0, pick)
    if mean:
        edges = itertools.pairwise([0, *itertools.accumulate(calendar.lengths)])
        sums = [xp.cumulative_sum(weights[..., a:b, :, :], axis=-3) for a, b in edges]
        divisors = or_one(xp.concat(sums, axis=-3)[..., calendar.start : calendar.stop, :, :])
    return _over_periods(
        model, pick, weights[..., calendar.start : calendar.stop, :, :], places, divisors, sensors
    )


def _fitting(arguments: Arguments) -> Fitting:
    return Fitting(kinds={"weights": any_weights(1, np.ones)})


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    """Tell which sensors read totals. Those of an inner `aggregate` are summed over in turn."""
    model = arguments["model"]
    steps = arguments["steps"]
    has_calendar = not (steps is None or isinstance(steps, int))
    facts = facts._replace(is_elastic=facts.is_elastic or has_calendar, totals=())
    if not isinstance(model, Model) or holds_free(arguments["weights"]):
        return facts  # it is a family, whose members will tell

    period: int | tuple[int, ...]
    if has_calendar:
        periods = _periods(steps)
        assert isinstance(periods, _Periods)
        if periods.start > 0:  # a stream has gone on
            return facts
        period = periods.lengths
        window = periods.lengths[0]
    else:
        window = steps
        if arguments["weights"] is not None:
            shape = take("weights", arguments["weights"]).array.shape
            window = shape[-1] if shape else 1
        if window == 1:
            return facts
        period = window if steps is None else steps

    sensors = arguments["sensors"]
    if sensors is None:
        sensors = range(sensor_count(model))
    totals = tuple(Total(sensor=i, period=period, window=window) for i in sensors)
    return facts._replace(totals=totals)


@part(
    _fitting,
    arguments={"model": DISTRIBUTION, "steps": SETTING, "how": SETTING, "sensors": SETTING},
    is_component=False,
    for_steps=_for_steps,
    facts=_facts,
    wanders=False,
)
def aggregate(
    model: Model,
    steps: int | Sequence[int] | None = None,
    *,
    how: Literal["sum", "mean"] = "sum",
    sensors: Sequence[int] | None = None,
    weights: Any = None,
) -> Model:
    """Observe, exactly, the sum or mean of what sensors read over a period.

    Put each total in y at the last step of its period, and NaN elsewhere. Steps before the
    first count as zero.

    Parameters
    ----------
    model : Model
    steps : int, or sequence of int
        The length of all periods, or of each in turn from the first step on, such as the days of
        the months. Those must cover y and any forecast.
    how : {"sum", "mean"}
        A mean divides by the sum of the weights.
    sensors : sequence of int, optional
        Those that are not listed are observed as before.
    weights : optional
        One for each step of a total, the earliest first. They may reach back beyond its period,
        as 1, 2, 3, 2, 1 do to tie quarterly growth to monthly. With a sequence of lengths, there
        is one for each of their steps.

    Notes
    -----
    The new states, after the model's own, are "y0", "y1", …, each sensor's reading at a single
    step with its noise, and then earlier readings: every step observes the window that ends
    there. With a sequence of lengths, their sum takes their place, and a step within a period
    observes the period so far.
    """
    expect("model", model, Model, A_MODEL)
    if how not in ("sum", "mean"):
        raise ValueError(
            f'how must be "sum" or "mean", but got {how!r}. Use "mean" for rates and levels.'
        )
    _require_every_step(model)
    if weights is not None:
        (weights,), priority = gather(weights=weights)
        (model, weights), priority = unify(
            {"model": (model, model._priority), "weights": (weights, priority)}
        )
        model = model._replace(initial=model.initial._replace(_priority=priority))
        weights = vector("weights", weights).mT
    periods = _periods(weights.shape[-1] if steps is None and weights is not None else steps)
    m, like = sensor_count(model), model.transition.matrix
    sensors = list(range(m)) if sensors is None else list(sensors)
    pick = selector("sensors", sensors, m, like)
    if isinstance(periods, _Periods):
        return _by_calendar(model, pick, weights, periods, how == "mean", sensors)
    remedy = "Give steps as a list of the periods' lengths, which needs one state for each sensor."
    require_states("steps", periods, periods * len(sensors), remedy)
    weights = constant([[1.0] * periods], like) if weights is None else weights
    if weights.shape[-1] < periods:
        raise ValueError(
            f"weights must cover the {periods} steps of a period, but has {weights.shape[-1]}. "
            "Give zeros for the steps that do not count."
        )
    if how == "mean":
        if all_true(row_sums(weights) != 0) is False:
            raise ValueError('weights must not add up to 0 for a mean, but do. Pass how="sum".')
        weights = weights / row_sums(weights)
    return _over_a_window(model, pick, weights, sensors)
