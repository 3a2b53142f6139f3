"""What a filter does with a zero that comes before any other evidence.

Under a flat prior, a count of 0 has no mode: the lower its rate, the likelier it is. A smoother
waits for later counts, but a filter cannot. So it takes such a zero for half a count, which is the
mode under Jeffreys' prior. Likewise, successes in all trials become half a success fewer. The
filter's likelihood is that of the data so changed.

This concerns an entry only if its signal is still flat given the steps before it, and given the
other entries of its own step that have modes of their own.
"""

from __future__ import annotations

from ..._backend import Array, all_true, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    decompose,
    epsilon,
    indicator,
    mm,
    or_one,
    row_norms,
)
from ..._model.laws.counts import HALF_A_COUNT
from ..results.filtered import flat_readings
from .law_search import LawProblem
from .loop import Estimator


def _is_flat_beside(rows: Array, others: Array) -> Array:
    """Mark the rows, (..., m, d), that are not spanned by those which `others` has a 1 for."""
    xp = namespace(rows)
    rows = rows / or_one(row_norms(rows))
    rows = rows / or_one(row_norms(rows.mT)).mT
    least = epsilon(rows) ** tolerances.FLAT_BESIDE_OTHERS
    _, singular_values, directions = decompose("svd", others * rows, full_matrices=False)
    spanned = directions * indicator(singular_values > least, rows)[..., None]
    left = rows - mm(rows, spanned.mT, spanned)
    return xp.squeeze(row_norms(left) > least * row_norms(rows), axis=-1)


def with_half_counts(problem: LawProblem, estimator: Estimator) -> LawProblem:
    """Return the problem with half counts where the filter needs them."""
    y = problem.y
    xp = namespace(y)
    first_flat = estimator.first_flat(problem.model)
    if first_flat is None:
        return problem
    pull = problem.pulls()
    if all_true(pull == 0):
        return problem

    # Which directions are flat does not depend on the weights, so any will do.
    solution = estimator.solve(*problem.gaussian(problem.first_search()))
    rows = flat_readings(problem.model, first_flat, solution.flat, y.shape[-2])
    has_own_mode = indicator(~xp.isnan(y) & (pull == 0), y)
    if y.shape[-1] == 1:
        is_flat = xp.any(rows != 0, axis=-1)
    else:
        is_flat = _is_flat_beside(rows, has_own_mode[..., None])
    return problem._replace(y=y - HALF_A_COUNT * pull * indicator(is_flat, y))
