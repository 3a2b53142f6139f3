"""What a model was made from, as plain data.

A `Description` names a part and holds the arguments that it was called with. Arguments that are
models have descriptions of their own, so together they form a tree:

    level(0.1) + aggregate(regression(x), 3)        sum
                                                    ├── level(variance=0.1)
                                                    └── aggregate(steps=3)
                                                        └── regression(inputs=x)

A family is the same tree with `free()` among its arguments. From the tree a model can be built
again: for other steps, for other parameters, or from a file.

A description holds no function. What a part's name stands for is its `PartType`, which each part
declares beside its own code. So nothing below `parts/` knows any part or argument by name.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from .._tables.labels import Labels

Arguments: TypeAlias = Mapping[str, Any]
"""A part's arguments, by name."""

Names: TypeAlias = tuple[Any, ...]
"""The labels of a table's columns."""


class LeftAtDefault(float):
    """The value of a parameter that the user has not given."""

    __slots__ = ()


class Total(NamedTuple):
    """A sensor that reads a sum or a mean over several steps."""

    sensor: int
    period: int | tuple[int, ...]
    """The length of all periods, or of each in turn."""
    window: int
    """How many steps the first total covers."""


class Clock(NamedTuple):
    """When a continuous part is sampled."""

    times: Any
    """Its `Times`, or None if they are left open, to come with the data."""
    unit: Any


class Waves(NamedTuple):
    """Waves that never fade, with the frequencies j / `period` for j = 1 … `harmonics`."""

    owner: str
    """The part that has them, as the user would write it."""
    period: float
    harmonics: int
    can_have_fewer: bool = True
    """False if the user has no say in the number of harmonics."""


class LagPolynomial(NamedTuple):
    """An argument that holds the coefficients of an autoregression or of a moving average."""

    argument: str
    is_moving_average: bool = False
    stride: int = 1
    """How many steps lie between its lags."""
    if_wandering: str = ""
    """What to do about an autoregressive root of 1."""
    if_cancelled: str = ""
    """What to do if a root of the moving average cancels that."""


class Facts(NamedTuple):
    """What the rest of the library must know of the parts that a model was made from."""

    depends_on_steps: bool = False
    """Whether a part holds data along time, so that it may be built again for other steps."""
    may_differ_in_length: bool = False
    """Whether a part may be added to one of another length, as labels can cut it to y later."""
    inputs: tuple[Labels, ...] = ()
    """The labels of the regressions' inputs, where those have an index."""
    error_bars: tuple[Labels, ...] = ()
    """The labels of the error bars that came as tables."""
    clocks: tuple[Clock, ...] = ()
    totals: tuple[Total, ...] = ()
    sensors: tuple[Names, ...] = ()
    """The columns of each table that the model, or a part of it, has been fitted to."""
    series: Names | None = None
    """The first `Description.series` in the tree."""
    unfitted: tuple[str, ...] = ()
    """Each `Description.unfitted` in the tree."""
    is_chosen: bool = False
    """Whether each series has a model that the user has not picked."""
    is_transformed: bool = False
    """Whether a part makes the model hold for a transformation of y."""
    laws: tuple[str, ...] = ()
    """The names of the parts that make sensors read counts, or have heavy tails."""

    @property
    def has_open_times(self) -> bool:
        return any(clock.times is None for clock in self.clocks)

    def joined(self, other: Facts) -> Facts:
        """Return the facts of a model that has the parts of both."""
        return Facts(
            depends_on_steps=self.depends_on_steps or other.depends_on_steps,
            may_differ_in_length=self.may_differ_in_length or other.may_differ_in_length,
            inputs=self.inputs + other.inputs,
            error_bars=self.error_bars + other.error_bars,
            clocks=self.clocks + other.clocks,
            totals=self.totals + other.totals,
            sensors=self.sensors + other.sensors,
            series=self.series or other.series,
            unfitted=self.unfitted + other.unfitted,
            is_chosen=self.is_chosen or other.is_chosen,
            is_transformed=self.is_transformed or other.is_transformed,
            laws=self.laws + other.laws,
        )


NO_FACTS = Facts()


@dataclasses.dataclass(frozen=True, kw_only=True)
class PartType:
    """What a part declares about itself. `parts/_making.py` has the decorator that makes one."""

    name: str
    call: Callable[..., Any]
    """The function that users call."""
    make: Callable[..., Any]
    """The same for the arguments of a description, which need not be copied again."""
    core_axes: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """For each argument that may have batch axes, how many axes follow those."""
    parameters: tuple[str, ...] = ()
    """The arguments that are numbers of the model, and neither data nor settings."""
    vectors: tuple[str, ...] = ()
    """Those of them that are sequences, which a batch holds as rows."""
    idle: Callable[[Arguments], tuple[str, ...]] | None = None
    """Returns the parameters that have no effect in a call."""
    scaled_by: str | None = None
    """The parameter that multiplies the signal of the model that the part takes."""
    polynomials: Callable[[Arguments], tuple[LagPolynomial, ...]] | None = None
    """Returns the arguments whose roots a fit should look at."""
    for_steps: Callable[[Arguments, Any], Arguments] | None = None
    """Given a `Span`, returns the arguments that must change to cover its steps."""
    for_series: Callable[[Arguments, Labels], Arguments] | None = None
    """Returns the arguments that must change where each column of y is a series of its own."""
    for_selection: Callable[[Arguments, Any, Callable[[Any], Any]], Any] | None = None
    """Returns the model of some series, if picking from each argument will not do.

    It is given a `Selection`, and the function that picks those series from a model.
    """
    step_rule: Callable[[Arguments, Any], Any] | None = None
    """Returns the part's `StepRule` for arrays like the one given, or None; see `step_rules.py`."""
    facts: Callable[[Arguments, Facts], Facts] | None = None
    """Given the facts of the models among its arguments, returns those of the whole.

    A part that takes no model is given `NO_FACTS`, and may simply return its own.
    """
    waves: Callable[[Arguments], Waves | None] | None = None
    """Returns the waves that start diffuse in the part, if it has any whose period is known."""
    regressors: str | None = None
    """The argument that holds known inputs, whose effect a fit takes out of y to find starts."""
    wanders: bool = True
    """Whether a diffuse start of the part is a sign that y needs a difference."""
    offset_is_mean: bool = False
    """Whether the part's offset, if it has one, is the mean of y."""
    has_timeless_start: bool = False
    """Whether the start would be the same at any later step, since it is stationary or diffuse.

    The transition must be constant, and keep the volume of the diffuse directions.
    """


PART_TYPES: dict[str, PartType] = {}
"""All parts, by name. Loading a file looks up nothing else."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """A call of a part, and what has been changed or learned since.

    It owns copies of its arrays, except the PyTorch parameters that the model follows.
    """

    part: str | None = None
    """A key of `PART_TYPES`, or None for a model that is made of the user's own arrays."""
    arguments: Arguments = dataclasses.field(default_factory=dict)
    replaced: frozenset[str] = frozenset()
    """The fields that are no longer those which the part builds; see `fields.py`.

    Their values are the model's own. So EM may run any number of times, and the description
    does not grow.
    """
    sensors: Names | None = None
    """The columns of the table that the model was fitted to."""
    series: Names | None = None
    """The same, if each column was fitted separately, as one series of a batch."""
    unfitted: str | None = None
    """Lists, for a warning, the series for which a separate fit has found no parameters."""

    @property
    def is_amended(self) -> bool:
        """Whether there is more to the model than the call of its part."""
        return bool(self.replaced or self.sensors or self.series or self.unfitted)

    @functools.cached_property
    def facts(self) -> Facts:
        facts = NO_FACTS
        for ingredient in ingredients(self):
            more = description_of(ingredient).facts
            if more is not NO_FACTS:
                facts = facts.joined(more)

        if self.part is not None:
            part = PART_TYPES[self.part]
            if part.facts is not None:
                facts = part.facts(self.arguments, facts)
            if part.for_steps is not None:
                facts = facts._replace(depends_on_steps=True)

        if self.sensors is not None:
            facts = facts._replace(sensors=(self.sensors,))
        if self.series is not None:
            facts = facts._replace(series=self.series)
        if self.unfitted:
            facts = facts._replace(unfitted=(self.unfitted,))
        if "initial" in self.replaced:  # the user's start may hold the steps before the first
            facts = facts._replace(totals=())
        return facts


OWN_ARRAYS = Description()
"""That of a model which no part has made, or which has passed through a JAX transformation."""


def description_of(source: Any) -> Description:
    """Return the description of a model or a family."""
    description: Description = source._description
    return description


def facts_of(source: Any) -> Facts:
    """Return the facts of a model or a family."""
    return description_of(source).facts


def is_ingredient(value: object) -> bool:
    """Tell a model or a family from a part's other arguments."""
    return hasattr(type(value), "_description")


def _is_list_of_ingredients(value: Any) -> bool:
    return type(value) is tuple and len(value) > 0 and is_ingredient(value[0])


def ingredients(description: Description) -> Iterator[Any]:
    """Yield the models and families among the arguments, in order."""
    for value in description.arguments.values():
        if is_ingredient(value):
            yield value
        elif _is_list_of_ingredients(value):
            yield from value


def with_ingredients(description: Description, change: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the arguments, with `change` applied to each model or family among them.

    An argument in which nothing changes stays the same object.
    """
    arguments = dict(description.arguments)
    for name, value in description.arguments.items():
        if is_ingredient(value):
            arguments[name] = change(value)
        elif _is_list_of_ingredients(value):
            changed = tuple(map(change, value))
            if any(new is not old for new, old in zip(changed, value, strict=True)):
                arguments[name] = changed
    return arguments


def has_timeless_start(description: Description) -> bool:
    """Tell whether the likelihood stays the same if the steps before the data are cut off."""
    if description.part is None or description.replaced:
        return False
    of_ingredients = (has_timeless_start(description_of(x)) for x in ingredients(description))
    return PART_TYPES[description.part].has_timeless_start and all(of_ingredients)


def calls_in(source: Any) -> Iterator[tuple[PartType, Arguments]]:
    """Yield each call of a part behind a model or a family, after those of its ingredients."""
    description = description_of(source)
    for ingredient in ingredients(description):
        yield from calls_in(ingredient)
    if description.part is not None:
        yield PART_TYPES[description.part], description.arguments
