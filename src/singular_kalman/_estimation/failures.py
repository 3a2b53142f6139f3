"""Raising for what went wrong, where values can be read. Elsewhere it shows as NaN or −inf."""

from __future__ import annotations

from .._backend import Array, known, namespace
from .._gaussians.inputs import entry, first_index
from .._gaussians.operations import CONFLICT_REMEDY
from .solution import Solution


def require_no_conflict(conflict: Array | None, first_step: int = 0) -> None:
    if conflict is None or known(conflict == 0) is not False:
        return
    conflict = conflict[..., 0, :]
    if known(namespace(conflict).isfinite(conflict)):
        *_, step, sensor = where = first_index(conflict != 0)
        raise ValueError(
            f"The exact observations contradict each other at step {first_step + step}, entry "
            f"{sensor}: {entry('y', where)} is determined by the model and the entries before it, "
            f"but differs from that value by {float(conflict[where]):.3g}. {CONFLICT_REMEDY}"
        )


def require_no_overflow(value: Array) -> None:
    if known(value == value) is False:
        raise OverflowError(
            f"The estimates must stay finite, but overflow {value.dtype}. This happens when an "
            "unstable state goes unobserved for long, or in extreme units. Observe or drop that "
            "state, rescale the model, or use float64."
        )


def require_success(found: Solution) -> Solution:
    if found.mean is not None:  # without states, a likelihood of −inf is an answer
        require_no_conflict(found.conflict)
    if found.unpinned is not None and known(found.unpinned == 0) is False:
        where = first_index(found.unpinned != 0)
        raise ValueError(
            f"The data must pin down the diffuse start, but {entry('y', where[:-3])} leaves "
            f"{int(found.unpinned[where])} of its directions unobserved. Supply more data, or give "
            "those states a proper prior; added parts must not share a level."
        )
    require_no_overflow(found.log_likelihood)
    return found
