"""Solving the least-squares problem for δ, as far as the data determine it."""

from __future__ import annotations

import math

from ..._backend import Array, Record, namespace
from ..._linalg.matrices import (
    constant,
    decompose,
    diagonal_matrix,
    epsilon,
    hstack,
    indicator,
    invert_lower,
    log_determinant,
    lq,
    mm,
    negligible,
    or_one,
    pad,
    plus,
    row_norms,
    solve_lower,
    total,
    vstack,
)
from .unknowns import Unknowns, Watch


class Directions(Record):
    """With δ = c @ basis, the evidence is that each strength c + pull is standard normal."""

    basis: Array
    strength: Array
    pull: Array
    error: Array
    """The rounding error of each strength, in units of ε. It is 0 where no sensor has reached."""
    misfit: Array
    """The sum of squares that no δ explains."""
    log_volume: Array
    """log |det basis|."""
    blur: float = 1.0
    _static = ("blur",)

    @property
    def pinned(self) -> Array:
        return indicator(self.strength > negligible(self.error, self.blur) * self.error, self.error)

    @property
    def seen(self) -> Array:
        """These stand above the usual rounding, though some are too weak to count as pinned."""
        if self.blur > 1:
            return self.pinned
        return indicator(self.strength > 2 * epsilon(self.error) * self.error, self.error)


def directions(unknowns: Unknowns) -> Directions:
    """Diagonalise the evidence, with each coefficient in units of its rounding error."""
    xp, block, d = namespace(unknowns.block), unknowns.block, unknowns.block.shape[-1]
    data, misfit = unknowns.data[..., :d], unknowns.data[..., d:] ** 2
    if unknowns.watch is None:
        ones = xp.ones_like(block[..., :1])
        return Directions(
            basis=invert_lower(block),
            strength=ones,
            pull=data,
            error=ones,
            misfit=misfit,
            log_volume=-log_determinant(block),
        )
    unit = xp.maximum(unknowns.watch.error, row_norms(block))
    # Units too far apart would turn the rounding of a faint coefficient into a direction.
    touched, least = (
        indicator(unit > 0, block),
        epsilon(unit) ** (1 / 3) * xp.max(unit, axis=-2, keepdims=True),
    )
    unit = or_one(touched * xp.maximum(unit, least))
    # A singular value above all others keeps each untouched coefficient a direction of its own.
    # It is not far above, since the largest sets the rounding of all.
    scaled = block / unit
    bound = xp.sqrt(total(scaled * scaled))
    finite = xp.isfinite(bound)
    bound = or_one(xp.where(finite, bound, 0 * touched[..., :1, :]))
    marks = (1 - touched) * bound * constant([[2 + j / d] for j in range(d)], block)
    marked = hstack([xp.where(finite, scaled, 0 * marks), diagonal_matrix(marks)])
    U, values, Vt = decompose("svd", marked, full_matrices=False)
    reached = indicator(values[..., None] < 1.5 * bound, block)
    basis = xp.where(reached > 0, U.mT * touched.mT, xp.round(U.mT)) / unit.mT
    Vt = reached * Vt[..., :d]
    pull, length = mm(data, Vt.mT), or_one(row_norms(basis))
    return Directions(
        basis=basis / length,
        strength=reached * values[..., None] / length,
        pull=pull,
        error=reached / length,
        misfit=misfit + row_norms(data - mm(pull, Vt)) ** 2 + 0 * total(scaled),
        log_volume=-total(xp.log(unit)) - total(xp.log(length)),
        blur=unknowns.watch.blur,
    )


class Coefficients(Record):
    """What the data say about δ."""

    mixing: Array
    """Takes rows of a mean to: the columns that δ adds to the factor, then the mean itself."""
    log_density: Array
    """The part of the log-likelihood that comes from the whitened innovations."""
    unpinned: Array = None
    """How many directions are still flat. This and what follows is None if none can be."""
    free: Array = None
    """Orthonormal rows for those directions, padded with zeros."""
    unclear: Array = None
    """A row with the size of each coefficient in the directions that may or may not be flat."""


def solve_coefficients(unknowns: Unknowns, found: Directions | None = None) -> Coefficients:
    """Solve the least-squares problem. Along flat directions, δ is left at 0."""
    xp, found = namespace(unknowns.block), found or directions(unknowns)
    value = found.log_volume - found.misfit / 2
    rest: tuple[Array, ...] = ()
    if unknowns.watch is None:
        spread, value = found.basis, plus(value, unknowns.deferred)
    else:
        pinned = found.pinned
        flat, strength, unpinned = 1 - pinned, or_one(pinned * found.strength), total(1 - pinned)
        volume = lq(hstack([flat * found.basis, diagonal_matrix(pinned + epsilon(flat))]))
        free, spread = solve_lower(volume, flat * found.basis), pinned * found.basis / strength
        spread = spread - mm(spread, free.mT, free)
        value = value - total(flat.mT * found.pull**2) / 2 - total(xp.log(strength))
        value = value - log_determinant(volume)
        if unknowns.deferred is not None:
            value = value + unknowns.deferred * indicator(unpinned == 0, value)
        rest = unpinned, free, _unclear(found)
    estimate = -mm(found.pull, spread)
    mixing = vstack([pad(spread, right=1), hstack([estimate, xp.ones_like(value)])])
    return Coefficients(mixing, value, *rest)


def _unclear(found: Directions) -> Array:
    """Find the directions in doubt, where strengths fade into rounding with no gap between.

    Slow waves do so at first. Their weakest directions are not flat, but cannot be computed.
    """
    xp, error = namespace(found.error), found.error
    weak = indicator(found.strength < math.sqrt(negligible(error)) * error, error)
    doubt = (total(weak * found.pinned) > 0) & (total(weak * (1 - found.pinned)) > 0)
    doubt = doubt | (total(found.seen - found.pinned) > 0)
    return indicator(doubt, error) * xp.max(weak * xp.abs(found.basis), axis=-2, keepdims=True)


def resolve(rows: Array, coefficients: Coefficients) -> tuple[Array, Array]:
    """Return the mean as a row, and the columns that δ's uncertainty adds to the factor."""
    mixed = mm(coefficients.mixing, rows)
    return mixed[..., -1:, :], mixed[..., :-1, :].mT


def irregular(sizes: Array) -> Array:
    """Turn a row of sizes into a direction in which no sensor's weights cancel."""
    return sizes * constant([[2 + math.cos(i * i) for i in range(sizes.shape[-1])]], sizes)


def reach(free: Array, unclear: Array, rows: Array, watch: Watch, mixing: Array) -> Array:
    """Return, as columns, where the `free` directions move the state, and else exact zeros.

    Rounding leaves in them a little of the directions that `mixing` says are pinned down. Where
    the `unclear` ones move the state, the last column gets an irregular entry.
    """
    xp, effect = namespace(rows), rows[..., :-1, :]
    flat, blur = mm(free, effect), watch.scale + row_norms(mm(mixing[..., :-1, :], rows).mT).mT
    blur = xp.minimum(blur, watch.scale * negligible(rows) ** -0.25)  # beyond that, rather say inf
    size = mm(xp.abs(free), xp.abs(effect)) + mm(xp.abs(free), watch.error) * blur
    own = xp.max(xp.abs(flat) / watch.scale, axis=-1, keepdims=True)
    size = size + epsilon(rows) * own * watch.scale  # a masked gain need not be exactly zero
    real = xp.any(xp.abs(flat) > negligible(rows, watch.blur) / 32 * size, axis=-2, keepdims=True)
    doubt = pad(irregular(mm(unclear, xp.abs(effect))), top=flat.shape[-2] - 1)
    return (flat * indicator(real, rows) + doubt).mT


def flat_directions(rows: Array, found: Coefficients, unknowns: Unknowns) -> Array | None:
    """Return the directions of the state that are still flat, or None if none can be."""
    watch = unknowns.watch
    return None if watch is None else reach(found.free, found.unclear, rows, watch, found.mixing)
