"""The log-likelihood of the stretches of a forward pass."""

from __future__ import annotations

import math
from collections.abc import Iterable

from .._backend import Array, backend, namespace
from .._linalg.matrices import constant, in_sequence, indicator, row_sums, total
from .._linalg.timelines import expand, time_sum
from .._reduction.plans import Plan
from . import diffuse
from .forward import Stretch
from .solution import Solution


def _normaliser(stretch: Stretch) -> Array:
    """Return each step's log-density if its innovations were zero, or −inf at a conflict."""
    value, frame = stretch.factors.log_density, stretch.steps.frame
    value = value if frame is None else value + frame.log_jacobian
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
) -> tuple[Solution, diffuse.Coefficients | None, Stretch]:
    """Add up the log-likelihood, holding on to one stretch at a time.

    `with_entries` also lists the conflicts and the entries that were left out. Returns what the
    data say about the flat directions too, and the last stretch.
    """
    scales = plan.scales if plan.origin.shape[-2] > 1 else None
    triangle = None if scales is None else diffuse.no_evidence(scales)
    value, conflicts, dropped = None, [], []
    for stretch in stretches:
        value = log_density(stretch) if value is None else value + log_density(stretch)
        if triangle is not None:
            triangle = diffuse.add_evidence(triangle, stretch.white)
        if with_entries and stretch.conflict is not None:
            conflicts.append(stretch.conflict)
            dropped.append(expand(indicator(stretch.factors.kept == 0, value), stretch.length))
    found, unpinned = None, None
    if scales is not None:
        found, xp = diffuse.solve_coefficients(triangle), namespace(value)
        unpinned = xp.round(total(found.free**2))
        value = value + found.log_density + diffuse.log_jacobian(scales)
        value = xp.where(unpinned > 0, constant(math.nan, value), value)
    entries = (in_sequence(conflicts), in_sequence(dropped)) if conflicts else ()
    return Solution(value, unpinned, *entries), found, stretch
