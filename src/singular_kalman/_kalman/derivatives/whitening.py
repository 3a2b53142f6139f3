"""The coordinates in which the covariance-form twin keeps its digits.

A covariance has the square of its factor's condition number. Under a prior that is 1,000 times as
wide as the posterior, a plain covariance filter therefore loses six digits. The twin avoids that by
working in coordinates in which every covariance is close to the identity.

A square-root filter finds those coordinates. Its step gives the joint factor of the innovation and
the predicted state, as in `passes/factor_pass.py`:

    | y_t − its prediction |     | S   0 | | v_t |
    | x_t − its prediction |  =  | K   L | | w_t |

There, L would be the filtered factor. But that is singular where exact entries fix a direction,
and a change of the parameters can move the state in such a direction. So L is slightly widened.

Any invertible matrices would give the same derivatives in exact arithmetic, whether they are
constants or move with the parameters. So the widening is no jitter.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record, batch_shape, detach, namespace
from ..._linalg import tolerances
from ..._linalg.chains.definition import LqChain
from ..._linalg.matrices import (
    compress,
    diagonal,
    diagonal_matrix,
    epsilon,
    eye,
    hstack,
    invert_lower,
    mm,
    pad,
    row_squares,
    solve_lower,
    vstack,
    zeros,
)
from ..._linalg.ranks import predicted_std
from ..reduction.plans import Plan
from ..schedule.strategy import choose_chains


class Whitening(Record):
    """The coordinates (v, w) of each step. Shapes leave out the batch and the time."""

    S: Array
    """(m, m), with a unit pivot for each entry of y that is left out."""
    K: Array
    """(n, m)."""
    L: Array
    """(n, n), invertible."""
    inverse: Array
    """(m + n, m + n), the inverse of [S 0; K L]."""
    scale: Array
    """(n, 1), the states' typical spreads."""

    def moving_with(self, v_from_e: Array, w_from_e: Array, P: Array) -> Whitening:
        """Return a whitening that follows, to first order, what a filter has found in this one.

        That filter has split (v, w) by a white innovation e, as v = v_from_e e and
        w = w_from_e e + z, with Cov(z) = P. All three have derivatives. The new joint factor is

            | S   0 | | v_from_e     0   |
            | K   L | | w_from_e   I + X |,        where X + Xᵀ = dP.

        X_ij adds column i of L to column j. Of each pair X_ij and X_ji, the one that adds the
        shorter column to the longer takes nearly all, or a short column would be swamped. A column
        that is widening alone stays as it is.
        """
        m, n = w_from_e.mT.shape[-2:]
        squared_lengths = row_squares((self.L / self.scale).mT)
        share = squared_lengths.mT / (squared_lengths + squared_lengths.mT)
        real_part = diagonal(P).mT  # This is near 1, or 0 for a column that is widening alone.
        X = detach(share * real_part) * (P - detach(P))
        # The product of two triangles is I + X to first order, and is easy to invert.
        lower = eye(n, X) + namespace(X).tril(X)
        upper = eye(n, X) + namespace(X).triu(X, k=1)

        joint_lower = vstack([pad(v_from_e, right=n), hstack([w_from_e, lower])])
        inverse = solve_lower(joint_lower, self.inverse)
        w_rows = mm(invert_lower(upper.mT).mT, inverse[..., m:, :])
        return self._replace(
            S=mm(self.S, v_from_e),
            K=mm(self.K, v_from_e) + mm(self.L, w_from_e),
            L=mm(self.L, lower, upper),
            inverse=vstack([inverse[..., :m, :], w_rows]),
        )


def find_whitening(plan: Plan, scale: Array, kept: Array) -> Whitening:
    """Run the factor pass of an unreduced plan on the `kept` entries, (..., T, 1, m).

    `scale`, (n, 1), holds the states' typical spreads.
    """
    length = kept.shape[-3]
    n = scale.shape[-2]
    steps = plan.first if length == 1 else plan.joined(length)
    batch = batch_shape(steps.G, steps.N, kept, core=3)
    chain = LqChain(
        start=zeros((*batch, 1, n, n), kept),
        G=steps.G,
        N=steps.N,
        length=length,
        states="after",
        kept=kept,
    )
    factors = choose_chains("auto", steps.N, kept, sets=math.prod(batch)).lq(chain)

    eps = epsilon(kept)
    above_rounding = eps**tolerances.TWIN_WIDENING_OF_SPREAD * predicted_std(factors)
    widening = diagonal_matrix(above_rounding + eps**tolerances.TWIN_WIDENING_OF_SCALE * scale)
    L = compress(factors.L, widening)
    joint = vstack([pad(factors.S, right=n), hstack([factors.K, L])])
    return Whitening(
        S=factors.S,
        K=factors.K,
        L=L,
        inverse=invert_lower(joint),
        scale=scale,
    )
