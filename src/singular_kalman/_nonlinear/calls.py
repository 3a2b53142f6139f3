"""Calling a user's function, and checking the type and shape of what it returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from .._backend import (
    HOST,
    Array,
    backend,
    detach,
    is_array,
    known,
    namespace,
)
from .._gaussians.inputs import Hold, read, unify
from .._linalg.matrices import broadcast, constant, epsilon, negligible, zero_for_nan
from .failures import is_unusable, name_step, note_origin, unusable


@dataclasses.dataclass(frozen=True)
class Checked:
    """A function that returns an array like its argument, whose last axes are `core`."""

    function: Callable[..., Any]
    name: str
    core: tuple[int, ...] | None
    """None allows any one axis."""

    def __call__(self, x: Array, *others: Array) -> Array:
        try:
            value = self.function(x * 1.0, *others)  # a copy, into which it may write
        except Exception as error:
            note_origin(error, self.name)
            raise
        if type(value) is not type(x) or value.dtype != x.dtype:
            value = self._converted(value, x)
        if value.shape != x.shape[:-1] + (self.core or value.shape[-1:] or (1,)):
            value = self._broadcast(value, x)
        return value * 1.0  # it may be a buffer that the next call fills

    def _converted(self, value: Any, x: Array) -> Array:
        ops, found = backend(x), type(value).__name__
        try:
            array = read("it", value)[0] if is_array(value) or hasattr(value, "dtype") else None
        except TypeError:
            array, found = None, f"an array of {value.dtype}"
        if array is not None and backend(array) is HOST and ops.adopts_numpy:
            array = unify({"x": (x, Hold.DTYPE), "it": (array, Hold.NOTHING)})[0][1]
        if array is None or backend(array) is not ops:
            raise unusable(
                f"The {self.name} must return one {ops.name} array of real numbers, like the "
                "states that it is given, but",
                f" returned {found}. Join its outputs with that framework's stack([...], axis=-1).",
            )
        return array if array.dtype == x.dtype else ops.xp.astype(array, x.dtype)

    def _broadcast(self, value: Array, x: Array) -> Array:
        core, shape = self.core or ("rows",), tuple(value.shape)
        if len(core) == 2 and shape == core:  # a Jacobian that is the same everywhere
            return broadcast(value, x.shape[:-1])
        remedy = "Keep the leading axes: take entries by x[..., i], and stack with axis=-1."
        if len(core) == 2:
            remedy = f"It has a row for each output, and a column for each state. {remedy}"
        elif shape == tuple(x.shape[:-1]):
            remedy = "A single output keeps its axis: add [..., None]."
        elif shape[:-1] == tuple(x.shape[:-1]):
            each = "state" if "transition" in self.name else "column of y and row of its noise"
            remedy = f"It has an output for each {each}."
        raise unusable(
            f"The {self.name} must map states of shape (..., {x.shape[-1]}) to shape "
            f"(..., {', '.join(map(str, core))}), but",
            f" it mapped {tuple(x.shape)} to {shape}. {remedy}",
        )


def arguments(x: Array, u: Array | None) -> tuple[Array, ...]:
    """Turn rows of states and of inputs into vectors, with the leading axes of the states."""
    return (x[..., 0, :],) if u is None else (x[..., 0, :], broadcast(u, x.shape[:-2])[..., 0, :])


def require_batches(call: Checked, x: Array, u: Array | None, spread: Array) -> None:
    """Compare a function on one series' state with the same on several states at once."""
    xp, n, rank = namespace(x), x.shape[-1], x.ndim - 2
    size = next(
        k for k in range(2, 7) if k not in (n, *(call.core or ()), u is None or u.shape[-1])
    )
    offsets = [[[k * (2 + math.cos(i + k)) / 64 for i in range(n)]] for k in range(size)]
    several = x + xp.reshape(constant(offsets, x), (size, *(1,) * rank, 1, n)) * spread

    def refusal(found: str) -> ValueError:
        return unusable(
            f"The {call.name} must take a batch of states, (..., {n}), and treat each on its "
            "own, but",
            f", given the shape {(size, *x.shape[:-2], n)}, it {found}. Take entries by x[..., i], "
            "multiply as x @ A.T, sum and stack with axis=-1, or wrap it in vectorize or vmap.",
        )

    def attempt(x: Array, u: Array | None) -> Array | Exception:
        try:
            return detach(call(*arguments(x, u)))
        except Exception as error:
            return error

    alone = attempt(x, u)
    together = alone if isinstance(alone, Exception) else attempt(several, u)
    if isinstance(together, Exception):
        # The leading axes are to blame if it takes each state alone, and fails on them again.
        first = (0,) * rank + (...,)
        v = None if u is None else broadcast(u, x.shape[:-2])[first]
        if any(isinstance(attempt(several[(k, *first)], v), Exception) for k in range(size)):
            if together is alone:
                raise together
            return  # these states lie outside its domain, and the filter may never ask for them
        if not isinstance(attempt(several, u), Exception):
            raise together
        if is_unusable(together):
            raise refusal("returned another shape")
        name_step(together, None)
        raise refusal(f"raised {together!r}") from together
    change = xp.max(zero_for_nan(xp.abs(together - together[:1, ...])), axis=0)
    value = xp.abs(zero_for_nan(alone))
    allowed = change / 64 + math.sqrt(epsilon(x)) * value + negligible(x) * xp.max(value)
    if known(~(xp.abs(together[0, ...] - alone) > allowed)) is False:
        raise refusal("returned other values than for a state alone")
