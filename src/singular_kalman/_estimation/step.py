"""One step of the factor pass is one LQ decomposition.

With s_{t-1} = mean + L z_{t-1}, where z is standard normal,

    | N   G L |   LQ    | S   0   0 |    m rows: y_t
    |         |  --->   | K   L'  0 |    k rows: s_t
    | 0    I  |         | E   J   B |    k rows: z_{t-1}, for smoothing only

With the whitened innovation e = S⁻¹(y − predicted y), the mean moves by K e, and
z_{t-1} given z_t and the data is N(E e + J z_t, B Bᵀ). No block depends on the values of y.
"""

from __future__ import annotations

from .._backend import Array, Record, backend, scan
from .._linalg.matrices import eye, hstack, mm, pad, row_sums, vstack, zeros
from .._reduction.plans import Steps


class Factors(Record):
    """The blocks of a stretch of steps. With a time axis of length 1 they hold for all.

    E, J and B are None without smoothing, and the last three without a check for repeats.
    """

    S: Array
    K: Array
    L: Array
    E: Array
    J: Array
    B: Array
    kept: Array | None
    """A row with 1 for the entries of y that were used; None means all."""
    remainder: Array
    """Combines each repeated entry with the kept ones that share its noise, to cancel it."""
    repair: Array
    """The gain by which repeated entries remove rounding error from the mean."""
    error: Array
    """A row with the rounding error of each entry's standard deviation, in units of ε."""

    def predicted_std(self) -> Array:
        xp = backend(self.K).xp
        return xp.sqrt(row_sums(self.K * self.K) + row_sums(self.L * self.L))

    def rebased(self, turn: Array) -> Factors:
        """Express the backward transition in the coordinates `turn @ z` of the step before."""
        if self.J is None:
            return self
        return self._replace(E=mm(turn, self.E), J=mm(turn, self.J), B=mm(turn, self.B))


def factorise(
    L: Array, G: Array, N: Array, kept: Array | None, smoothing: bool
) -> tuple[Array, Array]:
    """Take one step. Returns the first m + k columns of the triangle, and B.

    An entry that the column `kept` leaves out gets a zero row and a unit noise of its own.
    """
    ops, k = backend(L), L.shape[-1]
    x = ops.matmul(G, L)
    if kept is not None:
        m = kept.shape[-2]
        absent = pad(1 - kept, bottom=k)
        present = 1 - absent
        x = hstack([ops.scale_rows(absent, eye(m + k, N, m)), ops.scale_rows(present, x)])
        N = ops.scale_rows(present, N)
    if smoothing:
        x = vstack([x, eye(k, x, x.shape[-1], x.shape[-1] - k)])
        N = vstack([N, zeros((k, N.shape[-1]), N)])
    return ops.lq_update(N, x)


def blocks(lower: Array, B: Array | None, m: int, kept: Array | None) -> Factors:
    """Cut the triangles that `factorise` returned. Without B there is no smoothing."""
    p = lower.shape[-1]
    E, J = (None, None) if B is None else (lower[..., p:, :m], lower[..., p:, m:])
    S, K, L = lower[..., :m, :m], lower[..., m:p, :m], lower[..., m:p, m:]
    return Factors(S, K, L, E, J, B, kept, None, None, None)


def advance(
    L: Array, G: Array, N: Array, observed: Array | None, length: int, smoothing: bool
) -> Factors:
    """Take `length` steps from L, one at a time. `observed` has a row of 0 and 1 for each."""
    p = N.shape[-1]
    m = p - L.shape[-1]

    def step(
        L: Array, G: Array, N: Array, kept: Array | None
    ) -> tuple[Array, tuple[Array, Array | None]]:
        lower, B = factorise(L, G, N, kept, smoothing)
        return lower[..., m:p, m:], (lower, B if smoothing else None)

    kept = None if observed is None else observed.mT
    _, (lower, B) = scan(step, L[..., 0, :, :], (G, N, kept), length)
    return blocks(lower, B, m, observed)


def closed_loop(steps: Steps, f: Factors) -> Array:
    """Return the matrix by which a step carries an error in the (reduced) state forward."""
    m = f.S.shape[-1]
    seen = steps.G[..., :m, :] if f.kept is None else steps.G[..., :m, :] * f.kept.mT
    M = steps.G[..., m:, :] - mm(f.K, backend(f.S).solve_lower(f.S, seen))
    return M if f.repair is None else M - mm(f.repair, steps.C, M)
