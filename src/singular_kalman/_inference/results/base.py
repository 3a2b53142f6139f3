"""What filtered and smoothed results have in common."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Self

from ..._backend import Array, Record, backend, compiled, memoised, public, public_members, tracked
from ..._kalman.derivatives import attach
from ..._kalman.passes.solution import Solution
from ..._linalg.matrices import lq
from ..._model.gaussians.distributions import (
    Gaussian,
    central_interval,
    describe,
    flat_cov,
    flat_std,
    make_gaussian,
)
from ..._model.gaussians.noise import Noise
from ..._model.model import Model, state_count
from ..._model.series import Gaps, sensor_names
from ..._tables.labels import Labels
from .indexing import some_series
from .memory import require_room
from .signals import Of, components, signal, table
from .to_frame import summary, to_frame

if TYPE_CHECKING:
    import pandas


@compiled
def _read(solution: Solution, *, name: str) -> Array:
    """Compute the std, cov or factor of the states, once for each settled stretch."""
    if name != "factor":
        return solution.spread(name)
    if solution.extra is None:
        return solution.over_time(lambda piece: lq(piece.root()))
    return lq(solution.root())


@public_members
class Estimate(Record):
    """Gaussian estimates of the state at each step, in the user's coordinates.

    All but `mean` and `log_likelihood` is computed when it is asked for. `result[i]` is one series
    of a batch.
    """

    _solution: Solution
    _model: Model
    _y: Array
    _labels: Labels | None
    _method: str
    _gaps: Gaps
    _limit: float | None
    _reduced: bool
    _static = ("_labels", "_method", "_gaps", "_limit", "_reduced")

    def _moment(self, name: str, value: Array) -> Array:
        return attach.moment(name, value, self._model, self._y, self._solution)

    def _whole(self, x: Array) -> Array:
        """Give what series share the batch shape of all of them."""
        return backend(x).for_each(x, self._solution.mean)

    def _require_matrices(self, name: str) -> None:
        solution, n = self._solution, state_count(self._model)
        series = max(
            math.prod(x.shape[:-3])
            for x in (solution.pieces[-1].L, solution.extra)
            if x is not None
        )
        instead = "Read .std, which forms no matrices, or estimate a shorter part of the series."
        require_room(
            f".{name}", series * solution.mean.shape[-3] * n * n, self._y, self._limit, instead
        )

    @property
    def log_likelihood(self) -> Array:
        """log p(y), of shape (*batch,)."""
        value = self._solution.log_likelihood
        return attach.log_likelihood(self._model, self._y, self._method, self._gaps, value)

    @property
    def mean(self) -> Array:
        """The means, (*batch, T, n)."""
        return self._moment("mean", self._solution.mean)[..., 0, :]

    @property
    @memoised
    def std(self) -> Array:
        """The standard deviations, (*batch, T, n)."""
        std = self._moment("std", self._whole(_read(self._solution, name="std")))
        return flat_std(std, self._solution.flat)[..., 0]

    @memoised
    def _finite_cov(self) -> Array:
        self._require_matrices("cov")
        return self._moment("cov", self._whole(_read(self._solution, name="cov")))

    @property
    def cov(self) -> Array:
        """The covariances, (*batch, T, n, n)."""
        return flat_cov(self._finite_cov(), self._solution.flat)

    @property
    @memoised
    def factor(self) -> Array:
        """Lower triangular factors of the covariances' finite parts, (*batch, T, n, n)."""
        self._require_matrices("factor")
        return self._moment("factor", self._whole(_read(self._solution, name="factor")))

    def _states(self) -> Gaussian:
        """Return the estimates as one Gaussian, whose last batch axis is time."""
        self._require_matrices("factor")
        cov = self._finite_cov() if tracked((self._model, self._y)) else None
        noise = Noise(factor=self._solution.root(), cov=cov)
        return make_gaussian(self.mean, noise, self._solution.flat)

    @property
    def signal(self) -> Gaussian:
        """What the sensors would read without their noise; its mean is (*batch, T, m)."""
        return signal(self._states(), self._model)

    @property
    def components(self) -> dict[str, Gaussian]:
        """Each part's share of the signal, by name; their means are (*batch, T, m).

        A second part of a kind is primed. A model that was not built from parts is one component,
        named after its first state.
        """
        return components(self._states(), self._model)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each state's central interval."""
        return central_interval(self.mean, self.std, level)

    def to_frame(self, level: float = 0.95, *, of: Of | None = None) -> pandas.DataFrame:
        """Return a table of one series' states, or else `of` its components or its signal.

        The smoother's also has its "observations", which are y with its gaps filled.

        It has the index of y if that came from pandas. Columns are pairs (name, statistic), with
        the statistics mean, std, lower and upper. With several sensors, those of the components
        are (name, sensor, statistic).
        """
        index = None if self._labels is None else self._labels.index
        if of is None or of == "states":
            return to_frame(self, level, index, self._model.names)
        return table(self, of, level, index, sensor_names(self._labels, self._y))

    __iter__ = None

    @public
    def __getitem__(self, key: Any) -> Self:
        return some_series(self, key, self._solution.mean.shape[:-3])

    @public
    def _repr_html_(self) -> str:
        return summary(
            repr(self), "state at the last step", self._model.names, self, slice(-1, None)
        )

    def __repr__(self) -> str:
        *batch, T, _, n = self._solution.mean.shape
        return f"{type(self).__name__}(shape={(*batch, T, n)}, {describe(self._y)})"
