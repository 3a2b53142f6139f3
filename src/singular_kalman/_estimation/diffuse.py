"""Solving for the coefficients δ of the flat directions.

The whitened innovations are affine in δ: they are (δ, 1) @ white. So the data's evidence
about δ is a least-squares problem, held as a lower triangular factor of Σ white whiteᵀ.
The flat directions are also part of the prior's factor, which bounds the singular values of
the triangle's δ block by 1 and so gives them a scale to be judged by.
"""

from __future__ import annotations

from .._backend import Array, Record, namespace
from .._linalg.matrices import (
    decompose,
    diagonal_matrix,
    epsilon,
    hstack,
    indicator,
    lq,
    mm,
    or_one,
    pad,
    row_norms,
    total,
    vstack,
)
from .._linalg.timelines import time_into_columns
from .._reduction.scales import Scales


class Coefficients(Record):
    """What the data say about δ."""

    mixing: Array
    """Takes rows of a mean to: the columns that δ adds to the factor, then the mean itself."""
    free: Array
    """Orthonormal rows for the directions of δ that are still flat, padded with zeros."""
    log_density: Array
    """The part of the log-likelihood that comes from the whitened innovations."""


def no_evidence(scales: Scales) -> Array:
    """Return the triangle before any data. A redundant direction counts as pinned."""
    return pad(diagonal_matrix(indicator(scales.diffuse == 0, scales.diffuse)), right=1, bottom=1)


def log_jacobian(scales: Scales) -> Array:
    """Return what turns a flat prior on the scaled δ into one on the user's."""
    return total(namespace(scales.diffuse).log(or_one(scales.diffuse)))


def add_evidence(triangle: Array, white: Array) -> Array:
    """Take in the whitened innovations of a whole stretch."""
    return lq(hstack([triangle, time_into_columns(white)]))


def solve_coefficients(triangle: Array) -> Coefficients:
    """Solve the least-squares problem. Along flat directions, δ is left at 0."""
    xp, d = namespace(triangle), triangle.shape[-1] - 1
    block, data = triangle[..., :d, :d], triangle[..., d:, :]
    finite = xp.isfinite(total(block))
    U, values, Vt = decompose("svd", xp.where(finite, block, xp.zeros_like(block)))
    pinned = indicator(values > epsilon(block) ** 0.6, block)[..., None]
    values = or_one(values[..., None] * pinned)
    projected = mm(Vt, data[..., :d].mT)
    spread = U.mT * pinned / values
    estimate = -mm(projected.mT, spread)
    misfit = data[..., d:] ** 2 + total((1 - pinned) * projected**2)
    mixing = vstack([pad(spread, right=1), hstack([estimate, xp.ones_like(misfit)])])
    return Coefficients(mixing, U.mT * (1 - pinned), -misfit / 2 - total(xp.log(values)))


def resolve(rows: Array, coefficients: Coefficients) -> tuple[Array, Array]:
    """Return the mean as a row, and the columns that δ's uncertainty adds to the factor."""
    mixed = mm(coefficients.mixing, rows)
    return mixed[..., -1:, :], mixed[..., :-1, :].mT


def flat_directions(rows: Array, coefficients: Coefficients, scales: Scales) -> Array:
    """Return the directions of the state that are still flat, with exact zeros elsewhere."""
    effect = rows[..., :-1, :].mT
    flat = mm(effect, coefficients.free.mT)
    rounding = epsilon(rows) ** 0.6 * (row_norms(effect) + scales.state)
    return flat * indicator(row_norms(flat) > rounding, rows)
