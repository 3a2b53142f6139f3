"""The stationary distribution of a stable transition, by doubling.

For x ← A x + b + Q w, with a standard normal w, the stationary mean and covariance are

    Σ Aʲ b    and    Σ Aʲ Q Qᵀ Aʲᵀ,    over j = 0, 1, 2, …

If μ and L Lᵀ are the sums of the first N terms, then μ + Aᴺ μ and the factor [Aᴺ L  L] are those of
the first 2 N. So each *doubling* squares the power of A, and the covariance is never formed.

No eigenvalues are computed. A counts as stable if its powers *fade*: each entry falls to ε times
its *peak*, the largest magnitude that it has had. The *growth* is the product of the peaks of
entries (i, j) and (j, i). The units of the states affect neither.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backend import (
    Array,
    Record,
    all_true,
    all_true_if_cheap,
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
from ..._linalg import tolerances
from ..._linalg.chains.definition import LqChain
from ..._linalg.chains.kernels import KERNEL, kernel_takes
from ..._linalg.doubled import Doubled, doubled, factor_of_sum, product, side_by_side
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
from .covariance_form import agrees, nan_warning
from .distributions import Conditional, Gaussian, make_gaussian
from .noise import Noise

_HARMLESS_GROWTH = 128
"""Below this growth, the sums in ordinary precision are accepted. The value is empirical."""

_NEARLY_UNSTABLE = nan_warning(
    "this stationary start",
    "Its transition is too close to unstable for them. Use float64, or a diffuse start.",
)


class Unstable(ValueError):
    """A transition has no stationary distribution. A part words this in terms of its arguments."""

    series: tuple[int, ...] = ()
    """Where in a batch the first such transition is."""


class _PreciseSums(Record):
    """What the doubling with twice the digits carries, beside the rounded power of A."""

    power_rest: Array
    """(..., n, n), what the rounding of that power has left out."""
    memory: Array
    """(..., 1, 1), about how many steps the powers take to fade. It doubles until they have."""
    mean: Doubled | None
    """(..., n, 1), or None if there is no offset."""
    factor: Doubled
    """(..., n, n)."""


class _Powers(NamedTuple):
    """A power of A, and the way to it."""

    power: Array
    peak: Array
    doublings: int = 0


def _most_doublings(like: Array) -> int:
    """Return a number that is enough for any modulus clearly below 1, but too small for 1 − ε."""
    return int(1 + tolerances.STATIONARY_HORIZON * math.log2(epsilon(like)))


def _double_until_faded(
    double: Callable[[Array, Array, Any], tuple[Array, Any]], first: _Powers, sums: Any
) -> tuple[Array, Array, Any]:
    """Repeat `power, sums = double(peak, power, sums)` from the `first` power, until it has faded.

    Returns the growth and whether each entry has faded, both (..., n, n), and the final sums.
    """
    A = first.power
    xp = namespace(A)
    eps = epsilon(A)

    def step(state: tuple[Array, Array, Any]) -> tuple[tuple[Array, Array, Any], Array]:
        peak, power, sums = state
        square, new_sums = double(peak, power, sums)
        size = xp.abs(square)
        # Written as a negation, the test ends the loop for NaN too.
        done = ~(size > eps * peak)
        return (xp.maximum(peak, size), square, new_sums), done

    state = (first.peak, A, sums)
    if not all_true_if_cheap(A == 0):  # The powers of a moving average are soon zero.
        state = backend(A).iterate(step, state, _most_doublings(A) - first.doublings)
    peak, power, final_sums = state
    growth = peak * peak.mT
    faded = xp.abs(power) <= eps * peak
    return growth, faded, final_sums


def _sum_precisely(A: Array, b: Array | None, L: Array) -> tuple[Array, Array | None, Array]:
    """Sum both series with twice the digits, for a row b and a square factor L of the noise.

    Returns whether each entry of the powers has clearly faded, the mean as a row, and the factor.
    """
    xp = namespace(A)
    eps = epsilon(A)
    ones = constant([[1.0], [1.0]], A)

    def double(peak: Array, rounded_power: Array, sums: _PreciseSums) -> tuple[Array, _PreciseSums]:
        power = Doubled(value=rounded_power, rest=sums.power_rest)
        mean = None
        if sums.mean is not None:
            # A product with a column of ones adds two columns without losing the extra digits.
            mean = product(side_by_side(sums.mean, product(power, sums.mean)), doubled(ones))
        square = product(power, power)
        faded = xp.all(xp.abs(square.value) <= eps * peak, axis=(-2, -1), keepdims=True)
        return square.value, _PreciseSums(
            power_rest=square.rest,
            memory=sums.memory * (2 - indicator(faded, A)),
            mean=mean,
            factor=factor_of_sum(product(power, sums.factor), sums.factor),
        )

    first_terms = _PreciseSums(
        power_rest=xp.zeros_like(A),
        memory=xp.ones_like(A[..., :1, :1]),
        mean=None if b is None else doubled(b.mT),
        factor=doubled(L),
    )
    growth, faded, sums = _double_until_faded(double, _Powers(power=A, peak=xp.abs(A)), first_terms)

    digits_suffice = growth < eps**tolerances.STATIONARY_GROWTH
    # A rounding of A itself is amplified by the growth and acts over the whole memory. Where that
    # could undo the fading, A cannot be told from an unstable matrix.
    survives_rounding = xp.sqrt(growth) * sums.memory < eps**tolerances.STATIONARY_HORIZON
    mean = None
    if sums.mean is not None:
        mean = sums.mean.value.mT
    return faded & digits_suffice & survives_rounding, mean, compress(sums.factor.value)


def _factor_of_both(power: Array, factor: Array) -> Array:
    """Return a square factor of [power factor,  factor].

    This is one step of an LQ chain, for which the C kernel takes several matrices at once.
    """
    is_batch = factor.ndim > 2 and not backend(factor).compiles
    if not (is_batch and kernel_takes(factor)):
        return compress(mm(power, factor), factor)
    step = factor[..., None, :, :]
    chain = LqChain(start=step, G=power[..., None, :, :], N=step, length=1)
    return KERNEL.lq(chain).final[..., 0, :, :]


def _first_doublings(A: Array, b: Array | None, Q: Array) -> tuple[_Powers, Array | None, Array]:
    """Double until the factor has as many columns as rows, which takes no decomposition."""
    xp = namespace(A)
    powers = _Powers(power=A, peak=xp.abs(A))
    while 0 < Q.shape[-1] < A.shape[-1] and not backend(A).compiles:
        power = powers.power
        if b is not None:
            b = b + mm(b, power.mT)
        Q = hstack([mm(power, Q), Q])
        square = mm(power, power)
        peak = xp.maximum(powers.peak, xp.abs(square))
        powers = _Powers(power=square, peak=peak, doublings=powers.doublings + 1)
    return powers, b, Q


@compiled
def _sum_series(A: Array, b: Array | None, Q: Array) -> tuple[Array, Array, Array]:
    """Return the stationary mean (..., 1, n), its factor (..., n, n), and whether A is stable.

    The first two are NaN where it is not. Near a repeated root, the powers grow large and their
    products cancel, so far that a double unit root can pass for stable. So after much growth, the
    sums are taken again with twice the digits.
    """

    def double(
        peak: Array, power: Array, sums: tuple[Array | None, Array]
    ) -> tuple[Array, tuple[Array | None, Array]]:
        mean, factor = sums
        if mean is not None:
            mean = mean + mm(mean, power.mT)
        return mm(power, power), (mean, _factor_of_both(power, factor))

    if b is not None:
        b = broadcast(b, batch_shape(A, b))
    batch = batch_shape(A, Q)
    powers, first_mean, first_factor = _first_doublings(A, b, Q)
    first_sums = (first_mean, broadcast(compress(first_factor), batch))
    growth, plain_faded, (plain_mean, plain_factor) = _double_until_faded(
        double, powers, first_sums
    )
    faded, mean, factor = backend(A).shortcut(
        growth < _HARMLESS_GROWTH,
        lambda: (plain_faded, plain_mean, plain_factor),
        lambda: _sum_precisely(A, b, broadcast(compress(Q), batch)),
    )
    stable = namespace(A).all(faded, axis=(-2, -1), keepdims=True)
    if mean is None:
        mean = zeros((*A.shape[:-2], 1, A.shape[-1]), A)
    if not all_true(stable):
        mean = nan_unless(stable, mean)
        factor = nan_unless(stable, factor)
    return mean, factor, stable[..., 0, 0]


@compiled
def _stationary_twin(value: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Array, Array]:
    """Compute the mean and the covariance again by doubling covariances, for their derivatives.

    The number of doublings is fixed, as reverse mode cannot follow a traced loop that ends early.
    """
    _, value_cov = value
    A, b, noise, factor = inputs

    def double(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[()]]:
        power, mean, cov = state
        square = mm(power, power)
        return (square, mean + mm(mean, power.mT), cov + mm(power, cov, power.mT)), ()

    (_, mean, cov), _ = scan(double, (A, b, noise.covariance()), (), _most_doublings(A))
    valid = agrees(cov, value_cov, gram(row_norms(factor)))
    return nan_unless(valid, mean), nan_unless(valid, cov)


def _without_time_axis(x: Array) -> Array:
    """Drop the time axis of a constant stack of matrices, if it has that axis."""
    if x.ndim > 2:
        return x[..., 0, :, :]
    return x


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
    varies_in_time = len(shape) > 2 and shape[-3] != 1
    if shape[-1] != shape[-2] or varies_in_time:
        raise ValueError(
            f"transition must be square and constant in time, but has shape {shape}. "
            "Write a batch of constant transitions as (B, 1, n, n)."
        )

    given = (transition.matrix, transition.offset[..., None, :], transition._noise)
    Q = _without_time_axis(transition._noise.root())
    A, b, noise = tree_map(_without_time_axis, given)
    offset = None if transition._offset is None else detach(b)
    mean, factor, stable = _sum_series(detach(A), offset, Q)
    if all_true(stable) is False:
        series = first_index(~stable)
        error = Unstable(
            "transition must be stable to have a stationary distribution, but "
            f"{entry('its matrix', series)} has an eigenvalue of modulus 1 or more, "
            "to within rounding. Start such states with Gaussian(..., diffuse=...)."
        )
        error.series = series
        raise error

    cov = None
    if tracked(given):
        batch = batch_shape(mean, factor)
        value = (broadcast(mean, batch), broadcast(gram(factor), batch))
        factor = broadcast(factor, batch)
        mean, cov = with_derivative(
            value, _stationary_twin, (A, b, noise, factor), _NEARLY_UNSTABLE
        )
    stationary_noise = Noise(factor=factor, cov=cov)
    return make_gaussian(mean[..., 0, :], stationary_noise, None, transition._priority)
