"""What the parts share: checking parameters, and assembling a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, all_true, detach, namespace, tracked
from .._linalg.matrices import constant, eye, gram, to_host, zeros
from .._linalg.memory import require_bytes
from .._model.gaussians.checks import count, first_index, number_at
from .._model.gaussians.distributions import (
    Conditional,
    Gaussian,
    exact_map,
    make_conditional,
    make_gaussian,
)
from .._model.gaussians.noise import Noise, no_noise
from .._model.gaussians.reading import Priority
from .._model.gaussians.stationary import Unstable, stationary
from .._model.model import Model, make_model

A_MODEL = "Pass the model itself; of a reduced one, its .model."
NOT_STABLE = "has a root on or inside the unit circle, to within rounding"

_SURELY_FITS = 1000
"""A model with no more states is not checked against the machine's memory."""

_MATRICES_TO_BUILD = 4
"""Building a model takes at least so many n × n matrices of float64."""


def is_batch(x: Array | None, rank: int = 2) -> bool:
    """Tell whether a family has filled an argument for a batch: (*batch, 1, rows, columns)."""
    return (
        x is not None
        and x.ndim >= rank + 2
        and x.shape[-rank - 1] == 1 < math.prod(x.shape[:-rank])
    )


def number(name: str, x: Array, above: float | None = None, least: float | None = None) -> Array:
    """Check a single number, and return it as a 1 × 1 matrix."""
    if not (is_batch(x) and tuple(x.shape[-2:]) == (1, 1)):
        if x is None or math.prod(x.shape) != 1:
            found = None if x is None else f"shape {tuple(x.shape)}"
            raise ValueError(
                f"{name} must be one number, but got {found}. Build one part for each value, or "
                "call a family with a batch of parameters."
            )
        x = namespace(x).reshape(x, (1, 1))
    for bound, valid, words in ((above, x.__gt__, "above"), (least, x.__ge__, "at least")):
        if bound is not None and all_true(valid(bound)) is False:
            raise ValueError(
                f"{name} must be {words} {bound}, but got "
                f"{number_at(x, first_index(~valid(bound))):g}. When fitting, give it bounds, or "
                "fit its logarithm."
            )
    return x


def vector(name: str, x: Array) -> Array:
    """Check a sequence of numbers, and return it as a column."""
    if is_batch(x) and x.shape[-2] == 1:
        return x.mT
    if x is None or x.ndim > 1:
        found = None if x is None else f"shape {tuple(x.shape)}"
        raise ValueError(f"{name} must be a sequence of numbers, but got {found}. Flatten it.")
    return x[None, None] if x.ndim == 0 else x[:, None]


def selector(name: str, sensors: Sequence[int], m: int, like: Array) -> Array:
    """Return the rows of the identity that pick these sensors."""
    if (
        not sensors
        or len(set(sensors)) < len(sensors)
        or max(count(name, i, 0) for i in sensors) >= m
    ):
        raise ValueError(
            f"{name} must pick among the {m} sensors, each once, but got {list(sensors)}. "
            "Count from 0."
        )
    return constant([[float(i == j) for j in range(m)] for i in sensors], like)


def values_in(x: Array, error: Unstable) -> np.ndarray:
    """Pick the series that has failed out of what `number` or `vector` has returned."""
    values = to_host(x)
    batch = values.shape[:-3]
    position = error.series[len(error.series) - len(batch) :]
    # An axis of length 1 serves all series.
    return values[tuple(min(i, size - 1) for i, size in zip(position, batch, strict=True))].ravel()


def shown_value(x: Array, error: Unstable) -> str:
    """Write a parameter of the series that has failed, for a message."""
    values = values_in(x, error)
    return f"{values.item():g}" if values.size == 1 else np.array2string(values, separator=", ")


def shocks(name: str, variance: Array, loading: Array) -> Noise:
    """Return `loading` times independent shocks of one variance, differentiable at 0 too."""
    variance = number(name, variance, least=0)
    std = namespace(variance).sqrt(detach(variance))
    if not tracked(variance):
        return Noise(factor=loading * std, cov=None)
    return Noise(factor=detach(loading) * std, cov=variance * gram(loading))


def flat_start(n: int, like: Array, priority: Priority) -> Gaussian:
    return make_gaussian(
        zeros((n,), like), no_noise(n, like), eye(n, like) if n else None, priority
    )


def assemble(
    A: Array,
    process: Noise,
    C: Array,
    names: Sequence[str],
    priority: Priority,
    stable: bool = False,
) -> Model:
    """Return the exactly observed model that starts stationary if `stable`, and else diffuse."""
    transition = make_conditional(A, None, process, priority)
    initial = stationary(transition) if stable else flat_start(A.shape[-1], A, priority)
    return make_model(initial, transition, exact_map(C, None, priority), names)


def require_states(name: str, value: Any, n: int, remedy: str) -> None:
    """Refuse at once an argument that asks for n states, if their matrices cannot fit in memory."""
    if n > _SURELY_FITS:
        what = f"{name}={value} gives a model of {n:,} states, which"
        require_bytes(what, _MATRICES_TO_BUILD * 8 * n * n, remedy)


def numbered(name: str, size: int) -> list[str]:
    """Name the first state after the part, and number the rest."""
    return [name if i == 0 else f"{name}.{i}" for i in range(size)]


def stateless(observation: Conditional) -> Model:
    """Return the model that has no states, and so only adds to the observations of others."""
    empty = observation.matrix[:0, :]
    model = assemble(empty, no_noise(0, empty), observation.matrix, [], observation._priority)
    return model._replace(observation=observation)
