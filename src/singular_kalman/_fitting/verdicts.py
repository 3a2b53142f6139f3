"""What a fit may have to say of its maximum, be it of a function or of a family."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._linalg.matrices import to_host
from .._linalg.polynomials import inverse_roots
from .._model.description import facts_of
from .._model.gaussians.reading import read
from .._model.model import Model

NO_DATA = "y must hold data to fit, but it is all NaN. Check how it was loaded."

NO_MAXIMUM = (
    "the model reproduces the data to within rounding, so the likelihood has no maximum; "
    "check for a constant or exactly predictable series, or subtract its level"
)

UNDETERMINED_REMEDY = (
    "Other values fit as well, and there are no standard errors for them. Fix one, drop a part, "
    "or supply more data."
)

# A moving average is invertible if all its roots lie outside the unit circle. A root whose modulus
# is between these two counts as lying on the circle. The margin is empirical.
INSIDE_UNIT_CIRCLE = 0.999
OUTSIDE_UNIT_CIRCLE = 1.001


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


@np.errstate(divide="ignore")
def smallest_roots(model: Model) -> np.ndarray:
    """Return, for each model of a batch, the least modulus of a moving average's roots.

    It is infinite for a model that has no moving average.
    """
    largest_inverse = np.zeros(())
    for given in facts_of(model).moving_averages:
        array, _ = read("ma", given)
        coefficients = to_host(array)
        if coefficients.size == 0:
            continue
        if coefficients.ndim > 2:  # A batch has the shape (*batch, 1, 1, order).
            rows = coefficients[..., 0, :, :]
        else:
            rows = coefficients.reshape(1, -1)
        # The polynomial 1 + θ₁ z + … is that of an autoregression with the coefficients −θ.
        inverse_moduli = np.abs(inverse_roots(-rows))
        largest_inverse = np.maximum(largest_inverse, inverse_moduli.max(axis=-1))
    return 1 / largest_inverse
