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

NO_MAXIMUM = (
    "the model reproduces the data to within rounding, so the likelihood has no maximum; "
    "check for a constant or exactly predictable series, or subtract its level"
)


@np.errstate(divide="ignore")
def smallest_roots(model: Model) -> np.ndarray:
    """Return, for each model of a batch, the least modulus of a moving average's roots."""
    largest = np.zeros(())
    for coefficients in facts_of(model).moving_averages:
        array, _ = read("ma", coefficients)
        values = to_host(array)
        if values.size == 0:
            continue
        is_batch = values.ndim > 2  # (*batch, 1, 1, order)
        moduli = np.abs(
            inverse_roots(-(values[..., 0, :, :] if is_batch else values.reshape(1, -1)))
        )
        largest = np.maximum(largest, moduli.max(axis=-1))
    return 1 / largest


def undetermined_note(names: Sequence[str], marks: np.ndarray) -> str:
    """Say which parameters the data do not determine, if any."""
    listed = ", ".join(itertools.compress(names, marks))
    return listed and f"the data do not determine {listed}"


UNDETERMINED_REMEDY = (
    "Other values fit as well, and there are no standard errors for them. Fix one, drop a part, "
    "or supply more data."
)
