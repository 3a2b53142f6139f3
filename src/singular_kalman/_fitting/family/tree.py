"""A family from inside: its description, its list of parameters, and building its members.

A family's description is that of a model, with `free()` among the arguments. Each argument that
holds one is a `Slot`. The public class, `Family`, adds only what users call.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ..._backend import HOST, Array, Record, Role, backend, is_array, namespace
from ..._model.batch_axes import aligned
from ..._model.components import distinct
from ..._model.description import (
    OWN_ARRAYS,
    PART_TYPES,
    Arguments,
    Description,
    description_of,
    ingredients,
    with_ingredients,
)
from ..._model.gaussians.reading import Priority
from ..._model.model import Model, batch_of, components_in
from .free import Entry
from .slots import Slot, index_of, neutral


class FamilyPart(NamedTuple):
    """One of a family's parts, with what it knows of its free arguments."""

    name: str
    """That of the part's function, such as "trend"."""
    slots: tuple[Slot, ...] = ()
    """Its arguments that hold free entries, in the order of its signature."""
    lags: tuple[int, ...] = ()
    """Differences at these lags take away its unit roots."""
    when_differenced: Mapping[str, Any] = {}
    """The arguments that turn it into the model of those differences; see `differences.py`."""
    is_model: bool = False
    """Whether it belongs to a model that stands in the family."""


def _first_beyond_numpy(values: Iterable[Any]) -> Array | None:
    """Search arguments, and the lists and models among them, for an array beyond NumPy."""
    for value in values:
        if isinstance(value, Record):
            value = value._sample()
        elif isinstance(value, list | tuple):  # as an `Input` is, too
            value = _first_beyond_numpy(value)
        if is_array(value) and backend(value) is not HOST:
            return value
    return None


class FamilyTree(Record):
    """A call of a part, or a sum, that has free arguments or families among its ingredients."""

    _description: Description = OWN_ARRAYS
    """The call at the root of the tree. Its *ingredients* are the models and families it takes."""
    _part: FamilyPart | None = None
    """What the part at the root knows of its free arguments, or None for a sum."""
    _static = ("_description", "_part")
    _stays_for = frozenset({Role.BUILDS, Role.READS})  # It keeps the arrays that it was given.

    def _mapped(self, function: Callable[[Any], Any]) -> FamilyTree:
        """Apply a function to the arguments, and build the family anew if that changes them."""
        arguments = function(self._description.arguments)
        if arguments is self._description.arguments:
            return self
        return with_arguments(self, arguments)

    def _sample(self) -> Array | None:
        """Return an array among the arguments that is not NumPy's, if there is one."""
        return _first_beyond_numpy(self._description.arguments.values())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the description alone, since slots hold the parts' functions."""
        return made_from, (self._description,)

    @functools.cached_property
    def _slots(self) -> list[Slot]:
        return [slot for part in parts_of(self) for slot in part.slots]

    @functools.cached_property
    def _index(self) -> dict[Entry, int]:
        return index_of(self._slots)

    @functools.cached_property
    def _prototype(self) -> Model:
        # The neutral values must not decide the framework or the dtype.
        params = neutral(self._slots, self._index)
        return member(self, params, Priority.NOTHING)


def made_from(description: Description) -> Any:
    """Call the part of a description."""
    assert description.part is not None
    return PART_TYPES[description.part].make(**description.arguments)


def with_arguments(family: FamilyTree, arguments: Arguments) -> Any:
    """Call the family's part again. With no free argument left, that gives a model."""
    return made_from(Description(part=description_of(family).part, arguments=arguments))


def parts_of(family: FamilyTree) -> Iterator[FamilyPart]:
    """Yield the parts in order, with an operation after its ingredients.

    The parts of a model among them have no slots. They are yielded so that a later part of
    the same name gets a prime, as its component does: level, level'.
    """
    for ingredient in ingredients(description_of(family)):
        if isinstance(ingredient, FamilyTree):
            yield from parts_of(ingredient)
        else:
            for component in components_in(ingredient).parts:
                yield FamilyPart(name=component.name, is_model=True)
    if family._part is not None:
        yield family._part


def slots_of(family: FamilyTree) -> list[Slot]:
    """List the arguments that hold free entries, in the order of the parts."""
    return family._slots


def parameter_index(family: FamilyTree) -> dict[Entry, int]:
    """Return the position of each free entry in a parameter vector."""
    return family._index


def prototype(family: FamilyTree) -> Model:
    """Return a member, which shows the shapes that all members have."""
    return family._prototype


def own_slots(family: FamilyTree) -> tuple[Slot, ...]:
    """Return the slots of the part at the root."""
    return () if family._part is None else family._part.slots


def prefixes_of(family: FamilyTree) -> list[str]:
    """Return what the names of parameters begin with, for each part that is a family, in order."""
    parts = list(parts_of(family))
    prefixes = distinct([part.name for part in parts])
    return [prefix for prefix, part in zip(prefixes, parts, strict=True) if not part.is_model]


def parameter_names(family: FamilyTree) -> tuple[str, ...]:
    """Name each parameter after the first part and argument in which it stands."""
    parts = list(parts_of(family))
    prefixes = distinct([part.name for part in parts])
    names: dict[Entry, str] = {}
    for prefix, part in zip(prefixes, parts, strict=True):
        for slot in part.slots:
            for entry, label in zip(slot.entries.values(), slot.labels(), strict=True):
                names.setdefault(entry, f"{prefix}.{label}")
    return tuple(distinct(list(names.values())))


def _filled(
    family: FamilyTree, params: Array, priority: Priority, index: dict[Entry, int]
) -> Model:
    """Build the model, with `params` in the place of the free entries that `index` lists."""

    def fill(ingredient: Any) -> Any:
        if isinstance(ingredient, FamilyTree):
            return _filled(ingredient, params, priority, index)
        return ingredient

    part = family._part
    arguments = with_ingredients(description_of(family), fill)
    if part is not None:
        for slot in part.slots:
            arguments[slot.name] = slot.filled(params, priority, index)
    try:
        model: Model = with_arguments(family, arguments)
    except ValueError as error:
        if part is not None:
            error.add_note(f"That is in the family's parts.{part.name}.")
        raise
    return model


def member(family: FamilyTree, params: Array, priority: Priority = Priority.DTYPE) -> Model:
    """Return the model for parameters (*batch, p) that have been checked.

    `priority` says how firmly they decide the model's framework and dtype.
    """
    batch = params.shape[:-1]
    index = parameter_index(family)
    is_batch_of_one = len(batch) > 0 and math.prod(batch) == 1
    if not is_batch_of_one:
        return _filled(family, params, priority, index)

    # The parts cannot tell a batch of one from a plain argument, so its axes are added afterwards.
    vector = namespace(params).reshape(params, (-1,))
    model = _filled(family, vector, priority, index)
    return aligned(model, max(len(batch), len(batch_of(model))))
