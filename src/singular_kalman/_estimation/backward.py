"""The backward pass of the smoother, in whitened coordinates: Proposition 1.

z_{t-1} = E e_t + J z_t + B noise, where J is a block of an orthogonal matrix. So nothing is
inverted, errors cannot grow, and a singular predicted covariance needs no special case. Means
and factors are the adapter's two chains, run from the end.
"""

from __future__ import annotations

from collections.abc import Sequence

from .._backend import Array, Chains, LqChain, SolveChain
from .._linalg.matrices import eye, mm, zeros
from .._linalg.timelines import window
from .forward import Stretch
from .solution import Piece


def smoothed_means(stretches: Sequence[Stretch], chains: Chains) -> list[Array]:
    """Return the rows of the smoothed mean for each stretch."""
    means, end = [], stretches[-1].end
    final = zeros((1, end.mean.shape[-2], end.L.shape[-1]), end.mean)
    for stretch in reversed(stretches):
        f, frame = stretch.factors, stretch.steps.frame
        chain = SolveChain(
            final, f.J, stretch.length, "before", r=stretch.white, K=f.E, reverse=True
        )
        z, _, final = chains.solve(chain)
        if frame is None:
            change = mm(z, f.L.mT)
        elif f.L.shape[-3] == 1:
            change = mm(z, mm(frame.basis, f.L).mT)
        else:
            change = mm(z, f.L.mT, frame.basis.mT)
        change += stretch.mean
        means.append(change)
    return means[::-1]


def piece_of(stretch: Stretch, length: int, Z: Array | None = None) -> Piece:
    frame, f = stretch.steps.frame, stretch.factors
    return Piece(None if frame is None else frame.basis, f.L, Z, f.J, f.B, length)


def smoothed_pieces(stretches: Sequence[Stretch], chains: Chains) -> tuple[Piece, ...]:
    """Find the factors Z of Cov(z_t | all data). Beyond a stretch's horizon, one stands for all."""
    pieces, L = [], stretches[-1].end.L
    final = eye(L.shape[-1], L)[None, ...]
    for stretch in reversed(stretches):
        f, horizon = stretch.factors, stretch.horizon
        found = chains.lq(LqChain(final, f.J, f.B, horizon, "before", reverse=True))
        final = found.final
        pieces.append(piece_of(stretch, horizon, found.L))
        if horizon < stretch.length:
            pieces.append(piece_of(stretch, stretch.length - horizon, window(found.L, 0, 1)))
    return tuple(pieces[::-1])
