"""What a result keeps of the user's model, if its estimates come from Gaussian stand-ins."""

from __future__ import annotations

from ..._backend import Array, Record, detach, namespace
from ..._model.model import Model


class Original(Record):
    """A model of counts or with heavy tails, and its data; see `_inference/reweighting`."""

    model: Model
    y: Array
    correction: Array
    """(*batch, T, 1). What each step adds to the stand-ins' log-likelihood.

    It is NaN for a series that has no estimates.
    """
    are_independent: bool
    """Whether no signal's own noise is correlated with that of another sensor."""
    _static = ("are_independent",)

    @property
    def total_correction(self) -> Array:
        """(*batch,)."""
        return namespace(self.correction).sum(self.correction, axis=(-2, -1))

    def or_nan(self, estimate: Array, core: int) -> Array:
        """Make an estimate NaN for the series that have none. `core` axes follow its batch."""
        zero_or_nan = 0 * detach(self.total_correction)
        return estimate + zero_or_nan[(..., *[None] * core)]
