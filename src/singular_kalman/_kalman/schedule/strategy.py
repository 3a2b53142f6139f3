"""Every choice of how a call runs. None changes the answer beyond rounding.

The choices rest on sizes, on what is known of the gaps and repeats, and on what the adapter
says it can do. The passes are handed a `Strategy`, and ask nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import TINY, Array, all_true, backend, batch_shape, namespace, tracked
from ..._linalg.chains.definition import STEPWISE, Chains
from ..._linalg.chains.kernels import CUDA_OR_STEPWISE, KERNEL, kernel_takes
from ..._linalg.chains.parallel import IN_CHUNKS, IN_NARROW_CHUNKS, LONG_IN_CHUNKS, ON_A_GPU
from ..._linalg.matrices import row_norms
from ..._model.model import Model
from ..._model.series import Gaps
from ..._model.terms import Terms, terms
from ..passes.solution import Solution
from ..reduction.plans import Plan, Repeats, Steps
from ..reduction.pooling import Pool, find_pool
from ..reduction.reduced import Reduction, full_plan, reduced_plan

METHODS = ("auto", "sequential", "parallel")

_SLAB = 2**23
"""Roughly how many numbers a stretch may hold at once."""

_LONG_LOOP = 256
"""A compiled loop on a GPU launches kernels at each step. From this length on, chunks repay the
time that they take to compile."""

_WORTH_COMPILING = 2**17
"""Fewer entries of factors take milliseconds to compute, and freezing takes a second to compile."""

_SETS_AT_ONCE_ON_A_GPU = 10_000
"""So many sets of factors run side by side. More wait for a later wave."""

_NANOSECONDS_OF_A_TRY_ON_A_GPU = 2_000_000
"""A try to freeze is some hundred array calls."""


class Needs(NamedTuple):
    """What a task needs from the forward pass, besides the whitened innovations."""

    states: bool = False
    """The mean and the factor after each step, and not only after the last."""
    rotations: bool = False
    """The backward transitions E, J and B."""
    backward: bool = False
    """A recursion of factors from the end, which a frozen stretch may cut short."""
    running: bool = False
    """The evidence about the flat directions after each step."""


class Strategy(NamedTuple):
    """How the passes run."""

    chains: Chains
    needs: Needs
    gaps: Gaps
    repeats: Repeats
    reads_values: bool
    """Whether the schedule may look at the gaps and the factors between stretches."""
    slab: int
    """The most steps in one stretch."""
    frozen_slab: int
    patience: int
    """How many complete steps come before a try to freeze the factors; 0 for no try."""
    head: int = 0
    """The number of steps in which the data are expected to pin down a diffuse start."""
    collapses: bool = False
    """Whether it pays to leave the flat directions behind after those."""
    whole: bool = False
    """Whether the first step joins the others in one stretch, so that a step is compiled once."""
    scored: bool = True
    """Whether the steps' log-densities are wanted."""

    @property
    def opening(self) -> Strategy:
        """The first step has a noise of its own, so what is known of later repeats is void."""
        return self._replace(repeats=Repeats.ANY) if self.repeats is Repeats.STATIC else self

    @property
    def trying(self) -> Strategy:
        """A try to freeze compares the factors of several steps."""
        return self._replace(needs=self.needs._replace(states=True))


def prefers_numpy(y: Array, method: str) -> bool:
    """Tell whether to lend the arrays to NumPy where possible. Naming a method declines that."""
    return backend(y).lends_to_numpy and method == "auto"


def came_from_the_host(solution: Solution) -> bool:
    """Tell whether a solution consists of the outputs of a call to the host; see `outputs.py`."""
    return solution.cov is not None and backend(solution.cov).on_host(solution.cov)


def choose_pool(t: Terms, reduction: Reduction | None, may_pool: bool, method: str) -> Pool | None:
    """Choose the sensors to summarise, if any."""
    if method == "sequential" or not may_pool:
        return None
    return find_pool(t) if reduction is None else reduction.pool


def pooling_slab(t: Terms, y: Array, gaps: Gaps) -> int:
    """Return how many steps to summarise at once. With gaps, each has matrices of its own."""
    if backend(y).compiles:
        return int(y.shape[-3])
    m, n = t.C.shape[-2:]
    return int(max(1, _SLAB // (4 * math.prod(y.shape[:-3]) * m * (1 if gaps is Gaps.NONE else n))))


def _reducing_pays(t: Terms, length: int) -> bool:
    """Tell whether the steps of one call save more arithmetic than the reduction costs."""
    xp, (m, n) = namespace(t.A), t.C.shape[-2:]

    def saves_enough(exact: int) -> bool:
        saved = n * (m + n) ** 2 - (n - exact) * (m + n - exact) ** 2
        return bool(min(length, 128) * saved > 2**23 + 32 * n**3)  # most settle within 128 steps

    if not saves_enough(min(m, n)) or not backend(t.A).readable(t.A):
        return False
    if max(x.shape[-3] for x in (t.A, t.process, t.C, t.sensor)) > 1:  # each step is reduced anew
        return False
    shocks = xp.count_nonzero(xp.any(t.sensor != 0, axis=-2), axis=-1)
    if not backend(shocks).readable(shocks) or not saves_enough(m - int(xp.max(shocks))):
        return False
    # The kernel skips zeros, which the reduction's rotations would fill in.
    return not kernel_takes(t.A) or 4 * int(xp.count_nonzero(t.A)) > math.prod(t.A.shape)


def choose_plan(t: Terms, reduction: Reduction | None, y: Array, method: str, gaps: Gaps) -> Plan:
    """Choose between the reduced and the full plan. Gaps and repeats need the full one."""
    if reduction is not None:
        plan = reduction.plan
        if plan is None or (plan.reduced and (plan.may_repeat or gaps in (Gaps.SHARED, Gaps.OWN))):
            return full_plan(t)
        return plan
    if method != "sequential" and gaps is Gaps.NONE and _reducing_pays(t, y.shape[-3]):
        plan = reduced_plan(t)
        if not plan.reduced:
            return plan
        # Rotating would spread the rounding of a vague prior over all components.
        assert plan.scales is not None
        if not plan.may_repeat and all_true(row_norms(t.start) <= 1024 * plan.scales.state):
            return plan
    return full_plan(t)


def open_cases(plan: Plan, y: Array, gaps: Gaps) -> list[tuple[Array | None, Gaps, Repeats]]:
    """List what the gaps and repeats may turn out to be, the cheapest first, each with its test.

    There is more than one case only where values are traced. The last is taken untested. With
    a diffuse start, traced repeats are left to the careful schedule, which is compiled anyway.
    """
    if plan.may_repeat or (plan.repeats is Repeats.NONE and gaps is not Gaps.UNKNOWN):
        return [(None, gaps, plan.repeats)]
    xp, N, regular = namespace(y), plan.rest.N, plan.regular > 0
    cases = [(regular, gaps, Repeats.NONE)]
    # Masks cost a tiny constant model little, unless they give each series factors of its own.
    # A separate case would then only cost time to compile.
    alone = batch_shape(N, y, core=3) == N.shape[:-3]
    masks_are_cheap = alone and not plan.reduced and plan.rest.constant and N.shape[-1] <= TINY
    if gaps is Gaps.UNKNOWN and not masks_are_cheap:
        cases.insert(0, (regular & ~xp.any(xp.isnan(y)), Gaps.NONE, Repeats.NONE))
    diffuse = plan.origin.shape[-2] > 1
    return cases if plan.repeats is Repeats.NONE or diffuse else [*cases, (None, gaps, Repeats.ANY)]


def choose_chains(method: str, matrix: Array, data: Array, sets: int) -> Chains:
    """Choose how to run chains on `sets` series of matrices like this one."""
    ops, size = backend(data), max(matrix.shape[-2:])
    if method == "sequential":
        return STEPWISE
    if method == "auto" and ops.compiles and (ops.on_host(data) or data.shape[-3] < _LONG_LOOP):
        return STEPWISE
    if not ops.on_host(data):
        return IN_NARROW_CHUNKS if method == "parallel" else ON_A_GPU
    if method == "parallel":
        return IN_CHUNKS
    if kernel_takes(matrix, data):
        return KERNEL
    # Chunks take three times the arithmetic, and n times where a vector's steps need matrices.
    if sets < 128 and size <= TINY:
        return LONG_IN_CHUNKS
    return Chains(STEPWISE.lq, LONG_IN_CHUNKS.solve) if sets * size**3 <= 32**3 else STEPWISE


def chains_for_simulation(model: Model) -> Chains:
    """Derivatives flow through a simulation's own steps, which the kernel would hide."""
    A = terms(model).A
    chains = choose_chains("auto", A, A, math.prod(A.shape[:-3]))
    return LONG_IN_CHUNKS if chains is KERNEL and tracked(model) else chains


def _steps_within(nanoseconds: int, nanoseconds_per_step: int) -> int:
    """Return how many steps take so long, rounded down to a power of two, but at least 32."""
    return int(max(32, 2 ** (nanoseconds // nanoseconds_per_step).bit_length() // 2))


def _patience(chains: Chains, steps: Steps, sets: int, gaps: Gaps, length: int) -> int:
    """Wait with a try to freeze until the steps before it have cost as much as the try will."""
    p, k = steps.G.shape[-2:]
    if chains is KERNEL:
        return _steps_within(500_000, sets * (100 + 10 * p * k))
    if chains is not ON_A_GPU:
        # Between frequent gaps, settling step by step would cost more than chunks do.
        return 512 if chains is LONG_IN_CHUNKS and gaps is not Gaps.NONE and length >= 4096 else 32
    patience = 32
    if backend(steps.N).uses_kernel(steps.N):
        waves = 1 + sets // _SETS_AT_ONCE_ON_A_GPU
        nanoseconds_per_step = waves * (1000 + 100 * p * k)  # a guess, as the two constants are
        patience = _steps_within(_NANOSECONDS_OF_A_TRY_ON_A_GPU, nanoseconds_per_step)
    if gaps is Gaps.NONE:
        return patience
    return max(patience, length // 16)  # so that the spans between gaps are few


def _slab(y: Array, numbers: int) -> int:
    """Return the most steps in a stretch, if each holds so many numbers."""
    steps = _SLAB // numbers
    if not backend(y).on_host(y):  # their number, times the calls of each, must grow like √T
        steps = max(8 * steps, int((8 * steps * y.shape[-3] ** 2) ** (1 / 3)))
    return max(32, steps)


def _when_compiled(how: Strategy, steps: Steps, mean: Array, sets: int) -> Strategy:
    """Add to a compiled program only what repays its time to compile."""
    T = how.slab
    plain = how.repeats is Repeats.NONE
    entries = sets * steps.G.shape[-2] ** 2
    means = math.prod(mean.shape[:-1])
    factors_cost_most = T * entries > _WORTH_COMPILING and 4 * entries > means
    if steps.constant and plain and T > 64 and factors_cost_most:
        return how._replace(patience=32)
    # Joining the first step to the others copies a constant's matrices for each step.
    small = T * entries <= _SLAB // (16 if plain else 1)
    return how._replace(whole=T > 1 and small and how.repeats is not Repeats.STATIC)


def choose(
    steps: Steps,
    mean: Array,
    L: Array,
    y: Array,
    needs: Needs,
    method: str,
    gaps: Gaps,
    repeats: Repeats,
) -> Strategy:
    """Choose how to filter y from a state that has this mean and this factor."""
    ops, T, (m, n), k = backend(y), y.shape[-3], steps.C.shape[-2:], L.shape[-1]
    sets = math.prod(L.shape[:-3])
    chains = choose_chains(method, steps.N, y, sets)
    auto = method == "auto"
    how = Strategy(
        chains=chains,
        needs=needs,
        gaps=gaps,
        repeats=repeats,
        reads_values=False,
        slab=T,
        frozen_slab=T,
        patience=0,
        head=T,
    )
    if ops.compiles:
        return _when_compiled(how, steps, mean, sets) if auto else how
    reads_values = ops.readable(y) and ops.readable(steps.N)
    patience = 0
    if auto and steps.constant and reads_values:
        checked = repeats is Repeats.ANY
        patience = 32 if checked else _patience(chains, steps, sets, gaps, T)
    means = 4 * math.prod(mean.shape[:-1]) * (m + n)
    slab = _slab(y, means + sets * (m + n + k) ** 2)
    # Where all means are kept, they outweigh a stretch's work space anyway.
    frozen_slab = T if needs.states else _slab(y, means)
    patience *= 3 * patience <= T
    how = how._replace(
        reads_values=reads_values, slab=slab, frozen_slab=frozen_slab, patience=patience
    )
    d = mean.shape[-2] - 1
    head = min(T, d + max(16, d // 4))
    # A link costs as much as some 20,000 numbers in the rows, and ten times that in the adjoint.
    link = 200_000 if needs.backward and not needs.rotations else 20_000
    rows_cost = T * math.prod(mean.shape) * (32 if needs.running else 1) > link
    if not (d and reads_values and (slab < T or (rows_cost and (2 + needs.rotations) * head < T))):
        return how
    return how._replace(head=head, collapses=method != "sequential" and steps.frame is None)


def choose_for_one_step(y: Array, method: str, gaps: Gaps, repeats: Repeats) -> Strategy:
    """Choose how to take steps that each depend on the last one's estimate, and on y's batch.

    UNKNOWN repeats stay so only where each step may be looked at.
    """
    ops = backend(y)
    chains = STEPWISE
    if method != "sequential":
        chains = KERNEL if kernel_takes(y) else CUDA_OR_STEPWISE
    reads_values = not ops.compiles and ops.readable(y)
    if repeats is Repeats.UNKNOWN and not (reads_values and ops.on_host(y)):
        repeats = Repeats.ANY
    gaps = gaps if gaps is Gaps.NONE else Gaps.OWN
    return Strategy(
        chains=chains,
        needs=Needs(),
        gaps=gaps,
        repeats=repeats,
        reads_values=reads_values,
        slab=1,
        frozen_slab=1,
        patience=0,
        head=1,
        scored=False,
    )


def stream_gaps(y: Array, gaps: Gaps) -> Gaps:
    """In compiled code a stream is always masked, so that it keeps its shapes in a loop."""
    return Gaps.UNKNOWN if backend(y).compiles else gaps


def choose_for_stream(
    plan: Plan, mean: Array, L: Array, y: Array, needs: Needs, gaps: Gaps
) -> Strategy:
    """Choose how a stream takes a block. In compiled code it is always checked, likewise."""
    repeats = (
        Repeats.ANY if plan.repeats is Repeats.UNKNOWN or backend(y).compiles else plan.repeats
    )
    return choose(plan.rest, mean, L, y, needs, "auto", stream_gaps(y, gaps), repeats)


def steps_ahead(steps: Steps, y: Array, strategy: Strategy) -> int:
    """Return for how many steps a stream may find factors in advance: those of a brief moment."""
    plain = strategy.gaps is Gaps.NONE and strategy.repeats is Repeats.NONE
    if not (plain and strategy.chains is KERNEL and strategy.needs == Needs() and y.shape[-3] == 1):
        return 0
    most = 2**14 // math.prod((*y.shape[:-3], *steps.N.shape[-2:]))
    return min(128, most) if most >= 8 else 0
