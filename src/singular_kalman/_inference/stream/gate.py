"""Rejecting the observations that lie too far from their predictions."""

from __future__ import annotations

from typing import Any

from ..._backend import Array, all_true, backend, detach, namespace
from ..._linalg.matrices import nan_where
from ..._model.gaussians.checks import first_index, number_at
from ..._model.gaussians.reading import read
from ..._model.step_rules import in_the_form_of

_REMEDY = "It is a distance in standard deviations, not its square: 4 suits one or two sensors."


def exceeds(distance: Array, gate: Any) -> Array:
    """Check the user's `gate`, and mark the series whose distance, (*batch,), is beyond it."""
    if isinstance(gate, bool):
        raise TypeError(f"gate must be a positive number, but got {gate}. {_REMEDY}")
    limit = in_the_form_of(distance, read("gate", gate)[0])
    if all_true(limit > 0) is False:
        value = number_at(limit, first_index(~(limit > 0)))
        raise ValueError(f"gate must be positive, but got {value:g}. {_REMEDY}")

    batch = tuple(distance.shape)
    sizes = zip(reversed(limit.shape), reversed(batch), strict=False)
    if limit.ndim > len(batch) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"gate must be one number, or one for each series of the batch of shape {batch}, but "
            f"has shape {tuple(limit.shape)}. One gate covers all sensors of a series."
        )
    return detach(distance) > limit


def without_series(y: Array, rejected: Array) -> Array:
    """Make gaps of a single step, (*batch, 1, m), in the series that are `rejected`."""
    like = namespace(rejected).astype(rejected, backend(rejected).default_float(rejected))
    is_float = namespace(y).isdtype(y.dtype, "real floating") and backend(y) is backend(rejected)
    return nan_where(rejected[..., None, None], y if is_float else in_the_form_of(like, y))
