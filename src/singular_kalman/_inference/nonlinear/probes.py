"""Trying a user's function out: whether it takes batches, and whether autodiff can follow it.

The library calls a function on many states at once. A function that was written for a single
state may then mix the states without any error, so it is first tried on a few *trial states*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from ..._backend import Array, Closure, all_true, backend, detach, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import broadcast, constant, epsilon, negligible, or_one, zero_for_nan
from ..._warn import warn
from .calls import CheckedFunction, arguments
from .user_errors import attempt, is_unusable, name_step, unusable

_TRIAL_COUNTS = range(2, 7)
"""The numbers of trial states to choose from. At most three of them are ruled out."""

_MIXING_SHARE = 1 / 64
"""A function is refused if a batch moves a value by this share of its change between trials.

A smaller move draws a warning. The value is empirical.
"""

_DIFFERENCE_MARGIN = 16
"""Autodiff may miss a difference by so many times its estimated error. The value is empirical."""

_HOW_TO_BATCH = (
    "Take entries by x[..., i], multiply as x @ A.T, sum and stack with axis=-1, or wrap it in "
    "vectorize or vmap. It must not draw random numbers either, as dropout does."
)


class TrialStates(NamedTuple):
    """The arguments that a function is tried on, stacked along a new first axis."""

    states: Array
    """(trials, *batch, 1, n). No two of them are equal."""
    inputs: Array | None
    """(trials, *batch, 1, k). The inputs of the first steps."""


def trial_states(x: Array, inputs: Array | None, spread: Array, rows: int) -> TrialStates:
    """Return states near x, (*batch, 1, n), for a function with `rows` outputs.

    `inputs` are those of all steps, (..., time, 1, k).
    """
    xp = namespace(x)
    batch = tuple(x.shape[:-2])
    n = x.shape[-1]

    # A function that takes the first axis for another one must not get a fitting shape by chance.
    other_lengths = [n, rows]
    if inputs is not None:
        other_lengths.append(inputs.shape[-1])
    trials = next(count for count in _TRIAL_COUNTS if count not in other_lengths)

    # The cosine scatters the entries, without random numbers, over 0.006 to 0.13 spreads above x.
    index = xp.arange(trials * math.prod(batch) * n, dtype=x.dtype, device=backend(x).device(x))
    offsets = (1.1 + xp.cos(2.4 * index)) / 16
    states = x + xp.reshape(offsets, (trials, *batch, 1, n)) * spread
    if inputs is None:
        return TrialStates(states=states, inputs=None)

    last_step = inputs.shape[-3] - 1
    first_inputs = [broadcast(inputs[..., min(t, last_step), :, :], batch) for t in range(trials)]
    return TrialStates(states=states, inputs=xp.stack(first_inputs))


def _last_index(x: Array) -> tuple[int, ...]:
    """Return the index of the last series in states of shape (*batch, 1, n)."""
    return tuple(size - 1 for size in x.shape[:-2])


def last_series(x: Array, u: Array | None) -> tuple[Array, Array | None]:
    """Return the state and the inputs of a batch's last series, without batch axes."""
    key = (*_last_index(x), ...)
    if u is None:
        return x[key], None
    return x[key], broadcast(u, x.shape[:-2])[key]


def _try_call(function: CheckedFunction, x: Array, u: Array | None) -> Array | Exception:
    """Return the function's value, or the exception that these arguments cause."""
    return attempt(lambda: detach(function(*arguments(x, u))))


def _one_by_one(
    function: CheckedFunction, trials: TrialStates, series: tuple[int, ...] = ()
) -> Array | None:
    """Call the function on each trial in turn, and stack the values. Return None if a call fails.

    With the index of a `series`, each call gets a single state, and otherwise the whole batch.
    """
    values = []
    for trial in range(trials.states.shape[0]):
        key = (trial, *series, ...)
        u = None if trials.inputs is None else trials.inputs[key]
        values.append(_try_call(function, trials.states[key], u))
    if any(isinstance(value, Exception) for value in values):
        return None
    return namespace(trials.states).stack(values)


def _requirement(function: CheckedFunction) -> str:
    return f"The {function.name} must take a batch of states and treat each on its own"


def _refusal(function: CheckedFunction, states: Array, failure: str) -> ValueError:
    """Return the error for a function that cannot take this batch of states."""
    shape = (*states.shape[:-2], states.shape[-1])
    return unusable(
        f"{_requirement(function)}, but",
        f", given the shape {shape}, it {failure}. {_HOW_TO_BATCH}",
    )


def _blame_batching(function: CheckedFunction, states: Array, error: Exception) -> NoReturn:
    """Refuse a function that has failed on a batch of states, and works on fewer."""
    if is_unusable(error):
        raise _refusal(function, states, "returned another shape")
    name_step(error, None)
    raise _refusal(function, states, f"raised {error!r}") from error


def _require_same_values(
    function: CheckedFunction, states: Array, together: Array, apart: Array
) -> None:
    """Compare the values from one call on all trial `states` with those from a call on each."""
    xp = namespace(states)
    size = zero_for_nan(xp.abs(apart))
    mismatch = xp.abs(together - apart)
    change = xp.max(zero_for_nan(xp.abs(apart - apart[:1, ...])), axis=0)
    relative = epsilon(states) ** tolerances.BATCH_MISMATCH * (size + change)
    allowed = relative + negligible(states) * xp.max(size)

    # The comparisons are negated so that NaN passes.
    if all_true(~(mismatch > allowed + change * _MIXING_SHARE)) is False:
        raise _refusal(function, states, "returned other values than for each alone")
    if all_true(~(mismatch > allowed)) is False:
        warn(
            f"{_requirement(function)}, but its values for one state move a little with the "
            f"others. If it runs a solver, tighten that. {_HOW_TO_BATCH}"
        )


def require_batches(
    function: CheckedFunction, x: Array, u: Array | None, trials: TrialStates
) -> bool:
    """Raise unless a function treats each state of a batch on its own.

    x and u are real arguments, on which the function must work. Returns whether it also takes the
    state of a single series. It need not, if it closes over an array with a row for each series.
    """
    series = _last_index(x)
    at_x = _try_call(function, x, u)
    apart = _one_by_one(function, trials, series)
    takes_single_state = apart is not None
    if isinstance(at_x, Exception):
        if series:
            at_one_series = _try_call(function, *last_series(x, u))
            if not isinstance(at_one_series, Exception):
                _blame_batching(function, x, at_x)
        raise at_x

    together = _try_call(function, trials.states, trials.inputs)
    if isinstance(together, Exception) or not takes_single_state:
        apart = _one_by_one(function, trials)
        if apart is None:
            # The trials lie outside the function's domain, and the filter may never go there.
            return takes_single_state
        if isinstance(together, Exception):
            _blame_batching(function, trials.states, together)
    if takes_single_state:
        together = together[(slice(None), *series, ...)]
    _require_same_values(function, trials.states, together, apart)
    return takes_single_state


def autodiff_follows(function: Callable[[Array], Array], x: Array, spread: Array) -> bool:
    """Tell whether autodiff sees all of a map of vectors that is known to work near x, (..., n).

    A framework that records operations as they run silently misses those that go through NumPy.
    So for one small step h, the Jacobian J from autodiff must satisfy

        J h ≈ (f(x + h) − f(x − h)) / 2.

    Where values cannot be read, it is taken to do so.
    """
    xp = namespace(x)
    eps = epsilon(x)
    closure = Closure(apply=function, held=())
    value_and_jacobian = attempt(lambda: detach(backend(x).jacobian(closure, x)))
    if isinstance(value_and_jacobian, Exception):
        return False

    # The weights are irregular, so that the terms which autodiff misses are unlikely to cancel.
    weights = constant([1 + math.cos(i * i) / 2 for i in range(x.shape[-1])], x)
    scale = spread + eps**tolerances.DIFFERENCE_LEAST_SPREAD * xp.abs(x)
    intended_step = eps**tolerances.DIFFERENCE_STEP * weights * scale
    step = (x + intended_step) - x  # This is the step that is left after rounding.

    above = detach(function(x + step))
    below = detach(function(x - step))
    half_above = detach(function(x + 0.5 * step))
    half_below = detach(function(x - 0.5 * step))
    change = (above - below) / 2

    # These are the terms J_ij h_j, of shape (..., rows, n).
    if value_and_jacobian is None:
        terms = 0 * change[..., None]
    else:
        _, J = value_and_jacobian
        terms = J * step[..., None, :]

    # The difference has an error from curvature, which the half steps show, and from rounding.
    magnitude = xp.abs(above) + xp.sum(xp.abs(terms * (x / or_one(step))[..., None, :]), axis=-1)
    error = xp.abs(change - (half_above - half_below)) + eps * magnitude
    mismatch = xp.abs(change - xp.sum(terms, axis=-1))
    relative = eps**tolerances.AUTODIFF_MISMATCH * xp.sum(xp.abs(terms), axis=-1)
    return all_true(~(mismatch > _DIFFERENCE_MARGIN * error + relative)) is not False
