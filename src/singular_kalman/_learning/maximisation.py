"""The M-step: regress each group's whitened noise on u, and rescale it by what is left.

Θ = Σ E[ε uᵀ] S⁻¹ with S = Σ E[u uᵀ],        [matrix, offset] += F Θ,
F ← F (I + (Σ E[ε εᵀ] − N I − Θ S Θᵀ) / N)^½
"""

from __future__ import annotations

from .._backend import Array, compiled, namespace
from .._linalg.factors import pseudo_inverse
from .._linalg.matrices import (
    decompose,
    diagonal,
    epsilon,
    gram,
    indicator,
    mm,
    or_one,
    symmetric,
    total,
)
from .expectation import Moments
from .groups import Equation, Groups


def _step(groups: Groups, sums: Moments) -> tuple[Groups, Array]:
    xp, N = namespace(groups.F), or_one(sums.count)
    inverse = pseudo_inverse(sums.root * groups.free) * groups.free.mT
    explained = mm(sums.cross, inverse)
    change = groups.learns_noise * (symmetric(sums.excess) - gram(explained)) / N
    growth, axes = decompose("eigh", change)
    growth, terms = growth[:, None, :], 1 + total(explained**2) / N + growth[:, None, -1:]
    # A noise that should shrink by more than the sums' digits can tell takes two steps.
    least = epsilon(N) ** (2 / 3) * groups.learns_noise * terms - 1
    growth = xp.maximum(growth, least)
    gain = xp.sum(explained**2) + xp.sum(N * (growth - xp.log1p(growth)))
    shift = groups.shift + mm(groups.mix, mm(explained, inverse.mT))
    mix = mm(groups.mix, mm(axes * xp.sqrt(1 + growth), axes.mT))
    return groups._replace(shift=shift, mix=mix), gain / 2


@compiled
def maximise(equation: Equation, sums: tuple[Moments, ...]) -> tuple[Equation, Array]:
    """Return the next equation, and the least log-likelihood that it will gain.

    Unlike a difference of likelihoods, that gain keeps its digits as it goes to zero.
    """
    stacks, gains = zip(*map(_step, equation.stacks, sums), strict=True)
    return equation._replace(stacks=stacks), sum(gains)


@compiled
def widen(groups: Groups, sums: Moments, without_data: Moments) -> tuple[Groups, Array]:
    """Widen the one noise that gains most for sure, and return that gain.

    EM changes a variance by a share of itself that goes to zero as it does, so a variance that is
    far too small looks converged. Its slope is (a − b) / 2, where −b / 2 is that for data which
    equal their mean. Adding (√(a / b) − 1) / b to it gains at least (√(a / b) − 1)² / 2.
    """
    xp, b = namespace(groups.F), -diagonal(without_data.excess).mT
    excess = diagonal(sums.excess).mT
    rises = groups.learns_noise * indicator((excess > 0) & (b > 0), b)
    reach = xp.sqrt(1 + rises * excess / or_one(b)) - 1
    best = indicator(xp.reshape(reach == xp.max(reach), (-1,)), b)
    best = xp.reshape(best * indicator(xp.cumulative_sum(best) == 1, b), reach.shape)
    mix = groups.mix * xp.sqrt(1 + best * reach / or_one(b))
    return groups._replace(mix=mix), xp.max(reach) ** 2 / 2
