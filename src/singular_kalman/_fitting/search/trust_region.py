"""The trust region of Newton's method: which step to try, and how far to trust the next one.

The region is a cube: no entry of a step, in the search's units, may exceed the radius. Let λᵢ and
vᵢ be the eigenvalues and eigenvectors of the scaled information (see `quadratic.py`), and gᵢ the
component of the scaled slope along vᵢ. The scaled step with the damping μ is

    Σᵢ vᵢ gᵢ / (max(|λᵢ|, floor) + μ).

With μ = 0 near a maximum, that is Newton's step. Taking |λᵢ| makes it go uphill at a saddle too,
and the floor keeps it finite along a ridge.

All arrays have the k searches along their first axis. The constants are empirical.
"""

from __future__ import annotations

import math

import numpy as np

from ..family.box import Box
from .newton_state import Searches
from .quadratic import Quadratic

_DAMPINGS = np.append(0, 2.0 ** np.arange(-20, 40, 0.5))
"""The values of μ that are compared: none, and then a ladder whose rungs are a factor √2 apart.

Trying all of them at once takes one product of matrices, and no iteration for each search.
"""

_ROUNDS_FOR_BOUNDS = 3
"""How often a step is solved for, each time with the coordinates held that have met a bound."""

_SHARE_OF_A_BOUND = 0.01
"""A direction of length 1 leads off a bound if it moves that coordinate by more than this."""

_POOR_AGREEMENT = 0.25
"""A step that gains at most this share of its prediction shows that the radius is too large."""

_GOOD_AGREEMENT = 0.6
"""A step that gains more than this share of its prediction shows that the radius may grow."""

_SHRINK_FACTOR = 3
"""After a poor step, the radius is that step's length over this, so that the next step differs."""

_GROWTH_FACTOR = 2
"""After a good step, the radius is at least this many times that step's length.

So the radius grows only if the step has used much of it.
"""

_LARGEST_RADIUS = 8
"""A variance moves by factors, so this lets one step change it by about e⁸, or 3,000 times."""


def _components(vectors: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return the components of each slope, (k, p), along the columns of `vectors`, (k, p, p)."""
    return (vectors.mT @ slope[..., None])[..., 0]


def newton_gain(model: Quadratic, floor: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return what an undamped step would gain, Σ gᵢ² / (2 max(|λᵢ|, floor)), or ∞ at a saddle.

    A saddle counts until the radius has shrunk so far that leaving it would gain next to nothing.
    """
    values, vectors = model.spectrum(model.held, model.scale)
    components = _components(vectors, model.slope * ~model.held / model.scale)
    gain = np.sum(components**2 / np.maximum(np.abs(values), floor), axis=1) / 2

    # The upward curvature is judged over one standard error, or over the radius if that is less.
    distance = np.minimum(1, radius * model.scale.max(axis=1))
    rise = -values[:, 0] * distance**2
    return np.where(rise > np.sqrt(floor[:, 0]), math.inf, gain)


def _damped_steps(
    model: Quadratic, held: np.ndarray, step: np.ndarray, scale: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Return a step for each damping, (k, dampings, p), in the coordinates that are not held.

    The coordinates that are held are taken to move as `step` says, which changes the slope of the
    others.
    """
    values, vectors = model.spectrum(held, scale)
    slope = model.slope - (model.information @ (step * held)[..., None])[..., 0]
    components = _components(vectors, slope * ~held / scale)

    # At a saddle the slope may be zero. A direction that curves upwards gets enough of a slope
    # for an undamped step of half a scaled unit.
    least = np.where(values < -np.sqrt(floor), -values / 2, 0)
    # If that direction leads off a bound, it is taken into the box.
    inward = _components(vectors, -model.outward * ~held)
    leaves_a_bound = (np.abs(components) < least) & (np.abs(inward) > _SHARE_OF_A_BOUND)
    signs = np.where(leaves_a_bound, inward, components)
    components = np.copysign(np.maximum(np.abs(components), least), signs)

    curvatures = np.maximum(np.abs(values), floor)[:, None] + _DAMPINGS[:, None]
    damped = components[:, None] / curvatures
    return damped @ vectors.mT * (~held / scale)[:, None]


def choose_step(
    model: Quadratic, searches: Searches, coordinates: Box, floor: np.ndarray
) -> np.ndarray:
    """Return the least damped step, (k, p), that keeps within the radius and the box.

    A coordinate that meets a bound stays on it, and the others are solved for again.
    """
    low, high = coordinates.room(searches.x, searches.unit)
    radius = searches.radius[:, None]
    rows = np.arange(len(radius))
    # A coordinate with much slope and little curvature would need a damping that stops all the
    # others. This scale damps such a coordinate more than the rest.
    scale = np.sqrt(model.scale**2 + np.abs(model.slope) / radius)

    held = model.held
    step = np.zeros_like(model.slope)
    for _ in range(_ROUNDS_FOR_BOUNDS):
        options = _damped_steps(model, held, step, scale, floor)
        fits = np.abs(options).max(axis=-1) <= radius
        # If no option fits, the last is the most damped.
        chosen = np.where(fits.any(axis=1), fits.argmax(axis=1), -1)
        wanted = step * held + options[rows, chosen]
        step = np.clip(wanted, low, high)
        if (step == wanted).all():
            break
        held = held | (step != wanted)
    return step


def next_radius(
    model: Quadratic, radius: np.ndarray, step: np.ndarray, gained: np.ndarray, taken: np.ndarray
) -> np.ndarray:
    """Return the radius after a step, from what it has `gained` and what the model predicted.

    `taken` marks the steps that were accepted. Any other step counts as poor.
    """
    mean_slope = model.slope - (model.information @ step[..., None])[..., 0] / 2
    predicted = np.sum(step * mean_slope, axis=1)
    poor = ~taken | (gained <= _POOR_AGREEMENT * predicted)
    good = gained > _GOOD_AGREEMENT * predicted

    length = np.abs(step).max(axis=1)
    shrunk = np.minimum(length, radius) / _SHRINK_FACTOR
    grown = np.minimum(np.maximum(_GROWTH_FACTOR * length, radius), _LARGEST_RADIUS)
    return np.where(poor, shrunk, np.where(good, grown, radius))
