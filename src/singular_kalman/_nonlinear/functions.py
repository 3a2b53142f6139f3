"""Calling users' functions, and checking what they return."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from .._backend import (
    HOST,
    Array,
    Closure,
    Record,
    backend,
    detach,
    is_array,
    known,
    namespace,
)
from .._gaussians.inputs import Hold, first_index, number_at, read, unify
from .._gaussians.nonlinear import Nonlinear
from .._linalg.matrices import broadcast, constant, epsilon, negligible, zero_for_nan
from .failures import is_unusable, name_step, note_origin, unusable


@dataclasses.dataclass(frozen=True)
class _Checked:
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


def _require_batches(call: _Checked, x: Array, u: Array | None, spread: Array) -> None:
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


class Bound(Record):
    """A `Nonlinear`'s functions, ready for states of one shape."""

    function: Closure
    jacobian: Closure | None
    turns: Array | None
    """A row with 2π for the outputs that are angles, and else 0."""
    rule: str
    name: str
    by_differences: bool
    _static = ("rule", "name", "by_differences")

    @property
    def rough(self) -> bool:
        """Whether the rule needs the state's spread, and its matrix then lacks some digits."""
        return self.by_differences or self.rule == "unscented"

    def __call__(self, x: Array, u: Array | None) -> Array:
        """Map rows, (..., 1, n), to rows."""
        return self.function(*arguments(x, u))[..., None, :]

    def wrapped(self, difference: Array) -> Array:
        """Bring the angles in a difference of outputs within half a turn."""
        return difference if self.turns is None else difference - self.whole_turns(difference)

    def whole_turns(self, difference: Array) -> Array:
        return self.turns * namespace(difference).round(zero_for_nan(detach(difference)) / math.tau)

    def closed_over(self, x: Array, u: Array | None) -> tuple[Array, ...]:
        """Return arrays that depend on the parameters which the functions use at these states."""
        functions = (f for f in (self.function, self.jacobian) if f is not None)
        return sum((backend(x).closed_over(f, *arguments(x, u)) for f in functions), ())


def count_outputs(part: Nonlinear, x: Array, u: Array | None) -> int:
    """Call an observation's function, to learn how many sensors it has."""
    return int(_Checked(part._function, "observation's function", None)(*arguments(x, u)).shape[-1])


def require_finite(f: Bound, found: Array, x: Array, u: Array | None) -> None:
    """Say why a row that was `found` at the state x is not finite."""
    xp = namespace(x)
    if known(xp.isfinite(found)):
        return
    *series, _, row = first_index(~xp.isfinite(found))
    state = [number_at(x, (*series, 0, i)) for i in range(x.shape[-1])]
    where = f"the state [{', '.join(f'{v:.6g}' for v in state[:8])}{', …' * (len(state) > 8)}]"
    where += f" of series {', '.join(map(str, series))}" * bool(series)
    if not all(abs(v) < xp.finfo(x.dtype).max ** 0.5 for v in state):
        raise OverflowError(
            f"The states must stay finite, but overflow {x.dtype}: the {f.name} is given {where}. "
            "Check that the transition is stable, and that the start is near the truth."
        )
    kind, value = "function", number_at(f(x, u), (*series, 0, row))
    remedy = "Keep the states within its domain, as by a logarithm, or start from another mean."
    if not math.isfinite(value):
        problem = f"returned {'NaN' if math.isnan(value) else value} in output {row}"
    elif f.rule == "unscented" and f.jacobian is None:
        problem = f"returned NaN or inf in output {row} at a sigma point around"
    elif f.jacobian is not None and f.rule != "unscented":
        kind, problem = "jacobian", f"returned NaN or inf in row {row}"
    else:
        problem = f"has a slope of NaN or inf in output {row}, or such a value nearby,"
    raise unusable(
        f"The {f.name}'s {kind} must be finite, but",
        f" it {problem}{' for' * (not problem.endswith('around'))} {where}. {remedy}",
    )


def bind(part: Nonlinear, name: str, x: Array, u: Array | None, spread: Array) -> Bound:
    """Check a part's functions near the state x, and prepare them for states like it."""
    ops, rows, n, given = backend(x), part._rows, x.shape[-1], arguments(x, u)
    checked = set() if part._checked is None else part._checked

    def prepared(function: Callable[..., Any], kind: str, *core: int) -> Closure:
        call = _Checked(function, f"{name}'s {kind}", core)
        if (key := (call.name, core, tuple(x.shape), ops.name)) not in checked:
            _require_batches(call, x, u, spread)
            checked.add(key)
        return ops.closure(call, *given)

    function = prepared(part._function, "function", rows)
    jacobian = None if part._jacobian is None else prepared(part._jacobian, "jacobian", rows, n)
    angles = {i % rows for i in part._angles}
    turns = constant([[math.tau * (i in angles) for i in range(rows)]], x) if angles else None
    # The unscented rule is for functions that autodiff cannot follow, too.
    by_differences = jacobian is None and (
        part._rule == "unscented" or not ops.can_differentiate(function, *given)
    )
    return Bound(function, jacobian, turns, part._rule, name, by_differences)
