"""Rough estimates of time and memory, from which `strategy.py` takes its lengths and thresholds.

They need only be right in their order of magnitude, and a wrong one costs time or memory but no
digits. The constants are empirical, except that those for a GPU's times are guesses.
"""

from __future__ import annotations

import math

from ..._backend import Array, backend, kernel
from ..._linalg.chains.definition import Chains
from ..._linalg.chains.kernels import KERNEL
from ..._linalg.chains.parallel import LONG_IN_CHUNKS, ON_A_GPU
from ..._model.series import Gaps
from ..reduction.plans import Steps

# Memory

_NUMBERS_PER_STRETCH = 2**23
"""Roughly how many numbers a stretch may hold at once."""

_WORKING_COPIES = 4
"""About so many arrays of the size of the means or of the data are alive during a pass."""

_LEAST_MAX_STEPS = 32
"""However large a step is, a stretch may have so many."""

_GPU_MEMORY_FACTOR = 8
"""On a GPU a stretch holds at least so many times more, since each call there costs a launch."""


def numbers_for_means(mean: Array, m: int, n: int) -> int:
    """Return how many numbers the mean pass holds for each step, with m sensors and n states."""
    return _WORKING_COPIES * math.prod(mean.shape[:-1]) * (m + n)


def max_steps_in_memory(y: Array, numbers_per_step: int) -> int:
    """Return the most steps in a stretch of y, (*batch, T, 1, m)."""
    max_steps = _NUMBERS_PER_STRETCH // numbers_per_step
    if not backend(y).on_host(y):
        # Long series get longer stretches, so that their number grows only like the cube root of T.
        usual = _GPU_MEMORY_FACTOR * max_steps
        T = y.shape[-3]
        max_steps = max(usual, int((usual * T**2) ** (1 / 3)))
    return max(_LEAST_MAX_STEPS, max_steps)


def max_series_in_memory(numbers_per_series: int) -> int:
    """Return how many series to smooth at once, if the means of one may have so many numbers."""
    return max(1, _WORKING_COPIES * _NUMBERS_PER_STRETCH // numbers_per_series)


def max_steps_for_pooling(y: Array, numbers_per_series: int) -> int:
    """Return how many steps to summarise at once, if a step of one series has so many numbers."""
    numbers_per_step = _WORKING_COPIES * math.prod(y.shape[:-3]) * numbers_per_series
    return int(max(1, _NUMBERS_PER_STRETCH // numbers_per_step))


# When to test for the steady state

LEAST_PATIENCE = 32
"""The fewest steps that come before a test for the steady state."""

_NANOSECONDS_OF_A_TEST = 500_000
"""What a test for the steady state takes on a CPU. It is some hundred array calls."""

_NANOSECONDS_OF_A_KERNEL_STEP = 100
_NANOSECONDS_PER_ENTRY = 10
"""A step of the C kernel takes the first of these, and the second for each entry of G."""

_LEAST_PATIENCE_IN_LANES = 128
"""In the kernel's sparse SIMD form, a test of one set of factors takes about so many steps."""

_NANOSECONDS_OF_A_TEST_ON_A_GPU = 2_000_000
"""What a test for the steady state takes on a GPU."""

_NANOSECONDS_OF_A_GPU_STEP = 1000
_NANOSECONDS_PER_ENTRY_ON_A_GPU = 100
"""A step of the CUDA kernel takes the first of these, and the second for each entry of G."""

_SETS_AT_ONCE_ON_A_GPU = 10_000
"""So many sets of factors run side by side. More wait for a later wave."""

_FEW_SPANS_ON_A_GPU = 16
"""On a GPU, the patience is at least this fraction of a series with gaps, so that few runs of
complete steps are long enough to be treated apart."""

_LONG_SERIES = 4096
_PATIENCE_BETWEEN_GAPS = 512
"""A series of the first length, with gaps and without a kernel, waits for the second."""


def patience(
    chains: Chains, steps: Steps, sets: int, gaps: Gaps, length: int, backward: bool
) -> int:
    """Return how many complete steps should come before a test for the steady state.

    The test waits until the steps before it have cost as much as it will. A test that fails then
    at most doubles the time. The series has `length` steps, and `sets` sets of factors.
    `backward` says that a backward pass follows, which gains from the steady state too.
    """
    entries = steps.G.shape[-2] * steps.G.shape[-1]
    if chains is KERNEL:
        one_set = _NANOSECONDS_OF_A_KERNEL_STEP + _NANOSECONDS_PER_ENTRY * entries
        steps_to_wait = _steps_within(_NANOSECONDS_OF_A_TEST, sets * one_set)
        if sets >= kernel.FEWEST_IN_SPARSE_LANES and not backward:
            return max(steps_to_wait, _LEAST_PATIENCE_IN_LANES)
        return steps_to_wait

    if chains is ON_A_GPU:
        steps_to_wait = LEAST_PATIENCE
        if backend(steps.N).uses_kernel(steps.N):
            waves = 1 + sets // _SETS_AT_ONCE_ON_A_GPU
            one_wave = _NANOSECONDS_OF_A_GPU_STEP + _NANOSECONDS_PER_ENTRY_ON_A_GPU * entries
            steps_to_wait = _steps_within(_NANOSECONDS_OF_A_TEST_ON_A_GPU, waves * one_wave)
        if gaps is Gaps.NONE:
            return steps_to_wait
        return max(steps_to_wait, length // _FEW_SPANS_ON_A_GPU)

    if chains is LONG_IN_CHUNKS and gaps is not Gaps.NONE and length >= _LONG_SERIES:
        # Between frequent gaps, converging step by step would cost more than chunks do.
        return _PATIENCE_BETWEEN_GAPS
    return LEAST_PATIENCE


def _steps_within(nanoseconds: int, nanoseconds_per_step: int) -> int:
    """Return how many steps take so long: a power of two, and at least `LEAST_PATIENCE`."""
    steps = nanoseconds // nanoseconds_per_step
    rounded_down = 2 ** steps.bit_length() // 2
    return int(max(LEAST_PATIENCE, rounded_down))


# What to put into a compiled program

_WORTH_COMPILING = 2**17
"""Fewer entries of factors take milliseconds, while the steady state takes a second to compile."""

_SHORT_COMPILED_SERIES = 64
"""A series of at most so many steps is never tested for the steady state in compiled code."""

_ROWS_PER_ENTRY = 4
"""So many rows of means take as long as one entry of the factors."""

_SHARE_FOR_PLAIN_STEPS = 16
"""Copies for plain steps may fill only this fraction of a stretch. Checked steps may fill all."""


def steady_state_repays_compiling(T: int, entries: int, mean: Array) -> bool:
    """Tell whether factors of so many `entries` a step are costly, and cost more than the means."""
    factors_are_costly = T > _SHORT_COMPILED_SERIES and T * entries > _WORTH_COMPILING
    return factors_are_costly and _ROWS_PER_ENTRY * entries > math.prod(mean.shape[:-1])


def may_copy_matrices(T: int, entries: int, plain_steps: bool) -> bool:
    """Tell whether a model's constant matrices are small enough to be copied for each step."""
    allowed = _NUMBERS_PER_STRETCH
    if plain_steps:
        allowed //= _SHARE_FOR_PLAIN_STEPS
    return T * entries <= allowed


# When to leave the diffuse directions behind

_LEAST_SPARE_STEPS = 16
_DIRECTIONS_PER_SPARE_STEP = 4
"""A diffuse start gets a step for each direction, and as many spare ones as these two say."""

_NUMBERS_PER_NEW_ANCHOR = 20_000
"""A change of anchor takes as long as carrying so many numbers in the rows of the means."""

_NUMBERS_PER_NEW_ANCHOR_IN_ADJOINT = 200_000
"""What a change of anchor costs when the adjoint has to go back across it."""

_COST_OF_RUNNING_EVIDENCE = 32
"""The rows cost so many times more if their least-squares problem is solved at every step."""


def steps_to_pin_down(diffuse_count: int) -> int:
    """Return in how many steps the data are expected to pin down so many diffuse directions."""
    spare_steps = max(_LEAST_SPARE_STEPS, diffuse_count // _DIRECTIONS_PER_SPARE_STEP)
    return diffuse_count + spare_steps


def rows_outweigh_new_anchor(T: int, mean: Array, at_every_step: bool, in_adjoint: bool) -> bool:
    """Tell whether carrying the rows of `mean` for T steps costs more than a change of anchor.

    `at_every_step` says that the diffuse directions' coefficients are estimated at every step.
    """
    cost_of_rows = T * math.prod(mean.shape)
    if at_every_step:
        cost_of_rows *= _COST_OF_RUNNING_EVIDENCE
    if in_adjoint:
        return bool(cost_of_rows > _NUMBERS_PER_NEW_ANCHOR_IN_ADJOINT)
    return bool(cost_of_rows > _NUMBERS_PER_NEW_ANCHOR)
