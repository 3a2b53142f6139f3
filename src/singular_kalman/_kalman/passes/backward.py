"""The smoother's backward pass, in whitened coordinates: the paper's Proposition 1.

The filter leaves x_t = mean_t + L_t z_t, where z_t is standard normal given the data up to t. Its
factor pass also gives the backward transition

    z_{t-1} = E e_t + J z_t + B noise

with the whitened innovation e_t. Given all data, z_t has a mean ẑ_t and a factor Z_t. They start
from ẑ = 0 and Z = I at the last step, and run backwards as the two chains:

    ẑ_{t-1} = E e_t + J ẑ_t                      a `SolveChain`
    Z_{t-1} Z_{t-1}ᵀ = J Z_t Z_tᵀ Jᵀ + B Bᵀ      an `LqChain`

J is a block of an orthogonal matrix. So nothing is inverted, errors cannot grow, and a singular
predicted covariance needs no special case.

After a diffuse start, x_t = mean_t + M_tᵀ δ + L_t z_t, where δ holds the coefficients of the
diffuse directions under the anchor of step t. The last anchor's δ passes through as further rows
of ẑ, as it does in the mean pass. An earlier anchor's δ depends on what follows that anchor, and
so becomes part of z.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..._backend import Array, Record
from ..._linalg.chains.definition import Chains, LqChain, SolveChain
from ..._linalg.matrices import eye, hstack, mm, pad, shared, zeros
from ..._linalg.timelines import window
from .forward import Stretch
from .solution import Piece

AnchorCrossing = tuple[Array, ...]
"""The way back across a change of anchor, as (shift, J, B):

    (z, δ) before it = shift + J (z, δ) after it + B noise
"""


class BackwardPiece(Record):
    """Consecutive steps before they are smoothed: z_{t-1} = shift + E white + J z_t + B noise.

    Either `shift` is None, or `white` and E are.
    """

    piece: Piece
    """L, J and B. Its Z is yet to be found."""
    mean: Array
    """(*batch, time, c, n): the filtered means."""
    shift: Array | None
    """(*batch, time, c, entries of z)."""
    white: Array | None
    """(*batch, time, c, m): the whitened innovations."""
    E: Array | None
    """(*batch, time, k, m)."""
    horizon: int
    """After so many steps from the end, Z has stopped moving."""
    _static = ("horizon",)


def piece_of(stretch: Stretch) -> Piece:
    """Return the filtered uncertainty of a stretch, with its backward transitions if it has any."""
    frame = stretch.steps.frame
    return Piece(
        basis=None if frame is None else frame.basis,
        L=stretch.factors.L,
        Z=None,
        J=stretch.factors.J,
        B=stretch.factors.B,
        length=stretch.length,
    )


def crossing_of(stretch: Stretch) -> AnchorCrossing | None:
    """Return the way back across a stretch's change of anchor, or None if it has none."""
    if stretch.reanchoring is None:
        return None
    return stretch.reanchoring.backwards()


def with_unknowns(stretch: Stretch, crossing: AnchorCrossing | None) -> tuple[Array, Array, Array]:
    """Return each step's backward transition for z and δ together, as (shift, J, B):

        (z, δ) before the step = shiftᵀ (δ, 1) + J z_t + B noise

    On the right, δ is that after the step. So `shift` has a row for each of its entries, and then
    one for the data. With a `crossing`, the left side is that before the step's change of anchor.
    """
    factors = stretch.factors
    diffuse_count = stretch.white.shape[-2] - 1
    # The step itself leaves δ as it is, which the identity and the rows of zeros say.
    shift_of_z = mm(stretch.white, factors.E.mT)
    shift = hstack([shift_of_z, eye(diffuse_count + 1, factors.E, diffuse_count)])
    J = pad(factors.J, bottom=diffuse_count)
    B = pad(factors.B, bottom=diffuse_count)
    if crossing is None:
        return shift, J, B

    crossing_shift, crossing_J, crossing_B = crossing
    return (
        mm(shift, crossing_J.mT) + pad(crossing_shift, top=diffuse_count),
        mm(crossing_J, J),
        hstack([mm(crossing_J, B), crossing_B]),
    )


def backward_pieces(
    stretches: Sequence[Stretch], crossings: Sequence[AnchorCrossing | None]
) -> list[BackwardPiece]:
    """Prepare the stretches for the backward pass, in the order of time.

    `crossings` has an entry for each stretch, which is None unless that changes the anchor.
    """
    anchor_changes = [i for i, crossing in enumerate(crossings) if crossing is not None]
    last_change = max(anchor_changes, default=-1)
    mean_rows = stretches[-1].end.mean.shape[-2]

    pieces = []
    for i, (stretch, crossing) in enumerate(zip(stretches, crossings, strict=True)):
        if i > last_change:
            pieces.append(_under_the_last_anchor(stretch))
            continue
        # A stretch that changes the anchor does so before each of its steps. So the last anchor
        # holds from the final step of the last such stretch.
        earlier_steps = stretch.length
        if i == last_change:
            earlier_steps -= 1
        transition = with_unknowns(stretch, crossing)
        if earlier_steps > 0:
            pieces.append(_under_earlier_anchors(stretch, transition, earlier_steps, mean_rows))
        if i == last_change:
            pieces.append(_onto_the_last_anchor(stretch, transition))
    return pieces


def _under_the_last_anchor(stretch: Stretch) -> BackwardPiece:
    """Prepare a stretch that no change of anchor follows. For a proper start, that is each one."""
    return BackwardPiece(
        piece=piece_of(stretch),
        mean=stretch.mean,
        shift=None,
        white=stretch.white,
        E=stretch.factors.E,
        horizon=stretch.horizon,
    )


def _under_earlier_anchors(
    stretch: Stretch, transition: tuple[Array, Array, Array], length: int, mean_rows: int
) -> BackwardPiece:
    """Prepare the first `length` steps of a stretch, whose δ becomes part of z.

    The rows that said how the mean and the shift depend on δ become columns of L and of J. Zeros
    take their place, one row for each coefficient of the last anchor, up to `mean_rows` in all.
    Series that share their factors share those rows too.
    """
    mean, L = window((stretch.mean, stretch.factors.L), 0, length)
    shift, J, B = window(transition, 0, length)
    return _with_square_transition(
        mean=pad(mean[..., -1:, :], top=mean_rows - 1),
        L=hstack([L, shared(mean[..., :-1, :], L).mT]),
        shift=pad(shift[..., -1:, :], top=mean_rows - 1),
        J=hstack([J, shared(shift[..., :-1, :], L).mT]),
        B=B,
        length=length,
    )


def _onto_the_last_anchor(
    stretch: Stretch, transition: tuple[Array, Array, Array]
) -> BackwardPiece:
    """Prepare the final step of a stretch, which sets the last anchor. Its δ stays in the rows."""
    start = stretch.length - 1
    mean, L = window((stretch.mean, stretch.factors.L), start, stretch.length)
    shift, J, B = window(transition, start, stretch.length)
    return _with_square_transition(mean=mean, L=L, shift=shift, J=J, B=B, length=1)


def _with_square_transition(
    *, mean: Array, L: Array, shift: Array, J: Array, B: Array, length: int
) -> BackwardPiece:
    """Make a piece in which z_t is padded to the size of z_{t-1}, as the chains require."""
    width = J.shape[-2]
    piece = Piece(
        basis=None,
        L=pad(L, right=width - L.shape[-1]),
        Z=None,
        J=pad(J, right=width - J.shape[-1]),
        B=B,
        length=length,
    )
    return BackwardPiece(piece=piece, mean=mean, shift=shift, white=None, E=None, horizon=length)


def smoothed_means(backward: Sequence[BackwardPiece], chains: Chains) -> list[Array]:
    """Return the smoothed means, mean_t + L_t ẑ_t, as (*batch, time, c, n) for each piece."""
    last_mean = backward[-1].mean
    # ẑ is zero at the last step. It starts without entries, and each piece pads it to its size.
    carried_z = zeros((1, last_mean.shape[-2], 0), last_mean)
    means = []
    for part in reversed(backward):
        piece = part.piece
        chain = SolveChain(
            start=pad(carried_z, right=piece.L.shape[-1] - carried_z.shape[-1]),
            A=piece.J,
            length=piece.length,
            states="before",
            b=part.shift,
            r=part.white,
            K=part.E,
            reverse=True,
        )
        z, _, carried_z = chains.solve(chain)
        if piece.basis is None or piece.L.shape[-3] == 1:
            smoothed = mm(z, piece.readout().mT)
        else:  # Two products with a vector cost less than forming basis L at each step.
            smoothed = mm(z, piece.L.mT, piece.basis.mT)
        smoothed += part.mean  # Adding in place saves an array as long as the series.
        means.append(smoothed)
    return means[::-1]


def smoothed_pieces(backward: Sequence[BackwardPiece], k: int, chains: Chains) -> tuple[Piece, ...]:
    """Return the pieces with their factors Z. At the last step, z has k entries.

    A piece that is longer than its horizon becomes two, of which the earlier has a constant Z.
    """
    carried_Z = eye(k, backward[-1].mean)[None, ...]
    pieces = []
    for part in reversed(backward):
        piece = part.piece
        added = piece.L.shape[-1] - carried_Z.shape[-1]
        chain = LqChain(
            start=pad(carried_Z, right=added, bottom=added),
            G=piece.J,
            N=piece.B,
            length=part.horizon,
            states="before",
            reverse=True,
        )
        factors = chains.lq(chain)
        carried_Z = factors.final
        pieces.append(piece._replace(Z=factors.L, length=part.horizon))
        if part.horizon < piece.length:
            steady_Z = window(factors.L, 0, 1)
            pieces.append(piece._replace(Z=steady_Z, length=piece.length - part.horizon))
    return tuple(pieces[::-1])
