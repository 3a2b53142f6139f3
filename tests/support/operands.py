"""Drawing chains of all kinds, and holding what a kernel makes of them to the definition."""

from unittest import mock

import numpy as np
from hypothesis import strategies as st

from singular_kalman._backend import kernel, leaves, tree_map
from singular_kalman._linalg.chains.definition import STEPWISE, LqChain, SolveChain

from .chains import gram, lower, lq_defect, widened


def unaligned(x):
    memory = np.zeros(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    memory[...] = x
    return memory


LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    lambda x: np.flip(np.flip(x).copy()),  # negative strides
    lambda x: np.stack([x, x * np.nan], axis=-1)[..., 0],  # between entries that must not be read
    lambda x: np.frombuffer(x.tobytes(), x.dtype).reshape(x.shape),  # read-only
    unaligned,
]
PATTERNS = [
    lambda x, rng: x,
    lambda x, rng: x * (rng.random(x.shape) < 0.3),
    lambda x, rng: x * (rng.random(x.shape[-1]) < 0.5),
    lambda x, rng: x * np.eye(*x.shape[-2:], k=-1),
    lambda x, rng: x[..., :1] * x[..., :1, :],  # of rank one
    lambda x, rng: 0 * x,
]
SIZES = st.sampled_from([0, 1, 2, 3, 5, 8, 9, 17, 40])
STATES = st.sampled_from([None, "before", "after"])
BATCHES = [(), (1,), (3,), (2, 3), (19,), (0,)]


class Operands:
    """Draws arrays that broadcast to one batch and length, in any layout, unit and precision."""

    def __init__(self, draw, dtypes=(np.float64, np.float32), batches=BATCHES):
        self.draw = draw
        self.rng = np.random.default_rng(draw(st.integers(0, 1000)))
        self.dtype = draw(st.sampled_from(dtypes))
        self.batch = draw(st.sampled_from(batches))
        self.length = draw(st.integers(1, 6))
        self.unit = float(np.finfo(self.dtype).max) ** draw(st.sampled_from([0, 0.6, -0.5]))
        self.tolerance = 1000 * np.finfo(self.dtype).eps

    def array(self, rows, columns, shaped=lambda x: x, varies=True):
        draw, whole = self.draw, (*self.batch, self.length if varies else 1)
        axes = [size if draw(st.booleans()) else 1 for size in whole]
        axes = axes[draw(st.integers(0, len(self.batch))) :]
        x = self.rng.normal(size=(*axes, rows, columns)) / np.sqrt(4 * columns + 1)
        x = shaped(draw(st.sampled_from(PATTERNS))(x, self.rng)).astype(self.dtype)
        x = draw(st.sampled_from(LAYOUTS))(x)
        return np.broadcast_to(x, (*whole, rows, columns)) if draw(st.booleans()) else x

    def in_units(self, rows, columns, shaped=lambda x: x, varies=True):
        return self.array(rows, columns, lambda x: self.unit * shaped(x), varies)

    def maybe(self, *arguments):
        return self.array(*arguments) if self.draw(st.booleans()) else None

    def lq_chain(self, m, k, q, masked, rotations, regular=True):
        """`q` and `masked` count where the chain allows them. With `regular`, S can be inverted."""
        start = self.in_units(k, k, varies=False)
        G = self.array(m + k, k)
        kept = None
        if m == 0 and not rotations:
            N = self.in_units(k, q)
        else:
            N = self.in_units(m + k, m + k, lambda x: _triangle(x, pivots=m if regular else 0))
            if masked:
                kept = self.array(1, m, lambda x: 1.0 * (x >= 0))
        states = self.draw(STATES)
        reverse = self.draw(st.booleans())
        return LqChain(
            start=start,
            G=G,
            N=N,
            length=self.length,
            states=states,
            kept=kept,
            rotations=rotations,
            reverse=reverse,
        )

    def any_lq_chain(self, sizes=SIZES, regular=True):
        m, k, q = (self.draw(sizes) for _ in range(3))
        masked, rotations = (self.draw(st.booleans()) for _ in range(2))
        return self.lq_chain(m, k, q, masked, rotations, regular)

    def solve_chain(self, n, m, rows):
        """With m = None, nothing is observed."""
        draw = self.draw
        start = self.in_units(rows, n, varies=False)
        A = self.array(n, n)
        chain = SolveChain(
            start=start, A=A, length=self.length, states=draw(STATES), reverse=draw(st.booleans())
        )
        if draw(st.booleans()):
            chain = chain._replace(b=self.in_units(rows, n))
        if m is None:
            return chain
        K = self.maybe(n, m)
        return chain._replace(
            r=self.in_units(rows, m),
            C=self.maybe(m, n),
            S=self.maybe(m, m, lower),
            K=K,
            lift=None if K is None else self.maybe(n, n),
        )

    def any_solve_chain(self, rows=(0, 1, 1, 2, 9, 70)):
        m = self.draw(SIZES) if self.draw(st.booleans()) else None
        return self.solve_chain(self.draw(SIZES), m, self.draw(st.sampled_from(rows)))

    def require_as_defined(self, chain, found):
        if isinstance(chain, LqChain):
            self._require_lq(chain, found)
            return
        for a, b in zip(leaves(found), leaves(as_defined(chain)), strict=True):
            assert (a.shape, a.dtype) == (b.shape, self.dtype)
            np.testing.assert_allclose(a, b, rtol=0, atol=self.tolerance * self.unit)

    def _require_lq(self, chain, found):
        start, N = (widened(x) / self.unit for x in (chain.start, chain.N))
        expected = as_defined(chain._replace(start=start, N=N))
        assert [(x.shape[:-1], x.dtype) for x in leaves(found)] == [
            (x.shape[:-1], self.dtype) for x in leaves(expected)
        ]

        def invariants(f, unit):
            S = f.S if chain.kept is None else f.S * chain.kept
            S, K, *states = (widened(x) / unit for x in leaves((S, f.K, f.L, f.final)))
            return gram(S), K @ S.mT, *map(gram, states)

        for a, b in zip(invariants(found, self.unit), invariants(expected, 1), strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=self.tolerance)

    def require_rotated(self, chain, found):
        """Hold each step to its equation, at any rank. `found` has the states before the steps."""
        assert not np.triu(found.S, 1).any()
        assert not np.triu(found.final, 1).any()
        if self.unit >= 1:  # below that, rounding of rounding underflows
            assert lq_defect(chain, found) < self.tolerance


def _triangle(x, pivots):
    """Return a lower triangle whose diagonal is not negative, and whose first `pivots` are ≥ 1."""
    size = x.shape[-1]
    return np.tril(x, -1) + np.eye(size) * (np.abs(x) + (np.arange(size) < pivots))


def as_defined(chain):
    """Run the definition in float64, with no help from the kernel."""
    with mock.patch.object(kernel, "_compiled", None):
        way = STEPWISE.lq if isinstance(chain, LqChain) else STEPWISE.solve
        return way(tree_map(widened, chain))
