"""The filter and the smoother in covariance form, for autodiff alone.

They supply the derivatives of moments, and second derivatives of the likelihood. See
`_gaussians.conventional` for why, and for what happens when they are not accurate.
"""

from __future__ import annotations

from ..._backend import Array, Record, backend, compiled, detach, namespace, scan
from ..._linalg.matrices import (
    LOG_2PI,
    constant,
    decompose,
    diagonal_matrix,
    epsilon,
    eye,
    finite_or_zero,
    gram,
    in_sequence,
    indicator,
    invert_lower,
    log_determinant,
    mm,
    pad,
    plus,
    symmetric,
    total,
    vstack,
    zeros,
)
from ..._linalg.timelines import expand, last, shifted
from ..._model.gaussians.covariance_form import condition
from ..._model.terms import Terms
from ..reduction.scales import Scales, log_jacobian


class Moments(Record):
    mean: Array
    cov: Array
    cross_cov: Array | None
    increments: Array


def _inverse(x: Array) -> tuple[Array, Array]:
    """Return the inverse of a positive definite matrix, and half its log-determinant."""
    lower = backend(x).cholesky(symmetric(x))
    return gram(invert_lower(lower).mT), log_determinant(lower)


def _coefficients(evidence: Array) -> tuple[Array, Array, Array]:
    """Return the mean and covariance of δ, and its log-density, from Σ white whiteᵀ."""
    d = evidence.shape[-1] - 1
    information, data = evidence[..., :d, :d], evidence[..., d:, :d]
    fixed = detach(information)
    values, vectors = decompose("eigh", finite_or_zero(fixed))
    guess = gram(vectors * indicator(values < epsilon(fixed) ** 0.85, fixed)[..., None, :])
    # The null space moves with the parameters. This follows it without differentiating eigh.
    null = mm(_inverse(information + guess)[0], guess)
    null = mm(null, _inverse(gram(null.mT) + eye(d, null) - guess)[0], null.mT)
    inverse, log_det = _inverse(information + null)
    estimate = -mm(data, inverse)
    return estimate, inverse - null, -(evidence[..., d:, d:] + total(estimate * data)) / 2 - log_det


@compiled
def moments(
    t: Terms, y: Array, dropped: Array | None, scales: Scales, *, smoothing: bool
) -> Moments:
    """Estimate from covariances `t`, ignoring the entries of y that are NaN or `dropped`."""
    xp, T, n = namespace(y), y.shape[-3], t.A.shape[-1]
    kept = indicator(~xp.isnan(y), y)
    kept = kept if dropped is None else kept * (1 - dropped)
    y = xp.where(xp.isnan(y), constant(0.0, y), y)
    origin, start = t.mean, t.start
    if t.diffuse is not None:
        flat = t.diffuse * scales.diffuse.mT
        origin, start = vstack([flat.mT, t.mean]), start + gram(flat)
    d = origin.shape[-2] - 1

    def from_start(first: Array, x: Array) -> Array:
        return in_sequence([first, expand(x, T - 1)])

    def forward(
        state: tuple[Array, Array], *now: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (x, P), (A, b, process, C, sensor, y, kept) = state, now
        x, predicted = plus(mm(x, A.mT), b), mm(A, P, A.mT) + process
        gain, P, whiten, log_det = condition(predicted, C, sensor, kept.mT)
        v = y - mm(x, C.mT)
        x = x + mm(v, gain.mT)
        return (x, P), (x, P, predicted, gain, whiten, mm(v, whiten.mT), log_det)

    A = from_start(eye(n, y)[None, ...], t.A)
    b = None if t.b is None else pad(from_start(zeros((1, 1, n), y), t.b), top=d)
    data = pad(y if t.d is None else y - t.d, top=d)
    inputs = (A, b, from_start(start, t.process), t.C, t.sensor, data, kept)
    _, (x, P, predicted, gain, whiten, white, log_det) = scan(
        forward, (origin[..., 0, :, :], zeros((n, n), y)), inputs, T
    )
    cross, increments = None, -log_det - LOG_2PI / 2 * total(kept)
    if smoothing:
        x, P, cross = _smooth(x, P, predicted, A, t.C, gain, mm(whiten, t.C), white)
    if t.diffuse is None:
        return Moments(
            mean=x, cov=P, cross_cov=cross, increments=increments - total(white * white) / 2
        )
    redundant = pad(diagonal_matrix(indicator(scales.diffuse == 0, y)), right=1, bottom=1)
    estimate, cov, log_density = _coefficients(redundant + xp.cumulative_sum(gram(white), axis=-3))
    increments = increments + log_density - shifted(-log_jacobian(scales), log_density)
    estimate, cov = last((estimate, cov)) if smoothing else (estimate, cov)
    effect = x[..., :d, :]
    if cross is not None:
        cross = cross + mm(effect[..., : T - 1, :, :].mT, cov, effect[..., 1:, :, :])
    return Moments(
        mean=x[..., d:, :] + mm(estimate, effect),
        cov=P + mm(effect.mT, cov, effect),
        cross_cov=cross,
        increments=increments,
    )


def _smooth(
    x: Array, P: Array, predicted: Array, A: Array, C: Array, gain: Array, seen: Array, white: Array
) -> tuple[Array, Array, Array]:
    """Run the Bryson–Frazier recursion, which inverts no predicted covariance."""
    T, n = x.shape[-3], x.shape[-1]

    def step(
        state: tuple[Array, Array], *now: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (g, M), (A, rest, seen, white) = state, now
        H = gram(seen.mT) + mm(rest.mT, M, rest)
        return (mm(mm(white, seen) + mm(g, rest), A), mm(A.mT, H, A)), (g, M, H)

    inputs = (A, eye(n, x) - mm(gain, C), seen, white)
    _, (g, M, H) = scan(step, (zeros(x.shape[-2:], x), zeros((n, n), x)), inputs, T, reverse=True)
    ahead = mm(A.mT, eye(n, x) - mm(H, predicted))[..., 1:, :, :]
    return x + mm(g, P), P - mm(P, M, P), mm(P[..., : T - 1, :, :], ahead)
