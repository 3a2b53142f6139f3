"""Fitting one candidate to all the series that want it, and ruling out unsafe fits."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .. import parts
from .._backend import Array, detach, namespace
from .._evaluation.steps import StepScores, score_steps
from .._fitting.family.family import Family
from .._fitting.family.free import free
from .._fitting.family.pick import for_rows
from .._fitting.family.regions import Variance
from .._fitting.family.tree import member, parameter_index, prototype, slots_of
from .._fitting.family_messages import failure_note
from .._fitting.held import fitted_parts
from .._fitting.powers import estimate_for_y
from .._fitting.roots import largest_roots
from .._fitting.run import Estimates
from .._fitting.search.newton_state import Status
from .._fitting.verdicts import undetermined_note, verdict
from .._inference.intake import matched, transformed_data
from .._kalman.reduction.reduced import model_of
from .._kalman.solver import solve_quietly
from .._kalman.tasks import Predict
from .._linalg.matrices import constant, epsilon, finite_or_zero, mm, taken, to_host, total
from .._model.model import Model
from .._model.series import kind_of_gaps
from .._model.terms import terms
from .._progress import Advance
from .candidates import Arima, Candidate, Slope, Structural, family_of

_MOST_ITERATIONS = 30
"""A candidate that needs more lies on a ridge, and a simpler one does as well. It is empirical."""

_LARGEST_ROOT = 0.99
"""A fit is ruled out if an inverse root has a larger modulus, as in R's `auto.arima`.

It is then a model with other differences in disguise, and too sure of its forecasts. The exception
is a seasonal moving average, whose unit root means that the season is fixed.
"""

_WIDEST_LOG_VARIANCE = 1.0
_SHORTEST_HORIZON = 10
_LONGEST_HORIZON = 48
"""A model of logs is ruled out if its forecast's variance grows by more than this over two seasons,
or within these bounds on the steps. The mean of y grows with the exponential of that variance."""

_SPARE_ENTRIES = 3
"""A pattern that fits exactly is believed if it has also foretold so many entries."""

_IS_EXACT = (
    "the model reproduces the series to within rounding, so the likelihood has no maximum; its "
    "variances are set to a trace, and its intervals have next to no width"
)
_ONE_VALUE = "a single value shows no spread, so its own size is taken for that of a step"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Data:
    """The series of one search."""

    y: Array
    """(series, T, 1), or any batch of series that share their parameters."""
    separately: bool
    effect: Family | None
    """The regression on the inputs, for the steps of y."""
    period: int

    def of_rows(self, rows: np.ndarray) -> Data:
        if not self.separately:
            return self
        batch = self.y.shape[:1]
        effect = None if self.effect is None else for_rows(self.effect, batch, rows)
        return dataclasses.replace(self, y=taken(self.y, rows, 0), effect=effect)

    def by_series(self, x: np.ndarray) -> np.ndarray:
        """Give an array, whose first axes are those of the batch, one row for each series."""
        return x.reshape(self.count, -1)

    @property
    def coefficients(self) -> int:
        """How many parameters the inputs add."""
        return 0 if self.effect is None else len(self.effect.names)

    @property
    def count(self) -> int:
        return int(self.y.shape[0]) if self.separately else 1


class Trial(NamedTuple):
    """One candidate's fit to one series."""

    candidate: Candidate | None
    """None for the random walk of a series that suits no candidate."""
    names: tuple[str, ...]
    params: np.ndarray
    cov: np.ndarray
    errors: np.ndarray
    log_likelihood: float
    """NaN if the fit has failed."""
    steps_with_data: int
    iterations: int
    failure: str
    """Why it has not converged, or "" if it has."""
    undetermined: str
    """A note on the parameters that the data do not determine, or ""."""
    is_eligible: bool
    is_exact: bool
    """Whether it reproduces the series."""
    steps: StepScores
    """Flat arrays, with the steps of all copies of the series."""

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def message(self) -> str:
        notes = [verdict(self.failure, self.iterations), self.undetermined]
        return "; ".join(filter(None, notes))


def _sizes(data: Data) -> np.ndarray:
    """Return each series' largest magnitude. One of zeros has no units, and gets 1."""
    xp = namespace(data.y)
    largest = to_host(xp.max(xp.abs(finite_or_zero(data.y)), axis=(-2, -1)))
    sizes: np.ndarray = data.by_series(largest).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def _set_variances(family: Family, found: Estimates, rows: np.ndarray, value: np.ndarray) -> None:
    """Overwrite all variances of the series that are marked in `rows`."""
    index = parameter_index(family)
    for slot in slots_of(family):
        if isinstance(slot.kind.region, Variance):
            found.params[rows, slot.places(index)] = value[rows]
    found.cov[rows] = math.nan
    found.errors[rows] = math.nan


def _model_of(family: Family, found: Estimates, data: Data) -> Model:
    params = found.params if data.separately else found.params[0]
    model, _ = matched(member(family, constant(params, data.y)), data.y, "auto")
    return detach(model_of(model))


def _added_variance(model: Model, y: Array, steps: int) -> np.ndarray:
    """Return by how much the variance of the signal grows from one step ahead to so many."""
    z = transformed_data(model, y, labels=None)
    T = z.shape[-2]
    solution = solve_quietly(model, z, Predict(start=T, stop=T + steps), "auto", kind_of_gaps(z))
    variances = to_host(total(mm(terms(model).C[..., :1, :, :], solution.root()) ** 2))
    added: np.ndarray = variances[..., -1, 0, 0] - variances[..., 0, 0, 0]
    return added


def _is_safe(candidate: Candidate, family: Family, model: Model, data: Data) -> np.ndarray:
    """Mark the series whose fitted model has no fault that would show only far ahead."""
    is_safe = np.ones(data.count, bool)
    if isinstance(candidate, Arima):
        batch = (data.count,) if data.separately else ()
        for polynomial, modulus in largest_roots(fitted_parts([family], model), batch):
            if not (polynomial.is_moving_average and polynomial.stride > 1):
                is_safe &= modulus < _LARGEST_ROOT

    if candidate.logs and model.initial.diffuse is not None:
        horizon = min(max(_SHORTEST_HORIZON, 2 * candidate.period), _LONGEST_HORIZON)
        added = np.broadcast_to(_added_variance(model, data.y, horizon), data.y.shape[:-2])
        is_safe &= data.by_series(added).max(axis=1) < _WIDEST_LOG_VARIANCE
    return is_safe


def _trials(
    candidate: Candidate | None,
    family: Family,
    found: Estimates,
    data: Data,
    has_set_variances: np.ndarray,
) -> list[Trial]:
    """Score the fits that have a model worth scoring, and make a trial of each series' fit."""
    converged = found.status == Status.CONVERGED
    is_scored = converged | has_set_variances
    is_eligible = is_scored.copy()
    width = math.prod(data.y.shape[:-1]) // data.count
    log_density = np.full((data.count, width), math.nan)
    is_spent = np.zeros((data.count, width), bool)

    rows = np.flatnonzero(is_scored)
    if rows.size:
        own_data = data.of_rows(rows)
        own_family = for_rows(family, (data.count,), rows) if data.separately else family
        model = _model_of(own_family, found._replace(params=found.params[rows]), own_data)
        scores = score_steps(model, own_data.y)
        log_density[rows] = own_data.by_series(scores.log_density)
        is_spent[rows] = own_data.by_series(scores.is_spent)
        if candidate is not None:
            is_eligible[rows] = _is_safe(candidate, own_family, model, own_data)

    value = np.where(has_set_variances, log_density.sum(axis=1), found.value)
    names = family.names
    return [
        Trial(
            candidate=candidate,
            names=names,
            params=found.params[i],
            cov=found.cov[i],
            errors=found.errors[i],
            log_likelihood=float(value[i]),
            steps_with_data=int(found.steps_with_data[i]),
            iterations=int(found.iterations[i]),
            failure=_IS_EXACT if has_set_variances[i] else failure_note(found, i),
            undetermined=undetermined_note(names, found.undetermined[i] & converged[i]),
            is_eligible=bool(is_eligible[i]),
            is_exact=bool(has_set_variances[i]),
            steps=StepScores(log_density=log_density[i], is_spent=is_spent[i]),
        )
        for i in range(data.count)
    ]


def _fit(family: Family, data: Data, advance: Advance) -> Estimates:
    return estimate_for_y(family, data.y, None, data.separately, _MOST_ITERATIONS, "auto", advance)


def try_candidate(candidate: Candidate, data: Data, advance: Advance) -> list[Trial]:
    """Fit a candidate to each series of the data."""
    family = family_of(candidate, data.effect)
    found = _fit(family, data, advance)

    # A structural model without noise is a fixed pattern, such as a constant or a straight line. It
    # keeps a trace of noise, so that later data cannot contradict it.
    is_exact = np.zeros(data.count, bool)
    if isinstance(candidate, Structural) and candidate.slope in (Slope.NONE, Slope.CONSTANT):
        diffuse = prototype(family).initial.diffuse
        assert diffuse is not None
        spare_entries = found.steps_with_data - diffuse.shape[-1] - data.coefficients
        is_exact = (found.status == Status.UNBOUNDED) & (spare_entries >= _SPARE_ENTRIES)
        sizes = np.ones(data.count) if candidate.logs else _sizes(data)
        _set_variances(family, found, is_exact, epsilon(data.y) * sizes**2)
    return _trials(candidate, family, found, data, has_set_variances=is_exact)


def last_resort() -> Family:
    """Return the family for a series that is too short for any candidate: a random walk."""
    family: Family = parts.level(free())
    return family


def try_last_resort(data: Data, advance: Advance) -> list[Trial]:
    """Fit a random walk, without the inputs. Any series with a finite value gets a model."""
    data = dataclasses.replace(data, effect=None)
    family = last_resort()
    found = _fit(family, data, advance)

    has_one_value = (found.steps_with_data == 1) & ~found.has_infinity
    is_constant = (found.status == Status.UNBOUNDED) & ~has_one_value
    variance = _sizes(data) ** 2 * np.where(has_one_value, 1, epsilon(data.y))
    is_set = has_one_value | is_constant
    _set_variances(family, found, is_set, variance)
    found.status[is_set] = Status.UNBOUNDED

    trials = _trials(None, family, found, data, has_set_variances=is_set)
    for i in np.flatnonzero(has_one_value):
        trials[i] = trials[i]._replace(failure=_ONE_VALUE)
    return trials
