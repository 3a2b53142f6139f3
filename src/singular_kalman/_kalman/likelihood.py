"""The log-likelihood of the stretches of a forward pass."""

from __future__ import annotations

import math
from collections.abc import Iterable

from .._backend import Array, backend, namespace
from .._linalg.matrices import constant, diagonal, in_sequence, indicator, row_sums
from .._linalg.timelines import expand, time_sum
from .diffuse.coefficients import Coefficients, flat_directions, solve_coefficients
from .digits import digit_risk, repairs_may_amplify, widened, with_hard_case
from .passes.forward import Stretch
from .passes.solution import Solution
from .reduction.plans import Plan
from .reduction.scales import log_jacobian


def _normaliser(stretch: Stretch) -> Array:
    """Return each step's log-density if its innovations were zero, or −inf at a conflict."""
    value, frame = stretch.factors.log_density, stretch.steps.frame
    value = value if frame is None else value + frame.log_jacobian
    value = value if stretch.link is None else value + stretch.link.log_density
    if stretch.conflict is None:
        return value
    xp = namespace(value)
    return xp.where(row_sums(xp.abs(stretch.conflict)) > 0, constant(-math.inf, value), value)


def increments(stretch: Stretch) -> Array:
    """Return each step's log-density. With flat directions it lacks the innovations' part."""
    white, value = stretch.white, _normaliser(stretch)
    return value - row_sums(white * white) / 2 if white.shape[-2] == 1 else value


def log_density(stretch: Stretch) -> Array:
    """Return the sum of `increments`."""
    white, value = stretch.white, time_sum(_normaliser(stretch), stretch.length)
    return value - backend(white).sum_of_squares(white) / 2 if white.shape[-2] == 1 else value


def score(
    plan: Plan, stretches: Iterable[Stretch], with_entries: bool
) -> tuple[Solution, Coefficients | None, Stretch]:
    """Add up the log-likelihood, holding on to one stretch at a time.

    `with_entries` also lists the conflicts and the entries that were left out. Returns what the
    data say about the flat directions too, and the last stretch.
    """
    value, conflicts, dropped, spreads, errors, T = None, [], [], None, None, 0
    for stretch in stretches:
        value = log_density(stretch) if value is None else value + log_density(stretch)
        f = stretch.factors
        spreads = widened(spreads, abs(diagonal(f.S)).mT, f.kept)
        if f.repair is not None:
            errors = widened(errors, f.error, indicator(f.error > 0, value))
        T += stretch.length
        if with_entries and stretch.conflict is not None:
            conflicts.append(stretch.conflict)
            dropped.append(expand(indicator(f.kept == 0, value), stretch.length))
    conflict, left_out = (in_sequence(x) if x else None for x in (conflicts, dropped))
    if plan.scales is not None and plan.origin.shape[-2] > 1:
        value = value + log_jacobian(plan.scales)
    found = None if stretch.unknowns is None else solve_coefficients(stretch.unknowns)
    value = value if found is None else value + found.log_density
    assert spreads is not None
    strained = digit_risk(spreads, stretch, found and found.mixing, value, T)
    if errors is not None and f.repair is not None:
        strained = with_hard_case(strained, repairs_may_amplify(errors))
    solution, xp = (
        Solution(log_likelihood=value, conflict=conflict, dropped=left_out, digit_risk=strained),
        namespace(value),
    )
    if found is None or stretch.unknowns is None:
        return solution, None, stretch
    if (flat := flat_directions(stretch.end.mean, found, stretch.unknowns)) is not None:
        nan = constant(math.nan, flat)
        solution = solution._replace(
            log_likelihood=xp.where(found.unpinned > 0, nan, value),
            unpinned=xp.where(xp.isnan(value), nan, found.unpinned),
            unseen=indicator(xp.any(flat != 0, axis=-1, keepdims=True), flat),
        )
    return solution, found, stretch
