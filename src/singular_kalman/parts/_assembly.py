"""Putting a part's matrices together into a `Model`.

The builders state their state-space forms in this notation, with n states and m sensors:

    x ← A x + b + noise,    y = C x + d.

The arrays have been checked by then. Each is a matrix, or a stack (*batch, time or 1, rows,
columns), since a fit builds many models at once. A start is the exception, and has no time axis.
`like` is any array that has the model's framework, device and dtype.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._backend import Array, detach, namespace, tracked
from .._linalg.matrices import eye, gram, zeros
from .._model.gaussians.distributions import (
    Conditional,
    Gaussian,
    exact_map,
    make_conditional,
    make_gaussian,
)
from .._model.gaussians.noise import Noise, checked_covariance, mix, no_noise
from .._model.gaussians.reading import Priority
from .._model.gaussians.stationary import stationary
from .._model.model import Model, make_model
from ._checks import is_batch, number


def shocks(name: str, variance: Array, loading: Array) -> Noise:
    """Check a variance, and return the noise `loading` ε, for independent shocks ε that have it."""
    variance = number(name, variance, least=0)
    std = namespace(variance).sqrt(detach(variance))
    if not tracked(variance):
        return Noise(factor=loading * std, cov=None)
    # The square root has no derivative at 0, so derivatives pass through the covariance instead.
    return Noise(factor=detach(loading) * std, cov=variance * gram(loading))


def count_series(name: str, variance: Array) -> int:
    """Return the size of a covariance, or 1 for a variance."""
    if variance is None or 0 in variance.shape:
        number(name, variance)  # It raises.
    if variance.ndim < 2:
        return 1
    return int(variance.shape[-1])


def joint_shocks(name: str, variance: Array, loading: Array) -> Noise:
    """Return the noise `loading` ε, for shocks that have a covariance, or a common variance."""
    k = loading.shape[-1]
    if variance is None or math.prod(variance.shape) == 1 or variance.shape[-2:] == (1, 1):
        return shocks(name, variance, loading)

    shape = tuple(variance.shape)
    if shape[-2:] != (k, k) or not (len(shape) == 2 or is_batch(variance)):
        size = k if k > 1 else "m"
        raise ValueError(
            f"{name} must be one number, or a covariance of shape ({size}, {size}), but got shape "
            f"{shape}. For independent steps, pass diag({name}). For a batch of models, call a "
            "family with a batch of parameters."
        )
    return mix([(loading, checked_covariance(name, variance))])


def diffuse_start(n: int, like: Array, priority: Priority) -> Gaussian:
    """Return the start of n states about which nothing is known."""
    flat_directions = eye(n, like) if n else None
    return make_gaussian(zeros((n,), like), no_noise(n, like), flat_directions, priority)


def assemble(
    A: Array,
    noise: Noise,
    C: Array,
    names: Sequence[str],
    priority: Priority,
    *,
    starts_stationary: bool = False,
) -> Model:
    """Return the model x ← A x + noise, y = C x. By default it starts diffuse.

    Raises
    ------
    Unstable
        If it should start stationary, but cannot. The part then blames one of its arguments.
    """
    transition = make_conditional(A, offset=None, noise=noise, priority=priority)
    if starts_stationary:
        initial = stationary(transition)
    else:
        initial = diffuse_start(A.shape[-1], A, priority)
    return make_model(initial, transition, exact_map(C, priority=priority), names)


def stateless(observation: Conditional) -> Model:
    """Return the model that has no states, and so only adds to the observations of others."""
    C = observation.matrix  # (m, 0)
    A = C[:0, :]
    model = assemble(A, no_noise(0, A), C, [], observation._priority)
    return model._replace(observation=observation)


def numbered(name: str, size: int) -> list[str]:
    """Name the first state after the part, and number the rest."""
    return [name if i == 0 else f"{name}.{i}" for i in range(size)]
