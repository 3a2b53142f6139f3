"""Calling a user's function, and checking the type and shape of what it returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from ..._backend import HOST, Array, backend, is_array
from ..._linalg.matrices import broadcast
from ..._model.gaussians.reading import Priority, read, unify
from .user_errors import note_origin, unusable


@dataclasses.dataclass(frozen=True)
class Checked:
    """A function that returns an array like its argument, whose last axes are `core`."""

    function: Callable[..., Any]
    name: str
    core: tuple[int, ...] | None
    """None allows any one axis."""

    def __call__(self, x: Array, *others: Array) -> Array:
        copy = backend(x).copy
        try:
            value = self.function(copy(x), *others)  # it may write into that
        except Exception as error:
            note_origin(error, self.name, x, *others)
            raise
        if type(value) is not type(x) or value.dtype != x.dtype:
            value = self._converted(value, x)
        if value.shape != x.shape[:-1] + (self.core or value.shape[-1:] or (1,)):
            value = self._broadcast(value, x)
        return copy(value)  # it may be a buffer that the next call fills

    def _converted(self, value: Any, x: Array) -> Array:
        ops, found = backend(x), type(value).__name__
        remedy = "Return its outputs as stack([...], axis=-1)."
        try:
            array = read("it", value)[0] if is_array(value) or hasattr(value, "dtype") else None
        except TypeError:
            array, found = None, f"an array of {value.dtype}"
            remedy = "Compute in the states' dtype, and turn any autocast off within it."
        if array is not None and backend(array) is HOST and ops.adopts_numpy:
            array = unify({"x": (x, Priority.DTYPE), "it": (array, Priority.NOTHING)})[0][1]
        if array is not None and (other := backend(array)) is not ops:
            array, found = None, f"a {other.name} array"
            remedy = f"Write it with {ops.name}, or give y and the start as {other.name} arrays."
        if array is None:
            raise unusable(
                f"The {self.name} must return one {ops.name} array of real numbers, like the "
                "states that it is given, but",
                f" returned {found}. {remedy}",
            )
        return array if array.dtype == x.dtype else ops.xp.astype(array, x.dtype)

    def _broadcast(self, value: Array, x: Array) -> Array:
        core, shape = self.core or ("rows",), tuple(value.shape)
        if len(core) == 2 and shape == core:  # a Jacobian that is the same everywhere
            return broadcast(value, x.shape[:-1])
        remedy = "Keep the leading axes: take entries by x[..., i], and stack with axis=-1."
        if len(core) == 2:
            remedy = "It has a row for each output and a column for each state, even for one."
        elif shape == tuple(x.shape[:-1]):
            remedy = "A single output keeps its axis: add [..., None]."
        elif shape[:-1] == tuple(x.shape[:-1]):
            each = "state" if "transition" in self.name else "column of y and row of its noise"
            remedy = f"It has an output for each {each}."
        raise unusable(
            f"The {self.name} must map states of shape (..., {x.shape[-1]}) to shape "
            f"(..., {', '.join(map(str, core))}), but",
            f" it mapped {tuple(x.shape)} to {shape}. {remedy}",
        )


def arguments(x: Array, u: Array | None) -> tuple[Array, ...]:
    """Turn rows of states and of inputs into vectors, with the leading axes of the states."""
    return (x[..., 0, :],) if u is None else (x[..., 0, :], broadcast(u, x.shape[:-2])[..., 0, :])
