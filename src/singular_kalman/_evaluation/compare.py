"""`compare`: information criteria that hold across diffuse starts, transformations and units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._backend import Array, caller, namespace
from .._data.meeting import meet
from .._fitting.ranking import best_first, rank_of, ranking_frame
from .._fitting.result import Fit, Fits, outcomes_of
from .._fitting.verdicts import NO_MAXIMUM
from .._kalman.reduction.reduced import model_of
from .._linalg import tolerances
from .._linalg.matrices import epsilon, nan_where
from .._model.description import Names
from .._model.gaussians.checks import require_values
from .._model.model import batch_of, laws_of
from .._model.usable import require_usable, unusable_series
from .._tables.labels import shown
from .._warn import warn
from .steps import StepScores, entries_by_step, score_steps

if TYPE_CHECKING:
    import pandas

_ROUNDINGS_OF_A_SUM = 1000
"""A log-likelihood is trusted to so many of its own roundings. The value is empirical."""

_REFIT = "Fit each to this y. For a model of logs, pass y itself to parts.box_cox(family, 0).fit."


class _Scored(NamedTuple):
    """A fit that has filtered y."""

    steps: StepScores
    entries: np.ndarray
    """(series, T)."""
    batch: tuple[int, ...]
    series: Names | None


def _take_fits(fits: Any) -> dict[Any, Fit]:
    if isinstance(fits, list | tuple):
        fits = dict(enumerate(fits))
    if not isinstance(fits, Mapping):
        raise TypeError(
            f"fits must be a dict of fits by name, but got {type(fits).__name__}. Pass "
            '{"plain": a, "seasonal": b}, and then y.'
        )
    if not fits:
        raise ValueError("fits must hold a fit, but is empty. Add one under its name.")

    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(
                f"fits[{shown(name)}] must be a Fit, which counts its parameters, but got "
                f"{type(fit).__name__}. Pass what a family's fit, fit or choose returns."
            )
    if len({isinstance(fit, Fits) for fit in fits.values()}) > 1:
        raise ValueError(
            "fits must all be separate fits, or none of them, but some are. Pass separately=True "
            "to each, or pick a series with fit[name]."
        )
    return dict(fits)


def _require_same_data(name: Any, fit: Fit, scored: _Scored, like: Array) -> None:
    """Check that y gives a fit the likelihood that it reports."""
    outcomes = outcomes_of(fit, scored.series)
    count = len(outcomes.log_likelihood)
    value = scored.steps.log_density.reshape(count, -1).sum(axis=1)
    entries = scored.entries.reshape(count, -1)
    steps = np.count_nonzero(entries, axis=1)

    eps = epsilon(like)
    of_each_entry = eps**tolerances.SAME_LIKELIHOOD * entries.sum(axis=1)
    allowed = of_each_entry + _ROUNDINGS_OF_A_SUM * eps * np.abs(outcomes.log_likelihood)
    # Without a maximum, the reported likelihood is all rounding. Only the message tells that.
    has_maximum = np.array([NO_MAXIMUM not in message for message in outcomes.message])
    other_value = has_maximum & ~(np.abs(value - outcomes.log_likelihood) <= allowed)
    other_steps = steps != outcomes.steps_with_data
    differs = (other_value | other_steps) & ~np.isnan(outcomes.log_likelihood)
    if not differs.any():
        return

    i = int(np.argmax(differs))
    evidence = f"a log-likelihood of {outcomes.log_likelihood[i]:.8g}, where y gives {value[i]:.8g}"
    if other_steps[i]:
        evidence = f"{outcomes.steps_with_data[i]} steps with data, where y has {steps[i]}"
    if count > 1:
        evidence += f", for series {shown(scored.series[i] if scored.series else i)}"
    raise ValueError(
        f"fits must all be of the same data y, but fits[{shown(name)}] is of different data: it "
        f"has {evidence}. {_REFIT}"
    )


def _score(name: Any, fit: Fit, y: Any) -> _Scored:
    try:
        met = meet(model_of(fit.model), y)
        require_values("compare", (met.model, met.y, namespace(met.y).isnan(met.y)))
        if not isinstance(fit, Fits):
            require_usable(met.model, met.y, met.labels)
    except ValueError as error:
        raise ValueError(
            f"fits must all be of the same data y, but fits[{shown(name)}] does not suit it. "
            f"{error}"
        ) from error

    batch = batch_of(met.model, y=met.y.shape[:-2])
    series = None if met.labels is None else met.labels.series
    if isinstance(fit, Fits) and series is None and batch != tuple(fit.params.shape[:-1]):
        raise ValueError(
            f"fits must all be of the same data y, but fits[{shown(name)}] is of a batch of shape "
            f"{tuple(fit.params.shape[:-1])}, and y of {batch}. {_REFIT}"
        )

    # A separate fit has no estimates for a series that it cannot use, unless y is not its own.
    usable = nan_where(unusable_series(met.model, met.y), met.y)
    scored = _Scored(
        steps=score_steps(met.model, usable),
        entries=entries_by_step(met.y, batch),
        batch=batch,
        series=series,
    )
    _require_same_data(name, fit, scored, met.y)
    return scored


def _counted_sensors(fit: Fit) -> frozenset[int]:
    laws = laws_of(model_of(fit.model))
    groups = () if laws is None else laws.groups
    return frozenset(i for law in groups if law.is_count for i in law.sensors)


def _warn_of_unlike_measures(fits: dict[Any, Fit]) -> None:
    by_sensors = {_counted_sensors(fit): name for name, fit in fits.items()}
    if len(by_sensors) > 1:
        one, other, *_ = by_sensors.values()
        warn(
            f"fits[{shown(one)}] and fits[{shown(other)}] may not be comparable: one gives "
            "probabilities of counts where the other gives a density. Those agree only if the "
            "predictions spread over many counts. Compare the errors of their backtests instead."
        )


@caller
def compare(fits: Mapping[Any, Fit], y: Any) -> pandas.DataFrame:
    """Score fits of the same data on the same entries, and rank them. It needs pandas.

    The entries are those of the steps at which no fit predicts with an infinite spread, as it does
    while its start is diffuse. So the differences between the rows do not depend on the units of y
    or of any input. Those between the fits' own `aic` do, unless they have the same diffuse parts.

    Parameters
    ----------
    fits : dict
        The fits, by name. They may differ in their parts, differences and transformations.
    y : (*batch, T, m)
        The data that they have all been fitted to.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with the least `aicc` first. The columns are `log_likelihood` of the
        common entries, `parameters`, `aicc` and `bic`. `aicc` is infinite where there are too few
        entries. Separate fits are ranked for each series, which is the first level of the index.
    """
    named = _take_fits(fits)
    scored = {name: _score(name, fit, y) for name, fit in named.items()}
    first = next(iter(scored.values()))
    if any(x.batch != first.batch for x in scored.values()):
        raise ValueError(f"fits must be of one batch of series, but differ in its shape. {_REFIT}")

    _warn_of_unlike_measures(named)

    are_separate = isinstance(next(iter(named.values())), Fits)
    count = len(first.entries) if are_separate else 1
    outcomes = {}
    steps = {}
    for name, own in scored.items():
        rows = np.arange(len(first.entries))
        if first.series and own.series and own.series != first.series:
            rows = np.array([own.series.index(series) for series in first.series])
        steps[name] = StepScores(
            log_density=own.steps.log_density[rows], is_spent=own.steps.is_spent[rows]
        )
        outcomes[name] = outcomes_of(named[name], first.series)

    # A series that a fit has no estimates for spends no steps.
    is_common = first.entries > 0
    for name, own_steps in steps.items():
        is_fitted = ~np.isnan(outcomes[name].log_likelihood)
        is_common &= ~(own_steps.is_spent & is_fitted[:, None])

    def total(by_step: np.ndarray) -> np.ndarray:
        sums: np.ndarray = np.where(is_common, by_step, 0).reshape(count, -1).sum(axis=1)
        return sums

    entries = total(first.entries)
    ranks = []
    for name, own_outcomes in outcomes.items():
        is_unfitted = np.isnan(own_outcomes.log_likelihood)
        value = np.where(is_unfitted, np.nan, total(steps[name].log_density))
        columns = (value, own_outcomes.parameters.tolist(), entries, own_outcomes.converged)
        ranks.append([rank_of(name, *row) for row in zip(*columns, strict=True)])

    rankings = [best_first(of_series) for of_series in zip(*ranks, strict=True)]
    table = ranking_frame(rankings, first.batch if are_separate else (), first.series)
    return table.drop(columns="converged")
