"""The noises of a model, given all data."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._backend import Array, Record, compiled, detach, public_members, tracked
from .._estimation.solution import Solution
from .._gaussians.distributions import Gaussian, make_conditional, make_gaussian
from .._gaussians.noise import Noise, mix
from .._gaussians.operations import push
from .._linalg.matrices import eye, hstack, indicator, mm, plus, row_norms, symmetric

if TYPE_CHECKING:
    from .smoothed import Smoothed


def _noisy(noise: Noise) -> Array:
    """Return a column with 0 for the rows without noise, whose estimates would be rounding."""
    root = noise.root()
    return indicator(row_norms(root) > 0, root)


@compiled
def _process_root(solution: Solution, A: Array) -> Array:
    """Return a factor of x_{t+1} − A x_t, in which z_t = J z_{t+1} + B noise."""
    T, piece = solution.mean.shape[-3], solution.joined(solution.width)
    L, Z, J, B, extra = (
        None if x is None else x[..., 1:, :, :]
        for x in (piece.L, piece.Z, piece.J, piece.B, solution.extra)
    )
    moved = mm(A, piece.L[..., : T - 1, :, :])
    blocks = [mm(L - mm(moved, J), Z), -mm(moved, B)]
    if solution.extra is not None:
        blocks.append(extra - mm(A, solution.extra[..., : T - 1, :, :]))
    return hstack(blocks)


@public_members
class Disturbances(Record):
    """The noises given all data, as Gaussians. Large ones show breaks and outliers."""

    _result: Smoothed

    @property
    def process(self) -> Gaussian:
        """x_{t+1} less its prediction from x_t; its mean is (*batch, T − 1, n)."""
        result, move = self._result, self._result._model.transition
        result._require_matrices("disturbances")
        A, mean, T = move.matrix, result.mean, result._y.shape[-2]
        noisy, cov = _noisy(move._noise), None
        moved = mm(mean[..., : T - 1, None, :], A.mT)[..., 0, :]
        change = mean[..., 1:, :] - plus(moved, move._offset)
        if tracked((result._model, result._y)):
            P, cross = result._finite_cov(), mm(A, result._finite_cross_cov())
            cov = P[..., 1:, :, :] + mm(A, P[..., : T - 1, :, :], A.mT) - 2 * symmetric(cross)
        root = noisy * _process_root(result._solution, detach(A))
        return make_gaussian(change - detach(change) * (1 - noisy[..., 0]), Noise(root, cov))

    @property
    def sensor(self) -> Gaussian:
        """y_t less its signal; its mean is (*batch, T, m).

        Where y is missing, it is the sensor's noise, less what correlated sensors reveal of it.
        """
        result, noise = self._result, self._result._model.observation._noise
        U, C, d, y = result._gaps_filled_by()
        rest = U - eye(U.shape[-1], U)
        offset = mm(rest, (d - y)[..., None])[..., 0]
        found = push(result._states(), make_conditional(mm(rest, C), offset, mix([(U, noise)])))
        noisy, mean = _noisy(noise), found._mean
        root = Noise(
            noisy * found._noise.root(), found._noise.covariance() if tracked(found) else None
        )
        return make_gaussian(mean - detach(mean) * (1 - noisy[..., 0]), root)

    def __repr__(self) -> str:
        return f"Disturbances({self._result!r})"
