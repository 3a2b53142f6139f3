"""Cutting a series into stretches, and reusing the factors once they are steady.

Stretches bound the memory. Values are read between them, and never within one.

A *complete span* is a run of steps in which no series misses any entry. Only there can the factors
of a constant model converge. Each long span begins with *trial* stretches of growing length, each
followed by a test. Once a test passes, the rest of the span takes the steady factors. A gap ends
the span, and the factors must converge again in the next.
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
from .steady_state import find_steady_factors, forgets_within, is_far_from_steady
from .strategy import SHORTEST_SPAN, Strategy

Collect = Callable[[Iterable[Stretch]], Solution]
"""What makes a solution of a forward pass: a task's `collect`, with its other arguments given."""

_LEAST_STEADY_STEPS = 8
"""A trial is taken only if so many steps of its span would follow it. The value is empirical."""

_SPARE_BACKWARD_STEPS = 2
"""A backward recursion runs so many steps past the point at which it has forgotten its start."""


def run(state: State, plan: Plan, y: Array, strategy: Strategy, collect: Collect) -> Solution:
    """Filter a whole series, (*batch, T, 1, m), from the opening state, into a solution."""
    if strategy.joins_first_step:
        return collect([take_steps(state, plan.joined(y.shape[-3]), y, strategy)])

    first = take_steps(state, plan.first, y[..., :1, :, :], strategy.opening)
    later_y = y[..., 1:, :, :]
    if strategy.patience > 0 and not strategy.reads_values:
        return collect([first, take_in_loop(first.end, plan.rest, later_y, strategy)])
    later = stretches(first.end, plan.rest, later_y, strategy)
    return collect(itertools.chain([first], later))


def stretches(state: State, steps: Steps, y: Array, strategy: Strategy) -> Iterator[Stretch]:
    """Filter y, (*batch, T, 1, m), from a state. Each stretch is computed when it is asked for."""
    T = y.shape[-3]
    without_gaps = strategy._replace(gaps=Gaps.NONE)
    t = 0

    def take_until(stop: int, strategy: Strategy, factors: Factors | None = None) -> Stretch:
        """Take the steps from the current t, and from the current state."""
        return take_steps(state, steps.during(t, stop), window(y, t, stop), strategy, factors)

    spans = _complete_spans(y, strategy)
    spans.append((T, T))  # This empty span makes the loop take the steps after the last real one.
    for span_start, span_stop in spans:
        steady = None
        horizon = T
        is_early = False
        while t < span_stop:
            trial_length = _trial_length(t - span_start, strategy)
            if t < span_start:
                stretch = take_until(min(span_start, t + strategy.max_steps), strategy)
            elif steady is not None:
                stop = min(span_stop, t + strategy.max_steady_steps)
                stretch = take_until(stop, without_gaps, steady)
                stretch = stretch._replace(horizon=min(horizon, stretch.length))
            elif span_stop - t < trial_length + _LEAST_STEADY_STEPS:
                stretch = take_until(min(span_stop, t + strategy.max_steps), strategy)
            elif is_early:  # A trial would only cost the time to store its factors.
                stretch = take_until(t + trial_length, without_gaps)
                is_early = bool(all_true(is_far_from_steady(stretch.factors)))
            else:
                stretch = take_until(t + trial_length, without_gaps.trying)
                candidate, is_steady = find_steady_factors(steps, stretch.factors)
                if all_true(is_steady):
                    steady = candidate
                    if strategy.needs.backward:
                        steps_to_converge = t + trial_length - span_start
                        horizon = _backward_horizon(steps, steady, steps_to_converge, T)
                else:
                    is_early = bool(all_true(is_far_from_steady(stretch.factors)))
            yield stretch
            state = stretch.end
            t += stretch.length


def _complete_spans(y: Array, strategy: Strategy) -> list[tuple[int, int]]:
    """List the start and the stop of each complete span that is long enough for trials."""
    if strategy.patience == 0 or not strategy.reads_values:
        return []
    T = y.shape[-3]
    if strategy.gaps is Gaps.NONE:
        return [(0, T)]

    xp = namespace(y)
    time_axis = y.ndim - 3
    other_axes = tuple(axis for axis in range(y.ndim) if axis != time_axis)
    (gap_steps,) = xp.nonzero(xp.any(xp.isnan(y), axis=other_axes))
    # The steps just outside the series count as gaps, so that every span lies between two.
    outside = xp.asarray([-1, T], dtype=gap_steps.dtype, device=backend(y).device(y))
    edges = xp.concat([outside[:1], gap_steps, outside[1:]])
    (long_spans,) = xp.nonzero(edges[1:] - edges[:-1] > SHORTEST_SPAN * strategy.patience)

    spans = []
    for position in range(long_spans.shape[0]):
        i = int(long_spans[position])
        spans.append((int(edges[i]) + 1, int(edges[i + 1])))
    return spans


def _trial_length(steps_so_far: int, strategy: Strategy) -> int:
    """Return the length of the next trial in a span, which the test needs to be a power of two.

    A trial is as long as all before it together, so the number of tests grows like a logarithm.
    """
    wanted = min(max(strategy.patience, steps_so_far, 1), strategy.max_steps)
    return int(2 ** (wanted.bit_length() - 1))


def _backward_horizon(steps: Steps, steady: Factors, steps_to_converge: int, T: int) -> int:
    """Return after how many steady steps a backward recursion stops moving, or T if unknown.

    The guess is the first power of two above twice the steps that the filter took to converge.
    """
    guess = int(2 ** (2 * steps_to_converge).bit_length())
    if all_true(forgets_within(steps, steady, guess)):
        return guess + _SPARE_BACKWARD_STEPS
    return T
