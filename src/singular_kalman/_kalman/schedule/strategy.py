"""Choosing how the passes run: which chains, how long a stretch, and when to seek the steady state.

The choices rest on sizes, on what is known of the gaps and the repeats, and on what the backend
says that it can do. The passes are handed a `Strategy`, and ask nothing themselves. The package's
docstring defines stretch, chunk, steady state and set of factors.

Throughout, y is (*batch, T, 1, m).
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import TINY, Array, backend, tracked
from ..._linalg.chains.definition import STEPWISE, Chains
from ..._linalg.chains.kernels import CUDA_OR_STEPWISE, KERNEL, kernel_takes
from ..._linalg.chains.parallel import IN_CHUNKS, IN_NARROW_CHUNKS, LONG_IN_CHUNKS, ON_A_GPU
from ..._model.model import Model
from ..._model.series import Gaps
from ..._model.terms import Terms, terms
from ..passes.solution import Solution
from ..reduction.plans import Plan, Repeats, Steps
from . import costs

METHODS = ("auto", "sequential", "parallel")
"""The values of the estimators' `method`. "sequential" is the definition, without any shortcut."""

SHORTEST_SPAN = 3
"""The steady state is sought only in runs of complete steps of so many times the patience."""

# The values of the remaining constants are empirical.

_LONG_LOOP = 256
"""From this length on, chunks repay the time that they take to compile for a GPU, where a compiled
loop launches kernels at each step."""

_MANY_SETS = 128
"""With so many sets of factors, a step's arithmetic outweighs its calls from Python."""

_SMALL_SOLVE = 32**3
"""Up to this value of sets × size³, chunks pay for the means, even if not for the factors."""

_NUMBERS_AHEAD = 2**14
"""A stream finds at most so many entries of factors in advance, so that no update takes long."""

_LEAST_STEPS_AHEAD = 8
_MOST_STEPS_AHEAD = 128
"""A stream finds factors in advance for a number of steps between these two, or not at all."""


class Needs(NamedTuple):
    """What a task needs from the forward pass, besides the whitened innovations."""

    states: bool = False
    """The mean and the factor after each step, and not only after the last."""
    rotations: bool = False
    """The blocks E, J and B of the smoother's backward transitions."""
    backward: bool = False
    """The `horizon` of each steady stretch, at which a backward recursion of factors may stop."""
    running: bool = False
    """The evidence about the diffuse directions after each step, and not only after the last."""


class Strategy(NamedTuple):
    """How the passes run. It holds no arrays, and a compiled program is specialised to it."""

    chains: Chains
    """The way to run the LQ chain and the solve chain."""
    needs: Needs
    gaps: Gaps
    """What the passes may assume about missing entries."""
    repeats: Repeats
    """What the passes may assume about redundant entries."""
    reads_values: bool
    """Whether the schedule may look at the gaps and the factors between stretches."""
    max_steps: int
    """The most steps in one stretch."""
    max_steady_steps: int
    """The most steps in a stretch in the steady state, which stores no factors for each step."""
    patience: int
    """How many complete steps come before a test for the steady state. With 0 there is no test."""
    head: int = 0
    """The number of steps in which the data are expected to pin down a diffuse start."""
    collapses: bool = False
    """Whether the diffuse directions join the factor after `head`, so that their rows can go."""
    joins_first_step: bool = False
    """Whether the first step and the others are one stretch, so that a step is compiled once."""
    scored: bool = True
    """Whether the steps' log-densities are wanted."""

    @property
    def opening(self) -> Strategy:
        """The strategy for the first step.

        That step's noise is the prior's, so it may have repeats where later steps have only static
        ones.
        """
        if self.repeats is Repeats.STATIC:
            return self._replace(repeats=Repeats.ANY)
        return self

    @property
    def trying(self) -> Strategy:
        """This strategy, but keeping every step's state, as a test for the steady state needs."""
        return self._replace(needs=self.needs._replace(states=True))


# The route


def prefers_numpy(y: Array, method: str) -> bool:
    """Tell whether to lend the arrays to NumPy where possible. Naming a method declines that."""
    return backend(y).lends_to_numpy and method == "auto"


def came_from_the_host(solution: Solution) -> bool:
    """Tell whether the states of a solution are outputs of a call to NumPy; see `solver.py`.

    Such a call forms only the outputs that the program reads, so merely passing the solution on
    has a cost. On another device the same call is traced, and the compiler drops what is unused.
    """
    return solution.is_from_declared_outputs and backend(solution.cov).on_host(solution.cov)


def pooling_slab(t: Terms, y: Array, gaps: Gaps) -> int:
    """Return the most steps for which the sensors of the model `t` are summarised at once."""
    if backend(y).compiles:
        return int(y.shape[-3])
    m, n = t.C.shape[-2:]
    if gaps is Gaps.NONE:
        return costs.max_steps_for_pooling(y, m)
    # With gaps, each step has an m × n matrix of its own.
    return costs.max_steps_for_pooling(y, m * n)


def draws_at_once(t: Terms, y: Array, batch: tuple[int, ...], draws: int) -> int:
    """Return how many draws of a `batch` to smooth together, for y of shape (*batch, T, m)."""
    if backend(y).compiles or t.diffuse is None:
        return draws
    n, diffuse_count = t.diffuse.shape[-2:]
    rows = math.prod(batch) * (diffuse_count + 1)
    return costs.max_series_in_memory(rows * y.shape[-2] * n)


# The chains


def choose_chains(method: str, matrix: Array, data: Array, sets: int) -> Chains:
    """Choose how to run the chains along `data`, for `sets` sets of matrices like `matrix`."""
    if method == "sequential":
        return STEPWISE
    ops = backend(data)
    on_cpu = ops.on_host(data)
    if method == "parallel":
        return IN_CHUNKS if on_cpu else IN_NARROW_CHUNKS

    # A compiled loop makes no calls from Python, and those are what chunks would save on a CPU.
    if ops.compiles and (on_cpu or data.shape[-3] < _LONG_LOOP):
        return STEPWISE
    if not on_cpu:
        return ON_A_GPU
    if kernel_takes(matrix, data):
        return KERNEL

    # Chunks take three times the arithmetic, and n times where a vector's steps need matrices.
    size = max(matrix.shape[-2:])
    if sets < _MANY_SETS and size <= TINY:
        return LONG_IN_CHUNKS
    if sets * size**3 <= _SMALL_SOLVE:
        return Chains(lq=STEPWISE.lq, solve=LONG_IN_CHUNKS.solve)
    return STEPWISE


def chains_for_short_stretch(like: Array) -> Chains:
    """Choose how to run a few steps, for which chunks would not pay."""
    if backend(like).compiles:
        return STEPWISE
    return KERNEL if kernel_takes(like) else CUDA_OR_STEPWISE


def chains_for_simulation(model: Model) -> Chains:
    """Choose how to run the chains that draw from a model."""
    A = terms(model).A
    chains = choose_chains("auto", A, A, sets=math.prod(A.shape[:-3]))
    # Derivatives flow through a simulation's own steps, which the kernel would hide.
    if chains is KERNEL and tracked(model):
        return LONG_IN_CHUNKS
    return chains


# A whole series


def choose_strategy(
    steps: Steps,
    mean: Array,
    L: Array,
    y: Array,
    needs: Needs,
    method: str,
    gaps: Gaps,
    repeats: Repeats,
) -> Strategy:
    """Choose how to filter y from a state that has this mean and this factor.

    Only the shapes of `mean` and L matter. `steps` are those after the first.
    """
    ops = backend(y)
    T = y.shape[-3]
    sets = math.prod(L.shape[:-3])
    chains = choose_chains(method, steps.N, y, sets)
    without_shortcuts = Strategy(
        chains=chains,
        needs=needs,
        gaps=gaps,
        repeats=repeats,
        reads_values=False,
        max_steps=T,
        max_steady_steps=T,
        patience=0,
        head=T,
    )
    if ops.compiles:
        if method == "auto":
            return _for_compiled_code(without_shortcuts, steps, mean, sets, T)
        return without_shortcuts

    reads_values = ops.readable(y) and ops.readable(steps.N)
    patience = 0
    if method == "auto" and steps.constant and reads_values:
        patience = _choose_patience(without_shortcuts, steps, sets, T)

    m, n = steps.C.shape[-2:]
    k = L.shape[-1]
    numbers_for_means = costs.numbers_for_means(mean, m, n)
    numbers_for_factors = sets * (m + n + k) ** 2
    max_steady_steps = T
    if not needs.states:  # If all means are kept, they outweigh a steady stretch's work space.
        max_steady_steps = costs.max_steps_in_memory(y, numbers_for_means)

    strategy = without_shortcuts._replace(
        reads_values=reads_values,
        max_steps=costs.max_steps_in_memory(y, numbers_for_means + numbers_for_factors),
        max_steady_steps=max_steady_steps,
        patience=patience,
    )
    is_diffuse = mean.shape[-2] > 1
    if is_diffuse and reads_values:
        return _for_diffuse_start(strategy, steps, mean, method, T)
    return strategy


def _choose_patience(strategy: Strategy, steps: Steps, sets: int, T: int) -> int:
    """Return the patience for a constant model, or 0 if the series is too short for a test."""
    if strategy.repeats is Repeats.ANY:  # A checked step is many array calls, as a test is.
        patience = costs.LEAST_PATIENCE
    else:
        patience = costs.patience(
            strategy.chains, steps, sets, strategy.gaps, T, strategy.needs.backward
        )
    if SHORTEST_SPAN * patience > T:
        return 0
    return patience


def _for_compiled_code(
    strategy: Strategy, steps: Steps, mean: Array, sets: int, T: int
) -> Strategy:
    """Add to a compiled program only what repays its time to compile."""
    plain_steps = strategy.repeats is Repeats.NONE
    entries = sets * steps.G.shape[-2] ** 2
    if steps.constant and plain_steps and costs.steady_state_repays_compiling(T, entries, mean):
        return strategy._replace(patience=costs.LEAST_PATIENCE)

    # With static repeats, the first step is checked and the later ones are not.
    steps_are_alike = strategy.repeats is not Repeats.STATIC
    # Joining the first step to the others copies a constant model's matrices for each step.
    joins = T > 1 and steps_are_alike and costs.may_copy_matrices(T, entries, plain_steps)
    return strategy._replace(joins_first_step=joins)


def _for_diffuse_start(
    strategy: Strategy, steps: Steps, mean: Array, method: str, T: int
) -> Strategy:
    """Set a short `head` apart, unless the rows of the diffuse directions are cheap to carry.

    After the head, those rows can collapse into the factor, at the cost of a change of anchor.
    """
    needs = strategy.needs
    diffuse_count = mean.shape[-2] - 1
    head = min(T, costs.steps_to_pin_down(diffuse_count))

    in_adjoint = needs.backward and not needs.rotations
    rows_are_costly = costs.rows_outweigh_new_anchor(T, mean, needs.running, in_adjoint)
    # Enough steps must follow the head to gain from a collapse. These multiples are empirical.
    least_length = 3 * head if needs.rotations else 2 * head
    collapse_saves_time = rows_are_costly and least_length < T
    exceeds_one_stretch = strategy.max_steps < T
    if not (exceeds_one_stretch or collapse_saves_time):
        return strategy
    may_collapse = method != "sequential" and steps.frame is None
    return strategy._replace(head=head, collapses=may_collapse)


# Single steps and streams


def choose_for_one_step(y: Array, method: str, gaps: Gaps, repeats: Repeats) -> Strategy:
    """Choose how to take steps one at a time, as a nonlinear model's linearisation must.

    Each step's matrices depend on the last estimate, so each series has factors of its own.
    Repeats that are UNKNOWN stay so only where every step can be looked at cheaply.
    """
    ops = backend(y)
    if method == "sequential":
        chains = STEPWISE
    elif kernel_takes(y):
        chains = KERNEL
    else:
        chains = CUDA_OR_STEPWISE

    reads_values = not ops.compiles and ops.readable(y)
    if repeats is Repeats.UNKNOWN and not (reads_values and ops.on_host(y)):
        repeats = Repeats.ANY
    if gaps is not Gaps.NONE:
        gaps = Gaps.OWN
    return Strategy(
        chains=chains,
        needs=Needs(),
        gaps=gaps,
        repeats=repeats,
        reads_values=reads_values,
        max_steps=1,
        max_steady_steps=1,
        patience=0,
        head=1,
        scored=False,
    )


def always_checked(y: Array) -> bool:
    """Tell whether a stream of such data is masked, and checked for repeats, at every step.

    It is in compiled code, so that it keeps its shapes in a loop.
    """
    return backend(y).compiles


def stream_gaps(y: Array, gaps: Gaps) -> Gaps:
    """Return the gaps that a stream should assume."""
    return Gaps.UNKNOWN if always_checked(y) else gaps


def choose_for_stream(
    plan: Plan, mean: Array, L: Array, y: Array, needs: Needs, gaps: Gaps
) -> Strategy:
    """Choose how a stream takes in y from a state that has this mean and this factor."""
    repeats = plan.repeats
    if repeats is Repeats.UNKNOWN or always_checked(y):
        repeats = Repeats.ANY
    return choose_strategy(plan.rest, mean, L, y, needs, "auto", stream_gaps(y, gaps), repeats)


def steps_ahead(steps: Steps, y: Array, strategy: Strategy) -> int:
    """Return for how many steps a stream may find its factors in advance, which may be 0.

    That serves a plain filter in the C kernel, which gets one complete observation at a time.
    """
    uses_every_entry = strategy.gaps is Gaps.NONE and strategy.repeats is Repeats.NONE
    if not uses_every_entry or y.shape[-3] != 1:
        return 0
    if strategy.chains is not KERNEL or strategy.needs != Needs():
        return 0
    numbers_per_step = math.prod(y.shape[:-3]) * math.prod(steps.N.shape[-2:])
    affordable = _NUMBERS_AHEAD // numbers_per_step
    if affordable < _LEAST_STEPS_AHEAD:
        return 0
    return int(min(_MOST_STEPS_AHEAD, affordable))
