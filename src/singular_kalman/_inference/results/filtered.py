"""The filter's result, with its one-step predictions and its diagnostics.

The solution holds the filtered states, so the predictions are formed from those when they are
asked for. An innovation is an observation less its one-step prediction.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backend import Array, all_true, compiled, detach, namespace, public_members
from ..._linalg import tolerances
from ..._linalg.matrices import (
    LOG_2PI,
    constant,
    diagonal_matrix,
    epsilon,
    hstack,
    in_sequence,
    indicator,
    log_determinant,
    lq,
    mm,
    nan_unless,
    of_one_width,
    or_one,
    row_norms,
    solve_lower,
    total,
    zero_for_nan,
)
from ..._linalg.memory import require_work_space
from ..._linalg.ranks import independent_rows
from ..._linalg.timelines import expand, window
from ..._model.gaussians.checks import count
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.gaussians.distributions import Gaussian, make_gaussian
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.operations import carried, push
from ..._model.model import Model, laws_of, transform_of
from ..._model.time_axis import during
from .base import Estimate
from .compound import Compound, pearson_residuals
from .readings import are_independent, readings, variances
from .signals import signal_from
from .units import Observations, in_units_of_y
from .whiteness import Whiteness, ljung_box

_MATRICES_TO_ELIMINATE = 10
"""`_exact_log_density` holds at least so many m × m matrices for each step."""

_OF_FLAT_DIRECTIONS = nan_warning(
    ".diffuse", "Differentiate .mean or .cov, at steps that are no longer diffuse."
)

_OF_EXACT_INCREMENTS = nan_warning("the exact and noisy increments", "Differentiate .increments.")


@public_members
class Filtered(Estimate):
    """The distribution of each state given the data up to its step, p(x_t | y_0, …, y_t).

    `filter` returns it. `mean` and `cov` are statsmodels' `filtered_state` and
    `filtered_state_cov`, with time before the axes of the state, or filterpy's `x` and `P` after
    each `update`. Shapes are written for T steps, n states and m sensors.

    Only `mean` and `log_likelihood` are stored whole. All else is computed when it is asked for.
    `result[i]` is the result for one series of a batch.

    Notes
    -----
    After a diffuse start, a state stays diffuse until the data determine it. Until then its `std`
    and its variance are infinite, and its `mean` is finite but meaningless. The estimates of the
    other states are valid from the first step.
    """

    @property
    def diffuse(self) -> Array | None:
        """The directions of the state that are still diffuse, as columns, (*batch, T, n, d).

        It is None if the start was not diffuse.
        """
        directions = self._solution.flat
        if directions is None:
            return None
        return without_derivative(directions, self._model, _OF_FLAT_DIRECTIONS)

    @property
    def increments(self) -> Array:
        """Each step's term of the log-likelihood, log p(y_t | y_0, …, y_{t−1}), (*batch, T).

        These are statsmodels' `llf_obs`. Of the steps at which the state is still diffuse, only
        the sum is meaningful.
        """
        increments = self._for_each_series(self._solution.increments)
        increments = self._differentiable("increments", increments)[..., 0, 0]
        if self._original is not None:
            return increments + self._original.correction[..., 0]
        transform = transform_of(self._model)
        if transform is None:
            return increments
        log_slopes = transform.log_slopes(transform.backward(self._y))
        return increments + namespace(increments).sum(log_slopes, axis=-1)

    @property
    def exact_increments(self) -> Array:
        """The part of `increments` that comes from noise-free observations, (*batch, T).

        It is log p(y^c_t | y_0, …, y_{t−1}), where y^c holds the coordinates of y in an
        orthonormal basis of the directions that have no sensor noise. See Proposition 2 of Krämer
        and Tronarp, arXiv:2503.10279. It is NaN at a step whose prediction is still diffuse, and
        its derivatives are NaN.

        Raises
        ------
        ValueError
            Unless the filter was run on a model from `reduce`.
        """
        if not self._reduced:
            raise ValueError(
                "The exact and noisy parts of the likelihood belong to a reduced model, but this "
                "result is from a plain one. For a linear model, call filter(reduce(model), y)."
            )
        if transform_of(self._model) is not None:
            raise ValueError(
                "The exact and noisy parts of the likelihood need a model of y itself, but this "
                "one is of its logs or powers. Filter the transformed y with the model within."
            )

        xp = namespace(self._y)
        detached = detach(self)
        states = detached.predicted
        observation = detached._model.observation
        predicted = readings(states, observation)
        is_used = detached._used_entries()
        zero = constant(0.0, self._y)
        innovation = xp.where(is_used, detached._y - predicted._mean, zero)[..., None]
        used = indicator(is_used, innovation)[..., None]
        rows = (innovation, observation.matrix, observation._noise.root(), used)
        v, C, F, counted = _without_noisy_sensors(rows, observation._noise)
        m = v.shape[-2]
        require_work_space(
            f".exact_increments of {m:,} sensors that are exact or correlated",
            _MATRICES_TO_ELIMINATE * math.prod(v.shape[:-2]) * m * m,
            v,
            "Filter a shorter part of the series.",
        )
        value = _exact_log_density(v, hstack([mm(C, states._noise.root()), F]), F, counted)
        if predicted.diffuse is not None:
            value = nan_unless(total(xp.abs(predicted.diffuse) * used) == 0, value)
        used_data = xp.where(is_used, self._y, zero)
        return without_derivative(value[..., 0, 0], (self._model, used_data), _OF_EXACT_INCREMENTS)

    @property
    def noisy_increments(self) -> Array:
        """`increments` less `exact_increments`, (*batch, T).

        It is log p(y^u_t | y^c_t, y_0, …, y_{t−1}), where y^u holds the coordinates of y that
        have sensor noise.
        """
        return self.increments - self.exact_increments

    @property
    def predicted(self) -> Gaussian:
        """The one-step predictions of the state, p(x_t | y_0, …, y_{t−1}).

        The mean is (*batch, T, n), and entry 0 is the model's initial distribution. Unlike
        statsmodels' `predicted_state`, there is no entry for the step after the data; `forecast`
        gives that.
        """
        steps = self._y.shape[-2] - 1
        all_but_last = during(self._states(), 0, steps)
        later = push(all_but_last, self._model.transition)
        return _prepend(self._model.initial, later, steps)

    @property
    def predicted_observations(self) -> Observations:
        """The one-step predictions of y, p(y_t | y_0, …, y_{t−1}), including the sensor noise.

        The mean is (*batch, T, m).
        """
        model = self._given_model
        return in_units_of_y(readings(self.predicted, model.observation), model)

    @property
    def innovations(self) -> Array:
        """The standardised one-step prediction errors, (*batch, T, m).

        Each sensor's error is divided by its own standard deviation, so different sensors may
        still be correlated. If the model is right, each column is white and standard normal. An
        entry is NaN where y is missing, and where its prediction is diffuse or has variance 0.

        For counts and heavy tails these are Pearson's residuals. They are white with the variance
        1, but not normal. Student's noise of 2 degrees or fewer has no variance, so the square of
        its scale takes that place.
        """
        if self._original is None:
            return self._standardised_errors(self._model, self._y)

        xp = namespace(self._y)
        model = self._original.model
        y = self._original.y
        laws = laws_of(model)
        assert laws is not None
        predicted = self.predicted_observations
        assert isinstance(predicted, Compound)
        pearson = pearson_residuals(predicted, y)
        return xp.where(laws.marks(y), pearson, self._standardised_errors(model, y))

    def _standardised_errors(self, model: Model, y: Array) -> Array:
        """Return the innovations of Gaussian sensors."""
        xp = namespace(y)
        predicted = self.predicted
        observation = model.observation
        if observation.matrix.shape[-3] > 1:  # At a gap, an input may be NaN or any fill value.
            rows = xp.isnan(y)[..., None]
            matrix = xp.where(rows, constant(0.0, y), observation.matrix)
            observation = observation._replace(_matrix=matrix)
        signal = signal_from(predicted, model._replace(observation=observation))
        with np.errstate(over="ignore"):  # So may its noise.
            variance = signal._noise.std()[..., 0] ** 2 + variances(observation._noise)[..., 0]

        # The signal's standard deviation would be this large if no terms cancelled in C x.
        scale = mm(xp.abs(observation.matrix), row_norms(predicted._noise.root()))[..., 0]
        rounding = detach(epsilon(scale) ** tolerances.INNOVATION_ROUNDING * scale)
        defined = ~xp.isnan(y) & (detach(variance) > rounding**2)
        if signal.diffuse is not None:
            defined = defined & xp.all(signal.diffuse == 0, axis=-1)

        # Undefined entries are computed from harmless numbers, or their NaN would spread to the
        # derivatives of the others.
        zero = constant(0.0, variance)
        error = xp.where(defined, y - signal._mean, zero)
        standardised = error / xp.sqrt(or_one(xp.where(defined, variance, zero)))
        return xp.where(defined, standardised, constant(math.nan, variance))

    def whiteness(self, lags: int = 10, *, fitted: int = 0) -> Whiteness:
        """Test each sensor's `innovations` for autocorrelation, with the Ljung–Box test.

        Parameters
        ----------
        lags : int
            The test covers the lags from 1 to this one, which must be less than T. For seasonal
            data, take two seasons.
        fitted : int
            How many parameters were fitted to these data, not counting one for their scale: p + q
            for an ARMA model. The test has `lags` − `fitted` degrees of freedom. This is
            statsmodels' `model_df`.

        Returns
        -------
        Whiteness
            Its `statistic` and `p_value` are (*batch, m). Gaps are skipped, and a sensor with too
            few innovations gets NaN.
        """
        T = self._y.shape[-2]
        if count("lags", lags, 1) >= T:
            raise ValueError(f"lags must be less than the {T} steps, but got {lags}. Lower it.")
        if count("fitted", fitted, 0) >= lags:
            raise ValueError(
                f"lags must be more than the {fitted} fitted parameters, which each take a degree "
                f"of freedom, but got {lags}. Raise it."
            )
        statistic, p_value = ljung_box(self.innovations, lags=int(lags), fitted=int(fitted))
        return Whiteness(statistic=statistic, p_value=p_value)

    def _used_entries(self) -> Array:
        """Mark the entries of y that are neither missing nor redundant, (*batch, T, m)."""
        observed = ~namespace(self._y).isnan(self._y)
        dropped = self._solution.dropped
        if dropped is None:
            return observed
        return observed & (dropped[..., 0, :] == 0)


def _prepend(first: Gaussian, later: Gaussian, steps: int) -> Gaussian:
    """Put the Gaussian `first` in front of `later`, whose last batch axis has `steps` steps."""

    def join(head: Array, tail: Array) -> Array:
        head, tail = of_one_width([head, tail])
        return in_sequence([head[..., None, :, :], expand(tail, steps)])

    mean = join(first._mean[..., None, :], later._mean[..., None, :])[..., 0, :]
    cov = None
    if later._noise.cov is not None:
        cov = join(first._noise.covariance(), later._noise.cov)
    factor = join(first._noise.root(), later._noise.root())
    diffuse = None
    if first.diffuse is not None:
        diffuse = join(first.diffuse, later.diffuse)
    return make_gaussian(mean, Noise(factor=factor, cov=cov), diffuse)


def _without_noisy_sensors(rows: tuple[Array, ...], noise: Noise) -> tuple[Array, ...]:
    """Drop the rows of independent sensors that always have noise, and so have no exact part."""
    if not are_independent(noise):
        return rows
    xp = namespace(noise.given)
    by_step = xp.reshape(variances(noise), (-1, noise.given.shape[-2]))
    smallest = xp.min(by_step, axis=0)
    is_ever_exact = smallest == 0
    if all_true(~is_ever_exact):  # One row stays, so that no matrix is empty.
        return tuple(x[..., :1, :] for x in rows)
    (kept,) = xp.nonzero(is_ever_exact)
    return tuple(xp.take(x, kept, axis=x.ndim - 2) for x in rows)


@compiled
def _exact_log_density(v: Array, S: Array, F: Array, used: Array) -> Array:
    """Return the log-density of the noise-free coordinates of an innovation, (..., 1, 1).

    The innovation v, (..., m, 1), has the covariance S Sᵀ, and the sensor noise has the factor F.
    `used`, (..., m, 1), has 1 for the entries that count.

    Elimination on F gives k rows W with W F = 0, so W v is free of sensor noise. The rows are not
    orthonormal, and the change to an orthonormal basis adds the first term of

        ½ log det(W Wᵀ) + log N(W v; 0, W S Sᵀ Wᵀ).

    k may differ between steps. To keep the shapes fixed, W has m rows, of which m − k are zero.
    Those get a unit variance of their own, which changes neither determinant.
    """
    noisy, remainder = independent_rows(F * used, used)
    exact = used - noisy
    W = exact * remainder
    unit_variances = diagonal_matrix(1 - exact)
    lower = lq(hstack([mm(W, S), unit_variances]))
    whitened = solve_lower(lower, mm(W, v))
    log_volume = log_determinant(lq(hstack([W, unit_variances])))
    squares = total(whitened * whitened)
    return log_volume - log_determinant(lower) - (squares + LOG_2PI * total(exact)) / 2


def flat_readings(model: Model, first: Array, filtered: Array, T: int) -> Array:
    """Return what the sensors read of each step's predicted flat directions, (..., T, m, d).

    `first` holds those directions for the first step, and `filtered` the ones after each step. This
    follows the flat directions alone, and so forms no factor of the predictions.
    """
    predicted = first
    if T > 1:
        transition = model.transition
        # A stream's later block also has a transition into its first step.
        A = transition.matrix
        if A.ndim > 2 and A.shape[-3] == T:
            A = window(A, 1, T)
        moved = carried(A, window(filtered, 0, T - 1), transition._approximate)
        first, moved = of_one_width([first, moved])
        predicted = in_sequence([first, expand(moved, T - 1)])
    observation = model.observation
    return carried(zero_for_nan(observation.matrix), predicted, observation._approximate)


def has_diffuse_prediction(result: Filtered) -> Array:
    """Mark the steps at which an entry of y had a prediction of infinite spread, (*batch, T)."""
    xp = namespace(result._y)
    model = result._model
    flat = result._solution.flat
    is_observed = ~xp.isnan(result._y)
    if flat is None or model.initial.diffuse is None:
        return xp.zeros_like(is_observed[..., 0])
    rows = flat_readings(model, model.initial.diffuse[..., None, :, :], flat, result._y.shape[-2])
    return xp.any(is_observed & xp.any(rows != 0, axis=-1), axis=-1)
