"""The gradient of the log-likelihood, by the adjoint recursion.

With innovation v, its covariance Σ, gain G, filtering covariance P and smoothed mean x̂, and
with g = 0 and M = 0 after the last step, go backwards:

    u = Σ⁻¹v − Gᵀg      D = Σ⁻¹ + GᵀM G
    ρ = Cᵀu + g         H = CᵀΣ⁻¹C + (I − G C)ᵀ M (I − G C)
    ∂d = u              ∂Cov(sensor) = (u uᵀ − D)/2       ∂C = u x̂_tᵀ − Gᵀ(I − M P_t)
    ∂b = ρ              ∂Cov(process) = (ρ ρᵀ − H)/2      ∂A = ρ x̂_{t-1}ᵀ − H A P_{t-1}
    g ← Aᵀρ             M ← AᵀH A

Only Σ is inverted. With flat directions, the gradient is the mean of this one over their
coefficients' posterior, which turns each outer product into a sum over the rows of the mean.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable

from .._backend import Array, known, namespace
from .._linalg.matrices import (
    broadcast,
    diagonal,
    epsilon,
    eye,
    gram,
    in_sequence,
    mm,
    nan_unless,
    row_norms,
    total,
    zeros,
)
from .._linalg.timelines import expand, last, shifted, time_into_rows, time_sum, window
from .._model.terms import Terms
from .._reduction.plans import Plan
from .backward import factors_backwards, in_user_coordinates, rows_backwards
from .forward import Run
from .means import gains
from .solution import Solution, score, with_repeats


def _outer(a: Array, b: Array, summed: bool) -> Array:
    """Return Σ aᵀb over the rows, and over time as well if `summed`."""
    if summed and a.shape[-3] > 1:
        a, b = time_into_rows(a), time_into_rows(b)
    return mm(a.mT, b)


def _summed(x: Array) -> Array:
    """Sum over time. For rows, a product does so much faster than a reduction."""
    if x.shape[-2] > 1:
        return time_sum(x, 1)
    return mm(zeros((1, x.shape[-3]), x) + 1, time_into_rows(x))


def _pull_back(
    run: Run,
    before: Array,
    mean: Array,
    white: Array,
    P_before: Array,
    g: Array,
    Z: Array,
    t: Terms,
    method: str,
) -> tuple[dict[str, Array], Array, Array]:
    """Go back through one stretch. Returns its share of the gradient, g, and M's factor Z."""
    A, C, length, xp = run.steps.A, run.steps.C, run.length, namespace(mean)
    whiten, gain = gains(run.steps, run.factors)
    rest, seen = eye(A.shape[-1], A) - mm(gain.mT, C), mm(C, A)
    closed, weighted = mm(rest, A).mT, mm(white, whiten.mT)
    root = in_user_coordinates(run, run.factors.L)

    def forgotten(power: Array) -> Array:
        size = row_norms(mm(A, root)) + row_norms(run.steps.Q)
        return xp.abs(power) * size <= epsilon(A) * size.mT if known(size > 0) else power == 0

    gs, g = rows_backwards(g, closed, weighted, seen, method)
    Zs, Z = factors_backwards(Z, closed, mm(seen.mT, whiten), length, method, forgotten)
    u = weighted - mm(gs, gain.mT)
    rho = mm(u, C) + gs
    P, M, count = gram(root), gram(Zs), 1
    # Where these are large, H A P and M P are small differences of large terms.
    risk = xp.max(total(diagonal(M) * diagonal(P)), axis=-3, keepdims=True)
    earlier = P if P.shape[-3] == 1 and length > 1 else shifted(P_before, P)
    if P.shape[-3] == 1:  # all that follows is linear in M, so a settled stretch needs its sum
        M, count = time_sum(M, 1) + (length - M.shape[-3]) * window(M, 0, 1), length
    precision = count * gram(whiten)
    H = mm(C.mT, precision, C) + mm(rest.mT, M, rest)
    now = mean + mm(gs, P)
    previous = before + mm(rho, A, earlier)

    def term(parameter: Array, a: Array, b: Array, correction: Array) -> Array:
        constant = parameter.shape[-3] == 1
        return _outer(a, b, constant) - (time_sum(correction, 1) if constant else correction)

    share = {
        "A": term(t.A, rho, previous, mm(H, A, earlier)),
        "process": term(t.process, rho, rho, H) / 2,
        "C": term(t.C, u, now, count * gain - mm(gain, M, P)),
        "sensor": term(t.sensor, u, u, precision + mm(gain, M, gain.mT)) / 2,
    }
    return share | {"rho": rho, "u": u, "risk": risk}, g, Z


def gradient(plan: Plan, stream: Iterable[Run], method: str, t: Terms) -> Solution:
    """Return the log-likelihood with each series' gradient, shaped in time like `t`."""
    runs = list(stream)
    solution, found = score(plan, runs)
    xp, n, batch = namespace(t.A), t.A.shape[-1], solution.log_likelihood.shape[:-3]

    def mixed(rows: Array) -> Array:
        return rows if found is None else mm(found.mixing, rows)

    g, Z = zeros((1, plan.origin.shape[-2], n), t.A), zeros((1, n, n), t.A)
    shares = []
    for i, run in reversed(list(enumerate(runs))):
        prior = runs[max(i - 1, 0)]
        P = gram(last(in_user_coordinates(prior, prior.factors.L)))
        before, mean, white = map(mixed, (run.before, run.mean, run.white))
        share, g, Z = _pull_back(run, before, mean, white, P, g, Z, t, method)
        shares.append(share)
    first, *later = shares = shares[::-1]

    def collect(parts: list[Array], like: Array | None) -> Array | None:
        if like is None:
            return None
        if like.shape[-3] > 1:
            return broadcast(in_sequence(parts), batch, core=3)
        sums = [_summed(x) for x in parts] or [zeros(like.shape[-3:], like)]
        return broadcast(functools.reduce(operator.add, sums), batch, core=3)

    def of(name: str, shares: list[dict[str, Array]]) -> list[Array]:
        return [x[name][..., -1:, :] if name in ("u", "rho") else x[name] for x in shares]

    reliable = functools.reduce(xp.maximum, of("risk", shares)) < epsilon(t.A) ** -0.75
    flat = None
    if found is not None and plan.scales is not None:
        flat = mm(first["rho"].mT, found.mixing[..., :-1]) * plan.scales.diffuse.mT
    result = Terms(
        mean=collect(of("rho", [first]), t.mean),
        diffuse=collect([flat], t.diffuse),
        start=collect([first["process"]], t.start),
        A=nan_unless(reliable, collect(of("A", later), t.A)),
        b=collect(of("rho", later), t.mean if t.b is None else t.b),
        process=collect(of("process", later), t.process),
        C=nan_unless(reliable, collect(of("C", shares), t.C)),
        d=collect(of("u", shares), t.mean if t.d is None else t.d),
        sensor=collect(of("sensor", shares), t.sensor),
    )
    u = in_sequence([expand(x, run.length) for x, run in zip(of("u", shares), runs, strict=True)])
    return with_repeats(solution, runs)._replace(gradient=result, y_gradient=-u)
