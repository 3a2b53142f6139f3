"""The linear effect of known inputs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array, namespace
from .._data.columns import align
from .._data.regression_rows import inputs_for
from .._data.span import Span
from .._fitting.family.slots import Kind, Slot, Weighs
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import constant, eye, mm, to_host, zero_for_nan, zeros
from .._model.description import Arguments, Facts, Names
from .._model.gaussians.distributions import exact_map
from .._model.gaussians.reading import Input, Priority, gather
from .._model.model import Model
from .._tables.labels import labels_of, names_of_columns
from ._arguments import TABLE
from ._guesses import MEANS, a_variance
from ._making import Fitting, part
from ._pieces import assemble, is_batch, shocks, stateless


def _in_order(coefficients: Any, columns: Names | None) -> Any:
    """Let labelled coefficients meet the columns of labelled inputs by name."""
    labels = labels_of(coefficients)
    if labels is None:
        return coefficients
    names: Names | None = labels.columns
    if coefficients.is_column:
        names = None if labels.index is None else tuple(labels.index)
    if names is not None and names == tuple(range(len(names))):
        names = None
    order = align("coefficients", names, columns, "inputs has")
    if order is None:
        return coefficients
    return Input(array=coefficients.array[..., order], priority=coefficients.priority)


def _known_effect(inputs: Array, coefficients: Array, priority: Priority) -> Model:
    xp, k = namespace(inputs), inputs.shape[-1]
    batch = coefficients.shape[:-3] if is_batch(coefficients) else ()
    if math.prod(shape := tuple(coefficients.shape[len(batch) :])) != k:
        raise ValueError(
            f"coefficients must hold {k} numbers, but got shape {shape}. "
            "Give one for each column of inputs."
        )
    effect = mm(zero_for_nan(inputs), xp.reshape(coefficients, (*batch, k, 1)))
    missing = xp.any(xp.isnan(inputs), axis=-1, keepdims=True)
    effect = xp.where(missing, constant(math.nan, effect), effect)  # derivatives stay finite
    return stateless(exact_map(zeros((1, 0), inputs), effect, priority))


def _per_input(slot: Slot) -> float:
    """Return 1 over the inputs' mean square, which turns y's variance into a coefficient's."""
    (inputs,), _ = gather(["inputs"], inputs=slot.arguments["inputs"])
    inputs = zero_for_nan(inputs)
    squares = float(to_host(namespace(inputs).sum(inputs * inputs)))
    return math.prod(inputs.shape) / squares if squares else 1.0


def _least_squares(slot: Slot, data: Summary) -> np.ndarray:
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
        kinds["variance"] = a_variance(_per_input)
    remedy = "Coefficients drift only if they are states: leave coefficients= out."
    return Fitting(kinds=kinds, remedies={"variance": remedy})


def _for_steps(arguments: Arguments, span: Span) -> Arguments:
    return {"inputs": inputs_for(arguments["inputs"], span)}


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    labels = labels_of(arguments["inputs"])
    if labels is None or labels.index is None:
        return facts
    return Facts(inputs=(labels,), is_elastic=True)


@part(
    _fitting,
    arguments={"inputs": TABLE},
    for_steps=_for_steps,
    facts=_facts,
    regressors="inputs",
    wanders=False,
)
def regression(inputs: Any, *, coefficients: Any = None, variance: Any = 0.0) -> Model:
    """A linear effect of known `inputs`, (T, k) or (T,), on one sensor.

    By default the k coefficients are states, which drift with `variance`. Given
    `coefficients`, the effect is a known offset instead; with labels, they meet the columns of
    `inputs` by name. An input may be NaN where y is. The estimates of that y are then NaN too.

    A pandas table may have more rows than y: each call takes those that it needs, by label.
    """
    labels = labels_of(inputs)
    names: Any = None
    if labels is not None and not inputs.is_column:
        names = labels.columns
        coefficients = _in_order(coefficients, inputs.names)
    (inputs, coefficients, variance), priority = gather(
        ["inputs"], inputs=inputs, coefficients=coefficients, variance=variance
    )
    if inputs is None or inputs.ndim == 0:
        raise ValueError(
            "inputs must have shape (T, k), but got no rows. Give a row for each step."
        )
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if coefficients is None:
        k = inputs.shape[-1]
        names = [f"coefficient.{i}" for i in range(k)] if names is None else list(names)
        process = shocks("variance", variance, eye(k, inputs))
        model = assemble(eye(k, inputs), process, inputs[..., None, :], names, priority)
        # The constructor checks the names.
        model = Model(model.initial, model.transition, model.observation, names=names)
    else:
        model = _known_effect(inputs, coefficients, priority)
    return model
