"""What the passes found, before it is read out."""

from __future__ import annotations

from collections.abc import Callable

from .._backend import Array, Record
from .._linalg.matrices import broadcast, compress, hstack, in_sequence, mm, pad
from .._linalg.timelines import expand
from .._model.terms import Terms


class Piece(Record):
    """The uncertainty of `length` consecutive states: x_t = mean_t + basis L z_t.

    z_t has the factor Z, and z_{t-1} = J z_t + B noise. The filter has none of these three.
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
    unpinned: Array = None
    """How many flat directions are left after the last step."""
    conflict: Array | None = None
    dropped: Array | None = None
    """1 for entries that are missing or repeat others, where repeats were looked for."""
    mean: Array = None
    pieces: tuple[Piece, ...] = ()
    extra: Array | None = None
    """The columns that the flat directions' coefficients add to each factor."""
    flat: Array | None = None
    increments: Array | None = None
    gradient: Terms | None = None
    y_gradient: Array = None

    def over_time(self, function: Callable[[Piece], Array]) -> Array:
        """Apply a function to each piece, and only then give it its full length."""
        return in_sequence([expand(function(piece), piece.length) for piece in self.pieces])

    def root(self) -> Array:
        """Return a factor of each state's covariance, of whatever width it has."""
        root = self.over_time(Piece.root)
        return root if self.extra is None else hstack([root, self.extra])

    def padded(self, field: Callable[[Piece], Array], n: int) -> Array:
        """Return a block of each step as n × n. One that is too wide must be a factor."""

        def square(piece: Piece) -> Array:
            x = field(piece)
            x = compress(x) if x.shape[-1] > n else x
            return pad(x, right=n - x.shape[-1], bottom=n - x.shape[-2])

        return self.over_time(square)


def in_standard_shapes(solution: Solution) -> Solution:
    """Give a solution shapes that do not depend on how it was found, for a run-time branch."""
    if not solution.pieces:
        return solution
    *batch, T, _, n = solution.mean.shape

    def square(field: Callable[[Piece], Array]) -> Array | None:
        if field(solution.pieces[0]) is None:
            return None
        return broadcast(solution.padded(field, n), (*batch, T))

    L, Z, J, B = map(square, (Piece.readout, lambda p: p.Z, lambda p: p.J, lambda p: p.B))
    return solution._replace(pieces=(Piece(None, L, Z, J, B, T),))
