"""The box in which Newton's method searches, and how it steps along each coordinate."""

from __future__ import annotations

import numpy as np

from .regions import Style


class Box:
    """p coordinates with their bounds. Here they are the parameters themselves.

    `CoordinateMap` in `regions.py` explains the arguments. They and all public attributes are (p,).
    """

    def __init__(
        self,
        style: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        is_root: np.ndarray,
        is_capped: np.ndarray,
    ) -> None:
        self.style = style
        self.low = low
        self.high = high
        self.is_root = is_root
        self._is_capped = is_capped.astype(bool)

        self.is_variance = style == Style.VARIANCE.value
        self.is_mean = style == Style.MEAN.value
        self._is_edged = style == Style.EDGED.value
        self.is_linear = self.is_variance | self.is_mean
        """Marks the coordinates in which the model's arrays are linear."""
        self.is_pure = self._is_edged | (style == Style.PURE.value)
        """Marks the coordinates that are pure numbers, without units."""

    def natural(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the parameters at the coordinates x, (..., rows, p), for each row's `series`."""
        return x

    def valid(self, params: np.ndarray) -> np.ndarray:
        """Tell for each vector that `natural` has returned whether it may give a model."""
        is_valid: np.ndarray = np.isfinite(params).all(axis=-1)
        return is_valid

    def capped(self, x: np.ndarray, within: float = 0) -> np.ndarray:
        """Mark the periods and dampings that have gone as far as the search follows them.

        With `within`, also mark those whose coordinate is that near to its limit.
        """
        marks: np.ndarray = self._is_capped & (x >= self.high - within)
        return marks

    # Steps of the search. They are measured in each coordinate's `unit`; see `search/newton.py`.

    def sides(self, x: np.ndarray) -> np.ndarray:
        """Return each coordinate's *side*, which is the direction away from a bound that it nears.

        A coordinate with a side moves by factors of its distance from that bound. The side is 1 for
        a variance, 1 or −1 for an `EDGED` coordinate, and 0 for all others.
        """
        away_from_nearer_edge = np.where(x > 0, -1, 1)
        return np.where(self._is_edged, away_from_nearer_edge, self.is_variance)

    def moved(self, x: np.ndarray, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return x after a step, within the box.

        Without a side, it moves by unit × step. With a side s, it moves by
        unit × s (exp(s × step) − 1), which is the same to first order.
        """
        side = self.sides(x)
        change = np.where(side, side * np.expm1(side * step), step)
        moved = np.clip(x + unit * change, self.low, self.high)

        # A step that reaches a bound ends exactly on it, whatever the rounding.
        step_to_low, step_to_high = self.room(x, unit)
        moved = np.where(step >= step_to_high, self.high, moved)
        return np.where(step <= step_to_low, self.low, moved)

    def room(self, x: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps with which `moved` reaches the lower and the upper bounds."""
        side = self.sides(x)

        def step_to(bound: np.ndarray) -> np.ndarray:
            change = (bound - x) / unit
            # With a side, a bound that is a whole unit behind x takes an infinite step.
            return np.where(side, side * np.log1p(np.maximum(side * change, -1)), change)

        return step_to(self.low), step_to(self.high)
