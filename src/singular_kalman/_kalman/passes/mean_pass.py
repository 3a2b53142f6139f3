"""The mean pass: given the factors, the filter's means are a `SolveChain`.

With the blocks S and K of `factor_pass.py`, each step is

    predicted = A mean_{t-1} + b
    e_t       = S⁻¹ (y_t − d − C predicted)        the whitened innovation
    mean_t    = predicted + K e_t

Means stay in the user's coordinates, even for a reduced model. That model rotates y and C, and
lifts K e to the full state; see `full_gain`.

Means are rows, (*batch, time, c, n). The last row follows the data. After a diffuse start there
is a row before it for each diffuse direction, which says how the mean depends on that direction's
coefficient. Those rows take the same steps, with zeros for y and b.
"""

from __future__ import annotations

from ..._backend import Array, namespace
from ..._linalg.chains.definition import Chains, SolveChain
from ..._linalg.matrices import constant, hstack, largest, mm, pad, plus
from ..._model.gaussians.operations import conflicts
from ..reduction.plans import Steps
from .factor_pass import Factors, full_gain, gains

_SLACK_OF_FEEDBACK = 64
"""Rounding that passes through the gain once more rarely comes near its bound, and so counts for
one part in so many. The value is empirical."""


def mean_pass(
    start: Array, steps: Steps, factors: Factors, y: Array, chains: Chains, keep_means: bool
) -> tuple[Array, Array, Array]:
    """Filter the means from `start`, (*batch, 1, c, n).

    y is (*batch, time, 1, m). The offset d is subtracted from it already, and it holds no NaN.

    Returns
    -------
    mean : (*batch, time, c, n)
        The mean after each step, or None unless `keep_means`.
    white : (*batch, time, c, m)
        The whitened innovations, with zeros for the entries that were left out.
    final : (*batch, 1, c, n)
        The mean after the last step.
    """
    if steps.frame is not None:
        y = mm(y, steps.frame.rotation.mT)
    b = steps.b
    diffuse_count = start.shape[-2] - 1
    if diffuse_count > 0:
        y = pad(y, top=diffuse_count)
        if b is not None:
            b = pad(b, top=diffuse_count)

    K, lift = full_gain(steps, factors)
    chain = SolveChain(
        start=start,
        A=steps.A,
        length=y.shape[-3],
        states="after" if keep_means else None,
        b=b,
        r=y,
        C=steps.H,
        S=factors.S,
        K=K,
        lift=lift,
    )
    mean, white, final = chains.solve(chain)
    if factors.kept is not None:
        white = white * factors.kept
    return mean, white, final


def find_conflicts(
    before: Array, white: Array, steps: Steps, factors: Factors, y: Array, peaks: Array | None
) -> tuple[Array, Array]:
    """Return by how much each repeat contradicts the other entries, and the new `peaks`.

    The rows of U = `factors.remainder` are combinations of y that have no noise. So

        residual = U (y − C (predicted + K e))

    is zero in exact arithmetic, unless the data conflict. A residual that rounding explains is
    returned as zero. The result is (*batch, time, 1, m).

    `before` is the mean before each step, and y is as for `mean_pass`. The mean's rounding outlasts
    the step that caused it, so it is bounded from the `peaks` so far, (*batch, 1, 1, 1 + n): first
    the largest whitened innovation, but at least 1, then the largest terms that have formed each
    state.
    """
    xp = namespace(y)
    previous_mean = before[..., -1:, :]
    predicted = plus(mm(previous_mean, steps.A.mT), steps.b)
    innovation = y - mm(predicted, steps.C.mT)
    update = mm(white[..., -1:, :], factors.K.mT)
    residual = mm(innovation - mm(update, steps.C.mT), factors.remainder.mT)

    # The same sums in absolute values give the size of their terms, and so of their rounding.
    # Sizes are rows, so these matrices are transposed.
    abs_A = xp.abs(steps.A.mT)
    abs_C = xp.abs(steps.C.mT)
    abs_remainder = xp.abs(factors.remainder.mT)
    state_terms = mm(xp.abs(previous_mean), abs_A) + xp.abs(update)
    if steps.b is not None:
        state_terms = state_terms + xp.abs(steps.b)
    entry_terms = xp.abs(y) + mm(state_terms, abs_C)
    if steps.d is not None:
        entry_terms = entry_terms + xp.abs(steps.d)

    if factors.repair is None:  # A static repeat does not involve the state, nor its rounding.
        peaks = _raise_peaks(peaks, white, state_terms)
        error = factors.error * peaks[..., :1]
    else:
        # The gain passes the rounding of large states and entries on to small states.
        _, kalman_gain = gains(steps, factors)
        abs_gain = xp.abs(kalman_gain.mT) + xp.abs(factors.repair.mT)
        peaks = _raise_peaks(peaks, white, state_terms + mm(entry_terms, abs_gain))
        state_peaks = peaks[..., 1:]
        in_prediction = mm(state_peaks + mm(state_peaks, abs_A), abs_C)
        through_gain = mm(in_prediction, abs_gain, abs_C) / _SLACK_OF_FEEDBACK
        error = factors.error * peaks[..., :1] + mm(in_prediction + through_gain, abs_remainder)
    return conflicts(residual, mm(entry_terms, abs_remainder), error), peaks


def _raise_peaks(peaks: Array | None, white: Array, state_terms: Array) -> Array:
    """Bring the `peaks` of `find_conflicts` up to the end of a stretch."""
    xp = namespace(white)
    innovation_peak = xp.maximum(largest(white), constant(1.0, white))
    state_peaks = xp.max(state_terms, axis=-3, keepdims=True)
    of_this_stretch = hstack([innovation_peak, state_peaks])
    if peaks is None:
        return of_this_stretch
    return xp.maximum(peaks, of_this_stretch)
