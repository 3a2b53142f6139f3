"""The stationary distribution of a stable transition, by doubling."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._backend import (
    Array,
    backend,
    batch_shape,
    compiled,
    detach,
    known,
    namespace,
    scan,
    tracked,
    tree_map,
    with_derivative,
)
from .._linalg.matrices import (
    broadcast,
    compress,
    epsilon,
    gram,
    hstack,
    indicator,
    mm,
    nan_unless,
    row_norms,
    vstack,
    zeros,
)
from .._tables.labels import entry
from .conventional import agrees
from .distributions import Conditional, Gaussian, make_gaussian
from .inputs import expect, first_index
from .noise import Noise


def _doublings(like: Array) -> int:
    """Enough for every modulus that is clearly below 1, too few for 1 less a rounding."""
    return int(1 - 0.85 * math.log2(epsilon(like)))


def _square_accurately(A: Array, rest: Array) -> tuple[Array, Array]:
    """Square A + rest with twice the digits. Returns the result and its own rest."""
    xp = namespace(A)
    shifted = A * 2.0 ** math.ceil((1 - math.log2(epsilon(A))) / 2) + A
    high = shifted - (shifted - A)  # half the digits, so that its products are exact
    low, ceiling = A - high, 4 * mm(xp.abs(high), xp.abs(high))

    def add(sums: tuple[Array, Array], column: Array, row: Array) -> tuple[Any, tuple[()]]:
        term = column * row
        coarse = (ceiling + term) - ceiling  # on a grid on which sums are exact
        return (sums[0] + coarse, sums[1] + (term - coarse)), ()

    start = (xp.zeros_like(A), mm(low, low) + mm(A, rest) + mm(rest, A))
    columns, rows = hstack([high, high, low]).mT, vstack([high, low, high])
    (large, small), _ = scan(add, start, (columns[..., None], rows[..., None, :]), rows.shape[-2])
    square = large + small
    return square, small - (square - large)


@compiled
def _double(A: Array, b: Array | None, Q: Array) -> tuple[Array, Array, Array]:
    """Sum the series Σ Aʲ b and Σ Aʲ Q Qᵀ Aʲᵀ, twice as many terms at each step.

    Near a repeated root the powers grow large and their squares cancel, so far that a double
    unit root can pass for stable. Then the sums are taken again with more digits. They are refused
    where even those run out, or where a rounding of A, grown and summed, could undo the fading.
    """
    ops, xp, eps = backend(A), namespace(A), epsilon(A)
    start = (
        b if b is None else broadcast(b, batch_shape(A, b)),
        broadcast(compress(Q), batch_shape(A, Q)),
    )

    def sums(square: Callable[..., tuple[Array, Any]], aside: Any) -> tuple[Any, ...]:
        def step(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Array]:
            A, aside, peak, b, L = state
            power, aside = square(A, aside, peak)
            b, size = b if b is None else b + mm(b, A.mT), xp.abs(power)
            after = power, aside, xp.maximum(peak, size), b, compress(mm(A, L), L)
            return after, size <= eps * peak

        power, aside, peak, *found = ops.iterate(step, (A, aside, xp.abs(A), *start), _doublings(A))
        # No choice of units affects the growth, or how far an entry has fallen from its peak.
        return peak * peak.mT, aside, xp.abs(power) <= eps * peak, *found

    def square(A: Array, aside: tuple[Array, Array], peak: Array) -> tuple[Array, Any]:
        (power, rest), span = _square_accurately(A, aside[0]), aside[1]
        faded = xp.all(xp.abs(power) <= eps * peak, axis=(-2, -1), keepdims=True)
        return power, (rest, span * (2 - indicator(faded, A)))

    def with_more_digits() -> list[Array]:
        begun = xp.zeros_like(A), xp.ones_like(A[..., :1, :1])
        growth, (_, span), faded, *found = sums(square, begun)
        return [faded & (growth < eps**-0.97) & (xp.sqrt(growth) * span < eps**-0.85), *found]

    growth, _, *plain = sums(lambda A, *_: (mm(A, A), None), None)
    faded, mean, root = ops.shortcut(growth < 128, lambda: plain, with_more_digits)
    stable = xp.all(faded, axis=(-2, -1), keepdims=True)
    mean = zeros((1, A.shape[-1]), A) if mean is None else mean
    return nan_unless(stable, mean), nan_unless(stable, root), stable[..., 0, 0]


def _twin(value: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Array, Array]:
    def step(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[()]]:
        A, b, P = state
        return (mm(A, A), b + mm(b, A.mT), P + mm(A, P, A.mT)), ()

    A, b, noise, root = inputs
    (_, mean, cov), _ = scan(step, (A, b, noise.covariance()), (), _doublings(A))
    valid = agrees(cov, value[1], gram(row_norms(root)))
    return nan_unless(valid, mean), nan_unless(valid, cov)


def stationary(transition: Conditional) -> Gaussian:
    """Return the Gaussian that a constant, stable transition leaves unchanged.

    A batch of transitions has shape (*batch, 1, n, n), and gives a Gaussian with the batch
    axes alone. The factor is computed without forming the covariance.

    Raises
    ------
    ValueError
        If the matrix has an eigenvalue of modulus 1 or more. Traced values give NaN.
    """
    expect("transition", transition, Conditional, "Wrap it: Conditional(matrix, cov=...).")
    shape = (*transition._batch, *transition.matrix.shape[-2:])
    if shape[-1] != shape[-2] or shape[-3:-2] not in ((), (1,)):
        raise ValueError(
            f"transition must be square and constant in time, but has shape {shape}. "
            "Write a batch of constant transitions as (B, 1, n, n)."
        )
    parts = (transition.matrix, transition.offset[..., None, :], transition._noise)
    A, b, noise, Q = arrays = (*parts, transition._noise.root())
    if len(shape) > 2:
        A, b, noise, Q = tree_map(lambda x: x[..., 0, :, :] if x.ndim > 2 else x, arrays)
    mean, root, stable = _double(*detach((A, None if transition._offset is None else b)), Q)
    if known(stable) is False:
        raise ValueError(
            "transition must be stable to have a stationary distribution, but "
            f"{entry('its matrix', first_index(~stable))} has an eigenvalue of modulus 1 or more, "
            "to within rounding. Start such states with Gaussian(..., diffuse=...)."
        )
    cov = None
    if tracked(parts):
        batch = batch_shape(mean, root)
        value = broadcast(mean, batch), broadcast(gram(root), batch)
        root = broadcast(root, batch)
        mean, cov = with_derivative(value, _twin, (A, b, noise, root))
    return make_gaussian(mean[..., 0, :], Noise(root, cov), None, transition._hold)
