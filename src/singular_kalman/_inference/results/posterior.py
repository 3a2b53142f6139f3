"""The joint distribution of all states given all data: its matrices, samples and covariances.

The smoother describes it by a Markov chain in whitened coordinates z, which runs backwards:

    z_{T−1} ~ N(0, I)
    z_{t−1} = J_t z_t + B_t w_t,      w_t ~ N(0, I)
    x_t     = mean_t + R_t z_t

R is called the readout. This is Proposition 1 of Krämer and Tronarp, arXiv:2503.10279.

A diffuse start adds `extra_t δ` to x_t. The vector δ is standard normal, and stands for the error
in the estimated coefficients of the diffuse directions. It is the same at all steps.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record, compiled
from ..._kalman.passes.solution import Solution
from ..._kalman.schedule.strategy import choose_chains
from ..._linalg.chains.definition import SolveChain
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


def chain_width(solution: Solution) -> int:
    """Return the number of entries that z has in `chain_matrices`, including those of δ."""
    if solution.extra is None:
        return solution.width
    return solution.width + solution.extra.shape[-1]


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
def sample_paths(solution: Solution, noise: Array, *, method: str) -> Array:
    """Run the chain on standard normal numbers, and return paths, (*batch, T, samples, n).

    `noise` is (*batch, T + 1, samples, `chain_width`). Its first T steps supply the w_t, and its
    last is z_{T−1}. A state that is still diffuse gets NaN.
    """
    J, B, readout = chain_matrices(solution)
    T = solution.mean.shape[-3]
    chains = choose_chains(method, J, noise, math.prod(J.shape[:-3]))
    recursion = SolveChain(
        start=noise[..., T:, :, :],
        A=J,
        length=T,
        states="before",
        r=noise[..., :T, :, : B.shape[-1]],
        K=B,
        reverse=True,
    )
    z, _, _ = chains.solve(recursion)
    paths = solution.mean + mm(z, readout.mT)
    if solution.flat is None:
        return paths
    return nan_unless(row_norms(solution.flat).mT == 0, paths)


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
