"""Cutting a series into stretches, and choosing for each whether its factors are frozen.

Stretches bound the memory. Values are read between them, never within one.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from .._backend import Array, backend, known, leaves, namespace, tree_map, with_leaves
from .._linalg.timelines import expand, merge, split, window
from .._reduction.plans import Plan, Steps
from .forward import (
    Route,
    Run,
    State,
    factor_pass,
    lock_step_pays,
    mean_pass,
    observe,
    opening_state,
    take_steps,
)
from .settling import HORIZON, forgets_soon, try_to_freeze
from .step import Factors

Result = TypeVar("Result")

_SLAB = 2**23
"""Roughly how many numbers a stretch may hold at once."""


def _slab_length(state: State, steps: Steps, frozen: bool) -> int:
    (m, n), k = steps.C.shape[-2:], state.L.shape[-1]
    size = 4 * math.prod(state.mean.shape[:-1]) * (m + n)
    if not frozen:
        size += math.prod(state.L.shape[:-3]) * (m + n + k) ** 2
    return max(32, _SLAB // size)


def _even(length: int) -> int:
    """Shorten a long stretch so that it divides into chunks, and needs no padded copy."""
    return length if length < 16384 else length - length % 128


def _calm_intervals(y: Array, route: Route, least: int) -> list[tuple[int, int]]:
    """List the intervals of at least `least` steps in which nothing is missing."""
    xp, T = namespace(y), y.shape[-3]
    if not route.masked:
        return [(0, T)]
    axes = (*range(y.ndim - 3), y.ndim - 2, y.ndim - 1)
    (gaps,) = xp.nonzero(xp.any(xp.isnan(y), axis=axes))
    ends = xp.asarray([-1, T], dtype=gaps.dtype, device=backend(y).device(y))
    edges = xp.concat([ends[:1], gaps, ends[1:]])
    (long,) = xp.nonzero(edges[1:] - edges[:-1] > least)
    indices = [int(long[i]) for i in range(long.shape[0])]
    return [(int(edges[i]) + 1, int(edges[i + 1])) for i in indices]


def _adaptive(state: State, rest: Steps, y: Array, route: Route) -> Iterator[tuple[State, Run]]:
    """Freeze where the data are complete for long enough, and settle again after each gap."""
    T, t = y.shape[-3], 0
    calm = []
    if (
        route.method == "auto"
        and rest.constant
        and backend(y).readable(y)
        and backend(y).readable(rest.N)
    ):
        lock_step = lock_step_pays(state, rest) and not route.checked
        calm = _calm_intervals(y, route, 2048 if lock_step and T >= 4096 else 96)
    complete = dataclasses.replace(route, masked=False)
    for start, stop in [*calm, (T, T)]:
        while t < start:
            end = t + _even(min(start - t, _slab_length(state, rest, False)))
            state, run = take_steps(state, window(rest, t, end), y[..., t:end, :, :], route)
            yield state, run
            t = end
        frozen: Factors | None = None
        while t < stop:
            length = _slab_length(state, rest, frozen is not None)
            if frozen is None:  # each try is as long as all before it, or longer still
                wanted = max(32, (t - start) * (1 if t - start < 256 else 4))
                length = 2 ** (min(max(32, length // 2), wanted).bit_length() - 1)
            elif route.states:  # they outweigh a stretch's work space anyway
                length *= 4
            end = min(stop, t + length)
            steps, data = window(rest, t, end), y[..., t:end, :, :]
            if frozen is None:
                before, (state, run) = state.L, take_steps(state, steps, data, complete)
                if stop - end >= 8:
                    candidate, settled = try_to_freeze(steps, before, run.factors)
                    frozen = candidate if known(settled) else None
            else:
                state, run = mean_pass(
                    state, steps, frozen, *observe(data, steps, complete), complete
                )
            yield state, run
            t = end


def _compiled(state: State, rest: Steps, y: Array, route: Route, template: Factors) -> Run:
    """Loop over slabs of one length, so that the program's size does not depend on T."""
    ops, xp, T = backend(y), namespace(y), y.shape[-3]
    width = 2 ** min(9, max(4, T.bit_length() // 2))
    freezes = route.method == "auto" and not route.checked
    layout: list[Any] = []

    def fold(x: Array) -> Array:  # to the loop, a slab is one matrix
        return xp.reshape(x, (*x.shape[:-2], x.shape[-2] * x.shape[-1]))

    def slab(
        carry: tuple[Any, ...], *now: Array | None
    ) -> tuple[tuple[Any, ...], tuple[Array, ...]]:
        (state, frozen, settled), (y, b, d) = carry, tree_map(lambda x: x[..., None, :], now)
        steps = rest._replace(b=b, d=d)
        y, observed = observe(expand(y, width), steps, route)
        whole = xp.asarray(True) if observed is None else xp.all(observed == 1)

        def repeat() -> tuple[Any, ...]:
            return tree_map(lambda x: expand(x, width), frozen), None, frozen, settled

        def compute() -> tuple[Any, ...]:
            f, R = factor_pass(state, steps, observed, width, route)
            if not freezes:
                return f, R, frozen, settled
            candidate, still = try_to_freeze(steps, state.L, f)
            return f, R, candidate, still & whole

        f, R, frozen, settled = (
            ops.shortcut(settled & whole, repeat, compute) if freezes else compute()
        )
        state, run = mean_pass(state._replace(R=R), steps, f, y, observed, route)
        layout[:] = [run._replace(steps=None, start=None)]
        return (state, frozen, settled), tuple(map(fold, leaves(layout[0])))

    inputs = tree_map(fold, split((y, rest.b, rest.d), width))
    _, outputs = ops.scan(slab, (state, template, xp.asarray(False)), inputs, -(-T // width))
    shapes = [x.shape[-2:] for x in leaves(layout[0])]
    unfolded = [xp.reshape(x, (*x.shape[:-1], *s)) for x, s in zip(outputs, shapes, strict=True)]
    run: Run = merge(with_leaves(layout[0], unfolded), T)
    return run._replace(steps=rest, start=state.mean, length=T)


def stretches(state: State, rest: Steps, y: Array, route: Route) -> Iterator[tuple[State, Run]]:
    """Filter y from a state, and yield the outcome of each stretch with the state after it."""
    if backend(y).compiles:
        yield take_steps(state, rest, y, route)
    else:
        yield from _adaptive(state, rest, y, route)


def runs(plan: Plan, y: Array, route: Route) -> Iterator[Run]:
    """Filter a whole series, of shape (*batch, T, 1, m)."""
    state = opening_state(plan, y, route)
    state, first = take_steps(state, plan.first, y[..., :1, :, :], route)
    yield first
    if y.shape[-3] == 1:
        return
    y = y[..., 1:, :, :]
    if backend(y).compiles and plan.rest.constant and route.method != "parallel":
        yield _compiled(state, plan.rest, y, route, first.factors)
    else:
        yield from (run for _, run in stretches(state, plan.rest, y, route))


def consume_runs(
    plan: Plan, y: Array, route: Route, consume: Callable[[Iterable[Run]], Result]
) -> Result:
    """Return `consume(runs(...))`, whose shapes must not depend on how the series was cut.

    Compiled slabs store the factors of every step, frozen or not. So a long, complete series
    whose factors settle early gets a branch of its own, in which they are stored once.
    """
    ops, T, rest = backend(y), y.shape[-3], plan.rest
    freezes = rest.constant and route.method == "auto" and not route.checked
    if not (ops.compiles and freezes and T > 8 * HORIZON):
        return consume(runs(plan, y, route))
    start, first = take_steps(opening_state(plan, y, route), plan.first, y[..., :1, :, :], route)
    state, head = take_steps(start, window(rest, 0, HORIZON), window(y, 1, HORIZON + 1), route)
    half = HORIZON // 2
    midway = window(head.factors.L, half - 1, half)
    frozen, settled = try_to_freeze(rest, midway, window(head.factors, half, HORIZON))

    def settled_early() -> Result:
        steps = window(rest, HORIZON, T - 1)
        data, observed = observe(window(y, HORIZON + 1, T), steps, route)
        return consume([first, head, mean_pass(state, steps, frozen, data, observed, route)[1]])

    allowed = settled & forgets_soon(rest, frozen) & ~ops.xp.any(ops.xp.isnan(y))
    result: Result = ops.shortcut(allowed, settled_early, lambda: consume(runs(plan, y, route)))
    return result
