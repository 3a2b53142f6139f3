"""The scales of a stream's diffuse start, which its first data set for all later ones.

Too large a scale acts as a vague prior, and costs digits. The estimators of a whole series take the
scales from its best steps. A stream has only its first block, which may be worthless. So
it also looks at its own model's observation, which shows what later blocks may tell.
"""

from __future__ import annotations

from ..._backend import Array, detach, namespace
from ..._kalman.reduction.scales import find_scales
from ..._linalg.matrices import constant, indicator, least_safe_size, shared, zero_for_nan
from ..._linalg.timelines import ranked_over_time
from ..._model.gaussians.distributions import Conditional
from ..._model.model import Model
from ..._model.terms import Terms, timed


def scale_for_all_blocks(given: Terms, observed: Terms, own: Model) -> Array:
    """Return the states' scales, (*batch, 1, n, 1), for a stream whose model is `own`.

    `given` and `observed` are the block's terms, with and without the rows of its gaps.
    """
    xp = namespace(given.A)
    of_block = find_scales(observed).state
    C = given.C
    if isinstance(own.observation, Conditional):
        C = _usual_loadings(timed(detach(own.observation.matrix)), given, observed)
    sensor = timed(own.observation._noise.root())
    has_data = xp.any(observed.C != 0, axis=(-3, -2, -1), keepdims=True)
    if C.shape[-2] != sensor.shape[-2]:  # The block has other sensors than the own model's noise.
        return of_block

    # Each of the two fills in the other's scale for a state of which it says nothing.
    of_own = shared(find_scales(given._replace(C=C, sensor=sensor), of_block).state, of_block)
    of_both = xp.minimum(of_own, find_scales(observed, of_own).state)
    return xp.where(has_data, of_both, of_own)


def _usual_loadings(C: Array, given: Terms, observed: Terms) -> Array:
    """Return the median size over time of each of the own model's loadings.

    Which rows will belong to gaps is not known yet, and those may hold fill values. So a value is
    left out if the block has it at a gap, or if it is too large to be squared.
    """
    xp = namespace(C)
    size = xp.abs(zero_for_nan(C))
    if size.shape[-3] <= 1:
        if observed.C.shape[-2:] != C.shape[-2:]:
            return size
        # A single row may be that of a gap, so the block's own come first where it has any.
        of_block = xp.max(xp.abs(observed.C), axis=-3, keepdims=True)
        return xp.where(xp.any(of_block > 0, axis=-1, keepdims=True), of_block, size)
    counts = size < 1 / least_safe_size(size)
    if given.C.shape[-2:] == C.shape[-2:]:
        # The two differ just where the block has a gap.
        at_gaps = xp.max(xp.abs(given.C - observed.C), axis=-3, keepdims=True)
        never_changes = xp.all(size == at_gaps, axis=-3, keepdims=True)
        counts = counts & ((size != at_gaps) | (size == 0) | never_changes)
    middle = xp.sum(indicator(counts, size), axis=-3, keepdims=True) / 2
    return ranked_over_time(xp.where(counts, size, constant(0.0, size)), middle)
