"""Marginalising, inverting and updating in square-root form: Propositions 3 and 4."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import (
    Array,
    all_true,
    builder,
    compiled,
    detach,
    namespace,
    public,
    tracked,
    with_derivative,
)
from ..._linalg.matrices import (
    LOG_2PI,
    blur_of,
    constant,
    diagonal_matrix,
    epsilon,
    gram,
    hstack,
    indicator,
    invert_lower,
    log_determinant,
    lq,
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
from ..._tables.labels import entry, labels_of
from .checks import common_shape, expect, first_index, number_at, require_no_infinity
from .covariance_form import agrees, condition
from .distributions import Conditional, Gaussian, make_conditional, make_gaussian
from .noise import Noise, mix
from .reading import Priority, read, unify

CONFLICT_REMEDY = (
    "Exact observations must agree with each other and with the model: correct the entry, "
    "set it to NaN, or give that sensor some noise."
)


def conflicts(residual: Array, terms: Array, error: Array) -> Array:
    """Keep the residuals of repeated entries that rounding does not explain; zero the rest.

    `terms` is the size of what was summed to form each, and `error` the rounding error of
    its standard deviation, in units of ε.
    """
    xp, eps = namespace(residual), epsilon(residual)
    allowed = xp.maximum(math.sqrt(eps) * terms, 4 * margin(residual) * eps * error)
    return residual * indicator(xp.abs(residual) > allowed, residual)


def _pair(prior: Gaussian, conditional: Conditional, **more: Any) -> tuple[list[Any], Priority]:
    expect("prior", prior, Gaussian, "Wrap it: Gaussian(mean, cov=...).")
    expect("conditional", conditional, Conditional, "Wrap it: Conditional(matrix, cov=...).")
    n, shape = prior._mean.shape[-1], tuple(conditional.matrix.shape)
    if shape[-1] != n:
        raise ValueError(
            f"conditional must have a matrix with {n} columns, one for each entry of the prior, "
            f"but got shape {shape}. Check whether it is transposed."
        )
    shapes = {"prior": prior._batch, "conditional": conditional._batch}
    common_shape(shapes, "batch axes", "Give them one batch shape.")
    named = {"prior": (prior, prior._priority), "conditional": (conditional, conditional._priority)}
    return unify(named | more)


def _apply(matrix: Array, x: Array) -> Array:
    return mm(x[..., None, :], matrix.mT)[..., 0, :]


def carried(matrix: Array, flat: Array, approximate: bool = False) -> Array:
    """Map flat directions. A row in which they cancel to rounding becomes exactly zero."""
    xp, moved = namespace(matrix), mm(matrix, flat)
    size = mm(xp.abs(matrix), xp.max(xp.abs(flat), axis=-1, keepdims=True))
    least = negligible(matrix, blur_of(matrix, approximate))
    real = xp.any(xp.abs(detach(moved)) > least * detach(size), axis=-1, keepdims=True)
    return moved * indicator(real, matrix)


def push(
    prior: Gaussian, conditional: Conditional, priority: Priority = Priority.DTYPE
) -> Gaussian:
    """Compute `marginal` without checks, and with a factor that is wider than square."""
    C, flat = conditional.matrix, prior.diffuse
    flat = None if flat is None else carried(C, flat, conditional._approximate)
    noise = mix([(C, prior._noise), (None, conditional._noise)])
    return make_gaussian(plus(_apply(C, prior._mean), conditional._offset), noise, flat, priority)


@builder
def marginal(prior: Gaussian, conditional: Conditional) -> Gaussian:
    """Return p(y) = ∫ p(y | x) p(x) dx. All leading axes are batch axes."""
    (prior, conditional), priority = _pair(prior, conditional)
    pushed = push(prior, conditional, priority)
    return pushed._replace(_noise=pushed._noise.compressed())


@compiled
def _reverse(L: Array, C: Array, F: Array, observed: Array) -> tuple[Array, ...]:
    """Factorise the joint distribution of (y, x), leaving out repeated entries of y.

        | C L  F |   LQ   | S  0  |
        | L    0 |  --->  | K  L' |

    Returns the gain K S⁻¹, L', S⁻¹, log det S, the entries kept, the combinations of y that
    the others make exactly known, and the rows' sizes.
    """
    xp, m = namespace(L), C.shape[-2]
    top = hstack([mm(C, L), F])
    size = mm(xp.abs(C), row_norms(L)) + row_norms(F)
    kept, remainder = eliminate(
        top, diagonal_matrix(size), observed, independent_rows(F, observed)[0]
    )
    top = hstack([kept * top, diagonal_matrix(1 - kept)])
    lower = lq(vstack([top, pad(L, right=F.shape[-1] + m)]))
    S, K, root = lower[..., :m, :m], lower[..., m:, :m], lower[..., m:, m:]
    whiten = invert_lower(S) * kept.mT
    gain = mm(K, whiten)
    # What is left of a component that y fixes exactly must not pass for a real spread later.
    noiseless = row_norms(mm(gain, F)) <= epsilon(L) * row_norms(root)
    fixed = noiseless & (row_norms(root) <= 8 * epsilon(L) * row_norms(L))
    return (
        gain,
        root * indicator(~fixed, L),
        whiten,
        log_determinant(S),
        kept,
        (observed - kept) * remainder,
        size,
    )


def _reverse_twin(value: tuple[Array, ...], inputs: tuple[Any, ...]) -> tuple[Array, ...]:
    noise, C, sensor, kept = inputs
    twin = condition(noise.covariance(), C, sensor.covariance(), kept)
    unit = row_norms(noise.root())
    valid = agrees(twin[1], value[1], unit * unit.mT) & agrees(twin[3], value[3], 1.0)
    return tuple(nan_unless(valid, x) for x in twin)


def _invert(
    prior: Gaussian, conditional: Conditional, observed: Array, priority: Priority
) -> tuple[Gaussian, Conditional, tuple[Array, ...]]:
    if prior.diffuse is not None:
        raise ValueError(
            "prior must be a proper Gaussian, but it is diffuse, so that p(y) has no density. "
            "Use filter or Stream, which take a diffuse start, also for a single step."
        )
    C, noise, sensor = conditional.matrix, prior._noise, conditional._noise
    gain, root, whiten, log_det, kept, *checks = _reverse(
        noise.root(), detach(C), sensor.root(), observed
    )
    cov, inputs = None, (noise, C, sensor, kept)
    if tracked(inputs):
        value = (gain, gram(root), whiten, log_det)
        gain, cov, whiten, log_det = with_derivative(value, _reverse_twin, inputs)
    evidence = push(prior, conditional, priority)
    offset = prior._mean - _apply(gain, evidence._mean)
    return (
        evidence,
        make_conditional(gain, offset, Noise(factor=root, cov=cov), priority),
        (whiten, log_det, kept, *checks),
    )


@builder
def invert(prior: Gaussian, conditional: Conditional) -> tuple[Gaussian, Conditional]:
    """Turn p(x) p(y | x) into p(y) p(x | y), by one LQ decomposition.

    Entries of y that earlier ones determine get no weight in p(x | y). All leading axes are
    batch axes, and the prior must not be diffuse.
    """
    (prior, conditional), priority = _pair(prior, conditional)
    observed = constant([[1.0]] * conditional.matrix.shape[-2], prior._mean)
    evidence, posterior, _ = _invert(prior, conditional, observed, priority)
    return evidence._replace(_noise=evidence._noise.compressed()), posterior


@public
def update(prior: Gaussian, conditional: Conditional, y: Any) -> tuple[Gaussian, Array]:
    """Return p(x | y) and log p(y) at an observed y of shape (..., rows).

    NaN marks a missing entry. An exact entry that earlier ones determine is left out of the
    density. If it contradicts them, this raises, or gives −inf where values are traced.
    """
    labels = labels_of(y)
    (prior, conditional, y), priority = _pair(prior, conditional, y=read("y", y))
    xp, C = namespace(y), conditional.matrix
    y = y[None] if y.ndim == 0 else y
    if y.shape[-1] != C.shape[-2]:
        raise ValueError(
            f"y must have shape (..., {C.shape[-2]}), one entry for each row of the conditional, "
            f"but got {tuple(y.shape)}. For a series, use filter."
        )
    shapes = {"prior": prior._batch, "conditional": conditional._batch, "y": y.shape[:-1]}
    common_shape(shapes, "batch axes", "Give them one batch shape.")
    require_no_infinity(y, labels)
    observed = indicator(~xp.isnan(y), y)[..., None]
    y = xp.where(xp.isnan(y), xp.zeros_like(y), y)
    evidence, posterior, (whiten, log_det, kept, repeats, size) = _invert(
        prior, conditional, observed, priority
    )
    v = (y - evidence._mean)[..., None]
    shift, white = mm(posterior.matrix, v), mm(whiten, v)
    log_density = -(total(white * white) + LOG_2PI * total(kept)) / 2 - log_det
    terms = xp.abs(y[..., None]) + mm(xp.abs(C), xp.abs(prior._mean[..., None]) + xp.abs(shift))
    weights = xp.abs(repeats)
    conflict = conflicts(mm(repeats, v), mm(weights, terms), mm(weights, size))
    conflict = detach(conflict)[..., 0]
    if all_true(conflict == 0) is False:
        where = first_index(conflict != 0)
        raise ValueError(
            f"{entry('y', where, labels)} is determined by the prior and the entries before it, "
            f"but differs from that value by {number_at(conflict, where):.3g}. {CONFLICT_REMEDY}"
        )
    consistent = xp.all(conflict == 0, axis=-1)
    log_density = xp.where(consistent, log_density[..., 0, 0], constant(-math.inf, y))
    return make_gaussian(prior._mean + shift[..., 0], posterior._noise, None, priority), log_density
