"""What the passes have found, before a public result reads it out.

Covariances are not formed here unless asked for. They are kept as factors, in *pieces* of
consecutive steps, so that a run of steps in the steady state is stored once.
"""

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

PIECE_FACTORS = ("L", "Z", "J", "B")
"""The fields of a `Piece` that `Solution.whole_factor` can join over all steps."""


class Piece(Record):
    """The uncertainty of `length` consecutive states:

        x_t     = mean_t + basis L z_t
        Cov z_t = Z Zᵀ
        z_{t-1} = J z_t + B noise

    Each array is (*batch, time, rows, columns), where a time of 1 holds for all steps. z has w
    entries. Under an anchor before the last, these include the diffuse directions' coefficients.
    """

    basis: Array | None
    """(n, k): from the reduced state to the full one. None is the identity."""
    L: Array
    """(k, w): the filter's factor."""
    Z: Array | None
    """(w, w). It is None unless the states are smoothed, and z is then standard normal."""
    J: Array | None
    """(w, w), or None unless the states are smoothed."""
    B: Array | None
    """(w, any number of columns), or None unless the states are smoothed."""
    length: int
    _static = ("length",)

    def readout(self) -> Array:
        """Return basis L, which takes z to the state."""
        if self.basis is None:
            return self.L
        return mm(self.basis, self.L)

    def root(self) -> Array:
        """Return a factor of each state's covariance, with n rows."""
        if self.Z is None:
            return self.readout()
        return mm(self.readout(), self.Z)


class Solution(Record):
    """What an estimator has found. Whatever the task or the model does not give is None.

    The shapes below are (time, rows, columns), and follow the batch axes. The start has d diffuse
    directions.
    """

    log_likelihood: Array
    """(1, 1, 1). It is −inf at a conflict, and NaN after an overflow or with a flat direction."""
    misfit: Array = None
    """(1, 1, 1): the whitened innovations' sum of squares, less what a diffuse start explains."""
    conflict: Array | None = None
    """(T, 1, m): by how much each repeat contradicts the entries before it, and else 0."""
    dropped: Array | None = None
    """(T, 1, m): 1 for the entries that are missing or are repeats, if repeats were looked for."""
    unpinned: Array = None
    """(1, 1, 1): how many directions are flat after the last step, or NaN after an overflow."""
    unseen: Array = None
    """(1, n, 1): 1 for the states that those flat directions reach at the last step."""
    sound: Array = None
    """0 if one anchor was not enough, and then no other field counts. It is a scalar, or has an
    entry for each series, (1, 1, 1), if the pass has read its values and given up."""
    digit_risk: Array = None
    """(1, 1, 1): why rounding may have taken the digits, as one of the levels in `digits.py`."""
    doubtful_repeats: Array = None
    """(1, 1, m): 1 for the sensors with a repeat whose rounding could have hidden a real entry."""
    scale: Array = None
    """(1, n, 1): the states' typical spreads after a diffuse start, to check their range."""
    mean: Array = None
    """(T, 1, n): the means of the states."""
    pieces: tuple[Piece, ...] = ()
    """The states' factors, in the order of time. Their lengths add up to T."""
    extra: Array | None = None
    """(T, n, up to d): the columns that the diffuse directions' coefficients add to each factor."""
    flat: Array | None = None
    """(T, n, up to d): the directions in which each state still has an infinite variance."""
    increments: Array | None = None
    """(T, 1, 1): each step's part of the log-likelihood."""
    gradient: Terms | None = None
    """The log-likelihood's gradient in the model's terms, with covariances for the noises."""
    y_gradient: Array = None
    """(T, 1, m): the log-likelihood's gradient in y."""
    std: Array = None
    """(T, n, 1): what `spread("std")` returns, if that has been formed beforehand."""
    cov: Array = None
    """(T, n, n): what `spread("cov")` returns, if that has been formed beforehand."""

    @property
    def is_smoothed(self) -> bool:
        """Whether the states are given all data. The solution must have states."""
        return self.pieces[0].Z is not None

    @property
    def is_from_declared_outputs(self) -> bool:
        """Whether this solution of a task with states was assembled by `outputs.py`.

        The passes never fill in `cov`, since `spread` can form it from the pieces. Declared outputs
        always include it: they have lost the pieces, so the host forms it while it still has them.
        """
        return self.cov is not None

    @property
    def width(self) -> int:
        """The most entries that z has in any piece, and at least n."""
        widest = max(piece.L.shape[-1] for piece in self.pieces)
        return int(max(self.mean.shape[-1], widest))

    def count_repeats(self, y: Array) -> int:
        """Count the entries of y, (*batch, T, 1, m), that were left out as repeats."""
        if self.dropped is None:
            return 0
        xp = namespace(y)
        is_repeat = (self.dropped > 0) & ~xp.isnan(y)
        return int(xp.count_nonzero(is_repeat))

    def greatest_digit_risk(self) -> float:
        """Return the gravest digit risk of any series, which is 0 if none has any."""
        if self.digit_risk is None:
            return 0.0
        return float(namespace(self.digit_risk).max(self.digit_risk))

    def over_time(
        self, function: Callable[[Piece], Array], rows: int = 0, columns: int = 0
    ) -> Array:
        """Apply a function to each piece, and join the results along time.

        A piece in the steady state is evaluated once, and only then given its full length. The
        results are padded with zeros to one size, which is at least `rows` by `columns`.
        """
        results = [function(piece) for piece in self.pieces]
        for result in results:
            rows = max(rows, result.shape[-2])
            columns = max(columns, result.shape[-1])
        parts = []
        for result, piece in zip(results, self.pieces, strict=True):
            padded = pad(result, right=columns - result.shape[-1], bottom=rows - result.shape[-2])
            parts.append(expand(padded, piece.length))
        return in_sequence(parts)

    def root(self) -> Array:
        """Return a factor of each state's covariance, with n rows and any number of columns."""
        root = self.over_time(Piece.root)
        if self.extra is None:
            return root
        return hstack([root, self.extra])

    def spread(self, name: str) -> Array:
        """Return the states' "cov", (*batch, T, n, n), or their "std", (*batch, T, n, 1)."""
        formed_beforehand = getattr(self, name)
        if formed_beforehand is not None:
            return formed_beforehand
        if name == "cov":
            return self._second_moment(gram)
        variance = self._second_moment(lambda root: row_sums(root * root))
        return namespace(variance).sqrt(variance)

    def _second_moment(self, square: Callable[[Array], Array]) -> Array:
        """Add up `square` of each state's two factors: that of its piece, and `extra`."""
        moment = self.over_time(lambda piece: square(piece.root()))
        if self.extra is None:
            return moment
        return moment + square(self.extra)

    def whole_factor(self, name: str, width: int) -> Array:
        """Return "L", "Z", "J" or "B" for all steps, with z padded to `width` entries.

        L includes the basis. The other three are None unless the states are smoothed.
        """
        if name == "L":
            return self.over_time(Piece.readout, columns=width)
        if not self.is_smoothed:
            return None

        def within_width(piece: Piece) -> Array:
            factor = getattr(piece, name)
            if name == "B" and factor.shape[-1] > width:  # Only B Bᵀ matters.
                return compress(factor)
            return factor

        return self.over_time(within_width, rows=width, columns=width)

    def joined(self, width: int) -> Piece:
        """Return all pieces as one, with z padded to `width` entries."""
        return Piece(
            basis=None,
            L=self.whole_factor("L", width),
            Z=self.whole_factor("Z", width),
            J=self.whole_factor("J", width),
            B=self.whole_factor("B", width),
            length=self.mean.shape[-3],
        )

    def in_one_piece(self) -> Solution:
        """Return this solution with at most one piece."""
        if len(self.pieces) <= 1:
            return self
        return self._replace(pieces=(self.joined(self.width),))


def in_standard_shapes(solution: Solution, diffuse_count: int = 0) -> Solution:
    """Give a solution shapes that do not depend on how it was found.

    The branches of a traced program must all return the same shapes. Where they treat the diffuse
    directions in different ways, `diffuse_count` is the number of those, and otherwise it is 0.
    """
    if solution.pieces:
        width = solution.mean.shape[-1]
        if solution.is_smoothed:
            width += diffuse_count
        solution = solution._replace(pieces=(solution.joined(width),))
    solution = solution._replace(doubtful_repeats=None)  # It only serves a warning.
    if diffuse_count > 0:
        solution = _with_standard_diffuse_fields(solution, diffuse_count)

    # `sound` is one scalar for the whole batch, and so is not broadcast.
    batch = solution.log_likelihood.shape[:-3]
    for_each_series = tree_map(lambda x: broadcast(x, batch, core=3), solution._replace(sound=None))
    return for_each_series._replace(sound=solution.sound)


def _with_standard_diffuse_fields(solution: Solution, diffuse_count: int) -> Solution:
    """Fill in the fields that a schedule for a diffuse start may leave out, or drop them."""
    like = solution.log_likelihood

    def at_full_width(columns: Array | None) -> Array:
        if columns is None:
            T, _, n = solution.mean.shape[-3:]
            return zeros((T, n, diffuse_count), like)
        return pad(columns, right=diffuse_count - columns.shape[-1])

    if solution.pieces:
        solution = solution._replace(
            extra=at_full_width(solution.extra), flat=at_full_width(solution.flat)
        )
    if solution.unpinned is None:
        solution = solution._replace(unpinned=0 * like)
    # `unseen` only serves messages, and `sound` has already chosen the branch.
    return solution._replace(unseen=None, sound=None)
