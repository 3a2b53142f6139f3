"""Noises that are so small that EM seems to have converged.

EM moves an equation by a share of its noise that goes to zero as the noise does. The likelihood's
own scale is H, where −H / 2 is its gradient in the covariance for data which equal their mean.
The small direction may be any mix of a group's rows, while each row looks noisy enough.
"""

from __future__ import annotations

from ..._backend import Array, compiled, namespace
from ..._linalg.matrices import (
    decompose,
    diagonal,
    epsilon,
    hstack,
    indicator,
    lq,
    mm,
    or_one,
    row_sums,
    symmetric,
)
from .expectation import Moments
from .groups import Groups
from .maximisation import whitening

_SLOW = 1e4
"""A direction is out of reach if EM would need about this many steps to move along it."""


def _unit_directions(F: Array, H: Array) -> Array:
    """Return W with (F W)ᵀ H (F W) = I, but for columns of zeros where the data say nothing.

    Fᵀ H F would lose the small directions, so F is first made orthonormal in the units of H.
    """
    xp, eps = namespace(F), epsilon(F)
    _, sizes, Vt = decompose("svd", xp.sqrt(xp.abs(diagonal(H))) * F, full_matrices=False)
    W = Vt.mT / xp.maximum(sizes, eps * or_one(sizes[:, :1]) * eps)[:, None, :]
    values, vectors = decompose("eigh", symmetric(mm(mm(F, W).mT, H, mm(F, W))))
    real = indicator(values > eps ** (2 / 3), F)
    return mm(W, vectors * (real / xp.sqrt(or_one(real * values)))[:, None, :])


def _widen(groups: Groups, sums: Moments, W: Array) -> tuple[Groups, Array]:
    """Along a unit direction v, the slope is (a − 1) / 2 for some a.

    Adding (√a − 1) v vᵀ to the covariance gains at least (√a − 1)² / 2.
    """
    xp, V = namespace(W), mm(groups.factor(), W)
    excess, vectors = decompose("eigh", groups.learns_noise * symmetric(mm(V.mT, sums.cov, V)))
    reach = xp.sqrt(1 + excess[:, -1] * indicator(excess[:, -1] > 0, W)) - 1
    best = indicator(reach == xp.max(reach), W)
    size = xp.sqrt(reach * best * indicator(xp.cumulative_sum(best) == 1, W))[:, None, None]
    mix = lq(hstack([groups.mix, mm(groups.mix, size * mm(W, vectors[..., -1:]))]))
    return groups._replace(mix=mix), xp.max(reach) ** 2 / 2


def _out_of_reach(groups: Groups, sums: Moments, W: Array) -> Array:
    """Newton's step with the curvature H ⊗ S / N would gain this, along the slow directions."""
    xp, (_, sizes, Vt) = namespace(W), decompose("svd", W, full_matrices=False)
    slopes = mm(mm(groups.factor(), mm(W, Vt.mT)).mT, sums.weights, whitening(groups, sums))
    slow = indicator(sizes[..., None] * xp.sqrt(sums.count) > _SLOW**0.5, W)
    return xp.sum(slow * sums.count * row_sums(slopes**2)) / 2


@compiled
def examine(groups: Groups, sums: Moments, without_data: Moments) -> tuple[Groups, Array, Array]:
    """Widen the one direction of noise that gains most for sure.

    Also returns that gain, and about what matrices and offsets would gain if EM could move them.
    """
    W = _unit_directions(groups.factor(), -without_data.cov)
    return *_widen(groups, sums, W), _out_of_reach(groups, sums, W)
