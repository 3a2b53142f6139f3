"""The noises of a model, given all data."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._backend import (
    Array,
    Record,
    detach,
    memoised,
    namespace,
    public_members,
    tracked,
    tree_map,
)
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Smooth
from ..._linalg.matrices import eye, indicator, mm, pad, row_norms, vstack, zeros
from ..._model.batches import aligned, with_rank
from ..._model.gaussians.distributions import Gaussian, exact_map, make_conditional, make_gaussian
from ..._model.gaussians.noise import Noise, mix
from ..._model.gaussians.operations import push
from ..._model.model import Model, during, make_model, state_count
from ..._model.series import in_any_series

if TYPE_CHECKING:
    from .smoothed import Smoothed


def _with_noise_as_states(model: Model) -> tuple[Model, Array]:
    """Add states for the process noise that led to each step. Also return the map from them to it.

    Differences of the smoothed states would lose the noise beside a large level, and along a
    direction that the data never pin down.
    """
    n, move, seen = state_count(model), model.transition, model.observation
    xp, pick = namespace(move.matrix), eye(n, move.matrix)
    if not tracked(model):  # rows without noise need no state
        noisy = xp.reshape(in_any_series(row_norms(move._noise.root()) > 0, 2), (n,))
        pick = xp.take(pick, xp.nonzero(noisy)[0], axis=0)
    k = pick.shape[0]
    lift, both = eye(n + k, pick, n), vstack([eye(n, pick), pick])
    offset = tree_map(lambda b: pad(b[..., None], bottom=k)[..., 0], move._offset)
    larger = make_model(
        push(model.initial, exact_map(lift)),
        make_conditional(pad(move.matrix, right=k, bottom=k), offset, mix([(both, move._noise)])),
        make_conditional(pad(seen.matrix, right=k), seen._offset, seen._noise),
        (),
    )
    return larger, pad(pick.mT, left=n)


def _where_noisy(found: Gaussian, noise: Noise) -> Gaussian:
    """Make exactly zero the rows that have no noise, and keep their derivatives."""
    noisy, mean = indicator(row_norms(noise.root()) > 0, found._mean), found._mean
    cov = found._noise.covariance() if tracked(found) else None
    root = noisy * found._noise.root()
    return make_gaussian(mean - detach(mean) * (1 - noisy[..., 0]), Noise(factor=root, cov=cov))


@public_members
class Disturbances(Record):
    """The noises given all data, as Gaussians. Large ones show breaks and outliers."""

    _result: Smoothed

    @property
    @memoised
    def process(self) -> Gaussian:
        """x_{t+1} less its prediction from x_t; its mean is (*batch, T − 1, n).

        This smooths the series once more.
        """
        result, rank = self._result, self._result._y.ndim - 2
        result._require_matrices("disturbances")
        if result._y.shape[-2] == 1:
            shape = (*result.mean.shape[:-2], 0, state_count(result._model))
            return make_gaussian(
                zeros(shape, result._y), Noise(factor=zeros((*shape, 0), result._y), cov=None)
            )
        model, noise = _with_noise_as_states(result._model)
        solution = solve_quietly(model, result._y, Smooth(), result._method, result._gaps)
        larger = result._replace(
            _solution=with_rank(solution, rank + 3), _model=aligned(model, rank)
        )
        later = during(larger._states()._replace(_diffuse=None), 1, result._y.shape[-2])
        found = push(later, exact_map(noise))
        return _where_noisy(found, result._model.transition._noise)

    @property
    @memoised
    def sensor(self) -> Gaussian:
        """y_t less its signal; its mean is (*batch, T, m).

        Where y is missing, it is the sensor's noise, less what correlated sensors reveal of it.
        """
        result, noise = self._result, self._result._model.observation._noise
        U, C, d, y = result._gaps_filled_by()
        rest = U - eye(U.shape[-1], U)
        offset = mm(rest, (d - y)[..., None])[..., 0]
        found = push(result._states(), make_conditional(mm(rest, C), offset, mix([(U, noise)])))
        return _where_noisy(found, noise)

    def __repr__(self) -> str:
        return f"Disturbances({self._result!r})"
