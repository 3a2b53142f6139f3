"""What a fit may have to say of its maximum, be it of a function or of a family."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

NO_DATA = "y must hold data to fit, but it is all NaN. Check how it was loaded."

NO_MAXIMUM = (
    "the model reproduces the data to within rounding, so the likelihood has no maximum; "
    "check for a constant or exactly predictable series, or subtract its level"
)

UNDETERMINED_REMEDY = (
    "Other values fit as well, and there are no standard errors for them. Fix one, drop a part, "
    "or supply more data."
)


def verdict(failure: str | None, iterations: int) -> str:
    """Return the words with which a fit's message begins."""
    if failure:
        return f"NOT converged: {failure}"
    return f"converged in {iterations} iterations"


def undetermined_note(names: Sequence[str], undetermined: np.ndarray) -> str:
    """Name the marked parameters as ones that the data do not determine, or return ""."""
    listed = ", ".join(itertools.compress(names, undetermined))
    if not listed:
        return ""
    return f"the data do not determine {listed}"
