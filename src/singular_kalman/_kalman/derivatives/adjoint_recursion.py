"""The adjoint recursion on one stretch of steps, and what the stretch adds to the gradient.

Step t has the innovation v, its covariance Σ, the gain G, the filtering covariance P and the
smoothed mean x̂, and is followed by the transition A. With ρ' and H' from the next step, which
are zero after the last, go backwards:

    u = Σ⁻¹v − GᵀAᵀρ'      D = Σ⁻¹ + GᵀAᵀH' A G
    ρ = Aᵀρ' + Cᵀu         H = CᵀΣ⁻¹C + (I − G C)ᵀAᵀH' A (I − G C)

    ∂d = u                 ∂Cov(sensor) = (u uᵀ − D)/2        ∂C = u x̂ᵀ − Gᵀ(I − AᵀH' A P)
    ∂b = ρ'                ∂Cov(process) = (ρ'ρ'ᵀ − H')/2     ∂A = ρ' x̂ᵀ − H' A P
    ∂y = −u                x̂ = filtered mean + P Aᵀρ'

The first two lines are Durbin and Koopman's disturbance smoother, in which ρ and H are called r and
N. Only Σ is inverted, so both noises may be singular.

The equations have vectors as columns, and the code has them as rows. ρ is a solve chain and a
factor Z of H is an LQ chain, both run in reverse. With a diffuse start, ρ, u and x̂ have several
rows, and each outer product is a weighted sum over those; see `costate.py`.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record
from ..._linalg.chains.definition import Chains, LqChain, SolveChain
from ..._linalg.matrices import diagonal, eye, gram, in_sequence, largest, mm, row_norms, total
from ..._linalg.timelines import time_into_columns, time_into_rows, time_sum, window
from ..._model.terms import Terms
from ..passes.factor_pass import gains, in_user_coordinates
from ..passes.forward import Stretch
from .costate import Costate, back_across


class Contribution(Record):
    """What some consecutive steps add to the gradient in y and in the fields of `Terms`.

    For a field that varies in time there is one entry for each step, and for a constant their sum.
    A field to which the steps add nothing, or which is not wanted, is None.
    """

    A: Array | None = None
    b: Array | None = None
    process: Array | None = None
    C: Array | None = None
    d: Array | None = None
    sensor: Array | None = None
    y: Array | None = None
    cancellation: Array | None = None
    """Σ_j (AᵀH' A)_jj P_jj, in absolute values. It is the size of what cancels in H' A P."""


class _Smoothed(Record):
    """What ∂A and ∂C need of the states."""

    mean: Array
    """The rows of x̂."""
    ZtAP: Array
    """Zᵀ A P, where H' = Z Zᵀ."""
    cancellation: Array
    """As in `Contribution`, for each step."""


def needs_states(wanted: frozenset[str]) -> bool:
    """Tell whether the gradient in these fields involves the means and covariances of states."""
    return "A" in wanted or "C" in wanted


def _outer(a: Array, b: Array, like: Array) -> Array:
    """Return Σ aᵀb over the rows, and over time as well if `like` is constant."""
    if like.shape[-3] == 1:
        return mm(time_into_rows(a).mT, time_into_rows(b))
    return mm(a.mT, b)


def _gram(Z: Array, like: Array) -> Array:
    """Return Z Zᵀ, summed over time if `like` is constant."""
    if like.shape[-3] == 1:
        return gram(time_into_columns(Z))
    return gram(Z)


def _timed_like(x: Array, like: Array | None) -> Array:
    """Sum over time, unless `like` varies in time."""
    if like is None or like.shape[-3] == 1:
        return time_sum(x, 1)
    return x


def _smooth(
    costate: Costate, rho: Array, Z: Array, A: Array, augmented: Array, L: Array
) -> _Smoothed:
    """Smooth filtered states, given ρ' and the factor Z of H' from beyond the transitions A.

    The states have the `augmented` mean and the factor L. `costate` says what the rows of ρ' mean.
    """
    P = gram(L)
    # This bounds the length of each column of Zᵀ A, as if no terms cancelled in it.
    ZtA_terms = mm(row_norms(Z).mT, abs(A))
    return _Smoothed(
        mean=costate.mixed(augmented) + mm(rho, A, P),
        ZtAP=mm(Z.mT, A, P),
        cancellation=total(ZtA_terms * ZtA_terms * diagonal(P).mT),
    )


def _of_transitions(
    t: Terms,
    wanted: frozenset[str],
    costate: Costate,
    rho: Array,
    Z: Array,
    smoothed: _Smoothed | None,
) -> dict[str, Array]:
    """Return ∂b, ∂Cov(process) and ∂A by name, from ρ' and the factor Z of H'."""
    weighted_rho = costate.weighted(rho)
    gradient = {}
    if "b" in wanted:
        gradient["b"] = _timed_like(rho[..., -1:, :], t.b)
    if "process" in wanted:
        gradient["process"] = (_outer(weighted_rho, rho, t.process) - _gram(Z, t.process)) / 2
    if smoothed is not None:
        gradient["A"] = _outer(weighted_rho, smoothed.mean, t.A) - _outer(Z.mT, smoothed.ZtAP, t.A)
    return gradient


def _factors_of_H(
    stretch: Stretch, A: Array, AG: Array, whiten: Array, last_Z: Array, chains: Chains
) -> tuple[Array, Array]:
    """Return a factor of H' for each step of a stretch, and the factor of H at its first step.

    With Σ⁻¹ = whitenᵀ whiten, the recursion is Z ← LQ [(A − A G C)ᵀ Z, (whiten C)ᵀ].

    In a steady state it stops moving after `stretch.horizon` steps, and only those are run. The
    model is then constant, so only the sum of H' over time is needed. One more factor in front
    stands for all the steps that were left out.
    """
    C = stretch.steps.C
    closed_loop = mm(-AG, C)
    closed_loop += A
    chain = LqChain(
        start=last_Z,
        G=closed_loop.mT,
        N=mm(whiten, C).mT,
        length=stretch.horizon,
        states="before",
        reverse=True,
    )
    triangles = chains.lq(chain)
    Z = triangles.L
    left_out = stretch.length - stretch.horizon
    if left_out > 0:
        Z = in_sequence([math.sqrt(left_out) * window(Z, 0, 1), Z])
    return Z, triangles.final


def back_through_steps(
    t: Terms,
    wanted: frozenset[str],
    stretch: Stretch,
    transitions: Array | None,
    costate: Costate,
    chains: Chains,
) -> tuple[Contribution, Costate]:
    """Go back through a stretch, and return its contribution and the costate of its first step.

    `transitions` are the matrices A that follow the steps, and `costate` comes from beyond the last
    of those. Before a reanchoring they are None: the stretch is then one step, and `costate`
    belongs to its filtered state, since `back_through_reanchoring` has dealt with the transition.
    """
    factors = stretch.factors
    C = stretch.steps.C
    A = transitions
    if A is None:
        A = eye(C.shape[-1], C)[None, ...]
    whiten, G = gains(stretch.steps, factors)
    AG = mm(A, G)

    # The chain predicts Aᵀρ', forms the "innovation" u = Σ⁻¹v − GᵀAᵀρ', and corrects by Cᵀu.
    chain = SolveChain(
        start=costate.rho,
        A=A.mT,
        length=stretch.length,
        states="before",
        r=mm(costate.mixed(stretch.white), whiten),
        C=G.mT,
        K=C.mT,
        reverse=True,
    )
    rho, u, first_rho = chains.solve(chain)
    Z, first_Z = _factors_of_H(stretch, A, AG, whiten, costate.Z, chains)
    ZtAG = mm(AG.mT, Z).mT

    smoothed = None
    if needs_states(wanted):
        L = in_user_coordinates(stretch.steps, factors.L)
        smoothed = _smooth(costate, rho, Z, A, stretch.mean, L)

    gradient = {}
    if transitions is not None:
        gradient = _of_transitions(t, wanted, costate, rho, Z, smoothed)
        if smoothed is not None:  # A factor that stands for many steps is no single step's.
            gradient["cancellation"] = largest(smoothed.cancellation[..., -stretch.horizon :, :, :])

    # In a steady state, Σ and G are stored once for all steps.
    repetitions = stretch.length if factors.S.shape[-3] == 1 else 1
    if "y" in wanted:
        gradient["y"] = -u[..., -1:, :]
    if "d" in wanted:
        gradient["d"] = _timed_like(u[..., -1:, :], t.d)
    if "sensor" in wanted:
        D = repetitions * _outer(whiten, whiten, t.sensor) + _outer(ZtAG, ZtAG, t.sensor)
        gradient["sensor"] = (_outer(costate.weighted(u), u, t.sensor) - D) / 2
    if "C" in wanted:
        assert smoothed is not None
        gradient["C"] = (
            _outer(costate.weighted(u), smoothed.mean, t.C)
            + _outer(ZtAG, smoothed.ZtAP, t.C)
            - repetitions * _timed_like(G.mT, t.C)
        )
    return Contribution(**gradient), costate._replace(rho=first_rho, Z=first_Z)


def back_through_reanchoring(
    t: Terms, wanted: frozenset[str], stretch: Stretch, costate: Costate
) -> tuple[Contribution, Costate]:
    """Go back through the transition into a one-step stretch, and the reanchoring before that.

    Returns the transition's contribution, and the costate of the filtered state before the
    reanchoring.
    """
    reanchoring = stretch.reanchoring
    assert reanchoring is not None
    A = stretch.steps.A
    smoothed = None
    if needs_states(wanted):
        smoothed = _smooth(costate, costate.rho, costate.Z, A, reanchoring.mean, reanchoring.L)
    gradient = _of_transitions(t, wanted, costate, costate.rho, costate.Z, smoothed)
    if smoothed is not None:
        gradient["cancellation"] = smoothed.cancellation
    return Contribution(**gradient), back_across(reanchoring, A, costate)
