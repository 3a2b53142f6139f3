"""The filter and the smoother in covariance form, for autodiff alone.

They are the twins that supply the derivatives of moments, and the second derivatives of the
likelihood. See `_model/gaussians/covariance_form.py` for why, and for what happens when they are
not accurate.

A diffuse start takes de Jong's augmented filter in its plainest form: one anchor, no collapse, and
normal equations for the coefficients δ. The package `diffuse` defines those words. Means are rows,
and an augmented mean is [M; a], for the state a + δ M + noise.
"""

from __future__ import annotations

from ..._backend import Array, Record, backend, compiled, detach, namespace, scan
from ..._linalg import tolerances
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


class TwinMoments(Record):
    """The estimates of all T steps. Shapes leave out the batch."""

    mean: Array
    """(T, 1, n)."""
    cov: Array
    """(T, n, n)."""
    cross_cov: Array | None
    """(T − 1, n, n): Cov(x_t, x_{t+1}), for the smoother alone."""
    increments: Array
    """(T, 1, 1): each step's term of the log-likelihood."""


class _ForwardPass(Record):
    """What the filter finds at each step, given δ. Shapes leave out the batch and the time."""

    A: Array
    """(n, n): the transition into the step, which is the identity for step 0."""
    mean: Array
    """(d + 1, n): the augmented filtered mean."""
    cov: Array
    """(n, n): the filtered covariance."""
    predicted_cov: Array
    """(n, n)."""
    gain: Array
    """(n, m)."""
    whiten: Array
    """(m, m): the matrix that whitens the innovation."""
    white: Array
    """(d + 1, m): the augmented whitened innovation."""
    half_log_det: Array
    """(1, 1): half the log-determinant of the innovation's covariance."""


@compiled
def moments(
    t: Terms, y: Array, dropped: Array | None, scales: Scales, *, smoothing: bool
) -> TwinMoments:
    """Filter or smooth y, (*batch, T, 1, m), with a model `t` whose noises are covariances.

    Entries of y are ignored if they are NaN, or marked by 1 in `dropped`. The latter are the
    repeats that the square-root filter found, which would make an innovation's covariance singular.
    """
    xp = namespace(y)
    kept = indicator(~xp.isnan(y), y)
    if dropped is not None:
        kept = kept * (1 - dropped)
    y = xp.where(xp.isnan(y), constant(0.0, y), y)

    forward = _filter(t, y, kept, scales)
    normalisers = -forward.half_log_det - LOG_2PI / 2 * total(kept)
    if smoothing:
        mean, cov, cross_cov = _smooth(forward, t.C)
    else:
        mean = forward.mean
        cov = forward.cov
        cross_cov = None

    if t.diffuse is None:
        increments = normalisers - total(forward.white * forward.white) / 2
        return TwinMoments(mean=mean, cov=cov, cross_cov=cross_cov, increments=increments)
    given_delta = TwinMoments(mean=mean, cov=cov, cross_cov=cross_cov, increments=normalisers)
    return _averaged_over_coefficients(given_delta, forward.white, scales, smoothing)


def _filter(t: Terms, y: Array, kept: Array, scales: Scales) -> _ForwardPass:
    """Run the augmented filter on the `kept` entries of y.

    It starts from a covariance of zero. Step 0 then has the identity for its transition, and the
    start's covariance for its process noise.
    """
    T = y.shape[-3]
    n = t.A.shape[-1]
    origin = t.mean
    start_cov = t.start
    if t.diffuse is not None:
        # Flat plus Gaussian is still flat, and keeps exact observations from being singular.
        flat = t.diffuse * scales.diffuse.mT
        origin = vstack([flat.mT, t.mean])
        start_cov = start_cov + gram(flat)
    d = origin.shape[-2] - 1

    def with_first(first: Array, later: Array) -> Array:
        return in_sequence([first, expand(later, T - 1)])

    A = with_first(eye(n, y)[None, ...], t.A)
    # The rows of M see neither offsets nor data.
    b = None
    if t.b is not None:
        b = pad(with_first(zeros((1, 1, n), y), t.b), top=d)
    if t.d is not None:
        y = y - t.d
    data = pad(y, top=d)
    process = with_first(start_cov, t.process)

    start = (origin[..., 0, :, :], zeros((n, n), y))
    _, outputs = scan(_filter_step, start, (A, b, process, t.C, t.sensor, data, kept), T)
    mean, cov, predicted_cov, gain, whiten, white, half_log_det = outputs
    return _ForwardPass(
        A=A,
        mean=mean,
        cov=cov,
        predicted_cov=predicted_cov,
        gain=gain,
        whiten=whiten,
        white=white,
        half_log_det=half_log_det,
    )


def _filter_step(
    state: tuple[Array, Array],
    A: Array,
    b: Array | None,
    process: Array,
    C: Array,
    sensor: Array,
    y: Array,
    kept: Array,
) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    """Predict and update. The outputs are the fields of `_ForwardPass` that follow A."""
    previous_mean, previous_cov = state
    predicted_mean = plus(mm(previous_mean, A.mT), b)
    predicted_cov = mm(A, previous_cov, A.mT) + process
    gain, cov, whiten, half_log_det = condition(predicted_cov, C, sensor, kept.mT)
    innovation = y - mm(predicted_mean, C.mT)
    mean = predicted_mean + mm(innovation, gain.mT)
    white = mm(innovation, whiten.mT)
    return (mean, cov), (mean, cov, predicted_cov, gain, whiten, white, half_log_det)


def _smooth(forward: _ForwardPass, C: Array) -> tuple[Array, Array, Array]:
    """Return the smoothed augmented means, covariances and cross-covariances, given δ.

    This is the Bryson–Frazier recursion, which inverts no predicted covariance. In the symbols of
    `adjoint_recursion.py`, it carries g = Aᵀρ' and W = AᵀH' A, and then

        x̂_t = filtered mean + P_t g_t,        Cov(x_t) = P_t − P_t W_t P_t,
        Cov(x_t, x_{t+1}) = P_t Aᵀ (I − H_{t+1} (predicted covariance of step t + 1)).
    """
    mean = forward.mean
    P = forward.cov
    T = mean.shape[-3]
    n = mean.shape[-1]

    white_C = mm(forward.whiten, C)
    I_minus_GC = eye(n, mean) - mm(forward.gain, C)
    after_the_end = (zeros(mean.shape[-2:], mean), zeros((n, n), mean))
    inputs = (forward.A, I_minus_GC, white_C, forward.white)
    _, (g, W, H) = scan(_smoother_step, after_the_end, inputs, T, reverse=True)

    to_next = mm(forward.A.mT, eye(n, mean) - mm(H, forward.predicted_cov))[..., 1:, :, :]
    smoothed_mean = mean + mm(g, P)
    smoothed_cov = P - mm(P, W, P)
    return smoothed_mean, smoothed_cov, mm(P[..., : T - 1, :, :], to_next)


def _smoother_step(
    state: tuple[Array, Array], A: Array, I_minus_GC: Array, white_C: Array, white: Array
) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    """Go back through a step's observation, and through the transition A into the step."""
    g, W = state
    H = gram(white_C.mT) + mm(I_minus_GC.mT, W, I_minus_GC)
    rho = mm(white, white_C) + mm(g, I_minus_GC)
    return (mm(rho, A), mm(A.mT, H, A)), (g, W, H)


def _averaged_over_coefficients(
    given_delta: TwinMoments, white: Array, scales: Scales, smoothing: bool
) -> TwinMoments:
    """Put the posterior of δ into moments whose means are augmented, as [M; a].

    The mean is a + δ̂ M, and each covariance gains Mᵀ Cov(δ) M. The increments lack the
    innovations' part so far, and gain the change in δ's log-density from step to step.
    """
    xp = namespace(white)
    T = white.shape[-3]
    d = white.shape[-2] - 1

    # A redundant coefficient has no effect, and is given a standard normal prior.
    prior = pad(diagonal_matrix(indicator(scales.diffuse == 0, white)), right=1, bottom=1)
    evidence = prior + xp.cumulative_sum(gram(white), axis=-3)
    estimate, delta_cov, log_density = _solve_normal_equations(evidence)
    increments = given_delta.increments + log_density - shifted(-log_jacobian(scales), log_density)
    if smoothing:
        estimate, delta_cov = last((estimate, delta_cov))

    M = given_delta.mean[..., :d, :]
    cross_cov = given_delta.cross_cov
    if cross_cov is not None:
        cross_cov = cross_cov + mm(M[..., : T - 1, :, :].mT, delta_cov, M[..., 1:, :, :])
    return TwinMoments(
        mean=given_delta.mean[..., d:, :] + mm(estimate, M),
        cov=given_delta.cov + mm(M.mT, delta_cov, M),
        cross_cov=cross_cov,
        increments=increments,
    )


def _solve_normal_equations(evidence: Array) -> tuple[Array, Array, Array]:
    """Return the mean, covariance and log-density of δ, from Σ white whiteᵀ = [S sᵀ; s q].

    The information matrix S is singular while a direction is flat. With the orthogonal projector Π
    on its null space,

        δ̂ = −s (S + Π)⁻¹,    Cov(δ) = (S + Π)⁻¹ − Π,
        log-density = −(q + δ̂ sᵀ + log det(S + Π)) / 2.
    """
    d = evidence.shape[-1] - 1
    S = evidence[..., :d, :d]
    s = evidence[..., d:, :d]
    null_projector = _null_projector(S)
    inverse, half_log_det = _inverse(S + null_projector)
    estimate = -mm(s, inverse)
    cov = inverse - null_projector
    misfit = evidence[..., d:, d:] + total(estimate * s)
    return estimate, cov, -misfit / 2 - half_log_det


def _null_projector(S: Array) -> Array:
    """Return the orthogonal projector on the null space of S, with the right derivatives.

    The null space moves with the parameters, but `eigh` has no derivative at equal eigenvalues. So
    `eigh` only gives a constant projector Π₀. Any v with S v = 0 satisfies v = (S + Π₀)⁻¹ Π₀ v. So
    while the rank stays the same, the columns of N = (S + Π₀)⁻¹ Π₀ span the null space, and

        Π = N (NᵀN + I − Π₀)⁻¹ Nᵀ.
    """
    d = S.shape[-1]
    fixed = detach(S)
    values, vectors = decompose("eigh", finite_or_zero(fixed))
    is_null = indicator(values < epsilon(fixed) ** tolerances.TWIN_ZERO_INFORMATION, fixed)
    fixed_projector = gram(vectors * is_null[..., None, :])

    regularised_inverse, _ = _inverse(S + fixed_projector)
    N = mm(regularised_inverse, fixed_projector)
    gram_inverse, _ = _inverse(gram(N.mT) + eye(d, N) - fixed_projector)
    return mm(N, gram_inverse, N.mT)


def _inverse(x: Array) -> tuple[Array, Array]:
    """Return the inverse of a positive definite matrix, and half its log-determinant."""
    lower = backend(x).cholesky(symmetric(x))
    return gram(invert_lower(lower).mT), log_determinant(lower)
