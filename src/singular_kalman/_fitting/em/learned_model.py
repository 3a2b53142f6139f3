"""Putting the arrays that EM has reached into the user's model."""

from __future__ import annotations

from typing import Any

from ..._backend import Array, namespace
from ..._linalg.matrices import broadcast, diagonal, diagonal_matrix, plus, row_norms
from ..._model.description import Names, description_of
from ..._model.fields import get_field, with_fields
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.reading import Priority, unify
from ..._model.model import Model, amended
from .groups import TERMS, Equation
from .masks import FIELDS, INITIAL_MEAN


def _learned_noise(equation: Equation, old: Noise) -> Noise:
    """Return the noise that an equation has reached, as variances if its rows are independent."""
    if not all(groups.single for groups in equation.stacks):
        leading_axes = old.given.shape[:-2]
        return Noise(factor=broadcast(equation.factor(), leading_axes), cov=None)

    # A variance that was not learned is copied, since a root and its square could change its bits.
    is_learned = equation.scattered([groups.learns_noise for groups in equation.stacks]) > 0
    before = row_norms(old.factor) ** 2 if old.cov is None else diagonal(old.cov)
    variances = namespace(before).where(is_learned, equation.std() ** 2, before)
    return Noise(factor=None, cov=diagonal_matrix(variances))


def _learned_fields(model: Model, equation: Equation) -> dict[str, Any]:
    """Return the fields of one equation that EM has moved, by name."""
    distribution = getattr(model, equation.name)
    matrix_field, offset_field, noise_field = FIELDS[equation.name]
    matrix, offset, noise = TERMS[equation.name]
    change = equation.change()  # That of [matrix, offset].

    fields: dict[Any, Any] = {}
    if matrix in equation.wanted:
        fields[matrix_field] = distribution.matrix + change[:, :-1]
    if offset in equation.wanted:
        fields[offset_field] = plus(change[:, -1], get_field(model, offset_field))
    if noise in equation.wanted:
        fields[noise_field] = _learned_noise(equation, get_field(model, noise_field))
    return fields


def with_learned(
    model: Model, equations: tuple[Equation, ...], mean: Array | None, sensors: Names | None
) -> Model:
    """Return the model that EM has reached. Its description lists the fields that were replaced.

    `mean` is that of a known start, (1, 1, n), if it has been learned. `sensors` are the names of
    the columns of y, for the model to remember. None keeps its own.
    """
    learned = (equations, mean)
    named = {"the model": (model, model._priority), "what was learned": (learned, Priority.DTYPE)}
    (model, (equations, mean)), _ = unify(named)
    fields: dict[str, Any] = {}
    if mean is not None:
        shape = model.initial._mean.shape
        fields[INITIAL_MEAN] = namespace(mean).reshape(mean, shape)
    for equation in equations:
        fields |= _learned_fields(model, equation)

    description = description_of(model)
    if sensors is None:
        sensors = description.sensors
    replaced = description.replaced | set(fields)
    return amended(with_fields(model, fields), replaced=replaced, sensors=sensors)
