"""What the parts in continuous time share: their `times` and `unit`, and sampling at those times.

Each such part is an equation dx = drift x dt + diffusion dW, of which y = C x is observed exactly.
Its times are *open* if they are None. The model then has no transitions, and is built again once
the data bring the times.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, all_true, backend, detach, namespace, tree_map
from .._data.span import Span
from .._data.time_rows import times_for
from .._data.times import Times, intervals
from .._fitting.family.free import holds_free
from .._fitting.family.slots import Slot
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import nan_unless, to_host
from .._model.description import Arguments, Clock, Facts
from .._model.gaussians.distributions import Gaussian
from .._model.gaussians.noise import Noise
from .._model.gaussians.reading import Input, Priority, gather
from .._model.model import Model
from .._model.step_rules import ClockRule, in_the_form_of
from ._arguments import TIMES, UNIT, Argument
from ._assembly import assemble
from ._checks import require_numbers
from ._closed_forms import Formula, all_steps, formula_for_one_step
from ._discretise import discretise, numbers_held, series_for_one_step
from ._making import Fitting, part

# The time scales that a fit tries, in steps. The values are empirical.
_TIME_SCALE_COUNT = 7
_SHORTEST_TIME_SCALE = 0.3
_LEAST_LONGEST_TIME_SCALE = 4


class Process(NamedTuple):
    """The equation of a part in continuous time, whose arrays have been checked."""

    drift: Array
    diffusion: Array
    formula: Formula | None = None
    """The closed form of its steps, if there is one."""
    parameters: tuple[Array, ...] = ()
    """Those of the formula."""

    def steps(self, dt: Array) -> tuple[Array, Noise]:
        """Return the transition matrices and their noise, for the lengths dt, (*batch, T, 1, 1)."""
        closed_form = None
        if self.formula is not None:
            n = self.drift.shape[-1]
            closed_form = all_steps(detach(dt), detach(self.parameters), formula=self.formula, n=n)
        return discretise(self.drift, self.diffusion, dt, closed_form)


def _for_steps(arguments: Arguments, span: Span) -> Arguments:
    # A start of the user's own belongs to the first of the times, so none of them may be skipped.
    may_start_later = arguments.get("initial") is None
    return {"times": times_for(arguments["times"], arguments["unit"], span, may_start_later)}


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    clock = Clock(times=arguments["times"], unit=arguments["unit"])
    return Facts(clocks=(clock,), may_differ_in_length=True)


def continuous_part(
    fitting: Callable[[Arguments], Fitting],
    process_of: Callable[[Arguments], Process],
    **roles: Argument,
) -> Any:
    """Mark a part that takes `times` and `unit`. `roles` are those of its other arguments.

    `process_of` returns the equation for the arguments of a valid call.
    """

    def step_rule(arguments: Arguments, like: Array) -> ClockRule:
        process = process_of(arguments)
        if process.formula is None:
            transition = series_for_one_step(
                *in_the_form_of(like, (process.drift, process.diffusion))
            )
        else:
            parameters = in_the_form_of(like, process.parameters)
            transition = formula_for_one_step(parameters, process.formula, process.drift.shape[-1])
        clock = Clock(times=arguments["times"], unit=arguments["unit"])
        return ClockRule(clock=clock, transition=transition)

    arguments = {"times": TIMES, "unit": UNIT} | roles
    return part(
        fitting, arguments=arguments, for_steps=_for_steps, facts=_facts, step_rule=step_rule
    )


def step_lengths(times: Times | None, unit: Any) -> Input:
    """Return the column of times between the steps. Open times get a single one, of zero."""
    if times is None:
        return intervals([0, 0], unit)
    return intervals(times, unit)


def require_room(cause: str, remedy: str, n: int, shocks: int, dt: Array, series: int = 1) -> None:
    """Refuse a process whose transitions cannot fit. `cause` is the argument that sets n."""
    steps = dt.shape[0]
    alone = series * numbers_held(n, shocks, steps=1)
    require_numbers(lambda: f"{cause} gives a model of {n:,} states, which", alone, remedy)
    require_numbers(
        lambda: f"{cause} gives a model of {n:,} states, which at {steps + 1:,} times",
        series * numbers_held(n, shocks, steps),
        "Leave times open, and feed the data to a Stream in blocks.",
    )


def sampled(
    process: Process,
    C: Array,
    dt: Array,
    *,
    has_times: bool,
    initial: Gaussian | None,
    names: list[str],
    priority: Priority,
) -> Model:
    """Return the model for steps of the lengths dt, (T − 1, 1).

    Each step has A = exp(drift dt), and the noise that builds up over it; see `_discretise.py`.
    With no `initial`, the model starts diffuse.
    """
    A, noise = process.steps(dt[..., None])
    if all_true(namespace(A).isfinite(A)) is False:
        raise ValueError(
            "times must be close enough for the transitions to stay finite, but one overflows. "
            "Check the sign and the time unit of the drift."
        )
    if not backend(dt).readable(dt):
        # Traced times could not be checked, so a step back in time gives NaN.
        A = nan_unless(dt[..., None] >= 0, A)
    if not has_times:
        A, noise = tree_map(lambda x: x[..., :0, :, :], (A, noise))

    model = assemble(A, noise, C, names, priority)
    if initial is None:
        return model
    return Model(initial, model.transition, model.observation, names=names)


def mean_interval(arguments: Arguments) -> float:
    """Return the mean time between steps, or 1 where that is not known."""
    times = arguments["times"]
    if times is None or holds_free(times):
        return 1.0
    (steps,), _ = gather(times=intervals(times, arguments["unit"]))
    duration = namespace(steps).sum(steps)
    if not backend(duration).readable(duration):
        return 1.0
    mean = float(to_host(duration)) / steps.shape[0]
    return mean if mean > 0 else 1.0


def time_scales(slot: Slot, data: Summary) -> np.ndarray:
    """Return time scales for a fit to try, from the whole series down to a fraction of a step."""
    longest = max(data.steps, _LEAST_LONGEST_TIME_SCALE)
    in_steps = np.geomspace(longest, _SHORTEST_TIME_SCALE, _TIME_SCALE_COUNT)
    return mean_interval(slot.arguments) * in_steps
