"""Turning what each series has chosen into one `Fit`, and warning of doubtful series."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import parts
from .._backend import Array, detach, namespace
from .._data.given_inputs import as_columns
from .._fitting.family.tree import member
from .._fitting.family_messages import listed_series
from .._fitting.result import Fit, Fits
from .._linalg.matrices import constant, to_host, zero_for_nan
from .._model.gaussians.reading import Input
from .._model.model import Model, amended
from .._model.unlike import unlike_models, with_effect
from .._tables.labels import Labels
from .._warn import warn
from .candidates import all_parameter_names, family_of
from .stepwise import Choice
from .trials import Trial, last_resort

_MOST_UNLIKE_SIZES = 3
"""Series that share a model draw a warning if their changes differ in size by more than this."""


def count_inputs(inputs: Input) -> int:
    return int(as_columns(inputs).array.shape[-1])


class _Builder:
    """Builds the models of trials, with arrays like a given one."""

    def __init__(self, inputs: Input | None, like: Array) -> None:
        self._inputs = inputs
        self._like = like
        self._family_of = functools.cache(family_of)

    def _family(self, trial: Trial) -> Any:
        return last_resort() if trial.candidate is None else self._family_of(trial.candidate)

    def without_effect(self, trial: Trial) -> Model:
        family = self._family(trial)
        own_params = trial.params[: len(family.names)]
        return detach(member(family, constant(own_params, self._like)))

    def effect(self, trials: Sequence[Trial], batch: tuple[int, ...]) -> Model | None:
        """Return the regression on the inputs. A series that has not used them gets zeros."""
        if self._inputs is None:
            return None
        k = count_inputs(self._inputs)
        rows = [np.zeros(k) if x.candidate is None else x.params[-k:] for x in trials]
        shape = (*batch, 1, 1, k) if len(trials) > 1 else (k,)
        coefficients = constant(np.reshape(rows, shape), self._like)
        effect: Model = parts.regression(self._inputs, coefficients=coefficients)
        return effect


def warn_of_unlike_sizes(y: Array, trial: Trial) -> None:
    """Warn if the series of a batch, which have been given one model, are far from alike."""
    xp = namespace(y)
    if trial.candidate is not None and trial.candidate.logs:
        y = xp.log(y)
    changes = y[..., 1:, :] - y[..., :-1, :]
    squares = to_host(xp.sum(zero_for_nan(changes) ** 2, axis=(-2, -1))).ravel()
    counts = to_host(xp.count_nonzero(~xp.isnan(changes), axis=(-2, -1))).ravel()
    sizes = np.sqrt(squares[counts > 0] / counts[counts > 0])
    if sizes.size and sizes.max() > _MOST_UNLIKE_SIZES * sizes.min():
        warn(
            f"The series of y share one model and its variances, but their changes range in size "
            f"from {sizes.min():.3g} to {sizes.max():.3g}, so their intervals will be wrong. Pass "
            "separately=True to give each its own."
        )


def _note_on_inputs(trial: Trial, inputs: Input | None) -> str:
    """Say why a series' model takes no account of some inputs, or return ""."""
    if inputs is None or math.isnan(trial.log_likelihood):
        return ""
    if trial.candidate is None:
        return "it has too few values for them, and gets a random walk without any"
    has_no_error = np.isnan(trial.errors[-count_inputs(inputs) :]).any()
    return trial.undetermined if has_no_error else ""


def _warn_of_inputs(
    trials: Sequence[Trial], inputs: Input | None, batch: tuple[int, ...], labels: Labels | None
) -> None:
    notes = [_note_on_inputs(trial, inputs) for trial in trials]
    if any(notes):
        which = f"{listed_series(notes, batch, labels)}. For the first" if batch else "y"
        warn(
            f"choose has not learned the effect of all inputs on {which}: "
            f"{next(filter(None, notes))}. Drop inputs that do not vary where y has values."
        )


@np.errstate(over="ignore")  # The variance of an estimated variance may be out of range.
def single_fit(choice: Choice, inputs: Input | None, like: Array, labels: Labels | None) -> Fit:
    """Return the fit of one series, or of a batch that shares its model."""
    trial = choice.trial
    if math.isnan(trial.log_likelihood):
        raise ValueError(f"y must be possible under some model, but {trial.failure}.")
    if not trial.converged:
        warn(f"choose has found no maximum: {trial.failure}.")

    _warn_of_inputs([trial], inputs, batch=(), labels=None)

    builder = _Builder(inputs, like)
    model = with_effect(builder.without_effect(trial), builder.effect([trial], batch=()))
    return Fit(
        params=constant(trial.params, like),
        model=amended(model, series=None if labels is None else labels.series),
        log_likelihood=trial.log_likelihood,
        cov=constant(trial.cov, like),
        converged=trial.converged,
        message=trial.message,
        _names=trial.names,
        _size=trial.steps_with_data,
        _errors=constant(trial.errors, like),
        _rankings=(choice.ranking,),
    )


def _union_of_names(trials: Sequence[Trial]) -> tuple[str, ...]:
    """List the parameters that any series has. Those of the inputs come last."""
    used = dict.fromkeys(name for trial in trials for name in trial.names)
    in_order = dict.fromkeys([*all_parameter_names(), *used])
    return tuple(name for name in in_order if name in used)


@np.errstate(over="ignore")
def separate_fits(
    choices: Sequence[Choice],
    inputs: Input | None,
    like: Array,
    batch: tuple[int, ...],
    labels: Labels | None,
) -> Fit:
    """Return the fits of a batch, in which each series has NaN for the parameters that it lacks."""
    trials = [choice.trial for choice in choices]
    names = _union_of_names(trials)
    is_unfitted = [math.isnan(trial.log_likelihood) for trial in trials]

    params = np.full((len(trials), len(names)), math.nan)
    errors = params.copy()
    cov = np.full((len(trials), len(names), len(names)), math.nan)
    for row, trial in enumerate(trials):
        if not is_unfitted[row]:
            places = [names.index(name) for name in trial.names]
            params[row, places] = trial.params
            errors[row, places] = trial.errors
            cov[row][np.ix_(places, places)] = trial.cov

    has_failed = [not trial.converged for trial in trials]
    if any(has_failed):
        warn(
            f"choose has found no maximum for {listed_series(has_failed, batch, labels)}. For the "
            f"first, {trials[has_failed.index(True)].failure}. Each has its own message."
        )

    _warn_of_inputs(trials, inputs, batch, labels)

    def as_array(by_series: Any) -> Array:
        values = np.asarray(by_series, float)
        return constant(values.reshape((*batch, *values.shape[1:])), like)

    builder = _Builder(inputs, like)
    members = [builder.without_effect(trial) for trial in trials]
    model = amended(
        unlike_models(members, batch, builder.effect(trials, batch)),
        series=None if labels is None else labels.series,
        unfitted=listed_series(is_unfitted, batch, labels) if any(is_unfitted) else None,
    )
    messages: Any = np.array([trial.message for trial in trials], object).reshape(batch)
    return Fits(
        params=as_array(params),
        model=model,
        log_likelihood=as_array([trial.log_likelihood for trial in trials]),
        cov=as_array(cov),
        converged=as_array(has_failed) == 0,
        message=messages,
        _names=names,
        _size=as_array([max(1, trial.steps_with_data) for trial in trials]),
        _errors=as_array(errors),
        _rankings=tuple(choice.ranking for choice in choices),
    )
