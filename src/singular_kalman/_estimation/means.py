"""The mean pass, given the factors: the adapter's solve chain, in the user's coordinates.

Means are rows, (*batch, time, c, n). The last row follows the data. Any before it say how
the mean depends on the coefficients of the flat directions; they see zeros for data.
"""

from __future__ import annotations

from .._backend import Array, Chains, SolveChain, namespace
from .._gaussians.operations import conflicts
from .._linalg.matrices import mm, pad, plus
from .._reduction.plans import Steps
from .factors import Factors, full_gain


def mean_pass(
    start: Array, steps: Steps, f: Factors, y: Array, chains: Chains, states: bool
) -> tuple[Array, Array, Array]:
    """Return the means if `states`, the whitened innovations, and the last mean."""
    b, above = steps.b, start.shape[-2] - 1
    y = y if steps.frame is None else mm(y, steps.frame.rotation.mT)
    if above:
        y, b = pad(y, top=above), None if b is None else pad(b, top=above)
    K, lift = full_gain(steps, f)
    asked = "after" if states else None
    chain = SolveChain(start, steps.A, y.shape[-3], asked, b, y, steps.H, f.S, K, lift)
    mean, white, final = chains.solve(chain)
    return mean, white if f.kept is None else white * f.kept, final


def find_conflicts(
    before: Array, white: Array, steps: Steps, f: Factors, y: Array, surprise: Array
) -> Array:
    """Return by how much each repeated entry contradicts the rest, or 0 where it does not.

    `surprise` is the largest whitened innovation so far: the mean's rounding grows with it.
    """
    xp = namespace(y)
    before, change = before[..., -1:, :], mm(white[..., -1:, :], f.K.mT)
    v = y - mm(plus(mm(before, steps.A.mT), steps.b), steps.C.mT)
    size = mm(xp.abs(before), xp.abs(steps.A.mT)) + xp.abs(change)
    size = size if steps.b is None else size + xp.abs(steps.b)
    terms = xp.abs(y) + mm(size, xp.abs(steps.C.mT))
    terms = terms if steps.d is None else terms + xp.abs(steps.d)
    residual = mm(v - mm(change, steps.C.mT), f.remainder.mT)
    return conflicts(residual, mm(terms, xp.abs(f.remainder.mT)), f.error * surprise)
