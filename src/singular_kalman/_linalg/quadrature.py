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
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend, broadcast_shapes, namespace
from .matrices import clipped, constant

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
        low = clipped(low, self.low, self.high)
        return self._replace(low=low, high=clipped(high, low, self.high))


@functools.cache
def _legendre_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights for the range from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (1 + nodes) / 2, weights / 2


def _nodes(over: Range, count: int) -> Iterator[tuple[Array, Array]]:
    """Yield some nodes t and their weights dt at a time, along a new first axis."""
    like = over.centre
    xp = namespace(like)
    shape = broadcast_shapes(*(tuple(x.shape) for x in over))
    first = xp.asinh((over.low - over.centre) / over.width)
    length = xp.asinh((over.high - over.centre) / over.width) - first

    at_once = max(1, _NUMBERS_AT_ONCE // max(1, math.prod(shape)))
    if backend(like).compiles:  # A compiler fuses the sum, but takes long over each group.
        at_once = count
    along_first_axis = (count, *(1 for _ in shape))
    shares, weights = (constant(x.reshape(along_first_axis), like) for x in _legendre_rule(count))
    for start in range(0, count, at_once):
        group = slice(start, min(start + at_once, count))
        x = first + length * shares[group, ...]
        t = over.centre + over.width * xp.sinh(x)
        yield t, weights[group, ...] * (length * over.width) * xp.cosh(x)


def integral(function: Callable[[Array], Array], over: Range) -> Array:
    """Return ∫ function(t) dt. The function's own arrays must have no more axes than the range."""
    xp = namespace(over.centre)
    return sum(xp.sum(function(t) * dt, axis=0) for t, dt in _nodes(over, _NODES))


def log_integral(
    function: Callable[[Array], Sequence[Array]], *ranges: Range
) -> tuple[Array, list[Array]]:
    """Integrate a density that is given by its logarithm, and neither overflow nor underflow.

    `function(t)` returns that logarithm, and then any values. The result is the logarithm of the
    integral over all the ranges, which share the nodes, and the means of the values.
    """
    xp = namespace(ranges[0].centre)
    peak = constant(xp.finfo(ranges[0].centre.dtype).min, ranges[0].centre)
    sums: list[Array] = []
    for over in ranges:
        for t, dt in _nodes(over, _NODES // len(ranges)):
            exponent, *values = function(t)
            earlier_peak = peak
            peak = xp.maximum(peak, xp.max(exponent, axis=0))
            weight = xp.exp(exponent - peak) * dt
            own = [xp.sum(x, axis=0) for x in (weight, *(weight * value for value in values))]
            if sums:
                rescaling = xp.exp(earlier_peak - peak)
                own = [new + rescaling * old for new, old in zip(own, sums, strict=True)]
            sums = own
    mass, *weighted = sums
    return peak + xp.log(mass), [x / mass for x in weighted]
