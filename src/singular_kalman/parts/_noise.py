"""Noise on the sensors: of one size, or with an error bar for each entry.

Neither part has states. So C has no columns, and the observation is its noise alone.
"""

from __future__ import annotations

import math
from typing import Any

from .._backend import Array, all_true, namespace
from .._data.error_bar_rows import bars_for, bars_for_series
from .._data.span import Span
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
from ._assembly import shocks, stateless
from ._checks import number, require_numbers
from ._guesses import a_variance_or_covariance
from ._making import Fitting, part


def _fitting_noise(arguments: Arguments) -> Fitting:
    return Fitting(kinds={"variance": a_variance_or_covariance("variance", arguments["variance"])})


@part(_fitting_noise, has_timeless_start=True)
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
        white = shocks("variance", variance, loading=one)
        return stateless(make_conditional(one[:, :0], offset=None, noise=white, priority=priority))
    C = zeros((variance.shape[-1], 0), variance)
    observation = Conditional(C, cov=variance)  # the constructor checks the covariance
    return stateless(observation._replace(_priority=priority))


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
    return Facts(error_bars=(labels,), may_differ_in_length=labels.index is not None)


def _require_bars(std: Array | None, labels: Labels | None) -> None:
    if std is None or std.ndim == 0 or 0 in std.shape:
        shape = None if std is None else tuple(std.shape)
        raise ValueError(
            f"std must be shaped like y, but got {shape}. For one size at all steps, use "
            "noise(std**2)."
        )
    negative = std < 0
    if all_true(~negative) is False:
        where = first_index(negative)
        raise ValueError(
            f"std must be at least 0, but {entry('std', where, labels)} is "
            f"{number_at(std, where):g}. Mark a missing bar with NaN, and y there too."
        )


@part(
    _fitting_bars,
    arguments={"std": TABLE},
    is_component=False,
    for_steps=_bars_for_steps,
    for_series=_bars_for_series,
    facts=_facts_of_bars,
    has_timeless_start=True,
)
def error_bars(std: Any) -> Model:
    """Sensor noise whose standard deviation is known for each entry of y.

    `std` is shaped like y, and a table meets y by label. 0 makes an entry exact. A bar may be NaN
    where y is, and then adds no noise. Nor does a forecast get any after the last bar.
    """
    labels = labels_of(std)
    (std,), priority = gather(["std"], std=std)
    _require_bars(std, labels)
    if std.ndim == 1:
        std = std[:, None]
    require_numbers(
        lambda: f"std of shape {tuple(std.shape)} gives {std.shape[-1]:,} sensors, whose noise",
        math.prod(std.shape) * (std.shape[-1] + 1) + std.shape[-1] ** 2,
        "If each column is a series of its own, pass std.T[:, :, None] as an array.",
    )
    bars = std[..., None]  # (..., T, m, 1)

    # The noise's factor at each step is the diagonal matrix of its bars. A negative bar that is
    # traced has passed the check, and gives NaN.
    factor = diagonal_matrix(nan_unless(~(bars < 0), zero_for_nan(bars)))
    C = zeros((bars.shape[-2], 0), std)
    observation = make_conditional(
        C, offset=None, noise=Noise(factor=factor, cov=None), priority=priority
    )

    missing = None
    if not all_true(std == std):  # there is a NaN, or the values are traced
        missing = indicator(namespace(std).isnan(bars), std)
    return with_components(stateless(observation), Components(parts=(), missing_error_bars=missing))
