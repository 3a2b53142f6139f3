"""The whole posterior as a Gauss–Markov chain: its matrices, samples and lag-one covariances."""

from __future__ import annotations

import math

from ..._backend import Array, Record, compiled
from ..._kalman.passes.solution import Solution
from ..._kalman.schedule.strategy import choose_chains
from ..._linalg.chains.definition import SolveChain
from ..._linalg.matrices import block_diagonal, eye, hstack, mm, nan_unless, pad, row_norms
from ..._model.gaussians.distributions import Conditional, Gaussian


class Chain(Record):
    """The posterior of all states, as a Markov chain that runs backwards: Proposition 1.

    Its state z has n entries, and up to two more for each direction of a diffuse start. It leaves
    out the directions that the data never pin down. Its derivatives are NaN.

    Attributes
    ----------
    final : Gaussian
        p(z_{T-1}), which is standard normal.
    backward : Conditional
        p(z_t | z_{t+1}), with T − 1 entries.
    readout : Conditional
        x_t given z_t, which is exact, with T entries. Its offset is the smoothed mean.
    """

    final: Gaussian
    backward: Conditional
    readout: Conditional

    def __repr__(self) -> str:
        return f"Chain(readout={self.readout!r})"


@compiled
def chain_of(solution: Solution) -> tuple[Array, Array, Array]:
    """Return J, B and the read-out for all T steps, padded alike and with δ appended."""
    piece = solution.joined(solution.width)
    J, B, readout = piece.J, piece.B, piece.L
    if solution.extra is None:
        return J, B, readout
    d = solution.extra.shape[-1]
    return block_diagonal(J, eye(d, J)), pad(B, bottom=d), hstack([readout, solution.extra])


@compiled
def sample_paths(solution: Solution, noise: Array, *, method: str) -> Array:
    """Turn standard normal numbers, (*batch, T + 1, samples, width), into joint samples."""
    J, B, readout = chain_of(solution)
    T, n = solution.mean.shape[-3], B.shape[-1]
    chains = choose_chains(method, J, noise, math.prod(J.shape[:-3]))
    start, draws = noise[..., T:, :, :], noise[..., :T, :, :n]
    z, _, _ = chains.solve(
        SolveChain(start=start, A=J, length=T, states="before", r=draws, K=B, reverse=True)
    )
    paths = solution.mean + mm(z, readout.mT)
    return paths if solution.flat is None else nan_unless(row_norms(solution.flat).mT == 0, paths)


@compiled
def lag_one_cov(solution: Solution) -> Array:
    T = solution.mean.shape[-3]
    before = solution.over_time(lambda piece: piece.readout())[..., : T - 1, :, :]
    after = solution.over_time(lambda piece: mm(piece.J, piece.Z, piece.root().mT))
    cross = mm(before, after[..., 1:, :, :])
    if solution.extra is not None:
        cross = cross + mm(solution.extra[..., : T - 1, :, :], solution.extra[..., 1:, :, :].mT)
    if solution.flat is None:
        return cross
    fixed = row_norms(solution.flat) == 0
    return nan_unless(fixed[..., : T - 1, :, :] & fixed[..., 1:, :, :].mT, cross)
