"""What the pass over a nonlinear model collects: the linear maps, and where they were made.

The shapes are given with their time axis. A single step gives the same records without that axis.
"""

from __future__ import annotations

from ..._backend import Array, Record


class CollectedTransitions(Record):
    """The linearised transitions. What the model already has, and no rule has changed, is None."""

    matrix: Array = None
    """(..., steps, n, n)."""
    offset: Array = None
    """(..., steps, 1, n)."""
    noise: Array = None
    """(..., steps, n, k). A factor of the noise, if it depends on the state or the rule."""
    origin: Array = None
    """(..., steps, 1, n). The filtered mean that each transition leads from. It is None only if no
    transition was taken."""


class CollectedObservations(Record):
    """The linearised observations. What the model already has, and no rule has changed, is None."""

    matrix: Array
    """(*batch, T, m, n). A row may be NaN where y is missing."""
    offset: Array
    """(*batch, T, 1, m). An entry may be NaN where y is missing."""
    noise: Array
    """(*batch, T, m, k). A factor of the noise, if it depends on the state, rule or slack."""
    predicted: Array
    """(*batch, T, 1, n). The predicted means."""
    usual: Array
    """(*batch, T, 1, n). The usual spreads; see `LinearisationPoint`."""
    kept: Array
    """(*batch, T, 1, m). 1 for the entries that are present and repeat no others, and else 0. It
    is None where no entry can repeat others."""
    conflict: Array
    """(*batch, T, 1, m). By how much each entry contradicts those it repeats. None with `kept`."""
    unconverged: Array
    """(*batch, T, 1, 1). 1 where the iterated rule has not converged. None for other rules."""


class Collected(Record):
    """The result of the whole pass."""

    transitions: CollectedTransitions
    observations: CollectedObservations
    last_mean: Array
    """(*batch, 1, n). The last filtered mean, with the guess along flat directions."""
    last_usual: Array
    """(*batch, 1, n). The usual spreads after the last step."""


def flatten(
    transitions: CollectedTransitions, observations: CollectedObservations
) -> tuple[Array, ...]:
    """List the fields of both records, since the outputs of a backend's `scan` are a flat tuple."""
    return (*transitions.__getstate__().values(), *observations.__getstate__().values())


def unflatten(arrays: tuple[Array, ...]) -> tuple[CollectedTransitions, CollectedObservations]:
    """Rebuild the two records from arrays in the order of `flatten`."""
    count = len(CollectedTransitions._fields)
    transitions = dict(zip(CollectedTransitions._fields, arrays[:count], strict=True))
    observations = dict(zip(CollectedObservations._fields, arrays[count:], strict=True))
    return CollectedTransitions(**transitions), CollectedObservations(**observations)
