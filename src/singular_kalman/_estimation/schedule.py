"""Cutting a series into stretches, and freezing the factors of those that have settled.

Stretches bound the memory. Values are read between them, never within one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from .._backend import Array, backend, known, namespace
from .._linalg.timelines import window
from .._model.series import Gaps
from .._reduction.plans import Plan, Steps
from .factors import Factors
from .forward import State, Stretch, take_steps
from .settling import forgets_within, try_to_freeze
from .solution import Solution, in_standard_shapes
from .strategy import Strategy


def _take(
    state: State,
    steps: Steps,
    y: Array,
    span: tuple[int, int],
    strategy: Strategy,
    frozen: Factors | None = None,
) -> Stretch:
    return take_steps(state, steps.during(*span), window(y, *span), strategy, frozen)


def _trying(strategy: Strategy) -> Strategy:
    """A try to freeze compares the factors of several steps."""
    return strategy._replace(needs=strategy.needs._replace(states=True))


def _complete_spans(y: Array, gaps: Gaps, least: int) -> list[tuple[int, int]]:
    """List the spans of at least `least` steps in which nothing is missing."""
    xp, T = namespace(y), y.shape[-3]
    if gaps is Gaps.NONE:
        return [(0, T)]
    axes = (*range(y.ndim - 3), y.ndim - 2, y.ndim - 1)
    (missing,) = xp.nonzero(xp.any(xp.isnan(y), axis=axes))
    ends = xp.asarray([-1, T], dtype=missing.dtype, device=backend(y).device(y))
    edges = xp.concat([ends[:1], missing, ends[1:]])
    (long,) = xp.nonzero(edges[1:] - edges[:-1] > least)
    indices = [int(long[i]) for i in range(long.shape[0])]
    return [(int(edges[i]) + 1, int(edges[i + 1])) for i in indices]


def _until_frozen(
    state: State, steps: Steps, y: Array, start: int, stop: int, strategy: Strategy
) -> Iterator[Stretch]:
    """Filter a complete span: try to freeze at growing intervals, and then stay frozen."""
    strategy, t, frozen = strategy._replace(gaps=Gaps.NONE), start, None
    while t < stop and frozen is None:
        wanted = max(strategy.patience, t - start)  # as long as all tries before it
        length = 2 ** (min(wanted, strategy.slab).bit_length() - 1)
        tries = stop - t >= length + 8
        end = t + length if tries else stop
        stretch = _take(state, steps, y, (t, end), _trying(strategy) if tries else strategy)
        if tries:
            candidate, settled = try_to_freeze(steps, state.L, stretch.factors)
            frozen = candidate if known(settled) else None
        yield stretch
        state, t = stretch.end, end
    horizon = stop
    if frozen is not None and strategy.needs.backward:
        span = 2 ** (2 * (t - start)).bit_length()
        horizon = span + 2 if known(forgets_within(steps, frozen, span)) else stop
    for begin in range(t, stop, strategy.frozen_slab):
        end = min(stop, begin + strategy.frozen_slab)
        stretch = _take(state, steps, y, (begin, end), strategy, frozen)
        yield stretch._replace(horizon=min(horizon, stretch.length))
        state = stretch.end


def stretches(state: State, steps: Steps, y: Array, strategy: Strategy) -> Iterator[Stretch]:
    """Filter y from a state. Factors freeze in each long, complete span that can be seen."""
    T, t = y.shape[-3], 0
    looks = strategy.patience and strategy.reads_values
    spans = _complete_spans(y, strategy.gaps, 3 * strategy.patience) if looks else []
    for start, stop in [*spans, (T, T)]:
        for begin in range(t, start, strategy.slab):
            stretch = _take(state, steps, y, (begin, min(start, begin + strategy.slab)), strategy)
            yield stretch
            state = stretch.end
        for stretch in (
            _until_frozen(state, steps, y, start, stop, strategy) if start < stop else ()
        ):
            yield stretch
            state = stretch.end
        t = stop


def _freezing_once(
    first: Stretch,
    steps: Steps,
    y: Array,
    strategy: Strategy,
    collect: Callable[[Iterable[Stretch]], Solution],
) -> Solution:
    """Try once without reading values: the rest is one of two branches, frozen or not."""
    xp, T, head_length = namespace(y), y.shape[-3], strategy.patience
    head = _take(first.end, steps, y, (0, head_length), _trying(strategy))
    half, span = head_length // 2, 4 * head_length
    midway = window(head.factors.L, half - 1, half)
    frozen, allowed = try_to_freeze(steps, midway, window(head.factors, half, head_length))
    if strategy.gaps is not Gaps.NONE:
        allowed = allowed & ~xp.any(xp.isnan(y[..., half:, :, :]))
    horizon = min(span + 2, T - head_length)
    if strategy.needs.backward and horizon < T - head_length:
        allowed = allowed & forgets_within(steps, frozen, span)

    def finish(frozen: Factors | None) -> Solution:
        tail = _take(head.end, steps, y, (head_length, T), strategy, frozen)
        tail = tail if frozen is None else tail._replace(horizon=horizon)
        return in_standard_shapes(collect([first, head, tail]), shared=True)

    found: Solution = backend(y).shortcut(allowed, lambda: finish(frozen), lambda: finish(None))
    return found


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
        return _freezing_once(first, plan.rest, later, strategy, collect)

    def all_stretches() -> Iterator[Stretch]:
        yield first
        yield from stretches(first.end, plan.rest, later, strategy)

    return collect(all_stretches())
