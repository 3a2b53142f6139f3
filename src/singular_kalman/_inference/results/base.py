"""What filtered and smoothed results have in common.

A result wraps the `Solution` of the passes, which holds the means and compact factors, and forms
everything else when it is asked for. Values come from the factors. `attach` then gives them their
derivatives, if the model or y is being differentiated.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Self

from ..._backend import Array, Record, backend, compiled, memoised, public, public_members, tracked
from ..._kalman.derivatives import attach
from ..._kalman.passes.solution import Solution
from ..._linalg.matrices import lq
from ..._linalg.memory import require_room, require_work_space
from ..._model.gaussians.distributions import (
    Gaussian,
    central_interval,
    describe,
    flat_cov,
    flat_std,
    make_gaussian,
)
from ..._model.gaussians.noise import Noise
from ..._model.model import Model, state_count, transform_of
from ..._model.series import Gaps, sensor_names
from ..._tables.labels import Labels
from .indexing import pick_series
from .original import Original
from .signals import components_from, signal_from
from .to_frame import Of, frame_by_sensor, html_summary, moments_frame, rows_of

if TYPE_CHECKING:
    import pandas

_FACTORS_AT_THE_PEAK = {"cross_cov": 2, "chain": 4, "sample": 3, "predicted": 5}
"""These attributes hold so many copies of the states' factors at once. The others hold one."""


@compiled
def _state_moment(solution: Solution, *, name: str) -> Array:
    """Form the states' "std", "cov" or triangular "factor" for all steps.

    A stretch in the steady state is computed once, and then repeated. The exception is a factor
    to which the coefficients of a diffuse start add columns, since those differ at each step.
    """
    if name != "factor":
        return solution.spread(name)
    if solution.extra is None:
        return solution.over_time(lambda piece: lq(piece.root()))
    return lq(solution.root())


@public_members
class Estimate(Record):
    """Gaussian estimates of the state at each step.

    Only `mean` and `log_likelihood` are stored whole. All else is computed when it is asked for.
    `result[i]` is the result for one series of a batch.
    """

    _solution: Solution
    _model: Model
    """The linear model that was solved, with all its batch and time axes written out."""
    _y: Array
    """The data as they were filtered, (*batch, T, m): transformed, if the model has them so.

    A batch axis has length 1 where the series share them.
    """
    _labels: Labels | None
    """The index and columns of y, if it was a table."""
    _method: str
    _gaps: Gaps
    _limit: float | None
    """The user's `memory_limit` in bytes, or None for the machine's memory."""
    _reduced: bool
    """Whether the estimator was given the result of `reduce`."""
    _original: Original | None = None
    """The user's model and data, if `_model` and `_y` hold stand-ins for counts or heavy tails."""
    _static = ("_labels", "_method", "_gaps", "_limit", "_reduced")

    @property
    def _given_model(self) -> Model:
        """The model whose sensors are the user's, and not their stand-ins."""
        return self._model if self._original is None else self._original.model

    @property
    def log_likelihood(self) -> Array:
        """The log-likelihood log p(y) of each series, of shape (*batch,)."""
        value = self._solution.log_likelihood
        value = attach.log_likelihood(self._model, self._y, self._method, self._gaps, value)
        if self._original is not None:
            return value + self._original.total_correction
        transform = transform_of(self._model)
        if transform is None:
            return value
        return value + transform.log_jacobian(transform.backward(self._y))

    @property
    def mean(self) -> Array:
        """The mean of the state at each step, (*batch, T, n)."""
        return self._differentiable("mean", self._solution.mean)[..., 0, :]

    @property
    @memoised
    def std(self) -> Array:
        """The standard deviation of each state at each step, (*batch, T, n).

        It is infinite for a state that is still diffuse. No covariance matrix is formed, so this
        needs much less memory than `cov`.
        """
        return flat_std(self._finite_moment("std"), self._solution.flat)[..., 0]

    @property
    def cov(self) -> Array:
        """The covariance of the state at each step, (*batch, T, n, n).

        It is singular where exact observations fix a combination of the states, and has infinite
        entries for states that are still diffuse.
        """
        return flat_cov(self._finite_cov(), self._solution.flat)

    @property
    @memoised
    def factor(self) -> Array:
        """A lower triangular L at each step with `L @ L.mT == cov`, (*batch, T, n, n).

        While some states are diffuse, it is a factor of the covariance's finite part.
        """
        self._require_room_for_matrices("factor")
        return self._finite_moment("factor")

    @property
    def signal(self) -> Gaussian:
        """What the sensors would read without their noise, C x_t + d.

        C and d are the observation's matrix and offset. The mean is (*batch, T, m).
        """
        return signal_from(self._states("signal"), self._given_model)

    @property
    def components(self) -> dict[str, Gaussian]:
        """Each part's contribution to the signal, by name, such as "trend" or "seasonal".

        Their means are (*batch, T, m), and add up to the signal's. A second part of one kind is
        primed, as in "seasonal'". A model that was not built from parts is one component, named
        after its first state.
        """
        return components_from(self._states("components"), self._given_model)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the central interval that holds each state with the probability `level`.

        Returns
        -------
        lower, upper : (*batch, T, n)
        """
        return central_interval(self.mean, self.std, level)

    def to_frame(self, level: float = 0.95, *, of: Of | None = None) -> pandas.DataFrame:
        """Return the estimates as a pandas DataFrame, with a row for each step.

        Parameters
        ----------
        level : float
            The probability of the interval from `lower` to `upper`.
        of : {"states", "components", "signal", "observations"}, optional
            What to tabulate; by default, the states. "observations" is y with its gaps filled,
            which the smoother has and the filter has not.

        Returns
        -------
        pandas.DataFrame
            It has the index of y, if that came from pandas. The columns are pairs (name,
            statistic), with the statistics mean, std, lower and upper. With several sensors, the
            columns of the components are (name, sensor, statistic).

            For a batch, the series is the first level of the index. If each series was a column of
            a table, its signal and observations have the statistics alone as their columns.
        """
        *batch, T, _, _ = self._solution.mean.shape
        index = None if self._labels is None else self._labels.index
        rows = rows_of(tuple(batch), T, index, self._labels)
        if of is None or of == "states":
            return moments_frame(self, level, rows, self._model.names)
        return frame_by_sensor(self, of, level, rows, sensor_names(self._labels, self._y))

    # Without this, Python would iterate over a result by calling `__getitem__`.
    __iter__ = None

    @public
    def __getitem__(self, key: Any) -> Self:
        """Pick series out of a batch by position, by slice, or by their column's name."""
        return pick_series(self, key, self._solution.mean.shape[:-3])

    def __repr__(self) -> str:
        *batch, T, _, n = self._solution.mean.shape
        return f"{type(self).__name__}(shape={(*batch, T, n)}, {describe(self._y)})"

    @public
    def _repr_html_(self) -> str:
        return html_summary(
            self,
            caption=repr(self),
            heading="state at the last step",
            names=self._model.names,
            steps=slice(-1, None),
        )

    def _states(self, attribute: str = "predicted") -> Gaussian:
        """Return the estimates as one Gaussian, whose last batch axis is time.

        `attribute` is what the user has asked for, in case that cannot fit.
        """
        self._require_room_for_matrices(attribute)
        noise = Noise(factor=self._solution.root(), cov=None)
        if tracked((self._model, self._y)):
            # The factor has no derivatives, so the covariance goes along. Both need one shape.
            noise = Noise(factor=self._for_each_series(noise.factor), cov=self._finite_cov())
        return make_gaussian(self.mean, noise, self._solution.flat)

    @memoised
    def _finite_cov(self) -> Array:
        self._require_room_for_matrices("cov")
        return self._finite_moment("cov")

    def _finite_moment(self, name: str) -> Array:
        """Return the "std", "cov" or "factor", without the infinities of diffuse directions."""
        value = self._for_each_series(_state_moment(self._solution, name=name))
        return self._differentiable(name, value)

    def _differentiable(self, name: str, value: Array) -> Array:
        """Give a value the derivatives of the moment `name` in the model and in y."""
        value = attach.moment(name, value, self._model, self._y, self._solution)
        if self._original is None:
            return value
        return self._original.or_nan(value, core=3)

    def _for_each_series(self, shared: Array) -> Array:
        """Broadcast an array that the series may share, as they do factors, to the whole batch."""
        return backend(shared).for_each(shared, self._solution.mean)

    def _require_room_for_matrices(self, attribute: str) -> None:
        """Refuse an attribute if the n × n matrices that it forms for each step cannot fit.

        Series that share their factors are counted once.
        """
        solution = self._solution
        series = math.prod(solution.pieces[-1].L.shape[:-3])
        if solution.extra is not None:
            series = max(series, math.prod(solution.extra.shape[:-3]))
        T = solution.mean.shape[-3]
        n = state_count(self._model)
        instead = "Read .std, which forms no matrices, or estimate a shorter part of the series."
        require_room(f".{attribute}", series * T * n * n, self._y, self._limit, instead)

        # Joined along time, all factors get the largest batch and width that any piece has.
        series = max(series, *(math.prod(piece.L.shape[:-3]) for piece in solution.pieces))
        width = n if attribute in ("cov", "factor") else solution.width
        at_the_peak = _FACTORS_AT_THE_PEAK.get(attribute, 1) * series * T * n * width
        require_work_space(f".{attribute}", at_the_peak, self._y, instead, self._limit)
