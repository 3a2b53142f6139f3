"""The call that made a model, kept so that it can be made again with other arguments.

A forecast does so with more inputs and times, and a family with each value of its parameters.
"""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any

from .._tables.labels import labels_of


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    build: Callable[..., Any]
    arguments: dict[str, Any]
    """Models and families among these may have recipes of their own."""
    adapt: Callable[..., dict[str, Any]] | None = None
    """Maps the arguments and a `Span` to those that must change to suit it."""


def is_ingredient(value: object) -> bool:
    """Tell a model or a family from the other arguments."""
    return hasattr(type(value), "_recipe")


def recipes_in(source: Any) -> Iterator[Recipe]:
    """Yield the recipes behind a model or a family, each after those of its ingredients."""
    if (recipe := source._recipe) is not None:
        for value in filter(is_ingredient, recipe.arguments.values()):
            yield from recipes_in(value)
        yield recipe


def indexes_of_bars(source: Any) -> list[Any]:
    found = (labels_of(recipe.arguments.get("std")) for recipe in recipes_in(source))
    return [labels.index for labels in found if labels is not None and labels.index is not None]


def leaves_times_open(source: Any) -> bool:
    return any(recipe.arguments.get("times", ()) is None for recipe in recipes_in(source))


def is_elastic(source: Any) -> bool:
    """Tell whether a part may hold other steps than those that it will be used for."""
    periods = (recipe.arguments.get("steps") for recipe in recipes_in(source))
    has_calendar = any(not isinstance(x, numbers.Integral | None) for x in periods)
    return has_calendar or bool(indexes_of_bars(source)) or leaves_times_open(source)


def add(left: Any, right: Any) -> Any:
    return left + right
