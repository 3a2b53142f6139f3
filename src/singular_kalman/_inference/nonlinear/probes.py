"""Trying a user's function out: whether it takes batches, and whether autodiff can follow it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NoReturn

from ..._backend import Array, Closure, all_true, backend, detach, namespace
from ..._linalg.matrices import broadcast, constant, epsilon, negligible, or_one, zero_for_nan
from ..._warn import warn
from .calls import Checked, arguments
from .user_errors import attempt, is_unusable, name_step, unusable

_HOW_TO_BATCH = (
    "Take entries by x[..., i], multiply as x @ A.T, sum and stack with axis=-1, or wrap it in "
    "vectorize or vmap. It must not draw random numbers either, as dropout does."
)


def trial_states(x: Array, inputs: Array | None, spread: Array, rows: int) -> tuple[Array, Array]:
    """Return a stack of states near x, which all differ, and of the first steps' inputs.

    Its length is none that the function could take for another axis.
    """
    xp, (*batch, _, n) = namespace(x), x.shape
    size = next(k for k in range(2, 7) if k not in (n, rows, inputs is None or inputs.shape[-1]))
    count = xp.arange(size * math.prod(batch) * n, dtype=x.dtype, device=backend(x).device(x))
    states = x + xp.reshape((1.1 + xp.cos(2.4 * count)) / 16, (size, *batch, 1, n)) * spread
    if inputs is None:
        return states, None
    steps = (inputs[..., min(k, inputs.shape[-3] - 1), :, :] for k in range(size))
    return states, xp.stack([broadcast(u, tuple(batch)) for u in steps])


def _attempt(call: Checked, x: Array, u: Array | None) -> Array | Exception:
    return attempt(lambda: detach(call(*arguments(x, u))))


def _one_by_one(call: Checked, states: Array, inputs: Array | None, *series: int) -> Array:
    """Return the values on each entry of the stack, or None if one fails."""
    keys = [(k, *series, ...) for k in range(states.shape[0])]
    found = [_attempt(call, states[k], None if inputs is None else inputs[k]) for k in keys]
    return None if any(isinstance(x, Exception) for x in found) else namespace(states).stack(found)


def last_series(x: Array, u: Array | None) -> tuple[Array, Array]:
    batch = x.shape[:-2]
    key = (*(size - 1 for size in batch), ...)
    return x[key], None if u is None else broadcast(u, batch)[key]


def require_batches(call: Checked, x: Array, u: Array | None, states: Array, inputs: Array) -> bool:
    """Compare a function on many states with the same on each. Tell if it takes a single one.

    It need not, if it closes over an array with a row for each series.
    """
    xp, series = namespace(x), tuple(size - 1 for size in x.shape[:-2])
    rule = f"The {call.name} must take a batch of states and treat each on its own"

    def refusal(given: Array, found: str) -> ValueError:
        shape = (*given.shape[:-2], given.shape[-1])
        return unusable(f"{rule}, but", f", given the shape {shape}, it {found}. {_HOW_TO_BATCH}")

    def blame(given: Array, error: Exception) -> NoReturn:
        if is_unusable(error):
            raise refusal(given, "returned another shape")
        name_step(error, None)
        raise refusal(given, f"raised {error!r}") from error

    first, apart = _attempt(call, x, u), _one_by_one(call, states, inputs, *series)
    if isinstance(first, Exception):
        if series and not isinstance(_attempt(call, *last_series(x, u)), Exception):
            blame(x, first)
        raise first
    together, takes_one = _attempt(call, states, inputs), apart is not None
    if isinstance(together, Exception) or not takes_one:
        if (apart := _one_by_one(call, states, inputs)) is None:
            return takes_one  # these lie outside its domain, and the filter may never ask for them
        if isinstance(together, Exception):
            blame(states, together)
    together = together[(slice(None), *series, ...)] if takes_one else together
    value, miss = zero_for_nan(xp.abs(apart)), xp.abs(together - apart)
    change = xp.max(zero_for_nan(xp.abs(apart - apart[:1, ...])), axis=0)
    allowed = epsilon(x) ** (1 / 3) * (value + change) + negligible(x) * xp.max(value)
    if all_true(~(miss > allowed + change / 64)) is False:
        raise refusal(states, "returned other values than for each alone")
    if all_true(~(miss > allowed)) is False:
        warn(
            f"{rule}, but its values for one state move a little with the others. If it runs a "
            f"solver, tighten that. {_HOW_TO_BATCH}"
        )
    return takes_one


def autodiff_follows(function: Callable[[Array], Array], x: Array, spread: Array) -> bool:
    """Compare autodiff with differences, for a map of vectors that is known to work near x.

    A framework that records operations as they run misses those that go through NumPy.
    """
    ops, xp, eps, n = backend(x), namespace(x), epsilon(x), x.shape[-1]
    found = attempt(lambda: detach(ops.jacobian(Closure(apply=function, held=()), x)))
    if isinstance(found, Exception):
        return False
    weights = constant([1 + math.cos(i * i) / 2 for i in range(n)], x)
    step = (x + eps ** (1 / 3) * weights * (spread + eps**0.25 * xp.abs(x))) - x
    upper, lower, nearer, near = (detach(function(x + k * step)) for k in (1, -1, 0.5, -0.5))
    change = (upper - lower) / 2
    terms = 0 * change[..., None] if found is None else found[1] * step[..., None, :]
    rounding = xp.abs(upper) + xp.sum(xp.abs(terms * (x / or_one(step))[..., None, :]), axis=-1)
    blur = xp.abs(change - (nearer - near)) + eps * rounding
    miss = xp.abs(change - xp.sum(terms, axis=-1))
    return all_true(~(miss > 16 * blur + eps**0.25 * xp.sum(xp.abs(terms), axis=-1))) is not False
