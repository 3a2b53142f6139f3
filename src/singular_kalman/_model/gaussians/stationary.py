"""The stationary distribution of a stable transition, by doubling."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..._backend import (
    Array,
    all_true,
    backend,
    batch_shape,
    builder,
    compiled,
    detach,
    namespace,
    scan,
    tracked,
    tree_map,
    with_derivative,
)
from ..._linalg.doubled import Pair, compressed, doubled, product
from ..._linalg.matrices import (
    broadcast,
    compress,
    constant,
    epsilon,
    gram,
    hstack,
    indicator,
    mm,
    nan_unless,
    row_norms,
    zeros,
)
from ..._tables.labels import entry
from .checks import expect, first_index
from .covariance_form import agrees
from .distributions import Conditional, Gaussian, make_gaussian
from .noise import Noise


def _doublings(like: Array) -> int:
    """Enough for every modulus that is clearly below 1, too few for 1 less a rounding."""
    return int(1 - 0.85 * math.log2(epsilon(like)))


def _until_faded(step: Callable[..., tuple[Any, ...]], A: Array, *state: Any) -> tuple[Any, ...]:
    """Repeat `A, *state = step(peak, A, *state)`. Returns the growth, what faded, and the state."""
    xp, eps = namespace(A), epsilon(A)

    def watched(carry: tuple[Any, ...]) -> tuple[tuple[Any, ...], Array]:
        after = step(*carry)
        size = xp.abs(after[0])
        return (xp.maximum(carry[0], size), *after), ~(size > eps * carry[0])  # NaN ends it too

    peak, power, *rest = backend(A).iterate(watched, (xp.abs(A), A, *state), _doublings(A))
    # No choice of units affects the growth, or how far an entry has fallen from its peak.
    return peak * peak.mT, xp.abs(power) <= eps * peak, *rest


def _with_more_digits(A: Array, b: Array | None, L: Array) -> list[Array]:
    """Refuse where even those run out, or where a rounding of A could undo the fading."""
    xp, eps = namespace(A), epsilon(A)

    def step(peak: Array, A: Array, rest: Array, span: Array, b: Any, L: Pair) -> tuple[Any, ...]:
        power = A, rest
        if b is not None:
            moved = product(power, b)
            b = product((hstack([b[0], moved[0]]), hstack([b[1], moved[1]])), doubled(ones))
        square = product(power, power)
        faded = xp.all(xp.abs(square[0]) <= eps * peak, axis=(-2, -1), keepdims=True)
        return *square, span * (2 - indicator(faded, A)), b, compressed(product(power, L), L)

    ones, span = constant([[1.0], [1.0]], A), xp.ones_like(A[..., :1, :1])
    begun = *doubled(A), span, b if b is None else doubled(b.mT), doubled(L)
    growth, faded, _, span, b, L = _until_faded(step, *begun)
    clear = faded & (growth < eps**-1.15) & (xp.sqrt(growth) * span < eps**-0.85)
    return [clear, b if b is None else b[0].mT, compress(L[0])]


@compiled
def _double(A: Array, b: Array | None, Q: Array) -> tuple[Array, Array, Array]:
    """Sum the series Σ Aʲ b and Σ Aʲ Q Qᵀ Aʲᵀ, twice as many terms at each step.

    Near a repeated root the powers grow large and their products cancel, so far that a double
    unit root can pass for stable. Then the sums are taken again with more digits.
    """

    def step(peak: Array, A: Array, b: Array | None, L: Array) -> tuple[Array, ...]:
        return mm(A, A), b if b is None else b + mm(b, A.mT), compress(mm(A, L), L)

    b = b if b is None else broadcast(b, batch_shape(A, b))
    L = broadcast(compress(Q), batch_shape(A, Q))
    growth, *plain = _until_faded(step, A, b, L)
    faded, mean, root = backend(A).shortcut(
        growth < 128, lambda: plain, lambda: _with_more_digits(A, b, L)
    )
    stable = namespace(A).all(faded, axis=(-2, -1), keepdims=True)
    mean = zeros((1, A.shape[-1]), A) if mean is None else mean
    return nan_unless(stable, mean), nan_unless(stable, root), stable[..., 0, 0]


@compiled
def _twin(value: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Array, Array]:
    def step(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[()]]:
        A, b, P = state
        return (mm(A, A), b + mm(b, A.mT), P + mm(A, P, A.mT)), ()

    A, b, noise, root = inputs
    (_, mean, cov), _ = scan(step, (A, b, noise.covariance()), (), _doublings(A))
    valid = agrees(cov, value[1], gram(row_norms(root)))
    return nan_unless(valid, mean), nan_unless(valid, cov)


@builder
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
    if all_true(stable) is False:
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
    return make_gaussian(mean[..., 0, :], Noise(factor=root, cov=cov), None, transition._priority)
