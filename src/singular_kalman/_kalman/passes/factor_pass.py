"""The factor pass: each step of the filter is one LQ decomposition, and a stretch is an `LqChain`.

Given the data so far, the (reduced) state is s_{t-1} = mean + L z_{t-1}, where z is standard
normal. `Steps` writes (y_t, s_t) = G s_{t-1} + known terms + N noise. A step decomposes the joint
factor of y_t, s_t and, for the smoother only, z_{t-1}:

    y_t        | N   G L |   LQ    | S   0   0 |    m rows
    s_t        |         |  --->   | K   L'  0 |    k rows
    z_{t-1}    | 0    I  |         | E   J   B |    k rows

S is a factor of the innovation's covariance. With the whitened innovation
e = S⁻¹ (y_t − predicted y_t), the blocks say that

    s_t     = predicted mean + K e + L' z_t
    z_{t-1} = E e + J z_t + B noise

so the usual Kalman gain is K S⁻¹. This is the paper's Proposition 3, for the prediction and the
update at once. No block depends on the values of y.

An entry of y that is missing, or that repeats others, gets a zero row and a unit noise of its own.
It then says nothing about the state, and all steps keep the same shapes.
"""

from __future__ import annotations

from ..._backend import Array
from ..._linalg.chains.definition import LqChain, Triangles
from ..._linalg.matrices import LOG_2PI, eye, log_determinant, mm, row_sums, solve_lower, vstack
from ..reduction.plans import Steps
from ..schedule.strategy import Strategy


class Factors(Triangles):
    """The blocks of each step of a stretch. With a time axis of length 1 they hold for all steps.

    The last three fields are None unless repeats were looked for; see `repeats.py`.
    """

    log_density: Array
    """(*batch, time, 1, 1): each step's log-density if its innovations were zero."""
    kept: Array | None = None
    """(*batch, time, 1, m): 1 for the entries of y that were used, and else 0. None means all."""
    remainder: Array = None
    """(*batch, time, m, m): a row for each repeat, and zeros for the other entries.

    The row combines the repeat with the kept entries that share its noise, so as to cancel it.
    """
    error: Array = None
    """(*batch, time, 1, m): the rounding error of each such combination's spread, in units of ε."""
    repair: Array = None
    """(*batch, time, n, m): the gain by which repeats remove rounding error from the mean.

    It is None where all repeats are static, since those do not involve the state.
    """


def log_density_at_zero(S: Array, kept: Array | None) -> Array:
    """Return log N(0; 0, S Sᵀ) over the kept entries. The others have a unit pivot in S."""
    count = S.shape[-1] if kept is None else row_sums(kept)
    return -LOG_2PI / 2 * count - log_determinant(S)


def plain_factors(
    L: Array, steps: Steps, kept: Array | None, length: int, strategy: Strategy
) -> Factors:
    """Take `length` steps from the factor L, on `kept` entries that are known to hold no repeat."""
    chain = LqChain(
        start=L,
        G=steps.G,
        N=steps.N,
        length=length,
        states="after" if strategy.needs.states else None,
        kept=kept,
        rotations=strategy.needs.rotations,
    )
    blocks = strategy.chains.lq(chain)
    log_density = None
    if strategy.scored:
        log_density = log_density_at_zero(blocks.S, kept)
    return Factors(
        S=blocks.S,
        K=blocks.K,
        L=blocks.L,
        E=blocks.E,
        J=blocks.J,
        B=blocks.B,
        final=blocks.final,
        log_density=log_density,
        kept=kept,
    )


def in_user_coordinates(steps: Steps, x: Array) -> Array:
    """Take columns from the reduced state to the full one: (..., k, c) becomes (..., n, c)."""
    if steps.frame is None:
        return x
    return mm(steps.frame.basis, x)


def full_gain(steps: Steps, factors: Factors) -> tuple[Array, Array | None]:
    """Return (gain, lift), such that whitened innovations e move the full state by lift gain e.

    A `lift` of None is the identity. The two are left apart, as `SolveChain` takes them.
    """
    frame = steps.frame
    if frame is not None:
        # The exact entries y^c move by their own innovations, which are the first rows of S e.
        # The reduced state s moves by K e, and the lift takes (y^c, s) to x.
        return vstack([factors.S[..., : frame.exact, :], factors.K]), frame.lift
    if factors.repair is None:
        return factors.K, None
    # The repair acts on what the update leaves of the innovation, which is (S − C K) e.
    residual = factors.S - mm(steps.C, factors.K)
    return factors.K + mm(factors.repair, residual), None


def gains(steps: Steps, factors: Factors) -> tuple[Array, Array]:
    """Return the two matrices that act on an innovation v in the user's coordinates.

    The first, (m, m), gives the whitened innovation, with zeros for entries that were left out.
    The second, (n, m), is the Kalman gain, which gives the change of the mean.
    """
    if steps.frame is None:
        whiten = solve_lower(factors.S, eye(factors.S.shape[-1], factors.S))
    else:  # A reduced model rotates the innovation first.
        whiten = solve_lower(factors.S, steps.frame.rotation)

    K, lift = full_gain(steps, factors)
    if lift is not None:
        K = mm(lift, K)
    kalman_gain = mm(K, whiten)

    if factors.kept is not None:
        whiten = factors.kept.mT * whiten
        if factors.repair is None:
            # Rounding leaves a trace of the other entries, which a fill value would magnify.
            whiten = whiten * factors.kept
            kalman_gain = kalman_gain * factors.kept
    return whiten, kalman_gain
