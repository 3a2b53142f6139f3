"""The linear effect of known inputs, whose coefficients are either states or given numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend import Array, all_true, namespace
from .._data.columns import align, in_order_of_header, listed
from .._data.given_inputs import as_columns
from .._data.regression_rows import inputs_for
from .._data.span import Span
from .._fitting.family.free import Free
from .._fitting.family.labels import by_position, mislabelling
from .._fitting.family.slots import Kind, Slot, Weighs
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import constant, eye, mm, zero_for_nan, zeros
from .._model.description import Arguments, Facts, Names
from .._model.gaussians.distributions import exact_map
from .._model.gaussians.reading import Input, Priority, gather, read, take
from .._model.model import Model
from .._model.step_rules import InputRule, in_the_form_of
from .._tables.labels import are_positions, labels_of, names_of_columns, order_of
from ._arguments import TABLE
from ._assembly import assemble, joint_shocks, stateless
from ._checks import MATRICES_TO_BUILD, is_batch, require_states, series_in
from ._guesses import COVARIANCE, MEANS, VARIANCE, is_free_matrix
from ._making import Call, Fitting, part


def _coefficient_names(coefficients: Any) -> Names | None:
    """Return the index of a Series or the columns of a table, unless those merely count."""
    labels = labels_of(coefficients)
    if labels is None:
        return None
    names: Names | None
    if not coefficients.is_column:
        names = labels.columns
    elif labels.index is None:
        return None
    else:
        names = tuple(labels.index)
    if names is None or are_positions(names):
        return None
    return names


def _in_order(coefficients: Any, columns: Names | None) -> Any:
    """Put the coefficients in the order of the inputs' `columns`, if they have those labels."""
    names = _coefficient_names(coefficients)
    if names is None or columns is None or names == columns:
        return coefficients
    order = order_of(names, columns)
    if order is None:
        return coefficients
    return Input(array=coefficients.array[..., order], priority=coefficients.priority)


def _covariance_in_order(variance: Any, columns: Names | None) -> Any:
    """Put a covariance in the order of the inputs' `columns`, if it is a table that has those."""
    if not isinstance(variance, Input) or variance.array.ndim != 2:
        return variance
    order = align("variance", variance.names, columns, "inputs has")
    if order is None or variance.array.shape[0] != len(order):
        return variance
    return Input(array=variance.array[order][:, order], priority=variance.priority)


def _arrange(arguments: Arguments) -> Arguments:
    """Meet a header at once, since the inputs for other steps will not have it."""
    inputs = arguments["inputs"]
    header = inputs.header if isinstance(inputs, Input) else None
    coefficients = _in_order(arguments["coefficients"], header)
    if isinstance(coefficients, Input):
        coefficients = in_order_of_header(coefficients, header or names_of_columns(inputs))
    variance = _covariance_in_order(arguments["variance"], header or names_of_columns(inputs))
    return {"coefficients": coefficients, "variance": variance}


def _idle(arguments: Arguments) -> tuple[str, ...]:
    return () if arguments["coefficients"] is None else ("variance",)


def _is_zero(variance: Any) -> bool:
    if isinstance(variance, float):
        return variance == 0
    return variance is None or all_true(read("variance", variance)[0] == 0) is True


def _advice(call: Call) -> Iterator[str]:
    coefficients = call.arguments["coefficients"]
    if coefficients is None:
        return
    if not _is_zero(call.arguments["variance"]):
        yield (
            "variance has no effect beside coefficients, which are then constant. For coefficients "
            "that drift, leave coefficients out."
        )

    columns = names_of_columns(call.arguments["inputs"])
    fault = mislabelling(_coefficient_names(coefficients), columns, "the columns of inputs")
    if fault is not None:
        yield by_position("coefficients", fault)
    if isinstance(coefficients, Free) and columns and coefficients.labels not in (None, columns):
        yield (
            f"The start of coefficients goes by position, but has the labels "
            f"[{listed(coefficients.labels or ())}] where inputs has [{listed(columns)}]. Put it "
            "in that order."
        )


def _coefficients_as_states(
    inputs: Array, variance: Array, columns: Names | None, priority: Priority
) -> Model:
    """Return the model whose k states are the coefficients, which are random walks.

    A = I, each state has its own shock, and C at step t is row t of the inputs.
    """
    k = inputs.shape[-1]
    if columns is None:
        names = [f"coefficient.{i}" for i in range(k)]
    else:
        names = list(columns)
    remedy = "Check that each step is a row, and each input a column."
    require_states(
        "inputs of shape", tuple(inputs.shape), k, remedy, MATRICES_TO_BUILD + series_in(variance)
    )
    identity = eye(k, inputs)
    noise = joint_shocks("variance", variance, loading=identity)
    model = assemble(identity, noise, inputs[..., None, :], names, priority)
    # The constructor checks the names.
    return Model(model.initial, model.transition, model.observation, names=names)


def _known_effect(inputs: Array, coefficients: Array, priority: Priority) -> Model:
    """Return the model that has no states, and the offset d = inputs @ coefficients."""
    xp = namespace(inputs)
    k = inputs.shape[-1]
    batch = coefficients.shape[:-3] if is_batch(coefficients) else ()
    shape = tuple(coefficients.shape[len(batch) :])
    if math.prod(shape) != k:
        raise ValueError(
            f"coefficients must hold {k} numbers, but got shape {shape}. "
            "Give one for each column of inputs."
        )
    # A missing input makes d NaN only after the product, so that derivatives stay finite.
    effect = mm(zero_for_nan(inputs), xp.reshape(coefficients, (*batch, k, 1)))
    missing = xp.any(xp.isnan(inputs), axis=-1, keepdims=True)
    effect = xp.where(missing, constant(math.nan, effect), effect)
    return stateless(exact_map(zeros((1, 0), inputs), effect, priority))


def _variance_per_input(slot: Slot, data: Summary) -> np.ndarray:
    """Turn y's variance into a coefficient's, by the inputs' mean square."""
    mean_square = data.mean_squares(id(slot.arguments)).mean()
    return data.spread[:, [0]] / (mean_square or 1.0)


def _covariance_of_inputs(slot: Slot, data: Summary) -> np.ndarray:
    """Do the same for each coefficient, on the diagonal of a covariance."""
    mean_squares = data.mean_squares(id(slot.arguments))
    return data.spread[:, [0], None, None] * np.diag(1 / np.where(mean_squares, mean_squares, 1))


def _least_squares(slot: Slot, data: Summary) -> np.ndarray:
    """Return this part's coefficients from the regression of y on the inputs of all parts."""
    own_columns = data.columns[id(slot.arguments)]
    return data.effects[:, None, own_columns][..., : slot.shape[0]]


def _fitting(arguments: Arguments) -> Fitting:
    kinds = {
        "coefficients": Kind(
            rank=1,
            region=MEANS,
            guess=_least_squares,
            weighs=Weighs.REGRESSORS,
            labels=names_of_columns(arguments["inputs"]),
        )
    }
    if arguments["coefficients"] is None:
        kinds["variance"] = Kind(rank=0, region=VARIANCE, guess=_variance_per_input)
        if is_free_matrix("variance", arguments["variance"]):
            kinds["variance"] = Kind(rank=2, region=COVARIANCE, guess=_covariance_of_inputs)
    remedy = "Coefficients drift only if they are states: leave coefficients= out."
    return Fitting(kinds=kinds, remedies={"variance": remedy})


def _for_steps(arguments: Arguments, span: Span) -> Arguments:
    return {"inputs": inputs_for(arguments["inputs"], span)}


def _step_rule(arguments: Arguments, like: Array) -> InputRule | None:
    inputs = as_columns(take("inputs", arguments["inputs"]))
    if inputs.array.ndim > 2:  # Each series has inputs of its own.
        return None
    count = inputs.array.shape[-1]
    coefficients = arguments["coefficients"]
    if coefficients is not None:
        (coefficients,), _ = gather(coefficients=_in_order(coefficients, inputs.names))
        batch = coefficients.shape[:-3] if is_batch(coefficients) else ()
        column = namespace(coefficients).reshape(coefficients, (*batch, 1, count, 1))
        coefficients = in_the_form_of(like, column)
    return InputRule(inputs=arguments["inputs"], width=count, coefficients=coefficients)


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    labels = labels_of(arguments["inputs"])
    if labels is None or labels.index is None:
        return facts
    return Facts(inputs=(labels,), may_differ_in_length=True)


@part(
    _fitting,
    arguments={"inputs": TABLE},
    for_steps=_for_steps,
    facts=_facts,
    step_rule=_step_rule,
    vectors=("coefficients",),
    regressors="inputs",
    wanders=False,
    arrange=_arrange,
    advice=_advice,
    idle=_idle,
    has_timeless_start=True,
)
def regression(inputs: Any, *, coefficients: Any = None, variance: Any = 0.0) -> Model:
    """A linear effect of known `inputs`, (T, k) or (T,), on one sensor.

    By default the k coefficients are states, which drift with `variance`: one number, or a
    covariance (k, k) for a rate of each. Given `coefficients`, the effect is a known offset
    instead. With labels, they and a covariance meet the columns of `inputs` by name. An input may
    be NaN where y is. The estimates of that y are then NaN too.

    A pandas table may have more rows than y: each call takes those that it needs, by label.
    """
    labels = labels_of(inputs)
    columns = None
    if labels is not None and not inputs.is_column:
        columns = labels.columns
        coefficients = _in_order(coefficients, inputs.names)
    (inputs, coefficients, variance), priority = gather(
        ["inputs"], inputs=inputs, coefficients=coefficients, variance=variance
    )
    if inputs is None or inputs.ndim == 0:
        raise ValueError(
            "inputs must have shape (T, k), but got no rows. Give a row for each step."
        )
    if inputs.ndim == 1:
        inputs = inputs[:, None]
    if coefficients is None:
        return _coefficients_as_states(inputs, variance, columns, priority)
    return _known_effect(inputs, coefficients, priority)
