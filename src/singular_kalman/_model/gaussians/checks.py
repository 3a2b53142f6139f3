"""Checks of the user's arguments, and helpers that find the entry to blame.

`name` is always the argument's name as the user knows it, and `remedy` the sentence that ends the
message. A check of array values passes where those are traced, since they cannot be read there.
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from ..._backend import Array, all_true, backend, broadcast_shapes, detach, leaves, namespace
from ..._tables.labels import Labels, entry, labels_of

_NOISE_ARGUMENTS = ("cov", "factor", "variance")
"""An infinity in one of these was probably meant to say that something is unknown."""


def require_finite(name: str, x: Array, given: object, gaps: bool = False) -> None:
    """Refuse infinities in `x`, and NaN too unless it may have `gaps`.

    `given` is the argument as the user passed it. If it is a table, its labels name the entry.
    """
    xp = namespace(x)
    wrong = xp.isinf(x) if gaps else ~xp.isfinite(x)
    if all_true(~wrong) is not False:
        return
    where = first_index(wrong)
    if name in _NOISE_ARGUMENTS:
        remedy = (
            "To switch a sensor off, put NaN in y; for an unknown start, use "
            "Gaussian(..., diffuse=True)."
        )
    else:
        remedy = "Correct it; only y, error bars and a regression's inputs may have gaps."
    raise ValueError(
        f"{name} must be finite, but {entry(name, where, labels_of(given))} is "
        f"{number_at(x, where)}. {remedy}"
    )


def first_index(condition: Array) -> tuple[int, ...]:
    """Return the index of the first true entry, for an error message."""
    if condition.ndim == 0:
        return ()
    xp = namespace(condition)
    entries = xp.reshape(backend(condition).gathered(condition), (-1,))
    # `nonzero` would be plainer, but JAX's fails on an array that is spread over devices.
    first = int(xp.argmax(xp.astype(entries, xp.int8)))
    return tuple(map(int, np.unravel_index(first, tuple(condition.shape))))


def number_at(x: Array, where: tuple[int, ...]) -> float:
    """Read the entry of `x` at the index `where`, for an error message."""
    return float(backend(x).gathered(detach(x))[where])


def as_matrix(name: str, x: Array, remedy: str) -> Array:
    """Let a single number stand for a 1 × 1 matrix, and refuse other vectors."""
    if x.ndim >= 2:
        return x
    if math.prod(x.shape) == 1:
        return namespace(x).reshape(x, (1, 1))
    raise ValueError(f"{name} must be a matrix, but got shape {tuple(x.shape)}. {remedy}")


def common_shape(shapes: dict[str, tuple[int, ...]], what: str, remedy: str) -> tuple[int, ...]:
    """Broadcast the leading axes of several arguments, or say which shapes clash.

    `shapes` maps each argument's name to those axes, and `what` is the message's word for them.
    """
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The {what} must broadcast, but {listed}. {remedy}") from None


def count(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, if it is an integer of at least `least`. A bool is refused."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, but got {value!r}. Pass int({name}).")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}. Raise it.")
    return int(value)


def expect(name: str, value: object, kind: type, remedy: str) -> None:
    """Refuse a `value` that is not an instance of `kind`.

    A class that is often passed by mistake, such as the result of a fit in place of its model, has
    an attribute `_remedy`. That then replaces the general `remedy`.
    """
    if not isinstance(value, kind):
        remedy = getattr(value, "_remedy", remedy)
        raise TypeError(
            f"{name} must be a {kind.__name__}, but got {type(value).__name__}. {remedy}"
        )


def require_no_infinity(y: Array, labels: Labels | None) -> None:
    """Refuse infinities in the observations. NaN is allowed, and marks a gap."""
    infinite = namespace(y).isinf(y)
    if all_true(~infinite) is False:
        where = first_index(infinite)
        raise ValueError(
            f"y must hold finite numbers or NaN, but {entry('y', where, labels)} is "
            f"{number_at(y, where)}. Mark a missing entry with NaN."
        )


def require_values(name: str, tree: Any) -> None:
    """Refuse traced arrays in `tree`, for a function `name` that iterates until it converges."""
    if not all(backend(x).readable(x) for x in leaves(tree)):
        raise TypeError(
            f"{name} must read values to know when to stop, but they are traced. Call it outside "
            "jit and vmap; it takes a batch of series itself."
        )


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, but got {value!r}. Pass one.")


def whole_period(period: Any) -> int:
    """Return the steps in a season, which must be a positive whole number."""
    remedy = "Give the steps in a season, such as 12 for months, or 1 for none."
    message = f"period must be a positive whole number, but got {period!r}. {remedy}"
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(message)
    if not (float(period) >= 1 and float(period).is_integer()):
        raise ValueError(message)
    return int(float(period))
