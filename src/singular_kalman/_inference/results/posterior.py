"""The joint distribution of all states given all data: its matrices and covariances.

The smoother describes it by a Markov chain in whitened coordinates z, which runs backwards:

    z_{T−1} ~ N(0, I)
    z_{t−1} = J_t z_t + B_t w_t,      w_t ~ N(0, I)
    x_t     = mean_t + R_t z_t

R is called the readout. This is Proposition 1 of Krämer and Tronarp, arXiv:2503.10279.

A diffuse start adds `extra_t δ` to x_t. The vector δ is standard normal, and stands for the error
in the estimated coefficients of the diffuse directions. It is the same at all steps.
"""

from __future__ import annotations

from ..._backend import Array, Record, compiled
from ..._kalman.passes.solution import Solution
from ..._linalg.matrices import block_diagonal, eye, hstack, mm, nan_unless, pad, row_norms, zeros
from ..._model.gaussians.distributions import (
    Conditional,
    Gaussian,
    exact_map,
    make_conditional,
    make_gaussian,
)
from ..._model.gaussians.noise import Noise


class Chain(Record):
    """The joint distribution of all states given all the data, as a backward Markov chain.

    The chain runs in coordinates z of its own. To draw a path, draw z at the last step from
    `final`, go back in time with `backward`, and map each z_t to the state x_t with `readout`.

    Attributes
    ----------
    final : Gaussian
        p(z_{T-1}), which is standard normal.
    backward : Conditional
        p(z_t | z_{t+1}), with T − 1 entries.
    readout : Conditional
        x_t given z_t, without noise, with T entries. Its offset is the smoothed mean.

    Notes
    -----
    z has n entries, and up to two more for each direction of a diffuse start. Diffuse directions
    that the data never determine are left out. Derivatives of the chain's matrices are NaN.

    This is Proposition 1 of Krämer and Tronarp, arXiv:2503.10279.
    """

    final: Gaussian
    backward: Conditional
    readout: Conditional

    def __repr__(self) -> str:
        return f"Chain(readout={self.readout!r})"


def make_chain(J: Array, B: Array, readout: Array, mean: Array) -> Chain:
    """Assemble the public chain from the result of `chain_matrices` and the smoothed mean."""
    size = readout.shape[-1]
    final = make_gaussian(zeros((size,), J), Noise(factor=eye(size, J), cov=None))
    # Entry 0 of J and B would lead to the step before the first.
    backward = make_conditional(J[..., 1:, :, :], None, Noise(factor=B[..., 1:, :, :], cov=None))
    return Chain(final=final, backward=backward, readout=exact_map(readout, mean))


@compiled
def chain_matrices(solution: Solution) -> tuple[Array, Array, Array]:
    """Return J, B and the readout R for all T steps, padded to one width.

    δ is appended to z, as entries that the chain copies from step to step without noise.
    """
    piece = solution.joined(solution.width)
    if solution.extra is None:
        return piece.J, piece.B, piece.L
    d = solution.extra.shape[-1]
    J = block_diagonal(piece.J, eye(d, piece.J))
    B = pad(piece.B, bottom=d)
    readout = hstack([piece.L, solution.extra])
    return J, B, readout


@compiled
def lag_one_cov(solution: Solution) -> Array:
    """Return Cov(x_t, x_{t+1}), (..., T − 1, n, n), with NaN for states that are still diffuse.

    With Z_t a factor of Cov(z_t), it is

        R_t J_{t+1} Z_{t+1} (R_{t+1} Z_{t+1})ᵀ + extra_t extra_{t+1}ᵀ.
    """
    T = solution.mean.shape[-3]
    readout = solution.over_time(lambda piece: piece.readout())[..., : T - 1, :, :]
    # Entry t is Cov(z_{t−1}, x_t).
    whitened_cross = solution.over_time(lambda piece: mm(piece.J, piece.Z, piece.root().mT))
    cross = mm(readout, whitened_cross[..., 1:, :, :])
    if solution.extra is not None:
        cross = cross + mm(solution.extra[..., : T - 1, :, :], solution.extra[..., 1:, :, :].mT)
    if solution.flat is None:
        return cross
    determined = row_norms(solution.flat) == 0
    return nan_unless(determined[..., : T - 1, :, :] & determined[..., 1:, :, :].mT, cross)
