"""The gradient of the log-likelihood: the adjoint recursion over a whole series.

`adjoint_recursion.py` has the equations. This file takes them through the stretches of a forward
pass, from the last to the first, and adds up what those contribute. The start takes the place of
the offset b and of the process noise before step 0. So with ρ and H of step 0, and the diffuse
coefficients δ,

    ∂mean = ρ        ∂Cov(start) = (ρ ρᵀ − H)/2        ∂diffuse = ρ δᵀ,

each as its expectation over the posterior of δ.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Iterable

from ..._backend import Array, namespace
from ..._linalg import tolerances
from ..._linalg.chains.definition import Chains
from ..._linalg.matrices import epsilon, gram, in_sequence, largest, mm, nan_unless, zeros
from ..._linalg.timelines import each_step, last, time_sum, window
from ..._model.gaussians.covariance_form import nan_warning
from ..._model.terms import Terms
from ..likelihood import score
from ..passes.forward import Stretch
from ..passes.solution import Solution
from ..reduction.plans import Plan
from ..schedule.strategy import Needs
from ..tasks import Sizes, Task
from .adjoint_recursion import (
    Contribution,
    back_through_reanchoring,
    back_through_steps,
    needs_states,
)
from .costate import Costate

EVERYTHING = frozenset((*Terms._fields, "y"))
"""The names of all that the log-likelihood can be differentiated in."""

_OF_THE_START = frozenset({"mean", "start", "diffuse"})

NAN_GRADIENT = nan_warning(
    "the log-likelihood",
    "If it is finite for each series, the cause is a very vague prior: use diffuse=, or float64. "
    "Otherwise leave out the series whose log-likelihood is NaN or −inf.",
)


@dataclasses.dataclass(frozen=True)
class Adjoint(Task):
    """The log-likelihood, with each series' gradient in the `wanted` fields of `Terms`, and y.

    The gradients are shaped in time like those fields, and the others are None. Those of the three
    noises are gradients in their covariances. A series without a finite likelihood gets NaN.
    """

    # The order of a set differs between processes, and a `repr` goes into compiled programs.
    wanted: frozenset[str] = dataclasses.field(default=EVERYTHING, repr=False)
    with_entries = True
    may_pool = False

    @property
    def needs(self) -> Needs:
        return Needs(states=needs_states(self.wanted), backward=True)

    def outputs(self, t: Terms, T: int) -> Sizes:
        """List the sizes of the likelihood's outputs, and of each wanted gradient."""
        m, n = t.C.shape[-2:]
        shapes = {
            "mean": (1, n),
            "start": (n, n),
            "A": (n, n),
            "b": (1, n),
            "process": (n, n),
            "C": (m, n),
            "d": (1, m),
            "sensor": (m, m),
        }
        if t.diffuse is not None:
            shapes["diffuse"] = t.diffuse.shape[-2:]

        sizes = super().outputs(t, T)
        for name in sorted(self.wanted & shapes.keys()):
            field = getattr(t, name)
            length = 1 if field is None else field.shape[-3]
            rows, columns = shapes[name]
            sizes[f"gradient.{name}"] = (length, rows, columns)
        if "y" in self.wanted:
            sizes["y_gradient"] = (T, 1, m)
        return sizes

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        """Score the stretches of a forward pass, and run the adjoint back through them."""
        xp = namespace(t.A)
        n = t.A.shape[-1]
        stretches = list(stretches)
        solution, coefficients, latest = score(plan, stretches, True)

        after_the_end = Costate(
            rho=zeros((1, latest.white.shape[-2], n), t.A),
            Z=zeros((1, n, n), t.A),
            mixing=None if coefficients is None else coefficients.mixing,
            weights=None,
        )
        contributions, first = _backward_pass(t, self.wanted, stretches, after_the_end, chains)

        gradient = _of_the_start(first, plan)
        for name in sorted(self.wanted - _OF_THE_START):
            gradient[name] = _added_up(name, contributions, t)
        if needs_states(self.wanted):
            cancellation = largest(in_sequence(_parts("cancellation", contributions)))
            accurate = cancellation < epsilon(t.A) ** tolerances.ADJOINT_LARGEST_CANCELLATION
            for name in sorted(self.wanted & {"A", "C"}):
                gradient[name] = nan_unless(accurate, gradient[name])

        # This factor also gives every gradient the whole batch shape.
        value = solution.log_likelihood
        one_or_nan = nan_unless(xp.isfinite(value), xp.ones_like(value))

        def finished(name: str) -> Array | None:
            if name in self.wanted and name in gradient:
                return one_or_nan * gradient[name]
            return None

        fields = {name: finished(name) for name in Terms._fields}
        return solution._replace(gradient=Terms(**fields), y_gradient=finished("y"))


def _backward_pass(
    t: Terms, wanted: frozenset[str], stretches: list[Stretch], costate: Costate, chains: Chains
) -> tuple[list[Contribution], Costate]:
    """Return the contributions to the gradient in the order of time, and the costate of step 0.

    Each step is taken together with the transition that follows it. But a reanchoring stands
    between a step and that transition, which then goes with the reanchoring, and the step is taken
    alone.
    """
    # No transition follows the last step. Any matrix will do there, since the costate is zero.
    transitions = t.A
    if t.A.shape[-3] != 1:
        transitions = in_sequence([t.A, last(t.A)])

    latest_first: list[Contribution] = []
    stop = sum(stretch.length for stretch in stretches)
    reanchoring_follows = False
    for stretch in reversed(stretches):
        start = stop - stretch.length
        if stretch.reanchoring is not None and stretch.length > 1:
            both, costate = _back_through_moving_anchor(t, wanted, stretch, costate, chains)
            latest_first.extend(both)
        else:
            length = stretch.length
            if reanchoring_follows:
                length -= 1
                last_step = _part(stretch, length, length + 1)
                added, costate = back_through_steps(t, wanted, last_step, None, costate, chains)
                latest_first.append(added)
            if length > 0:
                A = window(transitions, start, start + length)
                steps = _part(stretch, 0, length)
                added, costate = back_through_steps(t, wanted, steps, A, costate, chains)
                latest_first.append(added)
            if stretch.reanchoring is not None:
                added, costate = back_through_reanchoring(t, wanted, stretch, costate)
                if start > 0:  # The transition into step 0 is an identity, and not the model's.
                    latest_first.append(added)
        stop = start
        reanchoring_follows = stretch.reanchoring is not None
    return latest_first[::-1], costate


def _back_through_moving_anchor(
    t: Terms, wanted: frozenset[str], stretch: Stretch, costate: Costate, chains: Chains
) -> tuple[tuple[Contribution, Contribution], Costate]:
    """Go back through a stretch that is reanchored at each step, in a loop that can be compiled.

    Returns the contributions of the observations and of the transitions, which share no field and
    have an entry for each step, and the costate before the first reanchoring.
    """
    batch = stretch.white.shape[:-3]

    def step(
        later: Costate, one_step: Stretch
    ) -> tuple[Costate, tuple[Contribution, Contribution]]:
        of_observation, predicted = back_through_steps(t, wanted, one_step, None, later, chains)
        of_transition, earlier = back_through_reanchoring(t, wanted, one_step, predicted)
        return earlier.in_loop_shapes(batch), (of_observation, of_transition)

    # The loop cuts the arrays into steps. The other fields must say so already.
    by_step = stretch._replace(end=None, unknowns=None, running=None, length=1, horizon=1)
    start = costate.in_loop_shapes(batch)
    earliest, contributions = each_step(step, start, by_step, stretch.length, reverse=True)
    return contributions, earliest


def _part(stretch: Stretch, start: int, stop: int) -> Stretch:
    """Cut some steps out of a stretch, with what the adjoint reads of them."""
    length = stop - start
    if length == stretch.length:
        return stretch
    factors, mean, white = window((stretch.factors, stretch.mean, stretch.white), start, stop)
    return Stretch(
        steps=stretch.steps.during(start, stop),
        factors=factors,
        mean=mean,
        white=white,
        conflict=None,
        end=stretch.end,
        length=length,
        horizon=min(stretch.horizon, length),
    )


def _of_the_start(costate: Costate, plan: Plan) -> dict[str, Array]:
    """Return the gradients in the start's fields by name, from the costate of step 0."""
    weighted_rho = costate.weighted(costate.rho).mT
    gradient = {
        "mean": costate.rho[..., -1:, :],
        "start": (mm(weighted_rho, costate.rho) - gram(costate.Z)) / 2,
    }
    if costate.mixing is not None and plan.scales is not None:
        # The filter's coefficients belong to the scaled directions, and not to the user's.
        gradient["diffuse"] = mm(weighted_rho, costate.mixing[..., :-1]) * plan.scales.diffuse.mT
    return gradient


def _parts(name: str, contributions: list[Contribution]) -> list[Array]:
    """List one field of the contributions that have it."""
    fields = [getattr(contribution, name) for contribution in contributions]
    return [field for field in fields if field is not None]


def _added_up(name: str, contributions: list[Contribution], t: Terms) -> Array:
    """Sum the contributions to a constant field, or join those to a field that varies in time."""
    parts = _parts(name, contributions)
    if name == "y":
        return in_sequence(parts)
    field = getattr(t, name)
    if field is None or field.shape[-3] == 1:
        return functools.reduce(operator.add, (time_sum(part, 1) for part in parts))
    # This drops the entry of the transition after the last step, which the model does not have.
    return window(in_sequence(parts), 0, field.shape[-3])
