"""Noise on the sensors: of one size, or with an error bar for each entry."""

from __future__ import annotations

from typing import Any

from .._backend import all_true, namespace
from .._data.error_bar_rows import bars_for, bars_for_series
from .._data.span import Span
from .._fitting.family.free import as_cells
from .._linalg.matrices import (
    diagonal_matrix,
    eye,
    indicator,
    nan_unless,
    zero_for_nan,
    zeros,
)
from .._model.components import Components
from .._model.description import Arguments, Facts
from .._model.gaussians.checks import first_index, number_at
from .._model.gaussians.distributions import Conditional, make_conditional
from .._model.gaussians.noise import Noise
from .._model.gaussians.reading import gather
from .._model.model import Model, with_components
from .._tables.labels import Labels, entry, labels_of
from ._arguments import TABLE
from ._guesses import a_covariance, a_variance
from ._making import Fitting, part
from ._pieces import number, shocks, stateless


def _fitting_noise(arguments: Arguments) -> Fitting:
    is_matrix = as_cells("variance", arguments["variance"]).size > 1
    return Fitting(kinds={"variance": a_covariance() if is_matrix else a_variance()})


@part(_fitting_noise)
def noise(variance: Any) -> Model:
    """White noise on the sensors: a variance for one, or a covariance (..., m, m) for m.

    It has no states, and is for adding to other parts.
    """
    (variance,), priority = gather(variance=variance)
    if variance is not None and variance.ndim == 1 and variance.shape[0] > 1:
        raise ValueError(
            f"variance must be one number or a matrix, but got shape {tuple(variance.shape)}. For "
            "one at each step pass variance[:, None, None], and for one for each sensor "
            "diag(variance)."
        )
    if variance is None or variance.ndim < 2:
        one = eye(1, number("variance", variance))
        return stateless(
            make_conditional(one[:, :0], None, shocks("variance", variance, one), priority)
        )
    matrix = zeros((variance.shape[-1], 0), variance)
    return stateless(Conditional(matrix, cov=variance)._replace(_priority=priority))


def _fitting_bars(arguments: Arguments) -> Fitting:
    return Fitting(kinds={}, remedies={"std": "For a noise of unknown size, use noise(free())."})


def _bars_for_steps(arguments: Arguments, span: Span) -> Arguments:
    return {"std": bars_for(arguments["std"], span)}


def _bars_for_series(arguments: Arguments, labels: Labels) -> Arguments:
    return {"std": bars_for_series(arguments["std"], labels)}


def _facts_of_bars(arguments: Arguments, facts: Facts) -> Facts:
    labels = labels_of(arguments["std"])
    if labels is None:
        return facts
    return Facts(error_bars=(labels,), is_elastic=labels.index is not None)


@part(
    _fitting_bars,
    arguments={"std": TABLE},
    is_component=False,
    for_steps=_bars_for_steps,
    for_series=_bars_for_series,
    facts=_facts_of_bars,
)
def error_bars(std: Any) -> Model:
    """Sensor noise whose standard deviation is known for each entry of y.

    `std` is shaped like y, and a table meets y by label. 0 makes an entry exact. A bar may be NaN
    where y is, and then adds no noise. Nor does a forecast get any after the last bar.
    """
    labels, ((std,), priority) = labels_of(std), gather(["std"], std=std)
    if std is None or std.ndim == 0 or 0 in std.shape:
        raise ValueError(
            f"std must be shaped like y, but got {None if std is None else tuple(std.shape)}. "
            "For one size at all steps, use noise(std**2)."
        )
    xp = namespace(std)
    if all_true(~(std < 0)) is False:
        where = first_index(std < 0)
        raise ValueError(
            f"std must be at least 0, but {entry('std', where, labels)} is "
            f"{number_at(std, where):g}. Mark a missing bar with NaN, and y there too."
        )
    column = (std[:, None] if std.ndim == 1 else std)[..., None]
    noise = Noise(factor=diagonal_matrix(nan_unless(~(column < 0), zero_for_nan(column))), cov=None)
    blanks = None if all_true(std == std) else indicator(xp.isnan(column), std)
    model = stateless(make_conditional(zeros((column.shape[-2], 0), std), None, noise, priority))
    return with_components(model, Components(parts=(), missing_error_bars=blanks))
