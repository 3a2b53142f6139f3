"""The mean pass, given the factors. It works in the user's coordinates.

Means are rows, (*batch, time, c, n). The last row follows the data. Any before it say how
the mean depends on the coefficients of the flat directions; they see zeros for data.
"""

from __future__ import annotations

import math

from .._backend import Array, batch_shape, namespace, scan
from .._gaussians.operations import conflicts
from .._linalg.matrices import eye, hstack, in_sequence, mm, pad, plus, solve_lower, vstack
from .._linalg.recurrences import affine, chunks_pay, respond
from .._reduction.plans import Steps
from .step import Factors

Operands = tuple[Array | None, ...]


def _operands(steps: Steps, f: Factors) -> Operands:
    frame = steps.frame
    rotated = (None, None, None) if frame is None else (frame.rotation, frame.basis, frame.pin)
    return (steps.C, f.S, f.K, f.kept, f.repair, *rotated)


def _correct(v: Array, *operands: Array) -> tuple[Array, Array]:
    """Turn rows of innovations into whitened innovations and changes of the mean."""
    C, S, K, kept, repair, rotation, basis, pin = operands
    used = v if kept is None else v * kept
    if rotation is not None:
        used = mm(used, rotation.mT)
    white = solve_lower(S, used.mT).mT
    change = mm(white, K.mT)
    if basis is not None:
        change = mm(change, basis.mT) + mm(used[..., : pin.shape[-1]], pin.mT)
    if repair is not None:
        change = change + mm(v - mm(change, C.mT), repair.mT)
    return white, change


def gains(steps: Steps, f: Factors) -> tuple[Array, Array]:
    """Return the matrices that whiten a row of innovations, and that turn it into a change."""
    return _correct(eye(f.S.shape[-1], f.S), *_operands(steps, f))


def _last_row(x: Array | None, rows: int) -> Array:
    return None if x is None else pad(x, top=rows - 1)


def stepwise_means(
    x: Array, steps: Steps, f: Factors, y: Array, length: int
) -> tuple[Array, Array, Array]:
    """Return the mean after each step, the last of them, and the whitened innovations."""

    def step(
        x: Array, y: Array, A: Array, b: Array | None, *operands: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        predicted = plus(mm(x, A.mT), b)
        white, change = _correct(y - mm(predicted, operands[0].mT), *operands)
        x = predicted + change
        return x, (x, white)

    rows = x.shape[-2]
    inputs = (_last_row(y, rows), steps.A, _last_row(steps.b, rows), *_operands(steps, f))
    final, (mean, white) = scan(step, x[..., 0, :, :], inputs, length)
    return mean, final[..., None, :, :], white


def blocked_means(
    x: Array, steps: Steps, f: Factors, y: Array, parallel: bool, states: bool
) -> tuple[Array | None, Array, Array]:
    """Compute the same as one affine recurrence, with all else in whole-series products.

    Without `states`, the means in between are left out.
    """
    whiten, gain = gains(steps, f)
    seen, rows, length = mm(steps.C, steps.A).mT, x.shape[-2], y.shape[-3]
    y = y if steps.b is None else y - mm(steps.b, steps.C.mT)
    M = (steps.A.mT - mm(seen, gain)).mT
    if M.shape[-3] == 1:
        u, into, direct = y, gain, whiten
        if steps.b is not None:  # the offset is a further input
            n = x.shape[-1]
            u, into, direct = hstack([y, steps.b]), vstack([gain, eye(n, x)]), pad(whiten, bottom=n)
        outputs = [(-mm(seen, whiten), direct), (M.mT, into)][: 1 + states]
        if found := respond(x, M, into, _last_row(u, rows), outputs):
            return found[0][1] if states else None, found[1], found[0][0]
    load = _last_row(plus(mm(y, gain), steps.b), rows)
    before, final = affine(x, M, load, length, parallel or chunks_pay(M, load, length))
    v = mm(before, -seen)
    v += _last_row(y, rows)
    return in_sequence([before[..., 1:, :, :], final]) if states else None, final, mm(v, whiten)


def blocks_pay(x: Array, f: Factors, y: Array, length: int) -> bool:
    """Tell whether forming each step's matrices costs less than it saves."""
    uses = math.prod(batch_shape(x, y, core=3)) * length * x.shape[-2] / math.prod(f.S.shape[:-2])
    size = max(x.shape[-1], y.shape[-1])
    lonely = math.prod(f.S.shape[:-3]) * size**3 <= 32**3
    return length >= 8 and (lonely or (4 * uses >= size and uses > 1))


def find_conflicts(
    before: Array,
    steps: Steps,
    f: Factors,
    y: Array,
    surprise: Array,
) -> Array:
    """Return by how much each repeated entry contradicts the rest, or 0 where it does not.

    `surprise` is the largest whitened innovation so far: the mean's rounding grows with it.
    """
    xp = namespace(y)
    before = before[..., -1:, :]
    v = y - mm(plus(mm(before, steps.A.mT), steps.b), steps.C.mT)
    _, change = _correct(v, *_operands(steps, f._replace(repair=None)))
    size = mm(xp.abs(before), xp.abs(steps.A.mT)) + xp.abs(change)
    size = size if steps.b is None else size + xp.abs(steps.b)
    terms = xp.abs(y) + mm(size, xp.abs(steps.C.mT))
    terms = terms if steps.d is None else terms + xp.abs(steps.d)
    residual = mm(v - mm(change, steps.C.mT), f.remainder.mT)
    return conflicts(residual, mm(terms, xp.abs(f.remainder.mT)), f.error * surprise)
