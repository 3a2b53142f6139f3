"""Raising for what went wrong, where values can be read. Elsewhere it shows as NaN or −inf."""

from __future__ import annotations

from .._backend import Array, all_true, backend, namespace
from .._model.gaussians.checks import first_index, number_at
from .._model.gaussians.operations import CONFLICT_REMEDY
from .._model.model import Model
from .._model.series import in_any_series
from .._tables.labels import Labels, entry
from .._warn import warn
from .passes.solution import Solution


def require_no_conflict(conflict: Array | None, labels: Labels | None, first_step: int = 0) -> None:
    if conflict is None or all_true(conflict == 0) is not False:
        return
    conflict = conflict[..., 0, :]
    if all_true(namespace(conflict).isfinite(conflict)):
        *_, step, sensor = where = first_index(conflict != 0)
        place = f" at step {first_step + step}, entry {sensor}" if labels is None else ""
        raise ValueError(
            f"The exact observations contradict each other{place}: {entry('y', where, labels)} is "
            "determined by the model and the entries before it, but differs from that value by "
            f"{number_at(conflict, where):.3g}. {CONFLICT_REMEDY}"
        )


def require_no_overflow(value: Array) -> None:
    if all_true(value == value) is False:
        raise OverflowError(
            f"The estimates must stay finite, but overflow {value.dtype}. This happens when an "
            "unstable state goes unobserved for long, or in extreme units. Observe or drop that "
            "state, rescale the model, or use float64. In training, check for parameters of NaN."
        )


def require_success(found: Solution, labels: Labels | None) -> Solution:
    if found.mean is not None:  # without states, a likelihood of −inf is an answer
        require_no_conflict(found.conflict, labels)
    require_no_overflow(found.log_likelihood if found.unpinned is None else found.unpinned)
    return found


def _listed(reached: Array, model: Model) -> str:
    """Name the states that a column marks in any series."""
    marks = backend(reached).to_numpy(in_any_series(reached != 0, 2)).ravel()
    names = [repr(name) for name, mark in zip(model.names, marks, strict=True) if mark]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def _unpinned(found: Solution, model: Model) -> str | None:
    """Say which series leaves which states flat, if that is known of any."""
    if found.unpinned is None or all_true(found.unpinned == 0) is not False:
        return None
    xp, where = namespace(found.unpinned), first_index(found.unpinned != 0)
    smoothed = found.flat is not None and found.pieces[0].Z is not None
    reached = xp.max(xp.abs(found.flat), axis=-1, keepdims=True) if smoothed else found.unseen
    states = reached is not None and _listed(reached, model)
    own, others = int(number_at(found.unpinned, where)), int(xp.count_nonzero(found.unpinned)) - 1
    return (
        f"{entry('y', where[:-3])} leaves {own} of its directions unobserved, to within rounding"
        + f", and {others} more series leave some" * bool(others)
        + (f". They reach the states {states}." if states else ". The transition erases them.")
    )


_PIN_REMEDY = (
    "Supply more data, or give those states a proper prior. Added parts must not share a level, "
    "and no input may be all zero or a combination of others. Centre an input that barely "
    "moves beside its level. Slow waves may need float64."
)


def require_pinned(found: Solution, model: Model, every_series: bool = False) -> None:
    """A likelihood that does not exist is an error, or in a batch a NaN with a warning."""
    if (what := _unpinned(found, model)) is None:
        return
    message = f"The data must pin down the diffuse start, but {what}"
    if every_series or found.unpinned.ndim == 3:
        raise ValueError(f"{message} {_PIN_REMEDY}")
    warn(f"{message} The log-likelihood of such a series is NaN. {_PIN_REMEDY}")


def warn_if_undetermined(found: Solution, model: Model) -> None:
    if (what := _unpinned(found, model)) is not None:
        warn(
            f"The data do not pin down the diffuse start: {what} What they reach has an infinite "
            f"spread, and the log-likelihood is NaN. All else is unaffected. {_PIN_REMEDY}"
        )
    elif (
        found.pieces[0].Z is not None
        and found.flat is not None
        and all_true(found.flat == 0) is False
    ):
        warn(
            f"The earliest smoothed states lie beyond the range of {found.flat.dtype}, and get an "
            "infinite spread: a diffuse state decays for long before it is first observed. Give "
            "it a proper prior, or start the series later."
        )
