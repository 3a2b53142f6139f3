"""Drawing states and observations from a nonlinear model."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..._backend import (
    Array,
    all_true,
    all_true_if_cheap,
    backend,
    compiled,
    detach,
    namespace,
    tracked,
)
from ..._linalg.matrices import hstack, in_sequence, mm, nan_unless, plus
from ..._linalg.timelines import window
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.gaussians.noise import Noise
from ..._model.missing_inputs import without_inputs
from ..._model.model import Model, batch_of, require_length
from ..._model.simulation import overflow, require_proper_start
from .diagnostics import require_finite_along
from .equations import Arrays, Side, at_the_start, is_followed, sides_of, with_sensors_counted
from .prepared import Bound, require_finite
from .user_errors import AtStep


def _drawn(f: Bound | None, arrays: Arrays, x: Array, z: Array, step: int) -> Array:
    u, matrix, offset, root = arrays
    if f is None:
        return plus(mm(x, matrix.mT) + mm(z, root.mT), offset)
    with AtStep(step):
        found = f.wrapped(f(x, u) + mm(z, root.mT))
        if all_true_if_cheap(namespace(x).isfinite(found)) is False:
            require_finite(f, *detach((found, x, u)))
    return found


@compiled
def _propagate(z: Array, mean: Array, root: Array, move: Side, see: Side) -> tuple[Array, Array]:
    """Use the standard normal numbers z as a linear model's simulation does."""
    T, (p, q, r) = z.shape[-3], (x.shape[-1] for x in (root, move.noise, see.noise))
    numbers = itertools.count()

    def step(x: Array, z: Array, *arrays: Array) -> tuple[Array, tuple[Array, Array]]:
        x = _drawn(move.f, arrays[:4], x, z[..., r : r + q], t := next(numbers))
        return x, (x, _drawn(see.f, arrays[4:], x, z[..., :r], t + 1))

    x = mean + mm(z[..., 0, :, r : r + p], root.mT)
    first = x[..., None, :, :], _drawn(see.f, see.first(), x, z[..., 0, :, :r], 0)[..., None, :, :]
    if T == 1:
        return first
    inputs = (window(z, 1, T), *move.arrays, *see.during(1, T).arrays)
    later = backend(z).scan(step, x, inputs, T - 1, False)[1]
    return in_sequence([first[0], later[0]]), in_sequence([first[1], later[1]])


@np.errstate(all="ignore")  # what the functions return is checked
def draw(model: Model, T: int, rng: Any) -> tuple[Array, Array]:
    """Return states (*batch, T, n) and observations (*batch, T, m). Angles lie within ±π."""
    require_length(model, T, f"for T = {T}")
    require_proper_start(model)
    model, batch = with_sensors_counted(model), batch_of(model)
    start = at_the_start(model, batch)
    move, see = sides_of(model, start, 0, T > 1, Noise.public_factor)
    mean, root = model.initial._mean[..., None, :], model.initial._noise.public_factor()
    width = see.noise.shape[-1] + max(root.shape[-1], move.noise.shape[-1])
    z = backend(mean).normal(rng, (*batch, T, 1, width), mean)
    x, y = _propagate(z, mean, root, move, see)
    if all_true(namespace(x).isfinite(hstack([x, y]))) is False:
        states, values = detach((x, y))
        later = (move, window(states, 1, T), states, 0)
        require_finite_along((see, values, states, 0), *[later] * (T > 1))
        raise overflow(y, T)
    spread = start.usual[..., None, :, :]
    paths = ((move, window(x, 0, T - 1) if T > 1 else None), (see, x))
    if tracked((x, y)) and not all(is_followed(side, path, spread, False) for side, path in paths):
        x, y = without_derivative((x, y), (x, y))
    missing = without_inputs(model)
    return x[..., 0, :], y[..., 0, :] if missing is None else nan_unless(~missing, y[..., 0, :])
