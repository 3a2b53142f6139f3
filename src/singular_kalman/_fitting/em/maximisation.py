"""The M-step: regress each group's whitened noise on u, and rescale it by what is left.

Θ = Σ E[ε uᵀ] S⁻¹ with S = Σ E[u uᵀ],        [matrix, offset] += F Θ,
F ← F (I + (Σ E[ε εᵀ] − N I − Θ S Θᵀ) / N)^½
"""

from __future__ import annotations

from ..._backend import Array, compiled, namespace
from ..._linalg.matrices import constant, decompose, epsilon, gram, mm, or_one, symmetric, total
from ..._linalg.ranks import pseudo_inverse
from .expectation import Moments
from .groups import Equation, Groups


def whitening(groups: Groups, sums: Moments) -> Array:
    """Return a factor of S⁻¹, for the columns that are learned."""
    return pseudo_inverse(sums.root * groups.free) * groups.free.mT


def _step(groups: Groups, sums: Moments) -> tuple[Groups, Array]:
    xp, N, F = namespace(groups.F), or_one(sums.count), groups.factor()
    explained = mm(F.mT, sums.weights, inverse := whitening(groups, sums))
    change = groups.learns_noise * (symmetric(mm(F.mT, sums.cov, F)) - gram(explained)) / N
    growth, axes = decompose("eigh", change)
    growth, terms = growth[:, None, :], 1 + total(explained**2) / N + xp.abs(growth[:, None, -1:])
    # A noise that should shrink by more than the sums' digits can tell takes several steps.
    share, sizes = epsilon(N) ** (2 / 3), mm(xp.abs(F.mT), xp.abs(sums.cov), xp.abs(F))
    least = share * terms + xp.minimum(share * total(sizes) / N, constant(0.25, N))
    growth = xp.maximum(growth, groups.learns_noise * least - 1)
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
