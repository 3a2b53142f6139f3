"""The factor pass: one step is one LQ decomposition, and a stretch is the adapter's LQ chain.

With s_{t-1} = mean + L z_{t-1}, where z is standard normal, the three groups of rows in
`LqChain` belong to y_t, to s_t and, for smoothing only, to z_{t-1}.

With the whitened innovation e = S⁻¹(y − predicted y), the mean moves by K e, and
z_{t-1} given z_t and the data is N(E e + J z_t, B Bᵀ). No block depends on the values of y.
An entry that is missing, or that repeats others, gets a zero row and a unit noise of its own.
"""

from __future__ import annotations

from ..._backend import Array
from ..._linalg.chains.definition import LqChain, Triangles
from ..._linalg.matrices import LOG_2PI, eye, log_determinant, mm, row_sums, solve_lower, vstack
from ..reduction.plans import Steps
from ..schedule.strategy import Strategy


class Factors(Triangles):
    """The blocks of a stretch of steps. With a time axis of length 1 they hold for all."""

    log_density: Array
    """Each step's log-density, if its innovations were zero."""
    kept: Array | None = None
    """A row with 1 for the entries of y that were used; None means all."""
    remainder: Array = None
    """Combines each repeated entry with the kept ones that share its noise, to cancel it."""
    error: Array = None
    """A row with the rounding error of each such combination's spread, in units of ε."""
    repair: Array = None
    """The gain by which repeated entries remove rounding error from the mean."""


def make_factors(f: Triangles, kept: Array | None, **repeats: Array) -> Factors:
    used = f.S.shape[-1] if kept is None else row_sums(kept)
    log_density = -LOG_2PI / 2 * used - log_determinant(f.S)
    return Factors._make(**vars(f), log_density=log_density, kept=kept, **repeats)


def plain_factors(
    L: Array, steps: Steps, kept: Array | None, length: int, strategy: Strategy
) -> Factors:
    """Take `length` steps from L, on entries that are known to be independent."""
    states, rotations = strategy.needs.states, strategy.needs.rotations
    chain = LqChain(
        start=L,
        G=steps.G,
        N=steps.N,
        length=length,
        states="after" if states else None,
        kept=kept,
        rotations=rotations,
    )
    f = strategy.chains.lq(chain)
    return (
        make_factors(f, kept)
        if strategy.scored
        else Factors(
            S=f.S, K=f.K, L=f.L, E=f.E, J=f.J, B=f.B, final=f.final, log_density=None, kept=kept
        )
    )


def in_user_coordinates(steps: Steps, x: Array) -> Array:
    """Take columns from the reduced state to the full one."""
    return x if steps.frame is None else mm(steps.frame.basis, x)


def full_gain(steps: Steps, f: Factors) -> tuple[Array, Array | None]:
    """Return K and a lift, or None, whose product moves the full state, the repair included."""
    if steps.frame is not None:
        return vstack([f.S[..., : steps.frame.exact, :], f.K]), steps.frame.lift
    return f.K if f.repair is None else f.K + mm(f.repair, f.S - mm(steps.C, f.K)), None


def gains(steps: Steps, f: Factors) -> tuple[Array, Array]:
    """Return the matrices that whiten the innovations, and that turn them into a change of mean."""
    rotation = eye(f.S.shape[-1], f.S) if steps.frame is None else steps.frame.rotation
    whiten = solve_lower(f.S, rotation)
    K, lift = full_gain(steps, f)
    gain = mm(K, whiten) if lift is None else mm(lift, K, whiten)
    return whiten if f.kept is None else f.kept.mT * whiten, gain
