"""The decorators of all that users call, which give a framework its say around each call.

CuPy switches to the arrays' device. PyTorch checks that a model's parameters have not changed, and
keeps `torch.compile` out. JAX lends its arrays to NumPy where it can. NumPy needs nothing.

Public functions also call each other. Only the outermost call is handled.
"""

from __future__ import annotations

import contextvars
import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numpy as np

from .array_kinds import is_array, is_chunked
from .dispatch import HOST, backend
from .records import Array, Record
from .roles import Role

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type[Record])

_PLAIN_TYPES = frozenset((float, int, str, bool, type(None)))

_inside = contextvars.ContextVar("inside", default=False)
"""Whether a public call that has been handled is under way."""


def public(function: Function, role: Role = Role.USES) -> Function:
    """Mark a function that users call."""

    def run(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" in sys.modules:  # which `torch.compile` loads
            if not _enter_uncompiled:
                _enter_uncompiled.append(sys.modules["torch"].compiler.disable(_enter))
            return _enter_uncompiled[0](function, args, kwargs, role)
        if "torch" in sys.modules or "cupy" in sys.modules or "jax" in sys.modules:
            return _enter(function, args, kwargs, role)
        return function(*args, **kwargs)

    # `torch.compile` limits its recompilations for each code object, so each function gets its own.
    run.__code__ = run.__code__.replace(co_name=function.__name__)
    return cast(Function, functools.wraps(function)(run))


def builder(function: Function) -> Function:
    """Mark a public function that makes a distribution or a model out of its arguments."""
    return public(function, Role.BUILDS)


def caller(function: Function) -> Function:
    """Mark a public function that calls one of the user's, with arrays of the user's framework."""
    return public(function, Role.CALLS)


def public_members(cls: Class) -> Class:
    """Mark the public methods and properties of a class."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_"):
            continue
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(public(member.fget, Role.READS)))
        elif inspect.isfunction(member):
            setattr(cls, name, public(member))
    return cls


def _enter(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], role: Role) -> Any:
    """Make a public call in the way that the framework of its arguments needs."""
    if _inside.get():
        return function(*args, **kwargs)
    given = _arrays_and_records((*args, *kwargs.values()))
    like = _first_array_beyond_numpy(given)
    if like is None:
        if role is Role.BUILDS:  # What it builds on the way is NumPy's too.
            return _call_inside(function, *args, **kwargs)
        return function(*args, **kwargs)
    ops = backend(like)
    if not ops.lends_to_numpy:
        return _call_inside(ops.enter, lambda: function(*args, **kwargs), given, like, role)

    # A user who names a method asks for the framework's own loops.
    if role is not Role.CALLS and kwargs.get("method", "auto") == "auto":
        result = ops.on_views(functools.partial(_call_inside, function), args, kwargs, role)
        if result is not NotImplemented:
            return result
    # This call does not count as handled, so the public calls that it makes may still be lent.
    return function(*args, **kwargs)


_enter_uncompiled: list[Callable[..., Any]] = []
"""Once it is needed, this holds `_enter` in a form that `torch.compile` steps over.

A function with `functools.cache` would be plainer, but `torch.compile` warns of those.
"""


def _call_inside(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a function, whose own public calls then need no handling."""
    token = _inside.set(True)
    try:
        return function(*args, **kwargs)
    finally:
        _inside.reset(token)


def _arrays_and_records(values: Iterable[Any]) -> list[Any]:
    """List the arrays and records among arguments, and in their lists and tuples."""
    found = []
    for value in values:
        if type(value) in _PLAIN_TYPES:  # Data may be a long list of numbers.
            continue
        if type(value) is np.ndarray or isinstance(value, Record):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += _arrays_and_records(value)
        elif is_array(value) and not is_chunked(value):
            found.append(value)
    return found


def _first_array_beyond_numpy(given: list[Any]) -> Array | None:
    """Return the first array of another framework than NumPy, among arrays and records."""
    for value in given:
        sample = value._sample() if isinstance(value, Record) else value
        if type(sample) is not np.ndarray and is_array(sample) and backend(sample) is not HOST:
            return sample
    return None
