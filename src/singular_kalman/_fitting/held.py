"""What a fit holds fixed: the parameters of its parts that the search does not move.

A family marks its free entries. For any other function they are found by comparing the
descriptions of the models that it builds at several points.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import to_host
from .._model.components import distinct
from .._model.description import (
    PART_TYPES,
    Arguments,
    LeftAtDefault,
    PartType,
    description_of,
    ingredients,
)
from .._model.gaussians.reading import read
from .._model.model import SUM, Model
from .._warn import warn
from .family.tree import FamilyTree, own_slots, prefixes_of

_MOST_ENTRIES_SHOWN = 4
"""An argument with more fixed entries is listed with their number alone."""

_KEEP_THE_PARAMETERS = frozenset({"initial", "names"})
"""A model in which only these fields have been replaced still has its parts' parameters."""


class FittedPart(NamedTuple):
    """One call of a part behind a fitted model."""

    name: str
    """What the names of its parameters begin with."""
    type: PartType
    arguments: Arguments
    """Those of the fitted model."""
    held: dict[str, np.ndarray]
    """The values of each parameter that it has been given, with NaN for the entries that move."""
    is_rescaled: bool
    """Whether an operation multiplies its signal by a free factor."""

    def moves(self, parameter: str) -> bool:
        return parameter in self.held and bool(np.isnan(self.held[parameter]).any())


def _values(name: str, value: Any) -> np.ndarray:
    array, _ = read(name, value)
    return to_host(array)


def _held_values(sources: Sequence[Any], part: PartType) -> dict[str, np.ndarray]:
    """Return `FittedPart.held`, given the same call in several models, or in a family first."""
    first, *others = (description_of(source).arguments for source in sources)
    slots = {}
    if isinstance(sources[0], FamilyTree):
        slots = {slot.name: slot for slot in own_slots(sources[0])}
        others = []

    idle = part.idle(first) if part.idle else ()
    held = {}
    for name in part.parameters:
        if name in idle:
            continue
        if name in slots:
            held[name] = slots[name].fixed_values
        elif first[name] is not None:
            values = _values(name, first[name])
            for other in others:
                is_same = other[name] is not None and _are_equal(values, _values(name, other[name]))
                values = np.where(is_same, values, math.nan)
            held[name] = values
    return held


def _are_equal(values: np.ndarray, others: np.ndarray) -> Any:
    return values.shape == others.shape and values == others


def _is_a_free_factor(values: np.ndarray | None) -> bool:
    """Tell whether an argument can take any size: some entries move, and all others are 0."""
    return values is not None and np.isnan(values).any() and not np.nan_to_num(values).any()


def _summands(source: Any) -> list[Any]:
    """Take sums apart, which a family and its members nest in different ways."""
    description = description_of(source)
    if description.part != SUM.name or description.replaced - _KEEP_THE_PARAMETERS:
        return [source]
    return [summand for own in ingredients(description) for summand in _summands(own)]


def _parts(sources: Sequence[Any], is_rescaled: bool) -> Iterator[tuple[Any, FittedPart]]:
    """Walk through trees of one form together. Yield each call of the first with its part."""
    for same in zip(*map(_summands, sources), strict=False):
        descriptions = [description_of(source) for source in same]
        name = descriptions[0].part
        are_alike = all(description.part == name for description in descriptions)
        if name is None or not are_alike or descriptions[0].replaced - _KEEP_THE_PARAMETERS:
            continue
        part = PART_TYPES[name]
        held = _held_values(same, part)
        rescales = part.scaled_by is not None and _is_a_free_factor(held.get(part.scaled_by))
        for inner in zip(*map(ingredients, descriptions), strict=False):
            yield from _parts(inner, is_rescaled or rescales)
        arguments = descriptions[-1].arguments
        yield (
            same[0],
            FittedPart(
                name=name, type=part, arguments=arguments, held=held, is_rescaled=is_rescaled
            ),
        )


def fitted_parts(earlier: Sequence[Model | FamilyTree], fitted: Model) -> list[FittedPart]:
    """List the parts of the `fitted` model.

    `earlier` holds its family, or else models that the same function has built at other points.
    """
    found = list(_parts([*earlier, fitted], is_rescaled=False))
    # A family has named the parts that hold its parameters, and the others get the names left.
    prefixes = prefixes_of(earlier[0]) if isinstance(earlier[0], FamilyTree) else []
    is_named = [isinstance(source, FamilyTree) for source, _ in found]
    unnamed = [part.name for (_, part), named in zip(found, is_named, strict=True) if not named]
    own_names = iter(prefixes)
    other_names = iter(distinct([*prefixes, *unnamed])[len(prefixes) :])
    return [
        part._replace(name=next(own_names if named else other_names))
        for (_, part), named in zip(found, is_named, strict=True)
    ]


def _entries(name: str, values: np.ndarray) -> Iterator[str]:
    """Write out the fixed entries of one parameter."""
    is_fixed = ~np.isnan(values)
    if is_fixed.sum() > _MOST_ENTRIES_SHOWN:
        yield f"{is_fixed.sum()} entries of {name}"
        return
    for position in np.argwhere(is_fixed):
        index = "" if values.size == 1 else str(position.tolist())
        yield f"{name}{index} = {values[tuple(position)]:.6g}"


def held_fixed(parts: Sequence[FittedPart]) -> tuple[str, ...]:
    """List for a summary what the fit has held fixed."""
    return tuple(
        entry
        for part in parts
        for name, values in part.held.items()
        for entry in _entries(f"{part.name}.{name}", values)
    )


def warn_of_defaults(parts: Sequence[FittedPart]) -> None:
    """Warn of parameters left at a default, which suits the data's units only by chance."""
    for part in parts:
        if part.is_rescaled:
            continue
        left = [name for name in part.held if isinstance(part.arguments[name], LeftAtDefault)]
        for name in left:
            value = f"{part.arguments[name]:g}"
            warn(
                f"{part.name}.{name} is not fitted, but stays at its default of {value}, whatever "
                f"the units of the data. Fit it too, as with {name}=free(), or pass {name}={value} "
                "if that is meant."
            )
