"""Cutting a series into stretches, and freezing the factors of those that have settled.

Stretches bound the memory. Values are read between them, never within one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator

from .._backend import Array, backend, known, namespace
from .._linalg.timelines import window
from .._model.series import Gaps
from .._reduction.plans import Plan, Steps
from .factors import Factors
from .forward import State, Stretch, observe, take_steps
from .settling import forgets_within, freeze_in_loop, try_to_freeze
from .solution import Solution, in_standard_shapes
from .strategy import Strategy


def _take(
    state: State,
    steps: Steps,
    y: Array,
    span: tuple[int, int],
    strategy: Strategy,
    factors: Factors | None = None,
) -> Stretch:
    return take_steps(state, steps.during(*span), window(y, *span), strategy, factors)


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
    for start, stop in [*_complete_spans(y, strategy), (T, T)]:
        frozen, horizon = None, T
        while t < stop:
            wanted = min(max(strategy.patience, t - start, 1), strategy.slab)
            trial = 2 ** (wanted.bit_length() - 1)  # as long as all tries before it
            if frozen is not None:
                end = min(stop, t + strategy.frozen_slab)
                stretch = _take(state, steps, y, (t, end), complete, frozen)
                stretch = stretch._replace(horizon=min(horizon, end - t))
            elif t < start or stop - t < trial + 8:
                end = min(start if t < start else stop, t + strategy.slab)
                stretch = _take(state, steps, y, (t, end), strategy)
            else:
                end, span = t + trial, 2 ** (2 * (t + trial - start)).bit_length()
                stretch = _take(state, steps, y, (t, end), complete.trying)
                second_half = window(stretch.factors, trial // 2, trial)
                midway = window(stretch.factors.L, trial // 2 - 1, trial // 2)
                candidate, settled = try_to_freeze(steps, midway, second_half)
                frozen = candidate if known(settled) else None
                if (
                    frozen
                    and strategy.needs.backward
                    and known(forgets_within(steps, frozen, span))
                ):
                    horizon = span + 2
            yield stretch
            state, t = stretch.end, end


def _without_reading(
    first: Stretch,
    steps: Steps,
    y: Array,
    strategy: Strategy,
    collect: Callable[[Iterable[Stretch]], Solution],
) -> Solution:
    """Freeze in a program whose size does not depend on T.

    The loop that does so stores each step's factors. So a long series has a second branch,
    which stores them once, for where they settle early and no gap follows.
    """
    T, early, span = y.shape[-3], strategy.patience, 2 * strategy.patience

    def looped(state: State, start: int, stop: int) -> tuple[Stretch, Factors, Array]:
        _, kept = observe(window(y, start, stop), steps.during(start, stop), strategy.gaps)
        f, frozen, settled = freeze_in_loop(state.L, steps, kept, stop - start, strategy)
        return _take(state, steps, y, (start, stop), strategy, f), frozen, settled

    if early + span + 2 >= T:
        return collect([first, looped(first.end, 0, T)[0]])
    head, frozen, allowed = looped(first.end, 0, early)
    if strategy.gaps is not Gaps.NONE:
        allowed = allowed & ~namespace(y).any(namespace(y).isnan(y[..., early:, :, :]))
    if strategy.needs.backward:
        allowed = allowed & forgets_within(steps, frozen, span)

    def finish(tail: Stretch) -> Solution:
        return in_standard_shapes(collect([first, head, tail]), shared=True)

    return backend(y).shortcut(
        allowed,
        lambda: finish(
            _take(head.end, steps, y, (early, T), strategy, frozen)._replace(horizon=span + 2)
        ),
        lambda: finish(looped(head.end, early, T)[0]),
    )


def run(
    state: State,
    plan: Plan,
    y: Array,
    strategy: Strategy,
    collect: Callable[[Iterable[Stretch]], Solution],
) -> Solution:
    """Filter a whole series, of shape (*batch, T, 1, m), and collect its stretches."""
    first = take_steps(state, plan.first, y[..., :1, :, :], strategy.opening)
    later = y[..., 1:, :, :]
    if strategy.patience and not strategy.reads_values:
        return _without_reading(first, plan.rest, later, strategy, collect)
    return collect(itertools.chain([first], stretches(first.end, plan.rest, later, strategy)))
