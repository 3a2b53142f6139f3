"""The data's evidence about the coefficients δ of the flat directions.

The state is x = mean + δ M + L z, where the rows of M ride through the mean pass above the mean.
So the whitened innovations are affine in δ, (δ, 1) @ white, and δ solves a least-squares problem.
That loses fewer digits than pinning each direction as soon as an entry sees it.

The flat directions are also part of the factor L. Flat plus Gaussian is still flat, and it keeps
exact observations from being singular.
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace
from ..._linalg.chains.definition import Chains, LqChain
from ..._linalg.matrices import (
    decompose,
    diagonal_matrix,
    eye,
    hstack,
    indicator,
    lq,
    mm,
    pad,
    row_norms,
    shared,
    vstack,
    zeros,
)
from ..._linalg.timelines import time_into_columns
from ..reduction.scales import Scales


class Watch(Record):
    """What it takes to tell a direction that the data have seen from rounding error."""

    error: Array
    """A column with the rounding error in each row of the evidence, in units of ε."""
    size: Array
    """The size of the terms that formed M in the latest step."""
    doubtful: Array
    """A column with 1 for the coefficients that were not pinned down at the anchor."""
    age: Array
    """The number of steps at which a sensor has read a state that these reach."""
    scale: Array
    """A row with each state's typical spread."""
    blur: float = 1.0
    """The greatest of the steps' so far; see `Terms`."""
    _static = ("blur",)


class Unknowns(Record):
    """[block 0; data] is a lower triangular factor of Σ white whiteᵀ since the anchor.

    Series that share their factors share all but `data`.
    """

    block: Array
    data: Array
    watch: Watch | None
    """None where the block is known to be invertible."""
    deferred: Array | None = None
    """A constant of the log-likelihood, which counts once no direction is flat."""

    def triangle(self) -> Array:
        return vstack([pad(self.block, right=1), self.data])

    def with_triangle(self, triangle: Array) -> Unknowns:
        return self._replace(block=triangle[..., :-1, :-1], data=triangle[..., -1:, :])


def no_evidence(origin: Array, scales: Scales, watched: bool) -> Unknowns:
    """Return the unknowns before any data. A redundant direction counts as pinned."""
    redundant, watch = indicator(scales.diffuse == 0, origin), None
    if watched:
        size, age = namespace(origin).abs(origin[..., :-1, :]), zeros((1, 1, 1), origin)
        watch = Watch(
            error=0 * redundant, size=size, doubtful=1 - redundant, age=age, scale=scales.state.mT
        )
    return Unknowns(
        block=diagonal_matrix(redundant), data=zeros((1, 1, origin.shape[-2]), origin), watch=watch
    )


def add_evidence(unknowns: Unknowns, white: Array, L: Array) -> Unknowns:
    """Take in the whitened innovations of a whole stretch, whose factor is L."""
    rows = shared(white[..., :-1, :], L)
    if rows.shape[:-3] == white.shape[:-3]:
        return unknowns.with_triangle(lq(hstack([unknowns.triangle(), time_into_columns(white)])))
    Q, R = decompose("qr", hstack([unknowns.block, time_into_columns(rows)]).mT)
    data = hstack([unknowns.data[..., :-1], time_into_columns(white[..., -1:, :])])
    explained = mm(data, Q)
    misfit = row_norms(hstack([unknowns.data[..., -1:], data - mm(explained, Q.mT)]))
    return unknowns._replace(block=R.mT, data=hstack([explained, misfit]))


def evidence_at_each_step(unknowns: Unknowns, white: Array, chains: Chains) -> Unknowns:
    identity = eye(white.shape[-2], white)[None, ...]
    chain = LqChain(
        start=unknowns.triangle(), G=identity, N=white, length=white.shape[-3], states="after"
    )
    return unknowns.with_triangle(chains.lq(chain).L)
