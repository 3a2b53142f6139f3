"""What the passes found, before it is read out."""

from __future__ import annotations

from collections.abc import Callable

from ..._backend import Array, Record, namespace, tree_map
from ..._linalg.matrices import (
    broadcast,
    compress,
    gram,
    hstack,
    in_sequence,
    mm,
    pad,
    row_sums,
    zeros,
)
from ..._linalg.timelines import expand
from ..._model.terms import Terms

FACTORS = ("L", "Z", "J", "B")
"""Those of a `Piece`."""


class Piece(Record):
    """The uncertainty of `length` consecutive states: x_t = mean_t + basis L z_t.

    z_t has the factor Z, and z_{t-1} = J z_t + B noise. The filter has none of these three.
    Under an earlier anchor, z includes the coefficients of the flat directions.
    A settled stretch is stored once, whatever its length.
    """

    basis: Array | None
    L: Array
    Z: Array | None
    J: Array | None
    B: Array | None
    length: int
    _static = ("length",)

    def readout(self) -> Array:
        return self.L if self.basis is None else mm(self.basis, self.L)

    def root(self) -> Array:
        """Return a factor of each state's covariance, with n rows."""
        return self.readout() if self.Z is None else mm(self.readout(), self.Z)


class Solution(Record):
    """What an estimator found, in the layout (*batch, time, rows, columns).

    Whatever the task or the model does not give is None.
    """

    log_likelihood: Array
    conflict: Array | None = None
    dropped: Array | None = None
    """1 for entries that are missing or repeat others, where repeats were looked for."""
    unpinned: Array = None
    """How many flat directions are left after the last step, or NaN after an overflow."""
    unseen: Array = None
    """A column with 1 for the states that those reach."""
    sound: Array = None
    """0 if a diffuse start needs more care than it got, so that nothing else here counts."""
    digit_risk: Array = None
    """0 or None unless rounding may have taken the digits; see `digits.py`."""
    mean: Array = None
    pieces: tuple[Piece, ...] = ()
    extra: Array | None = None
    """The columns that the flat directions' coefficients add to each factor."""
    flat: Array | None = None
    increments: Array | None = None
    gradient: Terms | None = None
    y_gradient: Array = None
    std: Array = None
    cov: Array = None
    """What `spread` returns, if it was formed while settled stretches were still stored once."""

    def count_repeats(self, y: Array) -> int:
        """Count the entries of y that were left out because they repeat others."""
        xp = namespace(y)
        return (
            0 if self.dropped is None else int(xp.count_nonzero((self.dropped > 0) & ~xp.isnan(y)))
        )

    def greatest_digit_risk(self) -> float:
        return (
            0.0
            if self.digit_risk is None
            else float(namespace(self.digit_risk).max(self.digit_risk))
        )

    def over_time(
        self, function: Callable[[Piece], Array], rows: int = 0, columns: int = 0
    ) -> Array:
        """Apply a function to each piece, and only then pad it and give it its full length."""
        blocks = [function(piece) for piece in self.pieces]
        rows = max(rows, *(x.shape[-2] for x in blocks))
        columns = max(columns, *(x.shape[-1] for x in blocks))
        blocks = [pad(x, right=columns - x.shape[-1], bottom=rows - x.shape[-2]) for x in blocks]
        return in_sequence([expand(x, p.length) for x, p in zip(blocks, self.pieces, strict=True)])

    def root(self) -> Array:
        """Return a factor of each state's covariance, of whatever width it has."""
        root = self.over_time(Piece.root)
        return root if self.extra is None else hstack([root, self.extra])

    def spread(self, name: str) -> Array:
        """Return the states' "std", as columns, or their "cov", once for each settled stretch."""
        if (kept := getattr(self, name)) is not None:
            return kept
        square = gram if name == "cov" else lambda root: row_sums(root * root)
        moment = self.over_time(lambda piece: square(piece.root()))
        if self.extra is not None:
            moment = moment + square(self.extra)
        return moment if name == "cov" else namespace(moment).sqrt(moment)

    @property
    def width(self) -> int:
        """The most entries that z has in any piece, and at least n."""
        return int(max(self.mean.shape[-1], *(piece.L.shape[-1] for piece in self.pieces)))

    def whole_factor(self, name: str, width: int) -> Array:
        """Return L, Z, J or B for all steps, in which z has `width` entries."""
        if name == "L":
            return self.over_time(Piece.readout, 0, width)

        def narrow(piece: Piece) -> Array:
            x = getattr(piece, name)
            return compress(x) if name == "B" and x.shape[-1] > width else x

        return None if self.pieces[0].Z is None else self.over_time(narrow, width, width)

    def joined(self, width: int) -> Piece:
        """Return all pieces as one, likewise."""
        factors = {name: self.whole_factor(name, width) for name in FACTORS}
        return Piece(basis=None, **factors, length=self.mean.shape[-3])

    def in_one_piece(self) -> Solution:
        return self._replace(pieces=(self.joined(self.width),)) if len(self.pieces) > 1 else self


def in_standard_shapes(solution: Solution, d: int = 0) -> Solution:
    """Give a solution shapes that do not depend on how it was found, for a run-time branch.

    With d flat directions, that includes how they were treated.
    """
    like = solution.log_likelihood
    if solution.pieces:
        T, _, n = solution.mean.shape[-3:]
        piece = solution.joined(n if solution.pieces[0].Z is None else n + d)
        solution = solution._replace(pieces=(piece,))
    if solution.pieces and d:
        extra, flat = (
            zeros((T, n, d), like) if x is None else pad(x, right=d - x.shape[-1])
            for x in (solution.extra, solution.flat)
        )
        solution = solution._replace(extra=extra, flat=flat)
    if d and solution.unpinned is None:
        solution = solution._replace(unpinned=0 * like)
    solution = solution._replace(unseen=None) if d else solution
    spread = tree_map(
        lambda x: broadcast(x, like.shape[:-3], core=3), solution._replace(sound=None)
    )
    return spread._replace(sound=None if d else solution.sound)
