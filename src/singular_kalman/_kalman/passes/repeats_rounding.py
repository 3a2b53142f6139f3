"""The rounding error of a stream's plain steps, for later steps that may repeat what is known.

A whole series is checked for repeats at every step or at none. A stream can be given another
model at any time, so once that has happened it keeps the factor R of `_estimation/repeats.py`
up to date through steps that need no check.
"""

from __future__ import annotations

from ..._backend import Array
from ..._linalg.chains.definition import Chains, LqChain
from ..._linalg.matrices import eye, hstack, mm, row_norms
from ..._linalg.timelines import shifted
from ..reduction.plans import Steps
from .factor_pass import Factors, gains
from .forward import State
from .repeats import term_sizes


def carried_rounding(state: State, steps: Steps, f: Factors, length: int, chains: Chains) -> Array:
    """Return R after `length` steps from a state."""
    before = shifted(state.L, f.L)
    size, fresh = term_sizes(
        before, steps.A, steps.C, row_norms(steps.Q), row_norms(steps.F), steps.blur
    )
    gain = gains(steps, f)[1]
    rest = eye(before.shape[-1], before) - mm(gain, steps.C)
    load = hstack([rest * size.mT, gain * fresh.mT])
    return chains.lq(LqChain(start=state.R, G=mm(rest, steps.A), N=load, length=length)).final
