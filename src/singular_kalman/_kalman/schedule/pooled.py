"""Estimating from many independent sensors through their summaries."""

from __future__ import annotations

from ..._backend import Array, tree_map
from ..._linalg.matrices import in_sequence
from ..._linalg.timelines import expand, time_sum, window
from ..._model.series import Gaps, missing_in
from ..._model.terms import Terms
from ..passes.solution import Solution
from ..reduction.pooling import Pool, restore_entries, summarise


def summarise_in_slabs(
    t: Terms, y: Array, pool: Pool, gaps: Gaps, slab: int
) -> tuple[Terms, Array, Array]:
    """Return what `summarise` does, working on `slab` steps at a time."""
    parts = []
    for start in range(0, y.shape[-3], slab):
        stop = min(y.shape[-3], start + slab)
        data, C, d, sensor = window((y, t.C, t.d, t.sensor), start, stop)
        observed = None if gaps is Gaps.NONE else ~missing_in(data, gaps)
        parts.append(summarise(t._replace(C=C, d=d, sensor=sensor), data, observed, pool=pool))
    small, z, left_over = parts[0][0], *(in_sequence([part[i] for part in parts]) for i in (1, 2))
    for name in ("C", "sensor"):
        if getattr(small, name).shape[-3] > 1 or slab == 1:
            slabs = [expand(getattr(part[0], name), part[1].shape[-3]) for part in parts]
            small = small._replace(**{name: in_sequence(slabs)})
    return small, z, left_over


def restore(found: Solution, pool: Pool, left_over: Array) -> Solution:
    """Turn the solution for the summaries into that for the sensors themselves."""
    conflict, dropped = tree_map(
        lambda x: restore_entries(x, pool), (found.conflict, found.dropped)
    )
    return found._replace(
        log_likelihood=found.log_likelihood + time_sum(left_over, 1),
        increments=None if found.increments is None else found.increments + left_over,
        conflict=conflict,
        dropped=dropped,
    )
