"""What a framework needs around each public call: its device, its parameters, or views."""

from __future__ import annotations

import contextvars
import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

from .array_kinds import is_array, is_chunked
from .dispatch import HOST, backend
from .records import Record
from .roles import Role

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type[Record])

_inside = contextvars.ContextVar("inside", default=False)


def _given(values: Iterable[Any]) -> Iterator[Any]:
    """Yield the arrays and records among arguments, and in their lists."""
    for value in values:
        if isinstance(value, list | tuple):
            yield from _given(x for x in value if type(x) is not float)
        elif isinstance(value, Record) or (is_array(value) and not is_chunked(value)):
            yield value


def _enter(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], role: Role) -> Any:
    if _inside.get():
        return function(*args, **kwargs)
    given = list(_given((*args, *kwargs.values())))
    samples = (x._sample() if isinstance(x, Record) else x for x in given)
    like = next((x for x in samples if is_array(x) and backend(x) is not HOST), None)
    if like is None:
        return function(*args, **kwargs)
    ops = backend(like)
    if not ops.lends_to_numpy:
        return _from_inside(ops.enter, lambda: function(*args, **kwargs), given, like, role)
    if role is not Role.CALLS and kwargs.get("method", "auto") == "auto":
        found = ops.on_views(functools.partial(_from_inside, function), args, kwargs, role)
        if found is not NotImplemented:
            return found
    return function(*args, **kwargs)  # whose own public calls may still be lent


def _from_inside(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    token = _inside.set(True)
    try:
        return function(*args, **kwargs)
    finally:
        _inside.reset(token)


_untraced: list[Callable[..., Any]] = []
"""`_enter` as `torch.compile` steps over it. That would warn of `functools.cache`."""


def public(function: Function, role: Role = Role.USES) -> Function:
    """Mark a function that users call."""

    def run(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" in sys.modules:  # which `torch.compile` loads
            if not _untraced:
                _untraced.append(sys.modules["torch"].compiler.disable(_enter))
            return _untraced[0](function, args, kwargs, role)
        if "torch" in sys.modules or "cupy" in sys.modules or "jax" in sys.modules:
            return _enter(function, args, kwargs, role)
        return function(*args, **kwargs)

    # `torch.compile` counts its recompilations for each code object.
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
