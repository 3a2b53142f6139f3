"""Immutable records of arrays, maps over nests of them, and their common batch shape."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np

Array: TypeAlias = Any
"""An array of any supported framework. The array API has no common static type."""

AnyRecord = TypeVar("AnyRecord", bound="Record")

_unregistered: list[type[Record]] = []


def _register() -> None:
    """Make all records pytrees. Each way of creating one calls this, once JAX is imported."""
    while _unregistered:
        from .jax.pytrees import register

        register(_unregistered.pop())


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """An immutable value whose annotated fields hold arrays, records, tuples or None.

    It is built by keyword, and refuses fields that are unknown or missing. Every subclass is a
    JAX pytree once JAX has been imported.

    As in a named tuple, the methods begin with an underscore only so that they stay out of a
    public class's names. Any package may call `_make` and `_replace`.
    """

    _fields: ClassVar[tuple[str, ...]] = ()

    _static: ClassVar[tuple[str, ...]] = ()
    """The fields that hold hashable values, and no arrays. JAX compiles anew when they change."""

    _aside: ClassVar[tuple[str, ...]] = ()
    """The fields that JAX resets to their defaults, so that they never make it compile again."""

    _dynamic: ClassVar[tuple[str, ...]] = ()
    """All other fields, which hold the arrays."""

    _allowed: ClassVar[frozenset[str]] = frozenset()
    _required: ClassVar[frozenset[str]] = frozenset()

    _stays_for: ClassVar[frozenset[Any]] = frozenset()
    """The roles of the public calls in which its arrays must not be lent to NumPy."""

    def __init_subclass__(cls) -> None:
        own = [name for name in cls.__annotations__ if name not in cls._fields]
        cls._fields = (*cls._fields, *own)
        cls._dynamic = tuple(name for name in cls._fields if name not in cls._static + cls._aside)
        cls._allowed = frozenset(cls._fields)
        cls._required = frozenset(name for name in cls._fields if not hasattr(cls, name))
        _unregistered.append(cls)

    def __init__(self, *by_position: Any, **fields: Any) -> None:
        if by_position:  # as users may build the public results
            fields = self._with_names(by_position, fields)
        if not self._required <= fields.keys() <= self._allowed:
            raise self._wrong_fields(fields)
        if "jax" in sys.modules:
            _register()
        self.__dict__.update(fields)

    @classmethod
    def _with_names(cls, by_position: tuple[Any, ...], fields: dict[str, Any]) -> dict[str, Any]:
        names = cls._fields[: len(by_position)]
        if len(names) < len(by_position) or fields.keys() & names:
            raise TypeError(f"{cls.__name__} takes each of the fields {cls._fields} once.")
        return dict(zip(names, by_position, strict=True)) | fields

    @classmethod
    def _wrong_fields(cls, fields: dict[str, Any]) -> TypeError:
        unknown = sorted(fields.keys() - cls._allowed)
        if unknown:
            return TypeError(f"{cls.__name__} has no field {unknown[0]}, only {cls._fields}.")
        missing = sorted(cls._required - fields.keys())
        return TypeError(f"{cls.__name__} needs the field {missing[0]}.")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        Record.__init__(self, **fields)

    @classmethod
    def _make(cls, **fields: Any) -> Self:
        """Build from fields, without the checks of a public constructor."""
        if not cls._required <= fields.keys() <= cls._allowed:
            raise cls._wrong_fields(fields)
        return _filled(cls, fields)

    def _replace(self, **changes: Any) -> Self:
        """Return a record with some fields changed."""
        if not changes.keys() <= self._allowed:
            raise self._wrong_fields(changes)
        return _filled(type(self), self.__getstate__() | changes)

    def _sample(self) -> Array | None:
        """Return an array that shows the record's framework and device, once it is built."""
        return first_leaf(self) if self.__dict__ else None

    def _parameter_holder(self) -> Record:
        """Return the record that goes out of date when an optimiser changes a PyTorch parameter."""
        return self

    def _mapped(self, function: Callable[[Any], Any]) -> Self:
        """Apply a function to each field that holds arrays. If none changes, neither does this."""
        fields = {name: function(getattr(self, name)) for name in self._dynamic}
        unchanged = all(x is getattr(self, name) for name, x in fields.items())
        return self if unchanged else self._replace(**fields)


def _filled(cls: type[AnyRecord], fields: dict[str, Any]) -> AnyRecord:
    """Build a record from fields that are known to be its own."""
    if "jax" in sys.modules:
        _register()
    record = object.__new__(cls)
    record.__dict__.update(fields)
    return record


class Closure(Record):
    """A user's function, with the arrays that it closes over set apart, where those can be seen."""

    apply: Callable[..., Array]
    held: tuple[Array, ...]
    _static = ("apply",)

    def __call__(self, *args: Array) -> Array:
        return self.apply(*self.held, *args)


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to each array of `tree`, and to its counterparts in `others`."""
    if tree is None:
        return None
    if isinstance(tree, tuple):
        return tuple([tree_map(function, *group) for group in zip(tree, *others, strict=True)])
    if not isinstance(tree, Record):
        return function(tree, *others)
    fields = tree.__getstate__()
    for name in tree._dynamic:
        if fields[name] is not None:
            counterparts = [getattr(other, name) for other in others] if others else ()
            fields[name] = tree_map(function, fields[name], *counterparts)
    return _filled(type(tree), fields)


def leaves(tree: Any) -> list[Array]:
    """List the arrays of `tree`, in the order in which `tree_map` visits them."""
    found, waiting = [], [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Record):
            waiting += [getattr(node, name) for name in node._dynamic]
        elif isinstance(node, tuple):
            waiting += node
        elif node is not None:
            found.append(node)
    return found[::-1]


def first_leaf(tree: Any) -> Array:
    """Return the first of `leaves`, if there is one, without visiting the rest."""
    if not isinstance(tree, (Record, tuple)):
        return tree
    for node in tree if isinstance(tree, tuple) else map(tree.__getattribute__, tree._dynamic):
        if (found := first_leaf(node)) is not None:
            return found
    return None


def broadcast_shapes(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Do what NumPy's function does, at once where the shapes are equal or empty."""
    common: tuple[int, ...] = ()
    for shape in shapes:
        if shape and shape != common:
            common = np.broadcast_shapes(common, shape) if common else tuple(shape)
    return common


def batch_shape(*arrays: Array | None, core: int = 2) -> tuple[int, ...]:
    """Broadcast the shapes that lead the last `core` axes."""
    common: tuple[int, ...] = ()
    for x in arrays:
        if x is not None and x.ndim > core:
            common = broadcast_shapes(common, x.shape[:-core])
    return common
