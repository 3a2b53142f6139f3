"""Calling a user's function, and checking the type and shape of what it returns.

The library holds a state as a row, (..., 1, n). A user's function takes vectors, (..., n).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from ..._backend import HOST, Array, backend, is_array
from ..._linalg.matrices import broadcast
from ..._model.gaussians.reading import Priority, read, unify
from .user_errors import note_origin, unusable


@dataclasses.dataclass(frozen=True)
class CheckedFunction:
    """A user's function, Jacobian or factor, whose values are checked at each call.

    A value must have the framework and the leading axes of the states, and is cast to their dtype.
    """

    function: Callable[..., Any]
    name: str
    """What messages call it, such as "observation's jacobian"."""
    core: tuple[int | None, ...]
    """A value's last axes: (rows,), or (rows, columns) for a matrix. None allows any last axis."""

    def __call__(self, x: Array, *inputs: Array) -> Array:
        copy = backend(x).copy
        try:
            # The function gets a copy, since it may write into its argument.
            value = self.function(copy(x), *inputs)
        except Exception as error:
            note_origin(error, self.name, x, *inputs)
            raise
        if type(value) is not type(x) or value.dtype != x.dtype:
            value = self._converted(value, x)
        core = self.core
        if core[-1] is None:
            core = (*core[:-1], value.shape[-1] if value.ndim else 1)
        if value.shape != x.shape[:-1] + core:
            value = self._broadcast(value, x, core)
        # The value may be a buffer that the function fills again at its next call.
        return copy(value)

    def _converted(self, value: Any, x: Array) -> Array:
        """Return a value in the framework and dtype of the states x, or raise."""
        ops = backend(x)
        if not (is_array(value) or hasattr(value, "dtype")):
            remedy = "Return its outputs as stack([...], axis=-1)."
            raise self._wrong_type(x, type(value).__name__, remedy)
        try:
            array = read("it", value)[0]
        except TypeError:
            remedy = "Compute in the states' dtype, and turn any autocast off within it."
            raise self._wrong_type(x, f"an array of {value.dtype}", remedy) from None
        if backend(array) is HOST and ops.adopts_numpy:
            (_, array), _ = unify({"x": (x, Priority.DTYPE), "it": (array, Priority.NOTHING)})
        other = backend(array)
        if other is not ops:
            remedy = f"Write it with {ops.name}, or give y and the start as {other.name} arrays."
            raise self._wrong_type(x, f"a {other.name} array", remedy)
        if array.dtype != x.dtype:
            return ops.xp.astype(array, x.dtype)
        return array

    def _wrong_type(self, x: Array, returned: str, remedy: str) -> ValueError:
        return unusable(
            f"The {self.name} must return one {backend(x).name} array of real numbers, like the "
            "states that it is given, but",
            f" returned {returned}. {remedy}",
        )

    def _broadcast(self, value: Array, x: Array, core: tuple[int | None, ...]) -> Array:
        """Give a constant matrix the leading axes of x. Any other wrong shape is an error."""
        is_matrix = len(core) == 2
        shape = tuple(value.shape)
        if is_matrix and shape == core:
            return broadcast(value, x.shape[:-1])

        leading = tuple(x.shape[:-1])
        open_axis = "k" if is_matrix else "rows"
        wanted = ", ".join(open_axis if size is None else str(size) for size in self.core)
        if is_matrix and self.core[-1] is None:
            remedy = (
                "It has a row for each output and a column for each shock. For independent ones, "
                "return std[..., None] * eye(rows)."
            )
        elif is_matrix:
            remedy = "It has a row for each output and a column for each state, even for one."
        elif shape == leading:
            remedy = "A single output keeps its axis: add [..., None]."
        elif shape[:-1] != leading:
            remedy = "Keep the leading axes: take entries by x[..., i], and stack with axis=-1."
        elif "transition" in self.name:
            remedy = "It has an output for each state."
        else:
            remedy = "It has an output for each column of y and row of its noise."
        raise unusable(
            f"The {self.name} must map states of shape (..., {x.shape[-1]}) to shape "
            f"(..., {wanted}), but",
            f" it mapped {tuple(x.shape)} to {shape}. {remedy}",
        )


def arguments(x: Array, u: Array | None) -> tuple[Array, ...]:
    """Turn rows of states and of inputs into the vectors that a user's function takes.

    The inputs, if there are any, are broadcast to the leading axes of the states.
    """
    if u is None:
        return (x[..., 0, :],)
    return x[..., 0, :], broadcast(u, x.shape[:-2])[..., 0, :]
