"""The backward pass of the smoother, in whitened coordinates: Proposition 1.

z_{t-1} = E e_t + J z_t + B noise, where J is a block of an orthogonal matrix. So nothing is
inverted, errors cannot grow, and a singular predicted covariance needs no special case. Means
and factors are the adapter's two chains, run from the end.

The last anchor's unknowns ride through it as rows of the mean. Those of earlier anchors depend on
what follows them, and so become part of z.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..._backend import Array, Record
from ..._linalg.chains.definition import Chains, LqChain, SolveChain
from ..._linalg.matrices import eye, hstack, mm, pad, zeros
from ..._linalg.timelines import window
from .forward import Stretch
from .solution import Piece


class Reversed(Record):
    """A piece whose Z is yet to be found, with z_{t-1} = shift + E white + J z_t + B noise."""

    piece: Piece
    mean: Array
    shift: Array | None
    white: Array | None
    E: Array | None
    horizon: int
    _static = ("horizon",)


def piece_of(stretch: Stretch) -> Piece:
    frame, f = stretch.steps.frame, stretch.factors
    return Piece(
        basis=None if frame is None else frame.basis,
        L=f.L,
        Z=None,
        J=f.J,
        B=f.B,
        length=stretch.length,
    )


def with_unknowns(stretch: Stretch, back: tuple[Array, ...] | None) -> tuple[Array, Array, Array]:
    """Return shift, J and B for (z, δ) before each step, and before its link if that goes `back`.

    The shift has a row for each coefficient after the step, and then one for the data.
    """
    f, d = stretch.factors, stretch.white.shape[-2] - 1
    shift = hstack([mm(stretch.white, f.E.mT), eye(d + 1, f.E, d)])
    J, B = pad(f.J, bottom=d), pad(f.B, bottom=d)
    if back is None:
        return shift, J, B
    offset, across, noise = back
    return mm(shift, across.mT) + pad(offset, top=d), mm(across, J), hstack([mm(across, B), noise])


def reverse(
    stretches: Sequence[Stretch], backs: Sequence[tuple[Array, ...] | None]
) -> list[Reversed]:
    """Turn stretches around. `backs` say how the link of each is crossed."""
    anchored = max((i for i, back in enumerate(backs) if back is not None), default=-1)
    rows, turned = stretches[-1].end.mean.shape[-2], []
    for i, (stretch, back) in enumerate(zip(stretches, backs, strict=True)):
        f, length = stretch.factors, stretch.length
        if i > anchored:
            turned.append(
                Reversed(
                    piece=piece_of(stretch),
                    mean=stretch.mean,
                    shift=None,
                    white=stretch.white,
                    E=f.E,
                    horizon=stretch.horizon,
                )
            )
            continue
        whole = (stretch.mean, f.L, *with_unknowns(stretch, back))
        joining = length - (i == anchored)
        for start, stop in ((0, joining), (joining, length)):
            if start == stop:
                continue
            mean, L, shift, J, B = window(whole, start, stop)
            if stop == joining:
                L, J = hstack([L, mean[..., :-1, :].mT]), hstack([J, shift[..., :-1, :].mT])
                mean, shift = (pad(x[..., -1:, :], top=rows - 1) for x in (mean, shift))
            L, J = (pad(x, right=J.shape[-2] - x.shape[-1]) for x in (L, J))
            piece = Piece(basis=None, L=L, Z=None, J=J, B=B, length=stop - start)
            turned.append(
                Reversed(
                    piece=piece, mean=mean, shift=shift, white=None, E=None, horizon=stop - start
                )
            )
    return turned


def smoothed_means(turned: Sequence[Reversed], chains: Chains) -> list[Array]:
    """Return the rows of the smoothed mean for each piece."""
    means, final = [], zeros((1, turned[-1].mean.shape[-2], 0), turned[-1].mean)
    for back in reversed(turned):
        piece = back.piece
        final = pad(final, right=piece.L.shape[-1] - final.shape[-1])
        chain = SolveChain(
            start=final,
            A=piece.J,
            length=piece.length,
            states="before",
            b=back.shift,
            r=back.white,
            K=back.E,
            reverse=True,
        )
        z, _, final = chains.solve(chain)
        if piece.basis is None or piece.L.shape[-3] == 1:
            change = mm(z, piece.readout().mT)
        else:
            change = mm(z, piece.L.mT, piece.basis.mT)
        change += back.mean
        means.append(change)
    return means[::-1]


def smoothed_pieces(turned: Sequence[Reversed], k: int, chains: Chains) -> tuple[Piece, ...]:
    """Find the factors Z of Cov(z_t | all data). Beyond a piece's horizon, one stands for all."""
    pieces, final = [], eye(k, turned[-1].mean)[None, ...]
    for back in reversed(turned):
        piece, horizon = back.piece, back.horizon
        added = piece.L.shape[-1] - final.shape[-1]
        final = pad(final, right=added, bottom=added)
        found = chains.lq(
            LqChain(
                start=final, G=piece.J, N=piece.B, length=horizon, states="before", reverse=True
            )
        )
        final = found.final
        pieces.append(piece._replace(Z=found.L, length=horizon))
        if horizon < piece.length:
            pieces.append(piece._replace(Z=window(found.L, 0, 1), length=piece.length - horizon))
    return tuple(pieces[::-1])
