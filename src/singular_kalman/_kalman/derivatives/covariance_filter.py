"""The filter and the smoother in covariance form, for autodiff alone.

They are the twins that supply the derivatives of moments, and the second derivatives of the
likelihood. See `_model/gaussians/covariance_form.py` for why, and for what happens when they are
not accurate.

The covariances are those of the coordinates of `whitening.py`. Write the filter's error as L_t z_t,
and ξ_t for (v_t, w_t). Then a step of the model reads

    ξ_t = G z_{t-1} + noise,        Cov(noise) = N.

The filter conditions w on v. It thereby splits ξ_t into two independent parts:

    e_t = E ξ_t     the whitened innovation, with the covariance I
    z_t = F ξ_t     the error that remains, with the covariance P_t

A diffuse start takes de Jong's augmented filter, with one anchor and no collapse. The package
`diffuse` defines those words. Means are rows, and an augmented mean is [M; a], for the state
a + δ M + noise. `covariance_evidence.py` finds the posterior of δ.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Record, backend, compiled, detach, namespace, scan, tracked
from ..._linalg.chains.definition import STEPWISE, SolveChain
from ..._linalg.matrices import (
    LOG_2PI,
    constant,
    diagonal_matrix,
    eye,
    gram,
    hstack,
    in_sequence,
    indicator,
    invert_lower,
    log_determinant,
    mm,
    pad,
    symmetric,
    total,
    vstack,
    zeros,
)
from ..._linalg.timelines import expand, shifted, time_into_columns, window
from ..._model.series import Gaps, kind_of_gaps, missing_in
from ..._model.terms import Terms
from ..diffuse.coefficients import resolve
from ..reduction.gaps import without_unused_rows
from ..reduction.plans import make_plan
from ..reduction.scales import Scales, find_scales, log_jacobian
from .covariance_evidence import posterior_of_coefficients
from .whitening import Whitening, find_whitening

_NOISES = ("start", "process", "sensor")


class TwinMoments(Record):
    """The estimates of all T steps. Shapes leave out the batch."""

    mean: Array
    """(T, 1, n)."""
    cov: Array
    """(T, n, n)."""
    cross_cov: Array | None
    """(T − 1, n, n): Cov(x_t, x_{t+1}), for the smoother alone."""
    increments: Array | None
    """(T, 1, 1): each step's term of the log-likelihood, for the filter alone."""
    scale: Array
    """(1, n, 1): the states' typical spreads, by which the twin's accuracy can be judged."""


class _Steps(Record):
    """The model at each step, with the start as step 0. Shapes leave out the batch and the time."""

    A: Array
    """(n, n): the transition into the step, which is the identity for step 0."""
    C: Array
    """(m, n), with zeros in the rows that are left out."""
    G: Array
    """(m + n, n)."""
    N: Array
    """(m + n, m + n)."""


class _Covariances(NamedTuple):
    """What the filter finds at each step without the data's values."""

    P: Array
    """(n, n)."""
    E: Array
    """(m, m + n)."""
    F: Array
    """(n, m + n)."""
    v_from_e: Array
    """(m, m), lower triangular: v_t = v_from_e e_t."""
    w_from_e: Array
    """(n, m): w_t = w_from_e e_t + z_t."""


@compiled
def moments(
    t: Terms,
    values: Terms,
    y: Array,
    dropped: Array | None,
    *,
    factors: tuple[str, ...],
    smoothing: bool,
) -> TwinMoments:
    """Filter or smooth y, (*batch, T, 1, m), with derivatives in y and in the model `t`.

    The noises of `t` are covariances, except those that `factors` names. `values` is the same model
    with factors throughout, and without derivatives.

    Entries of y are ignored if they are NaN, or marked by 1 in `dropped`. The latter are the
    repeats that the square-root filter found, which would make an innovation's covariance singular.
    """
    data = detach(y)
    gaps = kind_of_gaps(data[..., 0, :])
    kept = _kept_entries(data, gaps, dropped)
    values = without_unused_rows(values, data, gaps)
    plan = make_plan(values)
    scales = find_scales(values) if plan.scales is None else plan.scales
    whitening = find_whitening(plan, scales.state, kept)

    flat = None
    if t.diffuse is not None:
        flat = t.diffuse * scales.diffuse.mT
    if tracked((t.A, t.C, flat)):
        whitening = _following_the_matrices(whitening, values._replace(A=t.A, C=t.C), flat, kept)
    steps = _whitened_steps(t, factors, flat, kept, whitening)
    covariances = _filter_covariances(steps)

    # The factors of the innovation and of the update, as in `passes/factor_pass.py`.
    S = mm(whitening.S, covariances.v_from_e)
    K = mm(whitening.K, covariances.v_from_e) + mm(whitening.L, covariances.w_from_e)
    mean, white = _filter_means(t, flat, y, kept, steps, S, K)

    L = whitening.L
    if smoothing:
        z_mean, z_cov, z_cross_cov = _smooth(steps, covariances, white)
        given_delta = TwinMoments(
            mean=mean + mm(z_mean, L.mT),
            cov=mm(L, z_cov, L.mT),
            cross_cov=mm(L[..., : L.shape[-3] - 1, :, :], z_cross_cov, L[..., 1:, :, :].mT),
            increments=None,
            scale=scales.state,
        )
    else:
        given_delta = TwinMoments(
            mean=mean,
            cov=mm(L, covariances.P, L.mT),
            cross_cov=None,
            increments=-log_determinant(S) - LOG_2PI / 2 * total(kept),
            scale=scales.state,
        )

    if flat is not None:
        return _averaged_over_coefficients(given_delta, white, scales)
    if given_delta.increments is None:
        return given_delta
    return given_delta._replace(increments=given_delta.increments - total(white * white) / 2)


def _following_the_matrices(
    whitening: Whitening, t: Terms, flat: Array | None, kept: Array
) -> Whitening:
    """Give the whitening derivatives in A and C, so that it stays right as those change.

    A change in A or C turns a vague direction. In fixed coordinates, that is a huge change of the
    covariances, which later steps would have to cancel. So a first run finds how the factors move.
    The noises of `t` are factors, without derivatives.
    """
    first_run = _filter_covariances(_whitened_steps(t, _NOISES, flat, kept, whitening))
    return whitening.moving_with(first_run.v_from_e, first_run.w_from_e, first_run.P)


def _kept_entries(y: Array, gaps: Gaps, dropped: Array | None) -> Array:
    """Mark the entries of y that count with 1, once for all series if they share their gaps."""
    if gaps is Gaps.NONE:
        gaps = Gaps.SHARED
    kept = indicator(~missing_in(y, gaps), y)
    if dropped is None:
        return kept
    return kept * (1 - dropped)


def _with_first(first: Array, later: Array, length: int) -> Array:
    """Join the array of step 0 and that of the later steps, which may be constant."""
    return in_sequence([first, expand(later, length - 1)])


def _whitened_steps(
    t: Terms, factors: tuple[str, ...], flat: Array | None, kept: Array, whitening: Whitening
) -> _Steps:
    """Write the model in whitened coordinates. `flat` has the scaled diffuse directions."""
    xp = namespace(kept)
    length = kept.shape[-3]
    m, n = t.C.shape[-2:]
    zero = constant(0.0, kept)
    identity = eye(n, kept)[None, ...]
    A = _with_first(identity, t.A, length)

    # What is left out may hold anything, so it is replaced, and not multiplied by zero.
    is_kept = kept.mT > 0
    C = xp.where(is_kept, t.C, zero)
    if "sensor" in factors:
        sensor = xp.where(is_kept, t.sensor, zero)
    else:
        sensor = xp.where(is_kept & is_kept.mT, t.sensor, zero)

    def covariance(name: str, effect: Array, noise: Array) -> Array:
        """Return Cov(effect @ noise). A factor is whitened before it is squared."""
        if name in factors:
            return gram(mm(effect, noise))
        return mm(effect, noise, effect.mT)

    # The effects on ξ of the predicted state's error, and of the sensors' noise.
    of_state = mm(whitening.inverse, vstack([C, identity]))
    of_sensors = whitening.inverse[..., :m]

    of_start = window(of_state, 0, 1)
    start_cov = covariance("start", of_start, t.start)
    if flat is not None:
        # Flat plus Gaussian is still flat, and keeps exact observations from being singular.
        start_cov = start_cov + gram(mm(of_start, flat))
    process_cov = covariance("process", of_state[..., 1:, :, :], t.process)
    unit_noises = diagonal_matrix(pad(1 - kept.mT, bottom=n))
    N = in_sequence([start_cov, process_cov]) + covariance("sensor", of_sensors, sensor)

    # No state comes before step 0.
    previous_L = shifted(zeros((1, n, n), kept), whitening.L)
    return _Steps(A=A, C=C, G=mm(of_state, mm(A, previous_L)), N=N + unit_noises)


def _filter_covariances(steps: _Steps) -> _Covariances:
    """Run the filter's recursion for P.

    With Cov(ξ) = G P Gᵀ + N, the two factors come from its blocks:

        v_from_e v_from_eᵀ = Cov(v),    w_from_e v_from_eᵀ = Cov(w, v).

    The whitening has made w_from_e nearly zero, so nothing cancels in P.
    """
    length, rows, n = steps.G.shape[-3:]
    m = rows - n

    def step(previous_P: Array, G: Array, N: Array) -> tuple[Array, tuple[Array, ...]]:
        joint = symmetric(mm(G, previous_P, G.mT) + N)
        v_from_e = backend(joint).cholesky(joint[..., :m, :m])
        e_from_v = invert_lower(v_from_e)
        w_from_e = mm(joint[..., m:, :m], e_from_v.mT)
        P = joint[..., m:, m:] - gram(w_from_e)
        return P, (P, v_from_e, e_from_v, w_from_e)

    _, outputs = scan(step, zeros((n, n), steps.G), (steps.G, steps.N), length)
    P, v_from_e, e_from_v, w_from_e = outputs
    return _Covariances(
        P=P,
        E=pad(e_from_v, right=n),
        F=hstack([-mm(w_from_e, e_from_v), eye(n, P)]),
        v_from_e=v_from_e,
        w_from_e=w_from_e,
    )


def _filter_means(
    t: Terms, flat: Array | None, y: Array, kept: Array, steps: _Steps, S: Array, K: Array
) -> tuple[Array, Array]:
    """Return the augmented filtered means, and the augmented whitened innovations."""
    length = y.shape[-3]
    origin = t.mean
    if flat is not None:
        origin = vstack([flat.mT, t.mean])
    d = origin.shape[-2] - 1
    if t.d is not None:
        y = y - t.d
    data = namespace(y).where(kept > 0, y, constant(0.0, y))

    # The rows of M see neither offsets nor data.
    b = None
    if t.b is not None:
        b = pad(_with_first(zeros((1, *t.b.shape[-2:]), y), t.b, length), top=d)
    chain = SolveChain(
        start=origin,
        A=steps.A,
        length=length,
        states="after",
        b=b,
        r=pad(data, top=d),
        C=steps.C,
        S=S,
        K=K,
    )
    mean, white, _ = STEPWISE.solve(chain)
    return mean, white


def _smooth(steps: _Steps, covariances: _Covariances, white: Array) -> tuple[Array, Array, Array]:
    """Return the means, covariances and cross-covariances of z given all data, and given δ.

    This is the Bryson–Frazier recursion, which inverts no covariance:

        E[z_t | all data] = P_t g_t,        g_{t-1} = Gᵀ (Eᵀ e_t + Fᵀ g_t).

    Its usual covariance, P − P W P, cancels where later data tell much more than earlier ones. So
    split g_t = W_t z_t + ν_t, where ν_t is independent of z_t and has the covariance V_t. With
    H = Eᵀ E + Fᵀ W_t F,

        ν_{t-1} = Gᵀ (H noise_t + Fᵀ ν_t),
        W_{t-1} = Gᵀ H G,        V_{t-1} = Gᵀ (H N H + Fᵀ V_t F) G.

    The smoother's error is then (I − P W) z − P ν, whose covariance is a sum as in Joseph's form.
    """
    P = covariances.P
    length, n, _ = P.shape[-3:]
    EG = mm(covariances.E, steps.G)
    FG = mm(covariances.F, steps.G)

    chain = SolveChain(
        start=zeros((1, white.shape[-2], n), P),
        A=FG.mT,
        length=length,
        states="before",
        r=white,
        K=EG.mT,
        reverse=True,
    )
    g, _, _ = STEPWISE.solve(chain)

    def step(
        later: tuple[Array, Array], G: Array, N: Array, F: Array, FG: Array, EtEG: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        W, V = later
        HG = EtEG + mm(F.mT, mm(W, FG))
        NHG = mm(N, HG)
        return (mm(G.mT, HG), mm(HG.mT, NHG) + mm(FG.mT, V, FG)), (W, V, NHG)

    after_the_end = (zeros((n, n), P), zeros((n, n), P))
    inputs = (steps.G, steps.N, covariances.F, FG, mm(covariances.E.mT, EG))
    _, (W, V, NHG) = scan(step, after_the_end, inputs, length, reverse=True)

    remaining = eye(n, P) - mm(P, W)
    cov = mm(remaining, P, remaining.mT) + mm(P, V, P)

    # The errors of steps t − 1 and t share z_{t-1}, the noise of step t, and ν_t.
    P_before = P[..., : length - 1, :, :]
    remaining_before = remaining[..., : length - 1, :, :]
    P_now, remaining_now, V, F, FG, NHG = (
        x[..., 1:, :, :] for x in (P, remaining, V, covariances.F, FG, NHG)
    )
    with_z = mm(remaining_before, P_before, FG.mT) - mm(P_before, NHG.mT, F.mT)
    cross_cov = mm(with_z, remaining_now.mT) + mm(P_before, FG.mT, V, P_now)
    return mm(g, P), cov, cross_cov


def _averaged_over_coefficients(
    given_delta: TwinMoments, white: Array, scales: Scales
) -> TwinMoments:
    """Put the posterior of δ into moments whose means are augmented, as [M; a].

    The increments lack the innovations' part so far, and gain the change in δ's log-density from
    step to step. The smoother has none, and needs only the posterior given all data.
    """
    increments = given_delta.increments
    cross_cov = given_delta.cross_cov
    if increments is None:
        white = time_into_columns(white)
    posterior = posterior_of_coefficients(white, redundant=indicator(scales.diffuse == 0, white))
    mean, extra = resolve(given_delta.mean, posterior)

    if increments is not None:
        log_density = posterior.log_density
        increments = increments + log_density - shifted(-log_jacobian(scales), log_density)
    if cross_cov is not None:
        length = extra.shape[-3]
        cross_cov = cross_cov + mm(extra[..., : length - 1, :, :], extra[..., 1:, :, :].mT)
    return given_delta._replace(
        mean=mean, cov=given_delta.cov + gram(extra), cross_cov=cross_cov, increments=increments
    )
