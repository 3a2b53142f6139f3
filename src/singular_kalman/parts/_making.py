"""What makes a function a part: the decorator `part`, and what a part declares with it.

A part is a function from arguments to a `Model`. The decorator adds all the rest:

- It keeps the call as the model's description, so that the model can be built again and saved.
- It returns a `Family` where an argument is `free()`.
- It gives the part's share of the signal its name.
- It warns of what the part finds doubtful in the user's own call.

A fit calls the function with a batch of parameters, each (*batch, 1, rows, columns), where the 1 is
the time axis. The conditionals keep that axis, and the start must drop it.

A new part is one function in this package, with its declarations above it, and its name in
`__init__.py`. Its name and those of its arguments are then part of the file format.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, ParamSpec, cast

import numpy as np

from .._backend import backend, builder
from .._fitting.family.family import Family
from .._fitting.family.free import Free, holds_free
from .._fitting.family.slots import Kind, Slot
from .._fitting.family.tree import FamilyPart, own_slots, prototype
from .._model.advice import advise
from .._model.components import as_one_component
from .._model.description import PART_TYPES, Arguments, Description, LeftAtDefault, PartType
from .._model.model import (
    Model,
    follows_training,
    require_gaussian,
    require_linear,
    require_untransformed,
    snapshot_of_arguments,
    with_components,
    with_description,
)
from ._arguments import NUMBERS, Argument

P = ParamSpec("P")


class Fitting(NamedTuple):
    """What a part knows about fitting its arguments."""

    kinds: Mapping[str, Kind]
    """For each argument that may be free: where it is valid, and where a search should start."""
    lags: tuple[int, ...] = ()
    """Differences at these lags take away the part's unit roots."""
    when_differenced: Mapping[str, Any] = {}
    """If the part is a stationary model of just those differences, the arguments that make it that
    model alone. Its start must be diffuse in the past values of y."""
    remedies: Mapping[str, str] = {}
    """For arguments that cannot be free, what to do instead."""


class Call(NamedTuple):
    """A valid call of a part, as the user has made it."""

    arguments: Arguments
    """All of them, with the defaults."""
    positional: int
    """How many were given by position."""
    keywords: Collection[str]
    """Those that were given by name."""


def _slot(part_name: str, name: str, arguments: Arguments, fitting: Fitting) -> Slot:
    """Check that the argument `name` may be free, and describe it for the fit."""
    if name not in fitting.kinds:
        remedy = fitting.remedies.get(
            name,
            f"Only continuous parameters can be fitted, which for {part_name} are "
            f"{list(fitting.kinds)}. Fit each value that you want to try, and compare the fits.",
        )
        raise TypeError(f"{name} must be given, but is free(). {remedy}")
    slot = Slot(name, fitting.kinds[name], arguments)
    slot.require_valid_start()
    return slot


def _family(name: str, arguments: Arguments, fitting: Fitting) -> Family:
    """Return the family for a call that has `free()` or a family among its arguments."""
    free_names = [key for key, value in arguments.items() if holds_free(value)]
    slots = tuple(_slot(name, key, arguments, fitting) for key in free_names)
    family = Family(
        _description=Description(part=name, arguments=arguments),
        _part=FamilyPart(
            name=name, slots=slots, lags=fitting.lags, when_differenced=fitting.when_differenced
        ),
    )
    try:
        prototype(family)  # building a member checks the other arguments
    except ValueError:
        # If the cause is that default starts do not suit the fixed entries beside them, say so.
        for slot in slots:
            slot.require_valid_start(anyway=not slot.is_whole)
        raise
    return family


def _advice_on_starts(family: Family) -> Iterator[str]:
    """Point out a start for a covariance whose upper triangle, which is not read, says more."""
    for slot in own_slots(family):
        given = slot.arguments[slot.name]
        if not (slot.kind.is_covariance and isinstance(given, Free) and given.start is not None):
            continue
        start = given.start.reshape(slot.shape)
        if np.triu(start).any(where=~np.isclose(start, start.T, atol=0)):
            yield (
                f"The start of {slot.name} is not symmetric, and only its lower triangle is used. "
                "Give a covariance."
            )


def _require_plain_ingredients(name: str, arguments: Arguments, takes_laws: bool) -> None:
    remedy = (
        "Write what it would add into your functions: a constraint is one more output of the "
        "observation's, with no noise."
    )
    for value in arguments.values():
        if isinstance(value, Model | Family):
            require_untransformed(value, f"parts.{name}")
            if not takes_laws:
                require_gaussian(value, f"parts.{name}")
        if isinstance(value, Model):
            require_linear(value, f"parts.{name}", remedy)


def _described(arguments: Arguments, model: Model) -> Arguments:
    """Return the arguments for a description, which must change with its model, and only then."""
    may_be_trained = backend(model.initial._mean).differentiates
    if may_be_trained and not follows_training(model):
        return snapshot_of_arguments(arguments)
    return arguments


def _marked(default: Any) -> Any:
    """Mark a default that is a number in the user's units, as any but 0 is, for a fit to notice."""
    if type(default) is float and default != 0:
        return LeftAtDefault(default)
    return default


def part(
    fitting: Callable[[Arguments], Fitting],
    *,
    arguments: Mapping[str, Argument] | None = None,
    is_component: bool = True,
    takes_laws: bool = False,
    arrange: Callable[[Arguments], Arguments] | None = None,
    advice: Callable[[Call], Iterable[str]] | None = None,
    usage: str = "",
    **declared: Any,
) -> Callable[[Callable[P, Model]], Callable[P, Any]]:
    """Mark a function as a part.

    Parameters
    ----------
    fitting
        Tells, for the arguments of a call, how those may be fitted.
    arguments
        The role of each argument that is not plain `NUMBERS`; see `_arguments.py`.
    is_component
        Whether all of the part's signal is one component, with the part's name. An operation on a
        model keeps that model's components instead.
    takes_laws
        Whether the model that it takes may have sensors that are not Gaussian.
    arrange
        Returns the arguments of a call that must be kept in another form, given the others.
    advice
        Yields a warning for each argument of a call that has no effect, or is likely a mistake.
    usage
        A sentence for the error of a call that does not suit the signature.
    **declared
        The other fields of its `PartType`, which `_model/description.py` explains.
    """

    def mark(build: Callable[P, Model]) -> Callable[P, Any]:
        name = build.__name__
        signature = inspect.signature(build)
        roles = dict.fromkeys(signature.parameters, NUMBERS) | dict(arguments or {})
        defaults = {key: _marked(x.default) for key, x in signature.parameters.items()}

        def make(**kept: Any) -> Model | Family:
            """Build from arguments that are already copies, such as those of a description."""
            _require_plain_ingredients(name, kept, takes_laws)
            if any(isinstance(x, Family) or holds_free(x) for x in kept.values()):
                return _family(name, snapshot_of_arguments(kept), fitting(kept))
            model = cast(Callable[..., Model], build)(**kept)
            if is_component:
                model = with_components(model, as_one_component(name, model.observation))
            return with_description(
                model, Description(part=name, arguments=_described(kept, model))
            )

        @functools.cache
        def require_valid_call(count: int, keywords: tuple[str, ...]) -> None:
            """Check each form of call once, since a fit repeats it thousands of times."""
            try:
                signature.bind(*range(count), **dict.fromkeys(keywords))
            except TypeError as error:
                raise TypeError(f"{name}() {error}. {usage}".strip()) from None

        @builder
        @functools.wraps(build)
        def call(*args: P.args, **kwargs: P.kwargs) -> Model | Family:
            require_valid_call(len(args), tuple(kwargs))
            kept = dict(defaults)
            for key, value in (*zip(roles, args, strict=False), *kwargs.items()):
                kept[key] = roles[key].keep(key, value)
            if arrange is not None:
                kept.update(arrange(kept))
            made = make(**kept)
            if advice is not None:
                advise(advice(Call(arguments=kept, positional=len(args), keywords=kwargs)))
            if isinstance(made, Family):
                advise(_advice_on_starts(made))
            return made

        core_axes = {
            key: role.core_axes for key, role in roles.items() if role.core_axes is not None
        }
        PART_TYPES[name] = PartType(
            name=name,
            call=call,
            make=builder(make),
            core_axes=core_axes,
            parameters=tuple(key for key, role in roles.items() if role.is_parameter),
            **declared,
        )
        return call

    return mark
