"""Running a call on NumPy views of JAX's arrays, where those have values and are on one CPU.

Nothing is compiled, and the call goes through the kernel as any on NumPy does.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..array_kinds import is_array, is_chunked
from ..numpy_backend import acting_for
from ..portable import Backend
from ..records import Array, Record, leaves
from ..roles import Role

_VIEW = "_memo_view"
"""Where a record keeps its view, which in turn keeps the work that needs no data."""

_NUMBERS = "biuf"
"""The kinds of dtype that JAX and NumPy share."""


class _NoView(Exception):
    """Something among the arguments must stay in JAX."""


def _map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Map over a container's items. It is itself returned if none changes, as is anything else."""
    if type(value) is dict:
        items = list(value.values())
    elif type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
        items = list(value)
    else:
        return value
    mapped = [x if type(x) is float else function(x) for x in items]  # data may be a long list
    if all(map(operator.is_, mapped, items)):
        return value
    if type(value) is dict:
        return dict(zip(value, mapped, strict=True))
    return getattr(value, "_make", type(value))(mapped)


def _is_being_made(value: object) -> bool:
    """Tell whether this is the `self` of a constructor, which has no fields yet."""
    return isinstance(value, Record) and not vars(value)


class Views:
    """Takes one call's arguments to NumPy, and brings its results back."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.sample: Array = None
        """One of the arrays: one that is committed to its device, if any is."""
        self.originals: dict[int, tuple[Any, Any]] = {}
        """Each view with what it shows, by its id. One that a call returns needs no copy."""

    def view(self, value: Any) -> Any:
        if isinstance(value, jax.Array):
            return self._view_array(value)
        if isinstance(value, Record):
            return self._view_record(value)
        if self.role in getattr(type(value), "_stays_for", ()):
            raise _NoView
        if isinstance(value, np.ndarray):
            if value.dtype == object and self.role is Role.BUILDS:  # it may hold a `free`
                raise _NoView
            return value
        if is_array(value) or is_chunked(value):  # of another framework
            raise _NoView
        return _map_items(self.view, value)

    def _admit(self, x: Array) -> None:
        if isinstance(x, jax.core.Tracer):
            raise _NoView
        device, *others = x.sharding.device_set
        if others or device.platform != "cpu":
            raise _NoView
        if self.sample is None or (x.committed and not self.sample.committed):
            self.sample = x
        elif x.committed and x.devices() != self.sample.devices():
            raise _NoView

    def _view_array(self, x: Array) -> Any:
        is_key = not isinstance(x.dtype, np.dtype)
        if is_key and not isinstance(x, jax.core.Tracer):
            return x
        self._admit(x)
        view = np.asarray(x)
        self.originals[id(view)] = (view, x)
        return view

    def _view_record(self, record: Record) -> Record:
        if self.role in record._stays_for:
            raise _NoView
        if _is_being_made(record):
            return object.__new__(type(record))
        view: Record | None = vars(record).get(_VIEW)
        if view is None:
            view = record._mapped(self.view)
            if view is not record and record._dynamic:
                vars(record)[_VIEW] = view
        else:
            for array, x in zip(leaves(view), leaves(record), strict=True):
                if array is not x:
                    self._admit(x)
                    self.originals[id(array)] = (array, x)
        if view is not record:
            self.originals[id(view)] = (view, record)
        return view

    def restore(self, value: Any) -> Any:
        """Return a result with JAX's arrays in place of NumPy's.

        A first walk lists the arrays, so that one transfer serves all, and a second puts them in.
        """
        copies: dict[int, Any] = {}

        def collect(x: Any) -> Any:
            copies[id(x)] = x
            return x

        self._map_new_arrays(collect, value)
        (device,) = self.sample.devices() if self.sample.committed else (None,)
        placed = dict(zip(copies, jax.device_put(list(copies.values()), device), strict=True))
        return self._map_new_arrays(lambda x: placed[id(x)], value)

    def _map_new_arrays(self, function: Callable[[Any], Any], value: Any) -> Any:
        def visit(x: Any) -> Any:
            if id(x) in self.originals:
                return self.originals[id(x)][1]
            if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in _NUMBERS:
                return function(x)
            return x._mapped(visit) if isinstance(x, Record) else _map_items(visit, x)

        return visit(value)


def _is_tracing(x: Array) -> bool:
    """Tell whether work on an array that has values is nevertheless put off, as under `jit`."""
    return isinstance(jax.device_put(x), jax.core.Tracer)


def call_on_views(
    lender: Backend,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    role: Role,
) -> Any:
    """Do what `Backend.on_views` describes."""
    views = Views(role)
    try:
        own_args, own_kwargs = views.view((args, kwargs))
    except _NoView:
        return NotImplemented
    like = views.sample
    if like is None or not jax.sharding.get_abstract_mesh().empty or _is_tracing(like):
        return NotImplemented
    with acting_for(lender):
        found = function(*own_args, **own_kwargs)
    if args and _is_being_made(args[0]):  # a constructor has filled the view of its `self`
        vars(args[0]).update(vars(views.restore(own_args[0])))
        vars(args[0])[_VIEW] = own_args[0]
        return None
    result = views.restore(found)
    if role is Role.BUILDS and isinstance(result, Record) and result is not found:
        vars(result)[_VIEW] = found
    return result
