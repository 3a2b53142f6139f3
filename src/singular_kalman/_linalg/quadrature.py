"""Integrals in one variable, with a rule of its own for each entry of an array.

The integrands here have a peak of known place and width, and tails that may reach far. The change
of variables

    t = centre + width sinh x

puts most nodes at the peak, and spaces the others out in proportion to their distance from it.
Gauss–Legendre quadrature in x then converges fast for light and for heavy tails.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend, broadcast_shapes, namespace
from .matrices import constant, finite_or_zero

NORMAL_REACH = 8.5
"""A standard normal number lies further from 0 with a probability below the rounding of float64."""

_NODES = 64

_NUMBERS_AT_ONCE = 2**15
"""The integrand is given as many nodes at a time as make so many numbers, which fit a cache."""


class Range(NamedTuple):
    """Where to integrate. The arrays broadcast to the shape of the integral."""

    centre: Array
    width: Array
    low: Array
    high: Array

    def between(self, low: Array, high: Array) -> Range:
        """Return the part of the range within these ends, which may be empty."""
        xp = namespace(self.centre)
        low = xp.minimum(xp.maximum(low, self.low), self.high)
        return self._replace(low=low, high=xp.maximum(xp.minimum(high, self.high), low))


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights for the range from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (1 + nodes) / 2, weights / 2


def _nodes(over: Range) -> Iterator[tuple[Array, Array]]:
    """Yield some nodes t and their weights dt at a time, along a new first axis."""
    like = over.centre
    xp = namespace(like)
    shape = broadcast_shapes(*(tuple(x.shape) for x in over))
    first = xp.asinh((over.low - over.centre) / over.width)
    length = xp.asinh((over.high - over.centre) / over.width) - first

    at_once = max(1, _NUMBERS_AT_ONCE // max(1, math.prod(shape)))
    if backend(like).compiles:  # A compiler fuses the sum, but takes long over each group.
        at_once = _NODES
    shares, weights = (constant(x.reshape(-1, *[1] * len(shape)), like) for x in _legendre_rule())
    for start in range(0, _NODES, at_once):
        group = slice(start, min(start + at_once, _NODES))
        x = first + length * shares[group, ...]
        t = over.centre + over.width * xp.sinh(x)
        yield t, weights[group, ...] * (length * over.width) * xp.cosh(x)


def integral(function: Callable[[Array], Array], over: Range) -> Array:
    """Return ∫ function(t) dt. The function's own arrays must have no more axes than the range."""
    xp = namespace(over.centre)
    return sum(xp.sum(function(t) * dt, axis=0) for t, dt in _nodes(over))


def log_integral(log_function: Callable[[Array], Array], over: Range) -> Array:
    """Return log ∫ exp(log_function(t)) dt, which neither overflows nor underflows."""
    xp = namespace(over.centre)
    logs = []
    for t, dt in _nodes(over):
        exponent = log_function(t)
        peak = finite_or_zero(xp.max(exponent, axis=0))
        logs.append(peak + xp.log(xp.sum(xp.exp(exponent - peak) * dt, axis=0)))
        logs = [functools.reduce(xp.logaddexp, logs)]
    return logs[0]
