"""What makes a function a part: it takes `free`, names its component, and keeps its recipe."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np

from .._backend import Record, backend, builder, is_array, snapshot
from .._fitting.family.family import Family, Part
from .._fitting.family.free import holds_free
from .._fitting.family.slots import Slot
from .._model.components import as_one_component
from .._model.model import Model, require_linear
from .._model.recipes import Recipe
from .._tables.labels import is_table
from ._guesses import Known

P = ParamSpec("P")


def _kept(value: Any) -> Any:
    """Return an argument that later writes to the user's own do not reach."""
    if type(value) in (list, tuple):
        return [x if type(x) is float else _kept(x) for x in value]
    if is_table(value):
        return value.copy() if hasattr(value, "copy") else value.clone()
    if np.ma.isMaskedArray(value):
        return value.copy()
    if is_array(value):
        return snapshot(backend(value).own_copy(value))
    return snapshot(value) if isinstance(value, Record) else value


def _family(name: str, recipe: Recipe, known: Known) -> Family:
    slots = []
    for argument in (k for k, value in recipe.arguments.items() if holds_free(value)):
        if argument not in known.kinds:
            remedy = known.fixed.get(argument) or (
                f"Only continuous parameters can be fitted, which for {name} are "
                f"{list(known.kinds)}. Fit each value that you want to try, and compare their aic."
            )
            raise TypeError(f"{argument} must be given, but is free(). {remedy}")
        slots.append(Slot(argument, known.kinds[argument], recipe.arguments))
        slots[-1].require_valid_start()
    family = Family(_recipe=recipe, _part=Part(name, tuple(slots), known.lags))
    try:
        _ = family._prototype  # which checks the other arguments
    except ValueError:
        for slot in slots:
            slot.require_valid_start(anyway=not slot.is_whole)
        raise
    return family


def part(
    knows: Callable[[dict[str, Any]], Known],
    adapt: Callable[..., dict[str, Any]] | None = None,
    *,
    is_component: bool = True,
) -> Callable[[Callable[P, Model]], Callable[P, Any]]:
    """Mark a part. `knows` describes its parameters, and `adapt` is that of its `Recipe`."""

    def mark(build: Callable[P, Model]) -> Callable[P, Any]:
        signature, name = inspect.signature(build), build.__name__

        def recipe(*args: P.args, **kwargs: P.kwargs) -> Recipe:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            return Recipe(run, {k: _kept(x) for k, x in bound.arguments.items()}, adapt)

        @builder
        @functools.wraps(build)
        def run(*args: P.args, **kwargs: P.kwargs) -> Model | Family:
            values = (*args, *kwargs.values())
            for x in values:
                if isinstance(x, Model):
                    require_linear(
                        x,
                        f"parts.{name}",
                        "Write what it would add into your functions: a constraint is one more "
                        "output of the observation's, with no noise.",
                    )
            if any(isinstance(x, Family) or holds_free(x) for x in values):
                made_by = recipe(*args, **kwargs)
                return _family(name, made_by, knows(made_by.arguments))
            model = build(*args, **kwargs)
            if is_component:
                model = model._made_of(as_one_component(name, model.observation))
            if adapt or any(isinstance(x, Model) and x._recipe for x in values):
                return model._following(recipe(*args, **kwargs))
            return model

        return run

    return mark
