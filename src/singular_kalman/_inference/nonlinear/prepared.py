"""A `Nonlinear`'s functions as the rules call them: tried out, checked, and mapping rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..._backend import Array, Closure, Record, all_true, backend, detach, namespace
from ..._linalg.matrices import constant, zero_for_nan
from ..._model.gaussians.checks import first_index, number_at
from ..._model.gaussians.nonlinear import Nonlinear
from .calls import CheckedFunction, arguments
from .probes import TrialStates, autodiff_follows, last_series, require_batches, trial_states
from .user_errors import unusable

_ENTRIES_SHOWN = 8
"""A message shows at most so many entries of a state."""


class PreparedFunction(Record):
    """A `Nonlinear`'s function and Jacobian, ready for states of one shape."""

    function: Closure
    """Maps vectors, (..., n), to (..., rows)."""
    jacobian: Closure | None
    """The user's Jacobian, if there is one. It maps (..., n) to (..., rows, n)."""
    factor: Closure | None
    """The user's factor of the noise, if it is a function. It maps (..., n) to (..., rows, k)."""
    turns: Array | None
    """(1, rows). 2π for the outputs that are angles, and else 0. None if there are no angles."""
    rule: str
    """One of "extended", "iterated" and "unscented"."""
    name: str
    """Either "transition" or "observation", for messages."""
    by_differences: bool
    """Whether the Jacobian comes from central differences."""
    _static = ("rule", "name", "by_differences")

    @property
    def approximate(self) -> bool:
        """Whether the matrix comes from differences or sigma points, and so lacks some digits.

        Both need the state's spread as well as its mean.
        """
        return self.by_differences or self.rule == "unscented"

    def __call__(self, x: Array, u: Array | None) -> Array:
        """Map rows of states, (..., 1, n), to rows of outputs, (..., 1, rows)."""
        return self.function(*arguments(x, u))[..., None, :]

    def noise_at(self, x: Array, u: Array | None, constant_noise: Array) -> Array:
        """Return the noise's factor at these states: that of its function, or the constant one."""
        if self.factor is None:
            return constant_noise
        return self.factor(*arguments(x, u))

    def wrapped(self, difference: Array) -> Array:
        """Bring the angles in a difference of outputs within ±π."""
        if self.turns is None:
            return difference
        return difference - self.whole_turns(difference)

    def whole_turns(self, difference: Array) -> Array:
        """Round each angle in a difference of outputs to a multiple of 2π. Other outputs give 0."""
        count = namespace(difference).round(zero_for_nan(detach(difference)) / math.tau)
        return self.turns * count

    def closed_over(self, x: Array, u: Array | None) -> tuple[Array, ...]:
        """Return arrays that depend on the parameters which the functions use at these states."""
        ops = backend(x)
        arrays = ops.closed_over(self.function, *arguments(x, u))
        for other in (self.jacobian, self.factor):
            if other is not None:
                arrays += ops.closed_over(other, *arguments(x, u))
        return arrays


def prepare(
    part: Nonlinear, name: str, x: Array, inputs: Array | None, spread: Array
) -> PreparedFunction:
    """Try a part's functions out near the state x, and prepare them for states of its shape.

    `name` is "transition" or "observation". x and `spread` are (*batch, 1, n), and the trials lie
    well within that spread of x. `inputs` are those of all steps, (..., time, 1, k).
    """
    ops = backend(x)
    rows = part._rows
    n = x.shape[-1]
    u = None if inputs is None else inputs[..., 0, :, :]
    remembered = {} if part._learnt is None else part._learnt

    def probe_once(question: str, probe: Callable[[TrialStates], bool]) -> bool:
        """Run a probe, unless the part remembers its answer for this shape and framework."""
        key = (name, question, rows, tuple(x.shape), ops.name)
        if key not in remembered:
            remembered[key] = probe(trial_states(x, inputs, spread, rows))
        return remembered[key]

    def as_closure(
        function: Callable[..., Any], kind: str, core: tuple[int | None, ...]
    ) -> Closure:
        checked = CheckedFunction(function=function, name=f"{name}'s {kind}", core=core)
        takes_single_state = probe_once(kind, lambda trials: require_batches(checked, x, u, trials))
        if takes_single_state:
            # The values of a traced function cannot be probed. But if it is traced on a single
            # state and then mapped over the batch, it cannot mix states.
            return ops.closure(checked, *arguments(*last_series(x, u)))
        return ops.closure(checked, *arguments(x, u))

    function = as_closure(part._function, "function", (rows,))

    def can_differentiate(trials: TrialStates) -> bool:
        if not ops.records_as_it_runs:
            return ops.can_differentiate(function, *arguments(x, u))
        states, *others = arguments(trials.states, trials.inputs)
        return autodiff_follows(lambda x: function(x, *others), states, spread[..., 0, :])

    jacobian = None
    if part._jacobian is not None:
        jacobian = as_closure(part._jacobian, "jacobian", (rows, n))
        by_differences = False
    elif part._rule == "unscented":
        # This rule is also meant for functions that autodiff cannot follow.
        by_differences = True
    else:
        by_differences = not probe_once("autodiff", can_differentiate)

    factor = None
    if part._factor_function is not None:
        factor = as_closure(part._factor_function, "factor", (rows, None))

    return PreparedFunction(
        factor=factor,
        function=function,
        jacobian=jacobian,
        turns=_turns(part._angles, rows, x),
        rule=part._rule,
        name=name,
        by_differences=by_differences,
    )


def _turns(angles: tuple[int, ...], rows: int, like: Array) -> Array | None:
    """Return a row with 2π at the positions `angles` and 0 elsewhere, or None without angles."""
    if not angles:
        return None
    turns = [0.0] * rows
    for position in angles:
        turns[position % rows] = math.tau
    return constant([turns], like)


def count_outputs(part: Nonlinear, x: Array, u: Array | None) -> int:
    """Call an observation's function, to learn how many sensors it has."""
    checked = CheckedFunction(function=part._function, name="observation's function", core=(None,))
    return int(checked(*arguments(x, u)).shape[-1])


def require_finite(f: PreparedFunction, values: Array, x: Array, u: Array | None) -> None:
    """Raise, with the likeliest cause, if what was computed from f at the state x is not finite.

    `values`, (*batch, 1, rows), have an entry for each output. They may be the offset of a
    linearisation, f(x) − J x, which also shows a slope that is not finite.
    """
    xp = namespace(x)
    if all_true(xp.isfinite(values)):
        return
    *series, _, row = first_index(~xp.isfinite(values))
    state = [number_at(x, (*series, 0, i)) for i in range(x.shape[-1])]
    where = _describe_state(state, series)

    # Beyond this, the square of a state overflows.
    largest_state = xp.finfo(x.dtype).max ** 0.5
    if not all(abs(entry) < largest_state for entry in state):
        raise OverflowError(
            f"The states must stay finite, but overflow {x.dtype}: the {f.name} is given {where}. "
            "Check that the transition is stable, and that the start is near the truth."
        )

    value = number_at(f(x, u), (*series, 0, row))
    culprit = "function"
    if math.isnan(value):
        problem = f"returned NaN in output {row} for"
    elif math.isinf(value):
        problem = f"returned {value} in output {row} for"
    elif f.factor is not None and not all_true(xp.isfinite(f.noise_at(x, u, None))):
        culprit = "factor"
        problem = f"returned NaN or inf in row {row} for"
    elif f.rule == "unscented" and f.jacobian is None:
        problem = f"returned NaN or inf in output {row} at a sigma point around"
    elif f.rule != "unscented" and f.jacobian is not None:
        culprit = "jacobian"
        problem = f"returned NaN or inf in row {row} for"
    else:
        problem = f"has a slope of NaN or inf in output {row}, or such a value nearby, for"
    raise unusable(
        f"The {f.name}'s {culprit} must be finite, but",
        f" it {problem} {where}. Keep the states within its domain, as by a logarithm, or start "
        "from another mean.",
    )


def _describe_state(state: list[float], series: list[int]) -> str:
    """Name a state for a message, as in "the state [1, -2.5] of series 3"."""
    entries = [f"{entry:.6g}" for entry in state[:_ENTRIES_SHOWN]]
    if len(state) > _ENTRIES_SHOWN:
        entries.append("…")
    description = f"the state [{', '.join(entries)}]"
    if series:
        description += f" of series {', '.join(map(str, series))}"
    return description
