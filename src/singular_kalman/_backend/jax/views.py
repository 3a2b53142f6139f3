"""Running a call on NumPy's views of JAX's arrays, where those have values and are on one CPU.

Nothing is compiled, and the call goes through the C kernel as any call on NumPy does. The *view* of
a record is a record of the same class, with a view for each array.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..array_kinds import is_array, is_chunked
from ..numpy_backend import acting_for
from ..portable import Backend
from ..records import Array, Record, is_being_made, leaves
from ..roles import Role

_VIEW = "_memo_view"
"""The key of a record's view in its `__dict__`.

The view is kept because it has memos of its own, such as a model's work that needs no data.
"""

_NUMERIC_KINDS = "biuf"
"""The kinds of NumPy's dtypes that go back to JAX: booleans, integers and floats."""


def call_on_views(
    lender: Backend,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    role: Role,
) -> Any:
    """Call a function on views of its arguments, and return its result with JAX's arrays.

    `lender` is JAX's backend. Returns NotImplemented, without a call, if anything must stay in JAX.
    """
    views = Views(role)
    try:
        viewed_args, viewed_kwargs = views.view((args, kwargs))
    except _NoView:
        return NotImplemented
    if views.sample is None:  # no argument holds an array of JAX's
        return NotImplemented
    under_a_mesh = not jax.sharding.get_abstract_mesh().empty
    if under_a_mesh or _is_tracing(views.sample):
        return NotImplemented

    with acting_for(lender):
        on_numpy = function(*viewed_args, **viewed_kwargs)

    if args and is_being_made(args[0]):
        # The function is a constructor, and has filled the view of its `self`.
        record = args[0]
        view = viewed_args[0]
        vars(record).update(vars(views.restore(view)))
        vars(record)[_VIEW] = view
        return None
    result = views.restore(on_numpy)
    if role is Role.BUILDS and isinstance(result, Record) and result is not on_numpy:
        vars(result)[_VIEW] = on_numpy
    return result


def _is_tracing(x: Array) -> bool:
    """Tell whether work on an array that has values is nevertheless put off, as under `jit`."""
    return isinstance(jax.device_put(x), jax.core.Tracer)


class _NoView(Exception):
    """Something among the arguments must stay in JAX."""


class _Viewed(NamedTuple):
    """An array or record of JAX's, with its view."""

    original: Any

    view: Any
    """It is held here so that no other object can take its id."""


class Views:
    """Takes one call's arguments to NumPy, and brings the call's results back."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.sample: Array = None
        """One of JAX's arrays among the arguments. It is committed to its device if any is."""
        self._viewed: dict[int, _Viewed] = {}
        """All that has been viewed, by the view's id. A view that is returned needs no copy."""

    # To NumPy

    def view(self, value: Any) -> Any:
        """Return an argument with views for JAX's arrays, or raise `_NoView`."""
        if isinstance(value, jax.Array):
            return self._view_array(value)
        if isinstance(value, Record):
            return self._view_record(value)
        if self.role in getattr(type(value), "_stays_for", ()):  # `free` has this, as records do
            raise _NoView
        if isinstance(value, np.ndarray):
            if value.dtype == object and self.role is Role.BUILDS:  # it may hold a `free`
                raise _NoView
            return value
        if is_array(value) or is_chunked(value):  # of another framework
            raise _NoView
        return _map_items(self.view, value)

    def _admit(self, x: Array) -> None:
        """Raise `_NoView` unless `x` has values, and is on one CPU with the arrays seen so far."""
        if isinstance(x, jax.core.Tracer):
            raise _NoView
        device, *other_devices = x.sharding.device_set
        if other_devices or device.platform != "cpu":
            raise _NoView
        if self.sample is None or (x.committed and not self.sample.committed):
            self.sample = x
        elif x.committed and x.devices() != self.sample.devices():
            raise _NoView

    def _view_array(self, x: Array) -> Any:
        is_random_key = not isinstance(x.dtype, np.dtype)
        if is_random_key and not isinstance(x, jax.core.Tracer):
            return x  # JAX draws the random numbers, also while NumPy acts for it
        self._admit(x)
        view = np.asarray(x)
        self._viewed[id(view)] = _Viewed(original=x, view=view)
        return view

    def _view_record(self, record: Record) -> Record:
        if self.role in record._stays_for:
            raise _NoView
        if is_being_made(record):
            return object.__new__(type(record))
        view: Record | None = vars(record).get(_VIEW)
        if view is None:
            view = record._mapped(self.view)
            if view is not record and record._dynamic:
                vars(record)[_VIEW] = view
        else:
            # An earlier call has made the view, but this call must still learn of its arrays.
            for array_view, x in zip(leaves(view), leaves(record), strict=True):
                if array_view is not x:
                    self._admit(x)
                    self._viewed[id(array_view)] = _Viewed(original=x, view=array_view)
        if view is not record:
            self._viewed[id(view)] = _Viewed(original=record, view=view)
        return view

    # Back to JAX

    def restore(self, value: Any) -> Any:
        """Return a result with JAX's arrays in place of NumPy's.

        A first walk lists the new arrays, so that one transfer serves all. A second puts them in.
        """
        new_arrays: dict[int, Any] = {}

        def collect(x: Any) -> Any:
            new_arrays[id(x)] = x
            return x

        self._map_new_arrays(collect, value)
        device = None
        if self.sample.committed:
            (device,) = self.sample.devices()
        transferred = jax.device_put(list(new_arrays.values()), device)
        by_id = dict(zip(new_arrays, transferred, strict=True))
        return self._map_new_arrays(lambda x: by_id[id(x)], value)

    def _map_new_arrays(self, function: Callable[[Any], Any], value: Any) -> Any:
        """Put the original back for each view in a result, and map NumPy's other arrays."""

        def visit(x: Any) -> Any:
            if id(x) in self._viewed:
                return self._viewed[id(x)].original
            if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in _NUMERIC_KINDS:
                return function(x)
            if isinstance(x, Record):
                return x._mapped(visit)
            return _map_items(visit, x)

        return visit(value)


def _map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Map over the items of a dict, a list, a tuple or a named tuple.

    Any other value is returned as it is, and so is a container in which no item changes.
    """
    is_named_tuple = isinstance(value, tuple) and hasattr(value, "_make")
    if type(value) is dict:
        items = list(value.values())
    elif type(value) in (list, tuple) or is_named_tuple:
        items = list(value)
    else:
        return value
    # Data may be a long list, whose numbers are passed over cheaply.
    mapped = [x if type(x) is float else function(x) for x in items]
    if all(map(operator.is_, mapped, items)):
        return value
    if type(value) is dict:
        return dict(zip(value, mapped, strict=True))
    if is_named_tuple:
        return value._make(mapped)
    return type(value)(mapped)
