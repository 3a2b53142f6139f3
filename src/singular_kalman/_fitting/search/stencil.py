"""The points around a centre from whose values its slope and its Hessian follow."""

from __future__ import annotations

import numpy as np


class Stencil:
    """The points for k centres, in q of the p coordinates.

    Coordinate i has two steps: aᵢ, and bᵢ = −aᵢ, or 2 aᵢ beside a bound. Let Δ(s) be the change of
    the value over a step s. The parabola through both steps has

        Hᵢᵢ = 2 (Δ(aᵢ) / aᵢ − Δ(bᵢ) / bᵢ) / (aᵢ − bᵢ),        slopeᵢ = Δ(aᵢ) / aᵢ − Hᵢᵢ aᵢ / 2.

    One more point for each pair of coordinates gives

        Hᵢⱼ = (Δ(aᵢ + aⱼ) − Δ(aᵢ) − Δ(aⱼ)) / (aᵢ aⱼ),

    which a central row averages with the same for b.

    x, a and b are (k, p). `moving`, (k, p), marks the q coordinates of each centre.
    """

    def __init__(
        self, x: np.ndarray, a: np.ndarray, b: np.ndarray, moving: np.ndarray, central: np.ndarray
    ) -> None:
        k, p = x.shape
        places = np.nonzero(moving)[1].reshape(k, -1)
        self._directions = np.eye(p)[places]
        """(k, q, p)."""
        self._a = a[moving].reshape(k, -1)
        self._b = b[moving].reshape(k, -1)
        self._central = central
        self._i, self._j = np.nonzero(np.tri(places.shape[1], k=-1))
        """The pairs of moving coordinates, with i > j."""

        by_a = self._directions * a[:, None, :]
        by_b = self._directions * b[:, None, :]
        centres = x[:, None, :]
        around = centres + np.concatenate([by_a, by_b, by_a[:, self._i] + by_a[:, self._j]], axis=1)
        backward = (centres + by_b[:, self._i] + by_b[:, self._j])[central]
        self.points = np.concatenate([x, around.reshape(-1, p), backward.reshape(-1, p)])
        """The centres, each centre's points for a, b and pairs of a, and those for pairs of b."""
        numbers = np.arange(k)
        self.centre_of = np.concatenate(
            [numbers, numbers.repeat(around.shape[1]), numbers[central].repeat(len(self._i))]
        )

    def _changes(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return Δ for a, for b, for the pairs of a, and for the central rows' pairs of b."""
        k, q = self._a.shape
        pairs = len(self._i)
        changes = (values - values[self.centre_of])[k:]
        around = changes[: k * (2 * q + pairs)].reshape(k, -1)
        backward = changes[around.size :].reshape(np.count_nonzero(self._central), pairs)
        return around[:, :q], around[:, q : 2 * q], around[:, 2 * q :], backward

    def derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope, (k, p), and the Hessian. They are 0 for a coordinate that is held."""
        a = self._a
        b = self._b
        i = self._i
        j = self._j
        central = self._central
        along_a, along_b, pairs_of_a, pairs_of_b = self._changes(values)

        def mixed(along_pairs: np.ndarray, along_one: np.ndarray, steps: np.ndarray) -> np.ndarray:
            excess: np.ndarray = along_pairs - along_one[:, i] - along_one[:, j]
            return excess / (steps[:, i] * steps[:, j])

        own = 2 * (along_a / a - along_b / b) / (a - b)
        slope = along_a / a - own * a / 2
        cross = mixed(pairs_of_a, along_a, a)
        if pairs_of_b.size:
            backward = mixed(pairs_of_b, along_b[central], b[central])
            forward = cross[central]
            cross[central] = np.where(np.isnan(backward), forward, (forward + backward) / 2)

        hessian = own[..., None] * np.eye(a.shape[1])
        hessian[:, i, j] = cross
        hessian[:, j, i] = cross
        directions = self._directions
        return (slope[:, None, :] @ directions)[:, 0, :], directions.mT @ hessian @ directions
