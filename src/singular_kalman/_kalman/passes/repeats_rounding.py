"""The rounding error of a stream's plain steps, for later steps that may repeat what is known.

The checked step of `repeats.py` needs a factor R of the rounding error of all steps before it. A
whole series is checked at every step or at none. But a stream can be given another model at any
time. Once that has happened, it keeps R up to date through the steps that need no check.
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


def carried_rounding(
    state: State, steps: Steps, factors: Factors, length: int, chains: Chains
) -> Array:
    """Return R after `length` steps from a state, given the factors of those steps.

    With the Kalman gain W and the diagonal matrices D_x and D_y of `term_sizes`, each step is

        R ← [(I − W C) A R,  (I − W C) D_x,  W D_y]

    made square again. No entry is dropped on the way, so these steps are an `LqChain`.
    """
    L_before = shifted(state.L, factors.L)
    state_rounding, entry_rounding = term_sizes(
        L_before, steps.A, steps.C, row_norms(steps.Q), row_norms(steps.F), steps.error_in_eps
    )
    _, gain = gains(steps, factors)
    surviving = eye(L_before.shape[-1], L_before) - mm(gain, steps.C)
    new_rounding = hstack([surviving * state_rounding.mT, gain * entry_rounding.mT])
    chain = LqChain(start=state.R, G=mm(surviving, steps.A), N=new_rounding, length=length)
    return chains.lq(chain).final
