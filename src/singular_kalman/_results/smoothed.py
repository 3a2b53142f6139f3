"""The smoother's result, and the whole posterior as a Gauss–Markov chain."""

from __future__ import annotations

import math
from typing import Any

from .._backend import (
    Array,
    Record,
    SolveChain,
    backend,
    compiled,
    detach,
    known,
    namespace,
    public_members,
    tracked,
    with_derivative,
)
from .._estimation.solution import Solution
from .._estimation.strategy import choose_chains
from .._gaussians.conventional import agrees, condition, without_derivative
from .._gaussians.distributions import (
    Conditional,
    Gaussian,
    exact_map,
    make_conditional,
    make_gaussian,
)
from .._gaussians.noise import Noise, mix
from .._gaussians.operations import push
from .._linalg.factors import correlations, independent_rows
from .._linalg.matrices import (
    block_diagonal,
    eye,
    hstack,
    indicator,
    mm,
    nan_unless,
    or_one,
    pad,
    row_norms,
    zero_for_nan,
    zeros,
)
from .._model.demands import without_inputs
from .batches import sample_shape
from .disturbances import Disturbances
from .estimate import Estimate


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


def _width(solution: Solution) -> int:
    return max(solution.mean.shape[-1], *(piece.L.shape[-1] for piece in solution.pieces))


@compiled
def _chain(solution: Solution) -> tuple[Array, Array, Array]:
    """Return J, B and the read-out for all T steps, padded alike and with δ appended."""
    piece = solution.joined(_width(solution))
    J, B, readout = piece.J, piece.B, piece.L
    if solution.extra is None:
        return J, B, readout
    d = solution.extra.shape[-1]
    return block_diagonal(J, eye(d, J)), pad(B, bottom=d), hstack([readout, solution.extra])


@compiled
def _sample(solution: Solution, noise: Array, *, method: str) -> Array:
    """Turn standard normal numbers, (*batch, T + 1, samples, width), into joint samples."""
    J, B, readout = _chain(solution)
    T, n = solution.mean.shape[-3], B.shape[-1]
    chains = choose_chains(method, J, noise, math.prod(J.shape[:-3]))
    start, draws = noise[..., T:, :, :], noise[..., :T, :, :n]
    z, _, _ = chains.solve(SolveChain(start, J, T, "before", r=draws, K=B, reverse=True))
    paths = solution.mean + mm(z, readout.mT)
    return paths if solution.flat is None else nan_unless(row_norms(solution.flat).mT == 0, paths)


@compiled
def _cross_cov(solution: Solution) -> Array:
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


def _unexplained(noise: Noise, observed: Array) -> Array:
    """Return U such that U ε is what the observed entries of ε leave open of each entry."""
    F = noise.root()
    xp, identity = namespace(F), eye(F.shape[-2], F)
    if not tracked(noise) and known(xp.abs(correlations(F)) * (1 - identity) == 0):
        return (1 - observed) * identity
    kept, remainder = independent_rows(F, observed)
    if tracked(noise):
        remainder = with_derivative(remainder, _unexplained_twin, (noise, kept))
    return (1 - observed) * remainder


def _unexplained_twin(value: Array, inputs: tuple[Noise, Array]) -> Array:
    cov, kept = inputs[0].covariance(), detach(inputs[1])
    identity, size = eye(cov.shape[-1], cov), or_one(row_norms(inputs[0].root()))
    twin = identity - condition(cov, identity, 0 * identity, kept)[0]
    return nan_unless(agrees(twin, value, size / size.mT), twin)


@public_members
class Smoothed(Estimate):
    """p(x_t | all of y) for each step; see `smooth`."""

    @property
    def cross_cov(self) -> Array:
        """Cov(x_t, x_{t+1}), (*batch, T − 1, n, n). NaN for states of infinite spread."""
        self._require_matrices("cross_cov")
        return self._moment("cross_cov", self._whole(_cross_cov(self._solution)))

    @property
    def disturbances(self) -> Disturbances:
        """The noises, given all of y: Gaussians in `.process` and `.sensor`."""
        return Disturbances(self)

    def _opaque(self, value: Any) -> Any:
        return without_derivative(value, (self._model, self._y))

    @property
    def chain(self) -> Chain:
        """The joint posterior in Gauss–Markov form."""
        self._require_matrices("chain")
        J, B, readout = self._opaque(tuple(map(self._whole, _chain(self._solution))))
        size = readout.shape[-1]
        return Chain(
            make_gaussian(zeros((size,), J), Noise(eye(size, J), None)),
            make_conditional(J[..., 1:, :, :], None, Noise(B[..., 1:, :, :], None)),
            exact_map(readout, self.mean),
        )

    def sample(self, rng: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw whole paths, (*shape, *batch, T, n), that satisfy the exact observations.

        `rng` is an integer seed, or the framework's own generator or key. A state of infinite
        spread cannot be drawn, and is NaN. So are the derivatives of samples.
        """
        solution, xp = self._solution, namespace(self._y)
        *batch, T, _, n = solution.mean.shape
        self._require_matrices("sample")
        shape, draws = sample_shape(shape, (*batch, T, n), self._y, self._limit)
        width = _width(solution) + (0 if solution.extra is None else solution.extra.shape[-1])
        noise = backend(self._y).normal(rng, (*batch, T + 1, draws, width), self._y)
        paths = xp.moveaxis(_sample(solution, noise, method=self._method), -2, 0)
        return self._opaque(xp.reshape(paths, (*shape, *batch, T, n)))

    def _gaps_filled_by(self) -> tuple[Array, ...]:
        """Return the U of `_unexplained`, and C, d and y with zeros for what is missing."""
        xp, observation = namespace(self._y), self._model.observation
        C, d, y = map(zero_for_nan, (observation.matrix, observation.offset, self._y))
        return (
            _unexplained(observation._noise, indicator(~xp.isnan(self._y), y)[..., None]),
            C,
            d,
            y,
        )

    @property
    def observations(self) -> Gaussian:
        """p(y_t | all of y), which fills the gaps; its mean is (*batch, T, m).

        An observed entry is its own value, with no spread. A missing one includes its
        sensor's noise, less what correlated sensors reveal of it.
        """
        U, C, d, y = self._gaps_filled_by()
        C, offset = mm(U, C), y + mm(U, (d - y)[..., None])[..., 0]
        if (unknown := without_inputs(self._model)) is not None:
            C = nan_unless(~unknown[..., None], C)
        return push(
            self._states(), make_conditional(C, offset, mix([(U, self._model.observation._noise)]))
        )
