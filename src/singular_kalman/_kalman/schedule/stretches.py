"""Cutting a series into stretches, and freezing the factors of those that have settled.

Stretches bound the memory. Values are read between them, never within one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator

from ..._backend import Array, all_true, backend, namespace
from ..._linalg.timelines import window
from ..._model.series import Gaps
from ..passes.factor_pass import Factors
from ..passes.forward import State, Stretch, take_steps
from ..passes.solution import Solution
from ..reduction.plans import Plan, Steps
from .compiled_loop import take_in_loop
from .steady_state import forgets_within, try_to_freeze
from .strategy import Strategy

Collect = Callable[[Iterable[Stretch]], Solution]


def _complete_spans(y: Array, strategy: Strategy) -> list[tuple[int, int]]:
    """List the spans in which nothing is missing, and that are long enough to freeze in."""
    xp, T = namespace(y), y.shape[-3]
    if not (strategy.patience and strategy.reads_values):
        return []
    if strategy.gaps is Gaps.NONE:
        return [(0, T)]
    axes = (*range(y.ndim - 3), y.ndim - 2, y.ndim - 1)
    (missing,) = xp.nonzero(xp.any(xp.isnan(y), axis=axes))
    ends = xp.asarray([-1, T], dtype=missing.dtype, device=backend(y).device(y))
    edges = xp.concat([ends[:1], missing, ends[1:]])
    (long,) = xp.nonzero(edges[1:] - edges[:-1] > 3 * strategy.patience)
    indices = [int(long[i]) for i in range(long.shape[0])]
    return [(int(edges[i]) + 1, int(edges[i + 1])) for i in indices]


def stretches(state: State, steps: Steps, y: Array, strategy: Strategy) -> Iterator[Stretch]:
    """Filter y from a state. In each complete span, try to freeze at growing intervals."""
    T, t, complete = y.shape[-3], 0, strategy._replace(gaps=Gaps.NONE)

    def take(end: int, strategy: Strategy, frozen: Factors | None = None) -> Stretch:
        return take_steps(state, steps.during(t, end), window(y, t, end), strategy, frozen)

    for start, stop in [*_complete_spans(y, strategy), (T, T)]:
        frozen, horizon = None, T
        while t < stop:
            wanted = min(max(strategy.patience, t - start, 1), strategy.slab)
            trial = 2 ** (wanted.bit_length() - 1)  # as long as all tries before it
            if frozen is not None:
                stretch = take(min(stop, t + strategy.frozen_slab), complete, frozen)
                stretch = stretch._replace(horizon=min(horizon, stretch.length))
            elif t < start or stop - t < trial + 8:
                stretch = take(min(start if t < start else stop, t + strategy.slab), strategy)
            else:
                stretch = take(t + trial, complete.trying)
                candidate, settled = try_to_freeze(steps, stretch.factors)
                if all_true(settled):
                    frozen, span = candidate, 2 ** (2 * (t + trial - start)).bit_length()
                    if strategy.needs.backward and all_true(forgets_within(steps, frozen, span)):
                        horizon = span + 2
            yield stretch
            state, t = stretch.end, t + stretch.length


def run(state: State, plan: Plan, y: Array, strategy: Strategy, collect: Collect) -> Solution:
    """Filter a whole series, of shape (*batch, T, 1, m), and collect its stretches."""
    if strategy.whole:
        return collect([take_steps(state, plan.joined(y.shape[-3]), y, strategy)])
    first = take_steps(state, plan.first, y[..., :1, :, :], strategy.opening)
    later = y[..., 1:, :, :]
    if strategy.patience and not strategy.reads_values:
        return collect([first, take_in_loop(first.end, plan.rest, later, strategy)])
    return collect(itertools.chain([first], stretches(first.end, plan.rest, later, strategy)))
