"""A `Nonlinear`'s functions as the rules call them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..._backend import Array, Closure, Record, all_true, backend, detach, namespace
from ..._linalg.matrices import constant, zero_for_nan
from ..._model.gaussians.checks import first_index, number_at
from ..._model.gaussians.nonlinear import Nonlinear
from .calls import Checked, arguments
from .probes import autodiff_follows, last_series, require_batches, trial_states
from .user_errors import unusable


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
    def approximate(self) -> bool:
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
    return int(Checked(part._function, "observation's function", None)(*arguments(x, u)).shape[-1])


def require_finite(f: Bound, found: Array, x: Array, u: Array | None) -> None:
    """Say why a row that was `found` at the state x is not finite."""
    xp = namespace(x)
    if all_true(xp.isfinite(found)):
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


def bind(part: Nonlinear, name: str, x: Array, inputs: Array | None, spread: Array) -> Bound:
    """Check a part's functions near the state x, and prepare them for states like it."""
    ops, rows, n = backend(x), part._rows, x.shape[-1]
    u = None if inputs is None else inputs[..., 0, :, :]
    learnt = {} if part._learnt is None else part._learnt

    def once(what: Any, probe: Callable[[Array, Array], bool]) -> bool:
        if (key := (name, what, rows, tuple(x.shape), ops.name)) not in learnt:
            learnt[key] = probe(*trial_states(x, inputs, spread, rows))
        return learnt[key]

    def prepared(function: Callable[..., Any], kind: str, *core: int) -> Closure:
        call = Checked(function, f"{name}'s {kind}", core)
        takes_one = once(kind, lambda *trials: require_batches(call, x, u, *trials))
        # Where a function is traced, its values cannot be probed. Traced on one, it mixes none.
        return ops.closure(call, *arguments(*(last_series(x, u) if takes_one else (x, u))))

    function = prepared(part._function, "function", rows)

    def can_differentiate(states: Array, inputs: Array | None) -> bool:
        if not ops.records_as_it_runs:
            return ops.can_differentiate(function, *arguments(x, u))
        points, *others = arguments(states, inputs)
        return autodiff_follows(lambda x: function(x, *others), points, spread[..., 0, :])

    jacobian = None if part._jacobian is None else prepared(part._jacobian, "jacobian", rows, n)
    angles = {i % rows for i in part._angles}
    turns = constant([[math.tau * (i in angles) for i in range(rows)]], x) if angles else None
    # The unscented rule is for functions that autodiff cannot follow, too.
    by_differences = jacobian is None and (
        part._rule == "unscented" or not once("autodiff", can_differentiate)
    )
    return Bound(
        function=function,
        jacobian=jacobian,
        turns=turns,
        rule=part._rule,
        name=name,
        by_differences=by_differences,
    )
