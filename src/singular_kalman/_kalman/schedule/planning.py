"""Choosing the form in which a model is filtered: pooled or not, and reduced or not.

*Pooling* replaces many independent sensors by a few summaries. *Reducing* removes from the state
the directions that exact entries fix. Both are in `reduction/`, and both only save time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import TINY, Array, all_true, backend, batch_shape, namespace
from ..._linalg.chains.kernels import kernel_takes
from ..._linalg.matrices import row_norms
from ..._model.series import Gaps
from ..._model.terms import Terms
from ..passes.forward import count_diffuse
from ..reduction.gaps import without_unused_rows
from ..reduction.plans import Plan, Repeats
from ..reduction.pooling import Pool, find_pool
from ..reduction.reduced import Reduction, full_plan, reduced_plan

# The values of all these constants are empirical.

_STEPS_UNTIL_STEADY = 128
"""Most constant models are steady after so many steps, and a reduction saves nothing after that."""

_FIXED_COST_OF_REDUCING = 2**23
"""What a reduction costs at any size, in operations of arithmetic."""

_CUBIC_COST_OF_REDUCING = 32
"""A reduction also costs so many times n³ operations."""

_SPARSE = 4
"""A transition is sparse if at most one entry in so many is not zero."""

_VAGUE_PRIOR = 1024
"""A prior is vague if a standard deviation is more than so many times the state's typical one."""


def choose_pool(
    terms: Terms, reduction: Reduction | None, may_pool: bool, method: str
) -> Pool | None:
    """Choose the sensors to summarise, if any. A `reduction` by the user has chosen already."""
    if method == "sequential" or not may_pool:
        return None
    if reduction is None:
        return find_pool(terms)
    return reduction.pool


def plan_for_gaps(terms: Terms, y: Array, gaps: Gaps) -> Plan:
    """Return the full plan, without the rows that only gaps of y use, if those are known yet."""
    if gaps is Gaps.UNKNOWN:
        return full_plan(terms)
    return full_plan(without_unused_rows(terms, y, gaps))


def choose_plan(
    terms: Terms, reduction: Reduction | None, y: Array, method: str, gaps: Gaps
) -> Plan:
    """Choose between the reduced and the full plan. Gaps and repeats need the full one.

    A `reduction` by the user is taken wherever it may be valid. Without one, the model is reduced
    only if that pays within this call.
    """
    if gaps in (Gaps.SHARED, Gaps.OWN):
        return plan_for_gaps(terms, y, gaps)

    if reduction is not None:
        plan = reduction.plan
        if plan is None or (plan.reduced and plan.may_repeat):
            return full_plan(terms)
        return plan

    if method == "sequential" or gaps is not Gaps.NONE or not _reducing_pays(terms, y.shape[-3]):
        return full_plan(terms)
    plan = reduced_plan(terms)
    if not plan.reduced:  # There was nothing to remove.
        return plan
    if plan.may_repeat:
        return full_plan(terms)
    # The reduction's rotations would spread the rounding of a vague prior over all states.
    assert plan.scales is not None
    if all_true(row_norms(terms.start) <= _VAGUE_PRIOR * plan.scales.state):
        return plan
    return full_plan(terms)


def _reducing_pays(terms: Terms, length: int) -> bool:
    """Tell whether `length` steps save more arithmetic than the reduction costs.

    The tests that read no values come first.
    """
    xp = namespace(terms.A)
    m, n = terms.C.shape[-2:]
    most_exact = min(m, n)
    if not _saves_enough(m, n, most_exact, length) or not backend(terms.A).readable(terms.A):
        return False

    matrices = (terms.A, terms.process, terms.C, terms.sensor)
    if any(matrix.shape[-3] > 1 for matrix in matrices):  # Each step would be reduced anew.
        return False

    # The sensor noise has at most the rank of its non-zero columns. All other entries are exact.
    noise_columns = xp.count_nonzero(xp.any(terms.sensor != 0, axis=-2), axis=-1)
    if not backend(noise_columns).readable(noise_columns):
        return False
    exact = m - int(xp.max(noise_columns))
    if not _saves_enough(m, n, exact, length):
        return False

    if not kernel_takes(terms.A):
        return True
    # The kernel skips the zeros of a sparse transition, which the rotations would fill in.
    return _SPARSE * int(xp.count_nonzero(terms.A)) > math.prod(terms.A.shape)


def _saves_enough(m: int, n: int, exact: int, length: int) -> bool:
    """Tell whether it pays to remove `exact` of n states. A step with k states costs k (m + k)²."""
    k = n - exact
    saved_per_step = n * (m + n) ** 2 - k * (m + k) ** 2
    saved = min(length, _STEPS_UNTIL_STEADY) * saved_per_step
    return bool(saved > _FIXED_COST_OF_REDUCING + _CUBIC_COST_OF_REDUCING * n**3)


class RunCase(NamedTuple):
    """What a run of the passes assumes about the gaps and the repeats."""

    gaps: Gaps
    repeats: Repeats
    holds: Array | None = None
    """A boolean array that says whether the assumption is true, or None if it always is."""


def open_cases(plan: Plan, y: Array, gaps: Gaps) -> list[RunCase]:
    """List what the gaps and the repeats may turn out to be, with the cheapest case first.

    There is more than one case only where values are traced. The program then takes the first that
    holds, and the last without a test.
    """
    known_to_be_plain = plan.repeats is Repeats.NONE and gaps is not Gaps.UNKNOWN
    if plan.may_repeat or known_to_be_plain:
        return [RunCase(gaps=gaps, repeats=plan.repeats)]

    xp = namespace(y)
    has_no_repeats = plan.regular > 0
    cases = []
    if gaps is Gaps.UNKNOWN and not _masks_are_cheap(plan, y):
        has_neither = has_no_repeats & ~xp.any(xp.isnan(y))
        cases.append(RunCase(gaps=Gaps.NONE, repeats=Repeats.NONE, holds=has_neither))
    cases.append(RunCase(gaps=gaps, repeats=Repeats.NONE, holds=has_no_repeats))
    # After a diffuse start, repeats are left to the moving anchor, which is compiled anyway.
    if plan.repeats is not Repeats.NONE and count_diffuse(plan) == 0:
        cases.append(RunCase(gaps=gaps, repeats=Repeats.ANY))
    return cases


def _masks_are_cheap(plan: Plan, y: Array) -> bool:
    """Tell whether a separate case for data without gaps would only cost time to compile.

    Masks for gaps cost a tiny constant model little, unless they give factors of their own to
    series that would otherwise share them.
    """
    N = plan.rest.N
    no_series_share_factors = batch_shape(N, y, core=3) == N.shape[:-3]
    is_tiny = N.shape[-1] <= TINY
    return no_series_share_factors and not plan.reduced and plan.rest.constant and is_tiny
