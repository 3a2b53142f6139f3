"""`Model`: a start, a transition and an observation that fit together.

A public class shows users few names. So other packages ask about a model through the functions
of this module, and about what it was made from through those of `description.py`.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

from .._backend import Record, backend, builder, is_array, leaves, snapshot, tracked
from .._tables.html import html_table
from .components import Components, components_of, components_of_sum, distinct
from .description import (
    OWN_ARRAYS,
    PART_TYPES,
    Arguments,
    Description,
    Names,
    PartType,
    description_of,
    facts_of,
    is_ingredient,
)
from .gaussians.box_cox import BoxCox
from .gaussians.checks import common_shape, expect
from .gaussians.distributions import Conditional, Gaussian, describe
from .gaussians.nonlinear import Nonlinear
from .gaussians.reading import Priority, unify
from .laws.laws import Laws
from .shape_checks import as_observation, as_transition
from .stacking import add_observations, side_by_side, stack_gaussians
from .time_axis import during, time_length


class Model(Record):
    """A Gaussian state-space model, in which any noise may be singular or absent.

    Parameters
    ----------
    initial : Gaussian
        p(x_0), with n entries. Its leading axes are batch axes.
    transition : Conditional or Nonlinear
        p(x_t | x_{t-1}). If it varies in time it has T − 1 entries, and entry t leads from
        x_t to x_{t+1}.
    observation : Conditional or Nonlinear
        p(y_t | x_t), with m rows. If it varies in time it has T entries; y_0 observes x_0.
    names : sequence of str, optional
        One name for each state, for tables and plots.

    Notes
    -----
    `a + b` is the model whose states are those of a and then b, independent of each other,
    and whose observation is the sum of theirs.

    Parts such as `parts.poisson` return a model whose sensors are not Gaussian. Its `observation`
    then gives their signals.
    """

    initial: Gaussian
    transition: Any
    observation: Any
    names: tuple[str, ...]
    _description: Description = OWN_ARRAYS
    _static = ("names",)
    _aside = ("_description",)

    @builder
    def __init__(
        self,
        initial: Gaussian,
        transition: Conditional | Nonlinear,
        observation: Conditional | Nonlinear,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        expect("initial", initial, Gaussian, "Wrap it: Gaussian(mean, cov=...).")
        n = initial._mean.shape[-1]
        given: dict[str, Any] = {
            "initial": initial,
            "transition": as_transition(transition, n),
            "observation": as_observation(observation, n),
        }
        names = _take_names(names, n)

        unified, priority = unify({name: (x, x._priority) for name, x in given.items()})
        distributions = {
            name: _with_priority(x, priority) for name, x in zip(given, unified, strict=True)
        }
        super().__init__(
            **distributions, names=names, _description=_restarted(transition, observation)
        )
        batch_of(self)
        if transform_of(self) is not None:
            remedy = "Give the transformed y to a model without parts.box_cox."
            require_linear(self, "A transformation of y", remedy)
        if laws_of(self) is not None:
            remedy = (
                "Take the observation without its part, and reject outliers by a Stream's gate."
            )
            require_linear(self, "An observation of counts or with heavy tails", remedy)

    @property
    def _priority(self) -> Priority:
        return self.initial._priority

    @builder
    def __add__(self, other: Model) -> Model:
        if not isinstance(other, Model):
            return NotImplemented
        return _sum(self, other)

    def __radd__(self, other: int) -> Model:
        if isinstance(other, int) and other == 0:  # with which sum() begins
            return self
        return NotImplemented

    def __repr__(self) -> str:
        notes = [f"states={state_count(self)}", f"sensors={sensor_count(self) or '?'}"]
        batch = batch_of(self)
        if batch:
            notes.append(f"batch={batch}")
        if varies_in_time(self):
            notes.append("time-varying")
        if time_length(self.transition) == 0:
            notes.append("no times")
        if not is_linear(self):
            notes.append("nonlinear")
        if transform_of(self) is not None:
            notes.append("transformed")
        laws = laws_of(self)
        if laws is not None:
            notes += [law.name for law in laws.groups]
        notes.append(describe(self.initial._mean))
        return f"Model({', '.join(notes)})"

    def _repr_html_(self) -> str:
        if not is_linear(self):
            return html_table(repr(self), ["state"], [[name] for name in self.names])
        components = components_in(self).parts
        rows = []
        for name, component in zip(distinct([x.name for x in components]), components, strict=True):
            states = self.names[component.start : component.stop]
            shown = states if len(states) <= 4 else (*states[:4], "…")
            rows.append([name, len(states), ", ".join(shown)])
        return html_table(repr(self), ["part", "states", "names"], rows)


# Making models


def _take_names(names: Sequence[str] | None, n: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{i}" for i in range(n))
    if isinstance(names, str) or len(set(names)) != n or len(names) != n:
        raise ValueError(
            f"names must be {n} different strings, but got {names!r}. Name each state once."
        )
    return tuple(map(str, names))


def _with_priority(distribution: Any, priority: Priority) -> Any:
    if distribution._priority == priority:
        return distribution
    return distribution._replace(_priority=priority)


def _restarted(transition: Any, observation: Any) -> Description:
    """Describe a model of the user's own, which may be another model with a new start."""
    origin = transition._origin
    if origin is None or origin is not observation._origin:
        return OWN_ARRAYS
    return dataclasses.replace(origin, replaced=origin.replaced | {"initial", "names"})


def make_model(
    initial: Gaussian, transition: Conditional, observation: Conditional, names: Sequence[str]
) -> Model:
    """Assemble a model from distributions that fit together, and have one `Priority`."""
    return Model._make(
        initial=initial, transition=transition, observation=observation, names=tuple(names)
    )


def with_description(model: Model, description: Description) -> Model:
    """Return the model with another description.

    Its conditionals remember that too, so that it survives `Model(new_start, a.transition,
    a.observation)`.
    """
    if not is_linear(model):
        return model._replace(_description=description)
    return model._replace(
        transition=model.transition._replace(_origin=description),
        observation=model.observation._replace(_origin=description),
        _description=description,
    )


def amended(model: Model, **changes: Any) -> Model:
    """Return the model with some fields of its description changed."""
    return with_description(model, dataclasses.replace(model._description, **changes))


def with_components(model: Model, components: Components) -> Model:
    return model._replace(observation=model.observation._replace(_components=components))


def with_transform(model: Model, transform: BoxCox | None) -> Model:
    """Return the model with another transformation of y, or with none. It gets no description."""
    if transform is transform_of(model):
        return model
    changed = model._replace(observation=model.observation._replace(_transform=transform))
    return with_description(changed, OWN_ARRAYS)


def with_laws(model: Model, laws: Laws | None) -> Model:
    """Return the model with other laws for its sensors, or with none. It gets no description."""
    changed = model._replace(observation=model.observation._replace(_laws=laws))
    return with_description(changed, OWN_ARRAYS)


def with_sensors(model: Model, m: int) -> Model:
    """Settle the number of sensors, if a function without noise has left it open."""
    if sensor_count(model):
        return model
    return model._replace(observation=model.observation._with_rows(m))


def with_priority(model: Model, priority: Priority) -> Model:
    return model._replace(
        initial=_with_priority(model.initial, priority),
        transition=_with_priority(model.transition, priority),
        observation=_with_priority(model.observation, priority),
    )


def snapshot_of(model: Model) -> Model:
    """Return the model as it is now, with its description, whatever an optimiser does later."""
    if not tracked(model):
        return model
    return amended(snapshot(model), arguments=snapshot_of_arguments(model._description.arguments))


def snapshot_of_arguments(arguments: Arguments) -> Arguments:
    """Set a part's arguments apart from an optimiser's later steps."""

    def as_it_is_now(value: Any) -> Any:
        if isinstance(value, Model):
            return snapshot_of(value)
        if isinstance(value, Gaussian) or is_array(value):
            return snapshot(value)
        if type(value) in (list, tuple):
            return type(value)([x if type(x) is float else as_it_is_now(x) for x in value])
        if hasattr(value, "array") and tracked(value.array):  # an `Input`, or `Times`
            return value._replace(array=snapshot(value.array))
        return value

    return {name: as_it_is_now(value) for name, value in arguments.items()}


def follows_training(model: Model) -> bool:
    """Tell whether the model holds parameters, which an optimiser changes in place."""
    return tracked(model) and any(backend(x).follows_training(x) for x in leaves(model))


# Asking about models


def state_count(model: Model) -> int:
    return int(model.initial._mean.shape[-1])


def sensor_count(model: Model) -> int:
    """Return m. It is 0 where a function without noise leaves it to y."""
    return int(model.observation._noise.given.shape[-2])


def sizes_of(model: Model) -> tuple[int, int]:
    """Return the numbers of states and of sensors."""
    return state_count(model), sensor_count(model)


def components_in(model: Model) -> Components:
    return components_of(model.observation, model.names)


def known_sensors(model: Model) -> Names | None:
    """Return the name of each sensor, if the model has been fitted to a table of them all."""
    for names in facts_of(model).sensors:
        if len(names) == sensor_count(model):
            return names
    return None


def transform_of(model: Model) -> BoxCox | None:
    """Return the transformation of y for which the model holds, or None if it holds for y."""
    if isinstance(model.observation, Nonlinear):
        return None
    transform: BoxCox | None = model.observation._transform
    return transform


def require_untransformed(source: object, what: str) -> None:
    """Refuse a model or a family whose observation is not y. Anything else passes."""
    if isinstance(source, Model):
        is_transformed = transform_of(source) is not None
    else:
        is_transformed = is_ingredient(source) and facts_of(source).is_transformed
    if is_transformed:
        raise TypeError(
            f"{what} needs a model of y itself, but got one of its logs or powers. Apply "
            "parts.box_cox last, to the whole model: box_cox(a + b, power)."
        )


def laws_of(model: Model) -> Laws | None:
    """Return the laws of the sensors that are not Gaussian, or None if all are."""
    laws: Laws | None = model.observation._laws
    return laws


def require_gaussian(source: object, what: str, remedy: str | None = None) -> None:
    """Refuse a model or a family of counts or with heavy tails. Anything else passes."""
    if isinstance(source, Model):
        laws = laws_of(source)
        names = [] if laws is None else [law.name for law in laws.groups]
    else:
        names = list(facts_of(source).laws) if is_ingredient(source) else []
    if names:
        part = f"parts.{names[0]}"
        if remedy is None:
            remedy = (
                f"Apply {part} last, to the whole model, and pick its sensors with sensors=. It "
                "does not go together with parts.box_cox."
            )
        raise TypeError(f"{what} needs Gaussian sensors, but got a model from {part}. {remedy}")


def is_linear(model: Model) -> bool:
    return not (isinstance(model.transition, Nonlinear) or isinstance(model.observation, Nonlinear))


def require_linear(model: Model, what: str, remedy: str) -> None:
    if not is_linear(model):
        which = "transition" if isinstance(model.transition, Nonlinear) else "observation"
        raise TypeError(
            f"{what} needs a linear model, but this one's {which} is a Nonlinear. {remedy}"
        )


def varies_in_time(model: Model) -> bool:
    return max(time_length(model.transition), time_length(model.observation)) > 1


def awaits_steps(model: Model) -> bool:
    """Tell a sum whose parts differ in length. It has no entries in time until it meets y."""
    return time_length(model.observation) == 0


def batch_of(model: Model, **others: tuple[int, ...]) -> tuple[int, ...]:
    """Return the model's batch shape, broadcast with that of `others`, such as y."""
    shapes = {
        "initial": model.initial._batch,
        "transition": model.transition._batch[:-1],
        "observation": model.observation._batch[:-1],
    }
    remedy = "A conditional's last leading axis is time: a constant batch is (B, 1, rows, columns)."
    return common_shape(shapes | others, "batch axes", remedy)


# Adding models


def _add_all(summands: Sequence[Any]) -> Any:
    return functools.reduce(operator.add, summands)


SUM = PartType(name="sum", call=_add_all, make=_add_all, has_timeless_start=True)
PART_TYPES[SUM.name] = SUM


def sum_of(*summands: Any) -> Description:
    """Describe a sum of models or families. It is flat: (a + b) + c has three summands.

    Within a family, a model stays whole. It need not be added up again for each member, and it
    keeps its framework and dtype, which the arguments of its parts may not have.
    """
    is_family = not all(isinstance(summand, Model) for summand in summands)
    flat: list[Any] = []
    for summand in summands:
        description = description_of(summand)
        stays_whole = description.is_amended or (is_family and isinstance(summand, Model))
        if description.part == SUM.name and not stays_whole:
            flat += description.arguments["summands"]
        elif isinstance(summand, Model):
            flat.append(snapshot_of(summand))
        else:
            flat.append(summand)
    return Description(part=SUM.name, arguments={"summands": tuple(flat)})


def require_summands(*summands: object) -> None:
    remedy = (
        "Add the linear parts first, and give the sum's initial and transition a Nonlinear "
        "observation."
    )
    for summand in summands:
        require_untransformed(summand, "Adding models")
        require_gaussian(summand, "Adding models")
        if isinstance(summand, Model):
            require_linear(summand, "Adding models", remedy)


def _lengths_differ(a: Model, b: Model) -> bool:
    """Tell whether two models vary in time over different numbers of steps."""
    for one, other in ((a.transition, b.transition), (a.observation, b.observation)):
        lengths = {time_length(one), time_length(other)} - {1}
        if len(lengths) > 1:
            return True
    return False


def without_steps(model: Model) -> Model:
    """Leave no entries in what varies in time, so that the model `awaits_steps`."""
    return model._replace(
        transition=during(model.transition, 0, 0), observation=during(model.observation, 0, 0)
    )


def _sum(left: Model, right: Model) -> Model:
    """Put the states of two models side by side, and add their observations."""
    require_summands(left, right)
    if sensor_count(left) != sensor_count(right):
        raise ValueError(
            f"Models that are added must have as many sensors, but have {sensor_count(left)} and "
            f"{sensor_count(right)}. Give both an observation with the same rows."
        )
    (a, b), priority = unify({"left": (left, left._priority), "right": (right, right._priority)})
    if (facts_of(a).may_differ_in_length or facts_of(b).may_differ_in_length) and _lengths_differ(
        a, b
    ):
        # The sum is built again once y tells which steps are meant.
        a = without_steps(a)
        b = without_steps(b)

    initial = stack_gaussians(a.initial, b.initial, priority)
    transition = side_by_side(a.transition, b.transition, priority)
    observation = add_observations(a.observation, b.observation, priority)
    components = components_of_sum(components_in(a), components_in(b), state_count(a))
    names = distinct([*a.names, *b.names])
    model = make_model(initial, transition, observation._replace(_components=components), names)
    batch_of(model)
    return with_description(model, sum_of(left, right))
