"""Immutable records of arrays, maps over trees of them, and their common batch shape.

A *tree* is an array, None, or a record or tuple of trees. Its *leaves* are its arrays.
"""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np

from .roles import Role

Array: TypeAlias = Any
"""An array of any supported framework. The array API has no common static type."""

AnyRecord = TypeVar("AnyRecord", bound="Record")

_GENERATED_FILE = "<record>"

_set_attribute = object.__setattr__
"""A record's own method refuses all changes."""

_unregistered: list[type[Record]] = []
"""The classes that JAX does not know yet. JAX may be imported after they are defined, or never."""

_registering = threading.Lock()


def _register() -> None:
    """Make all records pytrees. Each way of creating one calls this, once JAX is imported."""
    if not _unregistered:
        return
    from .jax.pytrees import register

    with _registering:
        while _unregistered:
            # A class stays listed until it is registered, so that other threads wait for it.
            register(_unregistered[0])
            del _unregistered[0]


@dataclass_transform(frozen_default=True, eq_default=False, kw_only_default=True)
class Record:
    """An immutable value whose annotated fields hold arrays, records, tuples or None.

    It is built by keyword, and refuses fields that are unknown or missing. Every subclass is a
    JAX pytree once JAX has been imported.

    As in a named tuple, the methods begin with an underscore only so that they stay out of a
    public class's names. Any package may call `_make` and `_replace`.

    The fields lie in the instance's `__dict__`, which is empty until a constructor has run. The
    backend keeps notes of its own there, beside the fields:

        _memo_<method>   what a `memoised` method has returned (`dispatch.py`)
        _memo_view       the record with NumPy's views for JAX's arrays (`jax/views.py`)
        _stamps          the PyTorch parameters that it was derived from (`torch/parameters.py`)

    Only fields pass through `_replace`, `tree_map`, pickling and JAX's transformations, so each of
    those leaves the notes behind.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    """The names of all fields, with those of a base class first."""

    _static: ClassVar[tuple[str, ...]] = ()
    """The fields that hold hashable values, and no arrays. JAX compiles anew when they change."""

    _aside: ClassVar[tuple[str, ...]] = ()
    """The fields that JAX resets to their defaults, so that they never make it compile again."""

    _dynamic: ClassVar[tuple[str, ...]] = ()
    """All other fields, which hold the arrays."""

    _allowed: ClassVar[frozenset[str]] = frozenset()
    """`_fields` as a set, for quick checks."""

    _required: ClassVar[frozenset[str]] = frozenset()
    """The fields that have no default."""

    _stays_for: ClassVar[frozenset[Role]] = frozenset()
    """The roles of the public calls in which the record's arrays must not be lent to NumPy."""

    def __init_subclass__(cls) -> None:
        own = [name for name in cls.__annotations__ if name not in cls._fields]
        cls._fields = (*cls._fields, *own)
        cls._dynamic = tuple(name for name in cls._fields if name not in cls._static + cls._aside)
        cls._allowed = frozenset(cls._fields)
        cls._required = frozenset(name for name in cls._fields if not hasattr(cls, name))
        _unregistered.append(cls)

        # A filter builds several records at each step, so these two methods are generated.
        cls.__getstate__ = _generate_getstate(cls)  # type: ignore[method-assign]
        if cls.__init__ is Record.__init__ or is_generated(cls.__init__):
            cls.__init__ = _generate_init(cls)  # type: ignore[method-assign]

    def __init__(self, **fields: Any) -> None:
        """Fill in the fields, for a subclass that has a constructor of its own."""
        if not self._required <= fields.keys() <= self._allowed:
            raise self._wrong_fields(fields)
        if "jax" in sys.modules:
            _register()
        self.__dict__.update(fields)

    @classmethod
    def _wrong_fields(cls, fields: dict[str, Any]) -> TypeError:
        """Return the error for a field that is unknown, or else for one that is missing."""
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
        """Return the fields by name. Each subclass gets its own version of this."""
        return {}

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
        fields = self.__getstate__()
        fields.update(changes)
        if len(fields) > len(self._fields):
            raise self._wrong_fields(changes)
        return _filled(type(self), fields)

    def _sample(self) -> Array | None:
        """Return an array that shows the record's framework and device, once it is built."""
        if not self.__dict__:
            return None
        return first_leaf(self)

    def _parameter_holder(self) -> Record:
        """Return the record that goes out of date when an optimiser changes a PyTorch parameter."""
        return self

    def _mapped(self, function: Callable[[Any], Any]) -> Self:
        """Apply a function to each dynamic field. If no field changes, return the same record."""
        fields = {name: function(getattr(self, name)) for name in self._dynamic}
        unchanged = all(x is getattr(self, name) for name, x in fields.items())
        if unchanged:
            return self
        return self._replace(**fields)


def _as_method(name: str, lines: list[str], cls: type[Record]) -> Any:
    """Turn source text into a method, as `dataclasses` does."""
    names = {
        "cls": cls,
        "modules": sys.modules,
        "register": _register,
        "unregistered": _unregistered,
    }
    exec(compile("\n    ".join(lines), _GENERATED_FILE, "exec"), names)
    method: Any = names[name]
    method.__qualname__ = f"{cls.__name__}.{name}"
    return method


def is_generated(method: Any) -> bool:
    """Tell a method that a record has been given from one that was written for it."""
    return bool(method.__code__.co_filename == _GENERATED_FILE)


def _generate_init(cls: type[Record]) -> Any:
    """Write a constructor that names each field, so that Python itself refuses wrong ones.

    It also takes them by position, as users may build the public results.
    """
    parameters = []
    follows_a_default = False
    for name in cls._fields:
        if name not in cls._required:
            parameters.append(f"{name}=cls.{name}")
            follows_a_default = True
            continue
        if follows_a_default and "*" not in parameters:
            parameters.append("*")
        parameters.append(name)
    lines = [
        f"def __init__(self, {', '.join(parameters)}):",
        "if unregistered and 'jax' in modules: register()",
        "fields = self.__dict__",
        *(f"fields['{name}'] = {name}" for name in cls._fields),
    ]
    return _as_method("__init__", lines, cls)


def _generate_getstate(cls: type[Record]) -> Any:
    entries = ", ".join(f"'{name}': self.{name}" for name in cls._fields)
    return _as_method("__getstate__", ["def __getstate__(self):", f"return {{{entries}}}"], cls)


def _filled(cls: type[AnyRecord], fields: dict[str, Any]) -> AnyRecord:
    """Build a record from fields that are known to be its own. It keeps the dict itself."""
    if _unregistered and "jax" in sys.modules:
        _register()
    record = object.__new__(cls)
    _set_attribute(record, "__dict__", fields)
    return record


def is_being_made(value: object) -> bool:
    """Tell whether a value is the `self` of a record's constructor, which has no fields yet."""
    return isinstance(value, Record) and not vars(value)


class Closure(Record):
    """A user's function, with the arrays that it closes over set apart, where those can be seen."""

    apply: Callable[..., Array]
    """The function. It takes the held arrays first, and then the user's arguments."""

    held: tuple[Array, ...]
    """The arrays that the function closes over. Only JAX can find any."""

    _static = ("apply",)

    def __call__(self, *args: Array) -> Array:
        return self.apply(*self.held, *args)


_BRANCHES = (Record, tuple)
"""The nodes of a tree that are not leaves."""


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to each array of `tree`, and to its counterparts in the `others`.

    The result has the structure and the static fields of `tree`. None stays None.
    """
    if tree is None:
        return None
    if not isinstance(tree, _BRANCHES):
        return function(tree, *others)
    if isinstance(tree, tuple):
        return tuple([tree_map(function, *group) for group in zip(tree, *others, strict=True)])
    fields = tree.__getstate__()
    for name in tree._dynamic:
        if fields[name] is not None:
            counterparts = [getattr(other, name) for other in others] if others else ()
            fields[name] = tree_map(function, fields[name], *counterparts)
    return _filled(type(tree), fields)


def leaves(tree: Any) -> list[Array]:
    """List the arrays of `tree`, in the order in which `tree_map` visits them."""
    arrays = []
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Record):
            waiting += [getattr(node, name) for name in node._dynamic]
        elif isinstance(node, tuple):
            waiting += node
        elif node is not None:
            arrays.append(node)
    return arrays[::-1]  # since the last child of each node was taken first


def first_leaf(tree: Any) -> Array:
    """Return the first array of `tree` without visiting the rest, or None if it has no array."""
    children: Iterable[Any]
    if isinstance(tree, Record):
        children = map(tree.__getattribute__, tree._dynamic)
    elif isinstance(tree, tuple):
        children = tree
    else:
        return tree
    for child in children:
        if isinstance(child, _BRANCHES):
            child = first_leaf(child)
        if child is not None:
            return child
    return None


_broadcast_pair = functools.lru_cache(maxsize=1024)(np.broadcast_shapes)
"""A fit meets the same few shapes thousands of times."""


def broadcast_shapes(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return `np.broadcast_shapes(*shapes)`, without its cost where shapes are equal or empty."""
    common: tuple[int, ...] = ()
    for shape in shapes:
        if not shape or shape == common:
            continue
        common = _broadcast_pair(common, tuple(shape)) if common else tuple(shape)
    return common


def batch_shape(*arrays: Array | None, core: int = 2) -> tuple[int, ...]:
    """Broadcast the shapes that the arrays have before their last `core` axes. None is skipped."""
    common: tuple[int, ...] = ()
    for x in arrays:
        if x is not None and x.ndim > core:
            shape = x.shape[:-core]
            if shape != common:
                common = broadcast_shapes(common, shape)
    return common
