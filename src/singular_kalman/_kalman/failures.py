"""Raising and warning for what went wrong in the passes.

Three things can: exact observations contradict each other, the estimates overflow, or the data
leave a diffuse direction flat. The checks act only where values can be read. Under a trace they do
nothing, and a failure shows as NaN or −inf in the result.
"""

from __future__ import annotations

from .._backend import Array, all_true, backend, namespace
from .._linalg.matrices import least_safe_size
from .._model.gaussians.checks import first_index, number_at
from .._model.gaussians.operations import CONFLICT_REMEDY
from .._model.model import Model
from .._model.series import in_any_series
from .._model.waves import shared_wave_note
from .._tables.labels import Labels, entry
from .._warn import warn
from .passes.solution import Solution

_MOST_NAMES = 8
"""A message names at most so many states, and counts the others."""

_PIN_REMEDY = (
    "Supply more data, or give those states a proper prior. Added parts must not share a level, "
    "and no input may be all zero or a combination of others. Centre an input that barely "
    "moves beside its level. Slow waves may need float64."
)


def require_no_conflict(conflict: Array | None, labels: Labels | None, first_step: int = 0) -> None:
    """Raise for the first repeat that contradicts the entries before it.

    `conflict` is (*batch, time, 1, m), as in `Solution`. Its time begins at step `first_step`.
    """
    if conflict is None or all_true(conflict == 0) is not False:
        return
    discrepancy = conflict[..., 0, :]
    if not all_true(namespace(discrepancy).isfinite(discrepancy)):
        return  # This is an overflow, which has a message of its own.
    index = first_index(discrepancy != 0)
    place = ""
    if labels is None:
        step, sensor = index[-2:]
        place = f" at step {first_step + step}, entry {sensor}"
    raise ValueError(
        f"The exact observations contradict each other{place}: {entry('y', index, labels)} is "
        "determined by the model and the entries before it, but differs from that value by "
        f"{number_at(discrepancy, index):.3g}. {CONFLICT_REMEDY}"
    )


def require_no_overflow(value: Array) -> None:
    """Raise if `value` holds NaN, which is what an overflow in the passes leaves behind."""
    is_a_number = value == value
    if all_true(is_a_number) is False:
        raise OverflowError(
            f"The estimates must stay finite, but overflow {value.dtype}. This happens when an "
            "unstable state goes unobserved for long, or in extreme units. Observe or drop that "
            "state, rescale the model, or use float64. In training, check for parameters of NaN."
        )


def warn_if_out_of_range(scale: Array | None) -> None:
    """Warn if a state's typical spread, (..., n, 1), has a square that the dtype cannot hold."""
    if scale is None:
        return
    least = least_safe_size(scale)
    in_range = (scale > least) & (scale < 1 / least)
    if all_true(in_range) is not False:
        return
    index = first_index(~in_range)
    warn(
        f"The result may have lost all its digits: the spread of state {index[-2]} is about "
        f"{number_at(scale, index):.0e}, beyond the range in which {scale.dtype} holds variances. "
        "The likeliest cause is a loading or an input in extreme units. Rescale it."
    )


def warn_of_doubtful_repeats(solution: Solution) -> None:
    """Warn if an entry was left out as a repeat, although rounding may have hidden its news."""
    if solution.doubtful_repeats is not None and all_true(solution.doubtful_repeats == 0) is False:
        warn(
            "The result may have lost many digits: an entry of y counts as redundant at a step "
            "whose noise is so large that its rounding would hide that sensor's usual news. Set y "
            "to NaN at such steps, or use float64."
        )


def require_success(solution: Solution, labels: Labels | None) -> Solution:
    """Return the solution, unless it has a conflict or an overflow."""
    # Where no states are asked for, a log-likelihood of −inf is a valid answer to a conflict.
    if solution.mean is not None:
        require_no_conflict(solution.conflict, labels)
    if solution.unpinned is None:
        require_no_overflow(solution.log_likelihood)
    else:  # A flat direction makes the log-likelihood NaN too.
        require_no_overflow(solution.unpinned)
    return solution


def _pin_remedy(model: Model) -> str:
    return shared_wave_note(model) or _PIN_REMEDY


def require_pinned(solution: Solution, model: Model, every_series: bool = False) -> None:
    """Raise if the data leave a direction flat, so that the log-likelihood does not exist.

    A batch gets a warning instead, and NaN for such a series, unless `every_series` must have one.
    """
    description = _describe_unpinned(solution, model)
    if description is None:
        return
    message = f"The data must pin down the diffuse start, but {description}"
    is_single_series = solution.unpinned.ndim == 3
    if every_series or is_single_series:
        raise ValueError(f"{message} {_pin_remedy(model)}")
    warn(f"{message} The log-likelihood of such a series is NaN. {_pin_remedy(model)}")


def warn_if_undetermined(solution: Solution, model: Model) -> None:
    """Warn if the estimates of some states keep an infinite spread from a diffuse start."""
    description = _describe_unpinned(solution, model)
    if description is not None:
        warn(
            f"The data do not pin down the diffuse start: {description} What they reach has an "
            "infinite spread, and the log-likelihood is NaN. All else is unaffected. "
            f"{_pin_remedy(model)}"
        )
        return
    # All directions are pinned down, so a smoothed state is flat only where it has overflowed.
    if solution.is_smoothed and solution.flat is not None and all_true(solution.flat == 0) is False:
        warn(
            f"The earliest smoothed states lie beyond the range of {solution.flat.dtype}, and get "
            "an infinite spread: a diffuse state decays for long before it is first observed. "
            "Give it a proper prior, or start the series later."
        )


def _describe_unpinned(solution: Solution, model: Model) -> str | None:
    """Say which series leaves which states flat, or return None if none is known to."""
    unpinned = solution.unpinned
    if unpinned is None or all_true(unpinned == 0) is not False:
        return None
    index = first_index(unpinned != 0)
    series = entry("y", index[:-3])
    directions = int(number_at(unpinned, index))
    description = f"{series} leaves {directions} of its directions unobserved, to within rounding"

    other_series = int(namespace(unpinned).count_nonzero(unpinned)) - 1
    if other_series:
        description += f", and {other_series} more series leave some"

    states = _list_flat_states(solution, model)
    if states:
        return f"{description}. They reach the states {states}."
    return f"{description}. The transition erases them."


def _list_flat_states(solution: Solution, model: Model) -> str:
    """Name the states that a flat direction reaches in any series. The text may be empty."""
    if solution.flat is not None and solution.is_smoothed:
        # The smoother knows them at every step, and the others only after the last.
        xp = namespace(solution.flat)
        reached = xp.max(xp.abs(solution.flat), axis=-1, keepdims=True)
    else:
        reached = solution.unseen
    if reached is None:
        return ""
    is_reached = backend(reached).to_numpy(in_any_series(reached != 0, 2)).ravel()
    names = [repr(name) for name, flag in zip(model.names, is_reached, strict=True) if flag]
    listing = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        listing += f" and {len(names) - _MOST_NAMES} more"
    return listing
