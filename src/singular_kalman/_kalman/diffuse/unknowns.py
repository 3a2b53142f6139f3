"""The data's evidence about the diffuse coefficients δ, as a triangular least-squares problem.

The mean pass gives each step a (d + 1) × m matrix `white`, such that (δ, 1) @ white is the step's
whitened innovation. The likelihood of δ is therefore proportional to exp(−q(δ) / 2), where

    q(δ) = Σ_t |(δ, 1) @ white_t|².

The augmented filter accumulates Σ white whiteᵀ. Here a triangular factor of that sum is kept
instead, so that the condition number is not squared. See the package's docstring for the words.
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


class RoundingEstimate(Record):
    """What it takes to tell a direction that the data have seen from rounding error."""

    error: Array
    """(d, 1): the rounding error in each row of the evidence's factor, in units of ε."""
    term_sizes: Array
    """(d, n): the size of the terms that formed each entry of M in the latest step."""
    unpinned: Array
    """(d, 1): 1 for the coefficients that were not pinned down at the anchor, and else 0."""
    age: Array
    """(1, 1): the number of steps at which a sensor read a state that an unpinned one moves."""
    scale: Array
    """(1, n): the states' scales at the anchor."""
    matrix_error_in_eps: float = 1.0
    """How many roundings the entries of A and C may be off by: the most of any step so far."""
    _static = ("matrix_error_in_eps",)


class Unknowns(Record):
    """The evidence since the anchor: q(δ) = |δ @ factor + data[:d]|² + data[d]².

    So [factor 0; data] is a lower triangular factor of Σ white whiteᵀ, and factor factorᵀ is the
    information matrix of δ. Series that share their covariances share all fields but `data`.
    """

    factor: Array
    """(d, d), lower triangular. It is singular while some direction is flat."""
    data: Array
    """(1, d + 1)."""
    rounding: RoundingEstimate | None
    """None where `factor` is taken to be invertible, so that no direction can be flat."""
    deferred: Array | None = None
    """(1, 1): a constant of the log-likelihood that counts once no direction is flat, or None.

    Moving the anchor leaves it behind; see `anchors.py`.
    """

    def triangle(self) -> Array:
        """Return the whole (d + 1) × (d + 1) factor."""
        return vstack([pad(self.factor, right=1), self.data])

    def with_triangle(self, triangle: Array) -> Unknowns:
        """Replace the evidence by that of a whole (d + 1) × (d + 1) factor."""
        return self._replace(factor=triangle[..., :-1, :-1], data=triangle[..., -1:, :])


def no_evidence(origin: Array, scales: Scales, *, estimates_rounding: bool) -> Unknowns:
    """Return the unknowns before any data, for the augmented mean `origin`.

    A redundant coefficient has no effect on the state, so no data could pin it down. It is given
    a standard normal prior instead, which changes neither the state nor the likelihood.
    """
    redundant = indicator(scales.diffuse == 0, origin)
    rounding = None
    if estimates_rounding:
        rounding = RoundingEstimate(
            error=0 * redundant,
            term_sizes=namespace(origin).abs(origin[..., :-1, :]),
            unpinned=1 - redundant,
            age=zeros((1, 1, 1), origin),
            scale=scales.state.mT,
        )
    data = zeros((1, 1, origin.shape[-2]), origin)
    return Unknowns(factor=diagonal_matrix(redundant), data=data, rounding=rounding)


def add_evidence(unknowns: Unknowns, white: Array, L: Array) -> Unknowns:
    """Take in the whitened innovations of a whole stretch, by one orthogonal decomposition.

    The filter's factor L is used only for its batch shape, which says which series share their
    covariances, and with them the first d rows of `white`.
    """
    regressors = shared(white[..., :-1, :], L)
    if regressors.shape[:-3] == white.shape[:-3]:
        return unknowns.with_triangle(lq(hstack([unknowns.triangle(), time_into_columns(white)])))

    # Several series share the regressors. Those are decomposed once, and each series' data are
    # projected on them. What the projection leaves is the residual, whose length is enough.
    Q, R = decompose("qr", hstack([unknowns.factor, time_into_columns(regressors)]).mT)
    data = hstack([unknowns.data[..., :-1], time_into_columns(white[..., -1:, :])])
    explained = mm(data, Q)
    residual_norm = row_norms(hstack([unknowns.data[..., -1:], data - mm(explained, Q.mT)]))
    return unknowns._replace(factor=R.mT, data=hstack([explained, residual_norm]))


def evidence_at_each_step(unknowns: Unknowns, white: Array, chains: Chains) -> Unknowns:
    """Return the evidence after each step of a stretch, along the time axis.

    The triangle follows T_t T_tᵀ = T_{t-1} T_{t-1}ᵀ + white_t white_tᵀ, which is an LQ chain
    whose transition is the identity.
    """
    identity = eye(white.shape[-2], white)[None, ...]
    chain = LqChain(
        start=unknowns.triangle(), G=identity, N=white, length=white.shape[-3], states="after"
    )
    return unknowns.with_triangle(chains.lq(chain).L)
