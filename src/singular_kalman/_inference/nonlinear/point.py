"""The point of linearisation: what a rule is told of the state.

A *flat* direction is one of a diffuse start that the data have not yet pinned down, so that its
variance is infinite. A state is flat if a flat direction has a component in it.
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace
from ..._kalman.reduction.scales import first_positive
from ..._linalg import tolerances
from ..._linalg.matrices import epsilon, hstack, indicator, mm, plus, row_norms, vstack, zeros
from ..._linalg.ranks import independent_rows
from ..._model.gaussians.operations import carried


class LinearisationPoint(Record):
    """The Gaussian x = mean + root z + flat δ, with z standard normal and δ flat.

    The arrays have no time axis, unless the point stands for a whole path.
    """

    mean: Array
    """(..., 1, n). Along flat directions it is the user's guess: the start's mean, carried on."""
    root: Array
    """(..., n, k). A factor of the covariance."""
    flat: Array | None
    """(..., n, d). The flat directions as columns, or None if there can be none."""
    usual: Array
    """(..., 1, n). Each state's latest positive predicted spread, or a typical one while it is
    flat. It gives a scale to a state whose own spread is 0 or infinite, but may itself be 0."""
    peak: Array | None = None
    """(..., 1, n). The states' largest magnitudes, if their whole path is known."""

    def magnitude(self) -> Array:
        """Return how large each state is, (..., 1, n), for judging its rounding."""
        if self.peak is not None:
            return self.peak
        return namespace(self.mean).abs(self.mean)

    def std(self) -> Array:
        """Return the spreads, (..., 1, n), with 0 for those that are rounding alone."""
        xp = namespace(self.mean)
        std = row_norms(self.root).mT
        size = xp.maximum(xp.abs(self.mean), self.usual)
        rounding = epsilon(std) ** tolerances.SPREAD_IS_ROUNDING * size
        return std * indicator(std > rounding, std)

    def predict(
        self, A: Array, b: Array | None, noise: Array, with_spread: bool
    ) -> LinearisationPoint:
        """Return the point for A x + b + noise z, with z standard normal.

        A rule that looks at the mean alone needs no spread. So unless `with_spread` is set, `root`
        and `usual` stay as they are.
        """
        mean = plus(mm(self.mean, A.mT), b)
        flat = None if self.flat is None else carried(A, self.flat)
        if not with_spread:
            return LinearisationPoint(mean=mean, root=self.root, flat=flat, usual=self.usual)

        root = hstack([mm(A, self.root), noise])
        predicted = LinearisationPoint(mean=mean, root=root, flat=flat, usual=self.usual)
        std = predicted.std()
        has_spread = std > 0
        if flat is not None:
            has_spread = has_spread & ~flat_states(flat)
        return predicted._replace(usual=namespace(A).where(has_spread, std, self.usual))


def flat_states(flat: Array) -> Array:
    """Mark the states, (..., 1, n), in which the flat directions, (..., n, d), have a component."""
    return namespace(flat).any(flat != 0, axis=-1)[..., None, :]


def without_flat_part(row: Array, flat: Array, scale: Array) -> Array:
    """Remove from a row, (..., 1, n), its projection on the flat directions, (..., n, d).

    The projection is orthogonal once each state is divided by its `scale`, (..., 1, n), so it does
    not depend on the states' units.
    """
    rows = vstack([flat.mT, row])
    unit = first_positive(scale)
    # Only the flat directions may be pivots, so the last remainder is what they leave of the row.
    may_be_pivot = vstack([zeros((flat.shape[-1], 1), row) + 1, zeros((1, 1), row)])
    _, remainder = independent_rows(rows / unit, may_be_pivot)
    return mm(remainder[..., -1:, :], rows)
