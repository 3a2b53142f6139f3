"""What a rule is told of the state."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, namespace
from ..._kalman.reduction.scales import first_positive
from ..._linalg.matrices import epsilon, hstack, indicator, mm, plus, row_norms, vstack, zeros
from ..._linalg.ranks import independent_rows
from ..._model.gaussians.operations import carried


class Around(NamedTuple):
    """A Gaussian without a time axis, whose vectors are rows."""

    mean: Array
    """Along flat directions it is the start's mean, carried along: the user's guess."""
    root: Array
    flat: Array | None
    usual: Array
    """Each state's latest predicted spread, or a typical one while it is flat. It may be 0."""
    peak: Array | None = None
    """The states' largest magnitudes, if their whole path is known."""

    def size(self) -> Array:
        return namespace(self.mean).abs(self.mean) if self.peak is None else self.peak

    def std(self) -> Array:
        """Return the spreads, with 0 for those that are rounding alone."""
        xp, std = namespace(self.mean), row_norms(self.root).mT
        rounding = epsilon(std) ** 0.85 * xp.maximum(xp.abs(self.mean), self.usual)
        return std * indicator(std > rounding, std)

    def reached(self) -> Array:
        """Mark the states that a flat direction reaches."""
        return namespace(self.mean).any(self.flat != 0, axis=-1)[..., None, :]

    def moved(self, A: Array, b: Array | None, Q: Array, with_spread: bool) -> Around:
        """Predict. A rule that looks at the mean alone needs no spread."""
        mean, flat = plus(mm(self.mean, A.mT), b), self.flat
        flat = None if flat is None else carried(A, flat)
        if not with_spread:
            return Around(mean=mean, root=self.root, flat=flat, usual=self.usual)
        ahead = Around(mean=mean, root=hstack([mm(A, self.root), Q]), flat=flat, usual=self.usual)
        std = ahead.std()
        settled = std > 0 if flat is None else (std > 0) & ~ahead.reached()
        return ahead._replace(usual=namespace(A).where(settled, std, self.usual))


def across(row: Array, flat: Array, scale: Array) -> Array:
    """Return what is left of a row without its part along flat directions, in units of `scale`."""
    rows, scale = vstack([flat.mT, row]), first_positive(scale)
    allowed = vstack([zeros((flat.shape[-1], 1), row) + 1, zeros((1, 1), row)])
    return mm(independent_rows(rows / scale, allowed)[1][..., -1:, :], rows)
