"""The fitted roots that lie on the unit circle, or beyond it, and what each is a sign of.

All roots here are *inverse roots* λ, the factors 1 − λ B of a lag polynomial. A seasonal polynomial
has them in its own lag, Bˢ. The margins are empirical.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import to_host
from .._linalg.polynomials import inverse_roots
from .._model.description import LagPolynomial
from .._model.gaussians.reading import read
from .held import FittedPart

MARGIN = 1e-3
"""A root whose modulus is within this of 1 counts as lying on the unit circle."""

_NEARBY = 0.1
"""Roots that are this close count as one: that of a moving average then cancels the other."""

_AXES_OF_MATRICES = 4
"""A list of matrices has so many axes after those of its batch."""

_FOR_A_WAVE = "That is a sign of a wave that never fades: add parts.cycle or parts.seasonal for it."


class RootNote(NamedTuple):
    """A finding about the roots of one series' model."""

    text: str
    remedy: str


class RootFindings(NamedTuple):
    """What the roots of one series' model show."""

    autoregression: RootNote | None
    """The first unit root, if there is one."""
    moving_average: float
    """The least modulus among the ordinary roots 1 / λ of moving averages that nothing cancels."""


class _Roots(NamedTuple):
    """Those of one fitted polynomial."""

    name: str
    polynomial: LagPolynomial
    values: np.ndarray
    """(series, count)."""


def _roots_of(part: FittedPart, polynomial: LagPolynomial, batch: tuple[int, ...]) -> _Roots:
    name = polynomial.argument
    array, _ = read(name, part.arguments[name])
    coefficients = to_host(array)
    # A batch has the shape (*batch, 1, 1, order), or (*batch, 1, lags, m, m) for matrices.
    core_axes = part.type.core_axes[name]
    is_batch = coefficients.ndim > core_axes
    own_batch = coefficients.shape[:-core_axes] if is_batch else ()
    m = coefficients.shape[-1] if core_axes == _AXES_OF_MATRICES else 1
    by_lag = coefficients.reshape(*own_batch, -1, m, m)
    top = np.moveaxis(by_lag, -3, -2).reshape(*own_batch, m, -1)

    # The polynomial 1 + θ₁ B + … is that of an autoregression with the coefficients −θ.
    roots = inverse_roots(-top if polynomial.is_moving_average else top)
    if batch:
        roots = np.broadcast_to(roots, (*batch, roots.shape[-1]))
    values = roots.reshape(math.prod(batch), -1)
    return _Roots(name=f"{part.name}.{name}", polynomial=polynomial, values=values)


def _pairs(parts: Sequence[FittedPart], batch: tuple[int, ...]) -> Iterator[list[_Roots]]:
    """Yield the fitted polynomials that have a part and a stride in common."""
    for part in parts:
        by_stride = collections.defaultdict(list)
        for polynomial in part.type.polynomials(part.arguments) if part.type.polynomials else ():
            if part.moves(polynomial.argument):
                by_stride[polynomial.stride].append(_roots_of(part, polynomial, batch))
        yield from by_stride.values()


def _note(ar: _Roots, root: complex, cancelled_by: str | None) -> RootNote:
    """Describe a unit root of the autoregression."""
    text = f"{ar.name} has an autoregressive unit root"
    remedy = ar.polynomial.if_wandering
    if cancelled_by is not None:
        text += f", which a root of {cancelled_by} cancels"
        remedy = ar.polynomial.if_cancelled
    is_a_wave = abs(root - 1) > _NEARBY
    return RootNote(text=text, remedy=_FOR_A_WAVE if is_a_wave else remedy)


def _examine(pair: list[_Roots], series: int, steps: int) -> RootFindings:
    """Look at an autoregression and its moving average, of which one may be absent."""
    ar = next((x for x in pair if not x.polynomial.is_moving_average), None)
    ma = next((x for x in pair if x.polynomial.is_moving_average), None)
    ar_roots = np.zeros(0) if ar is None else ar.values[series]
    ma_roots = np.zeros(0) if ma is None else ma.values[series]

    # A long series can tell a root from 1 that is within the margin, since it sees that fade.
    margin = min(MARGIN, pair[0].polynomial.stride / max(steps, 1))
    unit_roots = ar_roots[np.abs(ar_roots) > 1 - margin]
    is_invertible = np.abs(ma_roots) < 1 + MARGIN
    cancel = (np.abs(unit_roots[:, None] - ma_roots) < _NEARBY) & is_invertible

    note = None
    if ar is not None and unit_roots.size:
        cancelled_by = ma.name if ma is not None and cancel[0].any() else None
        note = _note(ar, unit_roots[0], cancelled_by)
    largest = np.abs(ma_roots[~cancel.any(axis=0)]).max(initial=0)
    return RootFindings(autoregression=note, moving_average=1 / largest if largest else math.inf)


def examine_roots(
    parts: Sequence[FittedPart], batch: tuple[int, ...], steps: np.ndarray
) -> list[RootFindings]:
    """Return the findings for each series of the flattened batch, which has so many `steps`."""
    findings = [RootFindings(autoregression=None, moving_average=math.inf)] * math.prod(batch)
    for pair in _pairs(parts, batch):
        moduli = np.hstack([np.abs(roots.values) for roots in pair])
        for i in np.flatnonzero(moduli.max(axis=1) > 1 - MARGIN):
            more = _examine(pair, int(i), steps[i])
            findings[i] = RootFindings(
                autoregression=findings[i].autoregression or more.autoregression,
                moving_average=min(findings[i].moving_average, more.moving_average),
            )
    return findings


def largest_roots(
    parts: Sequence[FittedPart], batch: tuple[int, ...]
) -> Iterator[tuple[LagPolynomial, np.ndarray]]:
    """Yield each fitted polynomial, with the modulus of its largest inverse root in each series."""
    for pair in _pairs(parts, batch):
        for roots in pair:
            yield roots.polynomial, np.abs(roots.values).max(axis=1)
