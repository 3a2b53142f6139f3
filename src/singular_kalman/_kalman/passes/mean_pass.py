"""The mean pass, given the factors: the adapter's solve chain, in the user's coordinates.

Means are rows, (*batch, time, c, n). The last row follows the data. Any before it say how
the mean depends on the coefficients of the flat directions; they see zeros for data.
"""

from __future__ import annotations

from ..._backend import Array, namespace
from ..._linalg.chains.definition import Chains, SolveChain
from ..._linalg.matrices import constant, hstack, largest, mm, pad, plus
from ..._model.gaussians.operations import conflicts
from ..reduction.plans import Steps
from .factor_pass import Factors, full_gain, gains


def mean_pass(
    start: Array, steps: Steps, f: Factors, y: Array, chains: Chains, states: bool
) -> tuple[Array, Array, Array]:
    """Return the means if `states`, the whitened innovations, and the last mean."""
    b, above = steps.b, start.shape[-2] - 1
    y = y if steps.frame is None else mm(y, steps.frame.rotation.mT)
    if above:
        y, b = pad(y, top=above), None if b is None else pad(b, top=above)
    K, lift = full_gain(steps, f)
    asked = "after" if states else None
    chain = SolveChain(
        start=start,
        A=steps.A,
        length=y.shape[-3],
        states=asked,
        b=b,
        r=y,
        C=steps.H,
        S=f.S,
        K=K,
        lift=lift,
    )
    mean, white, final = chains.solve(chain)
    return mean, white if f.kept is None else white * f.kept, final


def find_conflicts(
    before: Array, white: Array, steps: Steps, f: Factors, y: Array, peaks: Array | None
) -> tuple[Array, Array]:
    """Return by how much each repeated entry contradicts the rest, or 0 where it does not.

    The mean's rounding grows with the whitened innovations, and with the terms that have formed
    each state, which the gain passes from large states to small ones. `peaks` is a row with the
    largest of each so far. It is returned too, up to date.
    """
    xp, surprise = namespace(y), largest(white)
    before, change = before[..., -1:, :], mm(white[..., -1:, :], f.K.mT)
    v = y - mm(plus(mm(before, steps.A.mT), steps.b), steps.C.mT)
    A, C, weights = xp.abs(steps.A.mT), xp.abs(steps.C.mT), xp.abs(f.remainder.mT)
    size = mm(xp.abs(before), A) + xp.abs(change)
    size = size if steps.b is None else size + xp.abs(steps.b)
    terms = xp.abs(y) + mm(size, C)
    terms = terms if steps.d is None else terms + xp.abs(steps.d)
    if f.repair is not None:
        gain = xp.abs(gains(steps, f)[1].mT) + xp.abs(f.repair.mT)
        size = size + mm(terms, gain)
    now = hstack([xp.maximum(surprise, constant(1.0, y)), xp.max(size, axis=-3, keepdims=True)])
    peaks = now if peaks is None else xp.maximum(peaks, now)
    error = f.error * peaks[..., :1]
    if f.repair is not None:  # a static repeat does not involve the state
        seen = mm(peaks[..., 1:] + mm(peaks[..., 1:], A), C)
        error = error + mm(seen + mm(seen, gain, C) / 64, weights)  # that bound is rarely met
    residual = mm(v - mm(change, steps.C.mT), f.remainder.mT)
    return conflicts(residual, mm(terms, weights), error), peaks
