"""Estimating from many independent sensors through their summaries."""

from __future__ import annotations

import math

from .._backend import (
    Array,
    backend,
    known,
    namespace,
    tree_map,
)
from .._linalg.matrices import in_sequence
from .._linalg.timelines import expand, time_sum, window
from .._model.series import Gaps, in_any_series
from .._model.terms import Terms
from .._reduction.plans import make_plan
from .._reduction.pooling import Pool, restore_entries, summarise
from .routes import run_route
from .solution import Solution


def run_pooled(t: Terms, y: Array, pool: Pool, task: str, method: str, gaps: Gaps) -> Solution:
    """Summarise many sensors a slab at a time, and solve the smaller problem."""
    xp, T = namespace(y), y.shape[-3]
    size = math.prod(y.shape[:-3]) * t.C.shape[-2] * t.C.shape[-1]
    width = max(1, 2**21 // size * (t.C.shape[-1] if gaps is Gaps.NONE else 1))
    width = T if backend(y).compiles else width
    parts = []
    for start in range(0, T, width):
        stop = min(T, start + width)
        data = y[..., start:stop, :, :]
        observed = None
        if gaps is not Gaps.NONE:
            observed = ~(
                in_any_series(xp.isnan(data), 3) if gaps is Gaps.SHARED else xp.isnan(data)
            )
        seen = window((t.C, t.d, t.sensor), start, stop)
        parts.append(
            summarise(t._replace(C=seen[0], d=seen[1], sensor=seen[2]), data, observed, pool=pool)
        )
    small, z, left = parts[0][0], *(in_sequence([part[i] for part in parts]) for i in (1, 2))
    for name in ("C", "sensor"):
        if getattr(small, name).shape[-3] > 1 or width == 1:
            stretches = [expand(getattr(part[0], name), part[1].shape[-3]) for part in parts]
            small = small._replace(**{name: in_sequence(stretches)})
    plan = make_plan(small)
    gaps = gaps if pool.others else Gaps.NONE
    found = run_route(
        small, plan, z, task=task, method=method, gaps=gaps, regular=known(plan.regular > 0)
    )
    conflict, dropped = tree_map(
        lambda x: restore_entries(x, pool), (found.conflict, found.dropped)
    )
    return found._replace(
        log_likelihood=found.log_likelihood + time_sum(left, T),
        increments=None if found.increments is None else found.increments + left,
        conflict=conflict,
        dropped=dropped,
    )
