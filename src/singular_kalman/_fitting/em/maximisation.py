"""The M-step: regress each group's whitened noise ε on u = (x, 1), and rescale it by what is left.

For a group with the noise factor F that is used N times, and with sums over those uses,

    S = Σ E[u uᵀ],        Θ = Σ E[ε uᵀ] S⁻¹,        Δ = (Σ E[ε εᵀ] − N I − Θ S Θᵀ) / N,

    [matrix, offset] ← [matrix, offset] + F Θ,        F ← F (I + Δ)^½.

With the eigenvalues δ of Δ, the expected log-density of the states and the data rises by

    (trace(Θ S Θᵀ) + N Σ (δ − log(1 + δ))) / 2,

and the log-likelihood by at least as much. `expectation.py` gives the sums.
"""

from __future__ import annotations

from ..._backend import Array, compiled, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import constant, decompose, epsilon, gram, mm, or_one, symmetric, total
from ..._linalg.ranks import pseudo_inverse
from .expectation import GroupSums
from .groups import Equation, Groups

_MOST_FOR_CANCELLATION = 0.25
"""The allowance for cancellation keeps at most this share of a variance, which can thus shrink.

The value is empirical.
"""


def whitening(groups: Groups, sums: GroupSums) -> Array:
    """Return W with W Wᵀ = S⁻¹ in the columns that are learned, and zero rows for the others."""
    return pseudo_inverse(sums.root * groups.free) * groups.free.mT


def _least_variance_ratio(
    F: Array, sums: GroupSums, N: Array, explained: Array, growth: Array
) -> Array:
    """Return the least 1 + δ, (g, 1, 1), that stands out from the error of the sums.

    A noise that should shrink by more than that takes several steps. The error has two sources:
    the sizes of the terms of I + Δ, and cancellation within Fᵀ G_Q F.
    """
    xp = namespace(F)
    relative_error = epsilon(N) ** tolerances.EM_SUMS_ERROR
    size_of_terms = 1 + total(explained**2) / N + xp.abs(growth[..., -1:])
    without_cancellation = mm(xp.abs(F.mT), xp.abs(sums.noise_gradient), xp.abs(F))
    for_cancellation = xp.minimum(
        relative_error * total(without_cancellation) / N, constant(_MOST_FOR_CANCELLATION, N)
    )
    return relative_error * size_of_terms + for_cancellation


def _maximise_stack(groups: Groups, sums: GroupSums) -> tuple[Groups, Array]:
    """Return a stack of groups after the M-step, and the least that this gains."""
    xp = namespace(groups.basis)
    N = or_one(sums.count)
    F = groups.factor()
    W = whitening(groups, sums)
    # Θ = explained Wᵀ, and so Θ S Θᵀ = explained explainedᵀ.
    explained = mm(F.mT, sums.gradient, W)
    excess = symmetric(mm(F.mT, sums.noise_gradient, F))
    change = groups.learns_noise * (excess - gram(explained)) / N

    # `change` is Δ, and `growth` holds its eigenvalues δ as a row.
    eigenvalues, axes = decompose("eigh", change)
    growth = eigenvalues[:, None, :]
    least_ratio = _least_variance_ratio(F, sums, N, explained, growth)
    growth = xp.maximum(growth, groups.learns_noise * least_ratio - 1)

    twice_the_gain = xp.sum(explained**2) + xp.sum(N * (growth - xp.log1p(growth)))
    shift = groups.shift + mm(groups.mix, mm(explained, W.mT))
    mix = mm(groups.mix, mm(axes * xp.sqrt(1 + growth), axes.mT))
    return groups._replace(shift=shift, mix=mix), twice_the_gain / 2


@compiled
def maximise(equation: Equation, sums: tuple[GroupSums, ...]) -> tuple[Equation, Array]:
    """Return the equation after the M-step, and the least log-likelihood that it will gain.

    Unlike a difference of likelihoods, that gain keeps its digits as it goes to zero.
    """
    stacks = []
    gains = []
    for groups, own_sums in zip(equation.stacks, sums, strict=True):
        moved, gain = _maximise_stack(groups, own_sums)
        stacks.append(moved)
        gains.append(gain)
    return equation._replace(stacks=tuple(stacks)), sum(gains)
