"""The public operations on one Gaussian and one conditional: `marginal`, `invert` and `update`.

Throughout, the prior is x ~ N(mean, L Lᵀ), and the conditional is y = C x + offset + F w for a
standard normal w. `invert` and `update` are Propositions 3 and 4 of Krämer and Tronarp,
arXiv:2503.10279, extended to entries of y that are missing or *redundant*: determined exactly by
the prior and the entries before them.

`invert` and `update` are for users who take single steps by hand. No estimator calls them: those
run the chains of `_linalg/chains/`. Other modules do use `push`, `carried` and `conflicts`.
"""

from __future__ import annotations

import math
from typing import Any

from ..._backend import (
    Array,
    Record,
    all_true,
    builder,
    compiled,
    detach,
    namespace,
    public,
    tracked,
    with_derivative,
)
from ..._linalg import tolerances
from ..._linalg.matrices import (
    LOG_2PI,
    constant,
    diagonal_matrix,
    epsilon,
    gram,
    hstack,
    indicator,
    invert_lower,
    log_determinant,
    lq,
    matrix_error_in_eps,
    mm,
    nan_unless,
    negligible,
    pad,
    plus,
    row_norms,
    total,
    vstack,
)
from ..._linalg.ranks import eliminate, independent_rows, margin
from ..._tables.labels import Labels, entry, labels_of
from .checks import common_shape, expect, first_index, number_at, require_no_infinity
from .covariance_form import agrees, condition, nan_warning
from .distributions import Conditional, Gaussian, make_conditional, make_gaussian
from .noise import Noise, mix
from .reading import Priority, read, unify

CONFLICT_REMEDY = (
    "Exact observations must agree with each other and with the model: correct the entry, "
    "set it to NaN, or give that sensor some noise."
)

_CONFLICT_MARGINS = 4
"""A conflict exceeds its rounding error by so many times the `margin` of a pivot. Empirical."""

_FIXED_ROUNDINGS = 8
"""A spread that an exact y leaves is zero within so many roundings of the prior's. Empirical."""

_INACCURATE_UPDATE = nan_warning(
    "this update", "It is too ill-conditioned for them. Use filter, or float64."
)


def conflicts(residual: Array, terms: Array, error: Array) -> Array:
    """Keep the residuals of redundant entries that rounding does not explain, and zero the rest.

    Parameters
    ----------
    residual
        By how much each entry misses the value that the earlier ones determine.
    terms
        The size of what was summed to form the residual.
    error
        The rounding error of the entry's standard deviation, in units of ε. The entry counted as
        redundant although it may have a true spread of a few times that error.
    """
    xp = namespace(residual)
    eps = epsilon(residual)
    from_terms = eps**tolerances.REPEAT_CONFLICT * terms
    from_spread = _CONFLICT_MARGINS * margin(residual) * eps * error
    allowed = xp.maximum(from_terms, from_spread)
    return residual * indicator(xp.abs(residual) > allowed, residual)


def _checked_arguments(
    prior: Gaussian, conditional: Conditional, **more: Any
) -> tuple[list[Any], Priority]:
    """Check that a prior and a conditional fit, and bring them to one framework, device and dtype.

    `more` are further arguments, as `read` returns them. Returns all arguments in their order, and
    the priority of their common dtype.
    """
    expect("prior", prior, Gaussian, "Wrap it: Gaussian(mean, cov=...).")
    expect("conditional", conditional, Conditional, "Wrap it: Conditional(matrix, cov=...).")
    if conditional._laws is not None:
        raise TypeError(
            f"conditional must be Gaussian, but is from parts.{conditional._laws.groups[0].name}. "
            "Put it in a Model, and call filter on a single step."
        )
    n = prior._mean.shape[-1]
    shape = tuple(conditional.matrix.shape)
    if shape[-1] != n:
        raise ValueError(
            f"conditional must have a matrix with {n} columns, one for each entry of the prior, "
            f"but got shape {shape}. Check whether it is transposed."
        )
    shapes = {"prior": prior._batch, "conditional": conditional._batch}
    common_shape(shapes, "batch axes", "Give them one batch shape.")
    named = {"prior": (prior, prior._priority), "conditional": (conditional, conditional._priority)}
    return unify(named | more)


def _times_vector(matrix: Array, x: Array) -> Array:
    """Multiply matrices (..., m, n) by vectors (..., n)."""
    return mm(x[..., None, :], matrix.mT)[..., 0, :]


def with_square_factor(gaussian: Gaussian) -> Gaussian:
    return gaussian._replace(_noise=gaussian._noise.compressed())


def carried(matrix: Array, flat: Array, approximate: bool = False) -> Array:
    """Return `matrix @ flat` for flat directions, which are the columns of `flat`.

    A row in which they all cancel to within rounding becomes exactly zero, since any other value
    would make that entry's variance infinite. An `approximate` matrix is allowed a larger error.
    """
    xp = namespace(matrix)
    mapped = mm(matrix, flat)
    terms = mm(xp.abs(matrix), xp.max(xp.abs(flat), axis=-1, keepdims=True))
    least_share = negligible(matrix, matrix_error_in_eps(matrix, approximate))
    significant = xp.abs(detach(mapped)) > least_share * detach(terms)
    return mapped * indicator(xp.any(significant, axis=-1, keepdims=True), matrix)


def push(
    prior: Gaussian, conditional: Conditional, priority: Priority = Priority.DTYPE
) -> Gaussian:
    """Compute `marginal` without its checks, and leave the factor as the wide matrix [C L  F]."""
    C = conditional.matrix
    flat = None
    if prior.diffuse is not None:
        flat = carried(C, prior.diffuse, conditional._approximate)
    noise = mix([(C, prior._noise), (None, conditional._noise)])
    mean = plus(_times_vector(C, prior._mean), conditional._offset)
    return make_gaussian(mean, noise, flat, priority)


@builder
def marginal(prior: Gaussian, conditional: Conditional) -> Gaussian:
    """Return p(y) = ∫ p(y | x) p(x) dx. All leading axes are batch axes."""
    (prior, conditional), priority = _checked_arguments(prior, conditional)
    return with_square_factor(push(prior, conditional, priority))


class _Inversion(Record):
    """What `_factorise_joint` finds for n states and m entries of y, in the symbols used there."""

    gain: Array
    """(..., n, m), K S⁻¹. Its columns are zero for the entries that are left out."""
    noise: Noise
    """The noise of x given y, whose factor is L'."""
    whiten: Array
    """(..., m, m), S⁻¹, likewise with columns of zeros."""
    log_det: Array
    """(..., 1, 1), log det S."""
    kept: Array
    """(..., m, 1), 1 for the entries that are neither missing nor redundant."""
    constraints: Array
    """(..., m, m). For a redundant entry, the combination of innovations that must be zero.

    The rows of all other entries are zero.
    """
    row_sizes: Array
    """(..., m, 1), the size of the terms in each row of [C L  F], which sets its rounding."""


@compiled
def _factorise_joint(L: Array, C: Array, F: Array, observed: Array) -> _Inversion:
    """Factorise the joint distribution of (y, x), without derivatives:

        | C L  F |   LQ   | S  0  |
        | L    0 |  --->  | K  L' |

    `observed`, (..., m, 1), is 0 for missing entries of y. Their rows, and those of redundant
    entries, are replaced by a unit entry in a new column. That keeps S invertible and says nothing
    about x.
    """
    xp = namespace(L)
    eps = epsilon(L)
    m = C.shape[-2]
    y_rows = hstack([mm(C, L), F])
    row_sizes = mm(xp.abs(C), row_norms(L)) + row_norms(F)

    # An entry with noise of its own is never redundant, however vague the prior is beside it.
    has_own_noise, _ = independent_rows(F, observed)
    kept, remainder = eliminate(y_rows, diagonal_matrix(row_sizes), observed, has_own_noise)

    masked_rows = hstack([kept * y_rows, diagonal_matrix(1 - kept)])
    lower = lq(vstack([masked_rows, pad(L, right=F.shape[-1] + m)]))
    S = lower[..., :m, :m]
    K = lower[..., m:, :m]
    factor = lower[..., m:, m:]
    whiten = invert_lower(S) * kept.mT
    gain = mm(K, whiten)

    # What is left of a component that y fixes exactly must not pass for a real spread later. A
    # spread that comes from the noise of y is real, however small it is beside the prior's.
    std = row_norms(factor)
    takes_no_noise = row_norms(mm(gain, F)) <= eps * std
    fixed = takes_no_noise & (std <= _FIXED_ROUNDINGS * eps * row_norms(L))
    return _Inversion(
        gain=gain,
        noise=Noise(factor=factor * indicator(~fixed, L), cov=None),
        whiten=whiten,
        log_det=log_determinant(S),
        kept=kept,
        constraints=(observed - kept) * remainder,
        row_sizes=row_sizes,
    )


def _inversion_twin(value: tuple[Array, ...], inputs: tuple[Any, ...]) -> tuple[Array, ...]:
    """Compute the gain, L' L'ᵀ, S⁻¹ and log det S again from covariances, for their derivatives."""
    _, cov, _, log_det = value
    prior_noise, C, sensor_noise, kept = inputs
    twin = condition(prior_noise.covariance(), C, sensor_noise.covariance(), kept)
    prior_std = row_norms(prior_noise.root())
    valid = agrees(twin.cov, cov, prior_std * prior_std.mT) & agrees(twin.log_det, log_det, 1.0)
    return tuple(nan_unless(valid, x) for x in twin)


def _find_inversion(prior: Gaussian, conditional: Conditional, observed: Array) -> _Inversion:
    """Run `_factorise_joint`, and attach derivatives to its results if any may be taken."""
    if prior.diffuse is not None:
        raise ValueError(
            "prior must be a proper Gaussian, but it is diffuse, so that p(y) has no density. "
            "Use filter or Stream, which take a diffuse start, also for a single step."
        )
    C = conditional.matrix
    prior_noise = prior._noise
    sensor_noise = conditional._noise
    inversion = _factorise_joint(prior_noise.root(), detach(C), sensor_noise.root(), observed)
    inputs = (prior_noise, C, sensor_noise, inversion.kept)
    if not tracked(inputs):
        return inversion

    factor = inversion.noise.factor
    value = (inversion.gain, gram(factor), inversion.whiten, inversion.log_det)
    gain, cov, whiten, log_det = with_derivative(value, _inversion_twin, inputs, _INACCURATE_UPDATE)
    noise = Noise(factor=factor, cov=cov)
    return inversion._replace(gain=gain, noise=noise, whiten=whiten, log_det=log_det)


@builder
def invert(prior: Gaussian, conditional: Conditional) -> tuple[Gaussian, Conditional]:
    """Turn p(x) p(y | x) into p(y) p(x | y), by one LQ decomposition.

    Entries of y that earlier ones determine get no weight in p(x | y). All leading axes are
    batch axes, and the prior must not be diffuse.
    """
    (prior, conditional), priority = _checked_arguments(prior, conditional)
    m = conditional.matrix.shape[-2]
    all_observed = constant([[1.0]] * m, prior._mean)
    inversion = _find_inversion(prior, conditional, all_observed)
    predicted = push(prior, conditional, priority)
    offset = prior._mean - _times_vector(inversion.gain, predicted._mean)
    posterior = make_conditional(inversion.gain, offset, inversion.noise, priority)
    return with_square_factor(predicted), posterior


def _checked_y(y: Array, labels: Labels | None, prior: Gaussian, conditional: Conditional) -> Array:
    """Check the y of `update`, and return it as (..., m). A single number is a vector."""
    if y.ndim == 0:
        y = y[None]
    m = conditional.matrix.shape[-2]
    if y.shape[-1] != m:
        raise ValueError(
            f"y must have shape (..., {m}), one entry for each row of the conditional, "
            f"but got {tuple(y.shape)}. For a series, use filter."
        )
    shapes = {"prior": prior._batch, "conditional": conditional._batch, "y": y.shape[:-1]}
    common_shape(shapes, "batch axes", "Give them one batch shape.")
    require_no_infinity(y, labels)
    return y


def _without_rows(conditional: Conditional, missing: Array) -> Conditional:
    """Put zeros in the rows of the `missing` entries, (..., m), which may hold any fill value."""
    xp = namespace(missing)
    zero = constant(0.0, conditional.matrix)
    rows = missing[..., None]
    noise = conditional._noise
    factor = xp.where(rows, zero, noise.factor if noise.cov is None else noise.root())
    cov = None
    if noise.cov is not None and tracked(noise):
        cov = xp.where(rows | rows.mT, zero, noise.cov)
    return make_conditional(
        xp.where(rows, zero, conditional.matrix),
        xp.where(missing, zero, conditional.offset),
        Noise(factor=factor, cov=cov),
    )


def _require_consistent(
    inversion: _Inversion, innovation: Array, terms: Array, labels: Labels | None
) -> Array:
    """Raise if a redundant entry of y contradicts the entries before it.

    `terms`, (..., m, 1), is the size of what was summed to form each innovation. Traced values
    cannot raise, so this also returns whether each y is free of conflicts, (...).
    """
    xp = namespace(innovation)
    residual = mm(inversion.constraints, innovation)
    weights = xp.abs(inversion.constraints)
    unexplained = conflicts(residual, mm(weights, terms), mm(weights, inversion.row_sizes))
    conflict = detach(unexplained)[..., 0]
    consistent = conflict == 0
    if all_true(consistent) is False:
        where = first_index(~consistent)
        raise ValueError(
            f"{entry('y', where, labels)} is determined by the prior and the entries before it, "
            f"but differs from that value by {number_at(conflict, where):.3g}. {CONFLICT_REMEDY}"
        )
    return xp.all(consistent, axis=-1)


@public
def update(prior: Gaussian, conditional: Conditional, y: Any) -> tuple[Gaussian, Array]:
    """Return p(x | y) and log p(y) at an observed y of shape (..., rows).

    NaN marks a missing entry. An exact entry that earlier ones determine is left out of the
    density. If it contradicts them, this raises, or gives −inf where values are traced.
    """
    labels = labels_of(y)
    (prior, conditional, y), priority = _checked_arguments(prior, conditional, y=read("y", y))
    y = _checked_y(y, labels, prior, conditional)
    xp = namespace(y)
    missing = xp.isnan(y)
    observed = indicator(~missing, y)[..., None]
    filled = xp.where(missing, xp.zeros_like(y), y)

    if not all_true(~missing):
        conditional = _without_rows(conditional, missing)
    inversion = _find_inversion(prior, conditional, observed)
    predicted = push(prior, conditional, priority)
    innovation = (filled - predicted._mean)[..., None]
    correction = mm(inversion.gain, innovation)
    whitened = mm(inversion.whiten, innovation)
    squares = total(whitened * whitened)
    log_density = -(squares + LOG_2PI * total(inversion.kept)) / 2 - inversion.log_det

    state_size = xp.abs(prior._mean[..., None]) + xp.abs(correction)
    terms = xp.abs(filled[..., None]) + mm(xp.abs(conditional.matrix), state_size)
    consistent = _require_consistent(inversion, innovation, terms, labels)
    log_likelihood = xp.where(consistent, log_density[..., 0, 0], constant(-math.inf, y))
    posterior = make_gaussian(prior._mean + correction[..., 0], inversion.noise, None, priority)
    return posterior, log_likelihood
