"""The two state-space forms in which a total over several steps is an exact observation.

Both have the states (x, r, h). x are the model's own n states. The *readings* r are what its m
sensors would read at a single step, noise included. The *memory* h holds what a total still needs
of earlier readings: either each of them, or their running sum. With the model's own matrices,

    x ← A x + b + noise
    r ← C x + d + sensor noise,    for the new x
    h ← M (r, h),                  for the old r and h
    y = G (r, h),                  exactly.

The forms differ only in M and G. In both, `pick` is S, (k, m), the rows of the identity for the k
`sensors` that read totals. The other sensors observe their own readings.
"""

from __future__ import annotations

import itertools

from .._backend import Array, namespace
from .._linalg.matrices import constant, eye, hstack, mm, or_one, pad, plus, vstack
from .._model.components import distinct, under_totals
from .._model.gaussians.distributions import Conditional, exact_map, make_conditional
from .._model.gaussians.noise import mix
from .._model.gaussians.operations import push
from .._model.gaussians.reading import Priority
from .._model.model import Model, components_in, sizes_of, with_components
from .._model.time_axis import at_first_step, during, time_length
from ._periods import PeriodCalendar


def _states_given_x(observation: Conditional, memory_size: int, priority: Priority) -> Conditional:
    """Return the distribution of (x, r, 0) given x, where `observation` is that of r given x."""
    C = observation.matrix
    m, n = C.shape[-2:]
    matrix = pad(vstack([eye(n, C), C]), bottom=memory_size)
    offset = observation._offset
    if offset is not None:
        offset = pad(offset[..., None, :], left=n, right=memory_size)[..., 0, :]
    into_readings = eye(n + m + memory_size, C, columns=m, shift=-n)
    return make_conditional(matrix, offset, mix([(into_readings, observation._noise)]), priority)


def _transition(model: Model, M: Array, memory_size: int) -> Conditional:
    """Return the transition of (x, r, h)."""
    n, m = sizes_of(model)
    own = model.transition
    stop = time_length(model.observation)
    if time_length(own) == 0:  # the times are open, so the result has no transitions either
        stop = 1
        if M.ndim > 2:
            M = M[..., :0, :, :]

    # Transition t leads to step t + 1, and so takes the observation of that step.
    widen = _states_given_x(during(model.observation, 1, stop), memory_size, model._priority)
    A = pad(mm(widen.matrix, own.matrix), right=m + memory_size)
    if memory_size:
        A = A + pad(M, left=n, top=n + m)
    b = widen._offset
    if own._offset is not None:
        b = plus(mm(widen.matrix, own._offset[..., None])[..., 0], widen._offset)
    noise = mix([(widen.matrix, own._noise), (None, widen._noise)])
    return make_conditional(A, b, noise, model._priority)


def _with_memory(model: Model, *, M: Array, G: Array, memory_names: list[str]) -> Model:
    """Return the model of (x, r, h). Its memory starts at exactly zero."""
    n, m = sizes_of(model)
    priority = model._priority
    memory_size = len(memory_names)

    first = _states_given_x(during(model.observation, 0, 1), memory_size, priority)
    initial = push(model.initial, at_first_step(first), priority)
    transition = _transition(model, M, memory_size)
    observation = exact_map(pad(G, left=n), priority=priority)
    names = distinct([*model.names, *(f"y{i}" for i in range(m)), *memory_names])
    result = Model(initial, transition, observation, names=names)
    components = under_totals(components_in(model), model.observation, len(names))
    return with_components(result, components)


def over_a_window(model: Model, pick: Array, sensors: list[int], weights: Array) -> Model:
    """Observe at each step the weighted sum of the latest readings.

    `weights` is a row of L numbers, the earliest first. Let w_j be the weight of the reading that
    is j steps old. h holds S r for each of the L − 1 previous steps, the latest first, and

        M = ⎡ S  0  0 ⎤,    G = [I + (w₀ − 1) Sᵀ S    w₁ Sᵀ    w₂ Sᵀ  …].
            ⎣ 0  I  0 ⎦
    """
    k, m = pick.shape
    length = weights.shape[-1]
    memory_size = (length - 1) * k

    latest, *earlier = [weights[..., j : j + 1] * pick.mT for j in reversed(range(length))]
    on_readings = eye(m, pick) + mm(latest - pick.mT, pick)
    G = hstack([on_readings, *earlier])

    store = pad(pick, right=memory_size)
    move_on = eye(max(0, memory_size - k), pick, columns=m + memory_size, shift=m)
    M = vstack([store, move_on])

    names = [f"y{i}.lag.{j}" for j in range(1, length) for i in sensors]
    return _with_memory(model, M=M, G=G, memory_names=names)


def _weight_so_far(weights: Array, calendar: PeriodCalendar) -> Array:
    """Sum the weights, (..., total steps, 1, 1), from the beginning of each period to each step."""
    xp = namespace(weights)
    edges = [0, *itertools.accumulate(calendar.lengths)]
    sums = [
        xp.cumulative_sum(weights[..., start:stop, :, :], axis=-3)
        for start, stop in itertools.pairwise(edges)
    ]
    return xp.concat(sums, axis=-3)


def over_a_calendar(
    model: Model,
    pick: Array,
    sensors: list[int],
    weights: Array,
    calendar: PeriodCalendar,
    *,
    is_mean: bool,
) -> Model:
    """Observe at each step the weighted sum, or mean, of its period's readings so far.

    `weights` is a row with a number w for each step of all periods. h is the weighted sum of S r
    over the period's earlier steps, so that w S r + h includes the present one. Then

        M = [w S   I],  or 0 if the next step begins a period,
        G = [I − Sᵀ S   0] + Sᵀ [w S   I] / divisor.

    The divisor of a mean is the sum of the period's weights so far, and that of a sum is 1.
    """
    k, m = pick.shape
    covered = slice(calendar.start, calendar.stop)
    batch = weights.shape[:-3]
    weights = namespace(pick).reshape(weights, (*batch, calendar.total_steps, 1, 1))
    divisor = constant(1.0, pick)
    if is_mean:
        divisor = or_one(_weight_so_far(weights, calendar)[..., covered, :, :])

    sum_so_far = hstack([weights[..., covered, :, :] * pick, eye(k, pick)])
    other_sensors = pad(eye(m, pick) - mm(pick.mT, pick), right=k)
    G = other_sensors + mm(pick.mT, sum_so_far) / divisor

    places = calendar.places()
    period_goes_on = constant(places[1:, None, None] > 0, pick)
    M = period_goes_on * sum_so_far[..., : len(places) - 1, :, :]

    return _with_memory(model, M=M, G=G, memory_names=[f"y{i}.sum" for i in sensors])
