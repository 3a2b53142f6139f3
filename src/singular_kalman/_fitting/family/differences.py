"""Taking an integrated part's differences out of its state, and applying them to y instead.

An integrated part says that δ(B) y is stationary, for a product δ of differences with the degree k.
It keeps k past values of y as diffuse states. In a series without inner gaps, the first k entries
of y pin those down, and the rest tell just what their differences do. The last coefficient of δ is
±1, so the change of variables has no Jacobian:

    diffuse log-likelihood of y = log-likelihood of δ(B) y − (k / 2) log 2π.

The differences need about half of the states, and no diffuse start. Any other summand must be
*inert*: an offset, or constant states, as in a regression. Its effect on y is then differenced too.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, all_true, namespace
from ..._linalg.matrices import LOG_2PI, constant, epsilon, eye, pad, plus
from ..._model.description import description_of, ingredients, with_ingredients
from ..._model.gaussians.distributions import make_conditional
from ..._model.model import SUM, Model, components_in, make_model, state_count
from ..._model.terms import terms
from .tree import FamilyTree, prototype, slots_of, with_arguments

_ROUNDINGS_OF_A_DIFFERENCE = 4
"""A difference of inputs is zero if it is within so many roundings of its terms."""


class Differencing(NamedTuple):
    """How to find a family's likelihood from the differences of y."""

    family: FamilyTree
    """The family with the same parameters, whose integrated part has become stationary."""
    lags: tuple[int, ...]
    """δ(B) is the product of 1 − B^lag over these."""
    component: int
    """The place of that part among the components of a member."""

    @property
    def degree(self) -> int:
        return sum(self.lags)

    @property
    def log_density(self) -> float:
        """What the first k entries of a series add to its diffuse log-likelihood."""
        return -self.degree * LOG_2PI / 2


def _is_integrated(summand: FamilyTree | Model) -> bool:
    part = summand._part if isinstance(summand, FamilyTree) else None
    return part is not None and bool(part.when_differenced and part.lags)


def _a_member(summand: FamilyTree | Model) -> Model:
    return prototype(summand) if isinstance(summand, FamilyTree) else summand


def _is_inert(summand: FamilyTree | Model) -> bool:
    """Tell whether a summand has neither noise nor dynamics, whatever its parameters are."""
    if isinstance(summand, FamilyTree) and any(x.kind.weighs is None for x in slots_of(summand)):
        return False
    model = _a_member(summand)
    t = terms(model)
    identity = eye(state_count(model), t.A)
    is_still = t.b is None and all_true(identity == t.A)
    return bool(is_still and all_true(t.process == 0) and all_true(t.sensor == 0))


def differencing_of(family: FamilyTree) -> Differencing | None:
    """Return how to difference a family, unless it is not one integrated part and inert ones."""
    description = description_of(family)
    is_sum = description.part == SUM.name
    summands = list(ingredients(description)) if is_sum else [family]
    others = [summand for summand in summands if not _is_integrated(summand)]
    if len(others) != len(summands) - 1 or not all(map(_is_inert, others)):
        return None

    place = next(i for i, summand in enumerate(summands) if _is_integrated(summand))
    integrated = summands[place]
    part = integrated._part
    assert part is not None
    arguments = {**description_of(integrated).arguments, **part.when_differenced}
    stationary = with_arguments(integrated, arguments)
    whole = stationary
    if is_sum:
        arguments = with_ingredients(description, lambda x: stationary if x is integrated else x)
        whole = with_arguments(family, arguments)
    earlier = sum(len(components_in(_a_member(x)).parts) for x in summands[:place])
    return Differencing(family=whole, lags=part.lags, component=earlier)


def differences(x: Array, lags: tuple[int, ...], sign: int = -1) -> Array:
    """Return δ(B) x along the time of (..., time, rows, columns), or sums for a `sign` of 1."""
    for lag in lags:
        x = x[..., lag:, :, :] + sign * x[..., : x.shape[-3] - lag, :, :]
    return x


def _differenced_inputs(C: Array, lags: tuple[int, ...]) -> Array:
    """Return δ(B) C, with exact zeros where only rounding is left, as it is of a linear trend.

    A diffuse coefficient would otherwise be pinned down by that rounding.
    """
    xp = namespace(C)
    changes = differences(C, lags)
    rounding = _ROUNDINGS_OF_A_DIFFERENCE * epsilon(C) * differences(xp.abs(C), lags, sign=1)
    return xp.where(xp.abs(changes) <= rounding, constant(0.0, C), changes)


def _varies(matrices: Array) -> bool:
    return bool(matrices.ndim > 2 and matrices.shape[-3] > 1)


def model_of_differences(model: Model, differencing: Differencing) -> Model:
    """Turn a member of `differencing.family` into the model of δ(B) y.

    The stationary part's columns of C and its offset are constant, so δ(B) removes them. They are
    put back afterwards.
    """
    components = components_in(model).parts
    if len(components) == 1:
        return model
    own = components[differencing.component]
    observation = model.observation
    C = observation.matrix

    own_columns = C[..., own.start : own.stop]
    new_C = pad(own_columns, left=own.start, right=C.shape[-1] - own.stop)
    if _varies(C):
        new_C = new_C[..., :1, :, :] + _differenced_inputs(C, differencing.lags)

    new_d = own.offset
    d = observation.offset[..., None]
    if _varies(d):
        new_d = plus(differences(d, differencing.lags), own.offset)

    offset = None if new_d is None else new_d[..., 0]
    of_differences = make_conditional(new_C, offset, observation._noise, observation._priority)
    return make_model(model.initial, model.transition, of_differences, model.names)
