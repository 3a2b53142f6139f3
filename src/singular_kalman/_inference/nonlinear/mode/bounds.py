"""Reading the `bounds` of `mode`, and saying where they cannot be kept."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ...._backend import Array, all_true, detach, namespace
from ...._data.columns import listed
from ...._data.rows import index_of
from ...._linalg.matrices import constant, hstack, taken, zeros
from ...._model.gaussians.checks import common_shape, first_index, number_at
from ...._model.gaussians.reading import take
from ...._model.model import Model, batch_of
from ...._model.step_rules import in_the_form_of
from ...._tables.labels import Labels, row_name, shown
from ...._tables.lookup import ABSENT, are_all_found, find_labels
from ...reweighting.barrier import Bounds

_EXAMPLE = 'For a level that cannot be negative, pass bounds={"level": (0, None)}.'


def _place(where: tuple[int, ...], labels: Labels | None) -> str:
    """Name the step and the series of an index (*batch, T, column)."""
    *series, step, _ = where
    place = row_name(step, labels)
    if not series:
        return place
    if labels is not None and labels.series is not None:
        return f"{place} of series {shown(labels.series[series[-1]])}"
    return f"{place} of series {', '.join(map(str, series))}"


def _by_label(name: str, end: Array, index: Any, labels: Labels) -> Array:
    """Take the rows of y out of a column, unless its labels are of another kind."""
    places = find_labels(index, labels.index)
    if places is None:
        return end
    if not are_all_found(places):
        lacking = row_name(int((places == ABSENT).argmax()), labels)
        raise ValueError(
            f"{name} must have each label of y, but lacks {lacking}. Add it, with NaN for no bound."
        )
    return taken(end, places, -1)


def _take_end(name: str, value: Any, y: Array, labels: Labels | None, if_none: float) -> Array:
    """Read one end of a state's bounds as (..., T or 1, 1), with `if_none` for NaN."""
    given = take(name, math.nan if value is None else value)
    end = detach(in_the_form_of(y, given.array))
    xp = namespace(y)
    end = xp.astype(end, y.dtype)
    if end.ndim == 0:
        end = end[None]
    if (
        given.is_column
        and index_of(given) is not None
        and labels is not None
        and labels.index is not None
    ):
        end = _by_label(name, end, index_of(given), labels)

    T = y.shape[-2]
    if end.shape[-1] not in (1, T):
        raise ValueError(
            f"{name} must be a number, or have one for each of the {T} steps, but has shape "
            f"{tuple(end.shape)}. One for each series of a batch is (series, 1)."
        )
    return xp.where(xp.isnan(end), constant(if_none, y), end)[..., None]


def _require_in_order(name: str, lower: Array, upper: Array, labels: Labels | None) -> None:
    xp = namespace(lower)
    crosses = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if all_true(~crosses):
        return
    where = first_index(crosses)
    low, high = (number_at(x, where) for x in xp.broadcast_arrays(lower, upper))
    at = f" at {_place(where, labels)}" if math.prod(crosses.shape) > 1 else ""
    raise ValueError(
        f"{name} must be (lower, upper), but they cross{at}: ({low:g}, {high:g}). Swap them, or "
        "pass None for an end that is open."
    )


def take_bounds(bounds: Any, model: Model, y: Array, labels: Labels | None) -> Bounds | None:
    """Check the user's bounds. Returns None if they bound nothing."""
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        raise TypeError(
            f"bounds must be a dict by the states' names, but got {type(bounds).__name__}. "
            f"{_EXAMPLE}"
        )

    rows = []
    least = []
    for state, pair in bounds.items():
        if state not in model.names:
            raise ValueError(
                f"bounds must name states of the model, but has {shown(state)}, which is not among "
                f"[{listed(model.names)}]. Correct it, or name the states with names=."
            )
        name = f"bounds[{shown(state)}]"
        if (
            not (isinstance(pair, tuple | list) or getattr(pair, "shape", ()) == (2,))
            or len(pair) != 2
        ):
            raise TypeError(f"{name} must be a pair (lower, upper), but got {pair!r}. {_EXAMPLE}")
        given_lower, given_upper = pair
        lower = _take_end(f"{name}[0]", given_lower, y, labels, -math.inf)
        upper = _take_end(f"{name}[1]", given_upper, y, labels, math.inf)
        shapes = {"the model and y": batch_of(model, y=y.shape[:-2])}
        shapes |= {f"{name}[0]": lower.shape[:-2], f"{name}[1]": upper.shape[:-2]}
        batch = common_shape(shapes, "batch axes", "A bound is (*batch, T), or (*batch, 1).")
        if batch != shapes["the model and y"]:
            raise ValueError(
                f"{name} must not have more series than y, but has the batch shape {batch}. A "
                "bound along time is a flat array."
            )
        _require_in_order(name, lower, upper, labels)

        for sign, end in ((1.0, lower), (-1.0, upper)):
            if not all_true(namespace(y).isinf(end)):
                rows.append([sign if own == state else 0.0 for own in model.names])
                least.append(sign * end + zeros((y.shape[-2], 1), y))
    if not rows:
        return None
    return Bounds(rows=constant(rows, y), least=hstack(least))


def require_possible(blame: Array, bounds: Bounds, model: Model, labels: Labels | None) -> None:
    """Raise if no path keeps the bounds. `blame` is that of a `BoundedPath`."""
    if all_true(blame == 0):
        return
    xp = namespace(blame)
    where = first_index(blame == xp.max(blame))
    row = bounds.rows[where[-1], :]
    (state,) = first_index(row != 0)
    sign = number_at(row, (state,))
    value = sign * number_at(xp.broadcast_to(bounds.least, blame.shape), where)
    raise ValueError(
        f"bounds must allow what is known exactly, but contradict it at {_place(where, labels)}: "
        f"the exact observations and the noise-free dynamics keep {shown(model.names[state])} "
        f"{'below' if sign > 0 else 'above'} its bound of {value:g}. Correct y there, widen the "
        "bounds, or give that sensor some noise."
    )
