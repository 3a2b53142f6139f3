"""The smoother's result.

The work behind its attributes is in `posterior.py` (the joint distribution of all states),
`draws.py` (its samples), `imputation.py` (the gaps of y) and `disturbances.py` (the noises).
"""

from __future__ import annotations

import math
from typing import Any

from ..._backend import Array, namespace, public_members
from ..._linalg.matrices import nan_where, zeros
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.model import laws_of
from .base import Estimate
from .compound import Compound
from .disturbances import Disturbances
from .draws import posterior_paths
from .imputation import imputed
from .indexing import sample_shape
from .posterior import Chain, chain_matrices, lag_one_cov, make_chain
from .units import Observations, in_units_of_y

_OF_THE_CHAIN = nan_warning(".chain", "Differentiate .mean, .cov, .cross_cov or .sample.")


@public_members
class Smoothed(Estimate):
    """The distribution of each state given all the data, p(x_t | y_0, …, y_{T−1}).

    `smooth` returns it. `mean` and `cov` are statsmodels' `smoothed_state` and
    `smoothed_state_cov`, with time before the axes of the state. Shapes are written for T steps,
    n states and m sensors.

    Only `mean` and `log_likelihood` are stored whole. All else is computed when it is asked for.
    `result[i]` is the result for one series of a batch.
    """

    @property
    def cross_cov(self) -> Array:
        """The covariance of each state with the next, Cov(x_t, x_{t+1}), (*batch, T − 1, n, n).

        Rows belong to x_t and columns to x_{t+1}. Entries are NaN for a diffuse state that the
        data never determine.
        """
        self._require_room_for_matrices("cross_cov")
        return self._differentiable("cross_cov", self._for_each_series(lag_one_cov(self._solution)))

    @property
    def observations(self) -> Observations:
        """y with its gaps filled, p(y_t | all the data). The mean is (*batch, T, m).

        An observed entry is its own value, with variance 0. A missing entry is the `signal` plus
        its sensor's noise. If that noise is correlated with the noise of sensors that were
        observed at the same step, it is conditioned on them.
        """
        states = self._states("observations")
        original = self._original
        if original is None:
            return in_units_of_y(imputed(states, self._model, self._y), self._model)

        laws = laws_of(original.model)
        assert laws is not None
        if original.are_independent:  # Then no count tells of another sensor's noise.
            gaussian_y = nan_where(laws.marks(original.y), original.y)
            filled = imputed(states, original.model, gaussian_y)
        else:  # At its gaps, the model of the stand-ins reads the signals themselves.
            filled = imputed(states, self._model, self._y)
        return Compound(
            _signal_mean=filled.mean, _signal_std=filled.std, _laws=laws, _observed=original.y
        )

    @property
    def disturbances(self) -> Disturbances:
        """The process and sensor noises given all the data, in `.process` and `.sensor`."""
        return Disturbances(_result=self)

    @property
    def chain(self) -> Chain:
        """The joint distribution of all states, as a Markov chain that runs backwards in time."""
        self._require_room_for_matrices("chain")
        matrices = tuple(self._for_each_series(x) for x in chain_matrices(self._solution))
        J, B, readout = without_derivative(matrices, (self._model, self._y), _OF_THE_CHAIN)
        return make_chain(J, B, readout, self.mean)

    def sample(self, rng: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw whole paths of the state given all the data, as a simulation smoother does.

        Parameters
        ----------
        rng : int, or a generator or key of the array framework
        shape : int or tuple of int
            How many paths to draw for each series. By default one is drawn, with no new axis.

        Returns
        -------
        paths : (*shape, *batch, T, n)
            Each path satisfies the exact observations. A diffuse state that the data never
            determine is NaN. With `rng` fixed, the paths are differentiable in the model and in y.
        """
        xp = namespace(self._y)
        solution = self._solution
        *batch, T, _, n = solution.mean.shape
        self._require_room_for_matrices("sample")
        # The sensors' noises are drawn too, and so count towards the memory.
        one_draw = (*batch, T, n + self._y.shape[-1])
        shape = sample_shape(shape, one_draw, self._y, self._limit)
        draws = math.prod(shape)
        if draws == 0:
            return zeros((*shape, *batch, T, n), self._y)
        first_std = solution.spread("std")[..., 0, :, :]
        paths = posterior_paths(
            self._model, self._y, first_std, rng, draws, self._method, self._gaps
        )
        if self._original is not None:
            paths = self._original.or_nan(paths, core=2)
        return xp.reshape(paths, (*shape, *batch, T, n))
