"""Starting from earlier estimates, which are the argument `start=` of `Family.fit`."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from ..._backend import backend
from ..._data.columns import listed
from ..._kalman.digits import NOISE_IS_ROUNDING
from ..._linalg.matrices import to_host
from ..._model.advice import advise
from ..._model.description import Names, description_of
from ..._model.gaussians.reading import take
from ..._tables.labels import Labels, are_positions, is_table, names_along
from ..family.coordinates import Coordinates
from ..family.free import bounds_of
from ..family.labels import by_position, mislabelling, order_by_label
from ..family.tree import FamilyTree, parameter_index, parameter_names, slots_of
from ..result import Fit
from ..search.batch_objective import BatchObjective
from ..search.newton_state import Starts

_MISS_OF_A_REGION = 1e-4
"""An estimate on the edge of its region may lie outside by this share of its size, once it has been
rounded or printed. It is moved onto the edge."""


def _from_dict(start: dict[Any, Any]) -> np.ndarray:
    """Put the values side by side. Each is one number, or one for each series."""
    columns = []
    for name, value in start.items():
        given = take(f"start[{name!r}]", value)
        columns.append(to_host(given.array[:, 0] if given.is_column else given.array))
    shapes = {x.shape for x in columns} - {()}
    if len(shapes) > 1 or not columns:
        raise ValueError(
            f"start must have entries of one shape, but has {sorted(shapes)}. Give each parameter "
            "one number, or one for each series."
        )
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _by_parameter(start: Any) -> Any:
    """Turn what `Fit.to_frame` returns, or a dict of labelled columns, into a plainer table."""
    if isinstance(start, dict) and any(map(names_along, start.values())):
        return sys.modules["pandas"].DataFrame(start)
    if is_table(start) and hasattr(start, "index") and start.index.names[-1] == "parameter":
        if "estimate" in getattr(start, "columns", ()):
            start = start["estimate"]
        if start.ndim == 1 and start.index.nlevels > 1:
            return start.unstack(sort=False)
    return start


def _numbers_of(start: Any, names: Names) -> tuple[np.ndarray, Names | None]:
    """Return the estimates in the order of `names`, and the labels of their series if any."""
    items = list(start.values()) if isinstance(start, dict) else start
    if isinstance(items, list | tuple) and any(isinstance(item, Fit) for item in items):
        raise TypeError(
            "start must be one fit, but holds several. Pass a row for each series, as in "
            "[fit.params for fit in fits]."
        )
    start = _by_parameter(start)
    if isinstance(start, Fit):
        fault = mislabelling(start.names, names, "the family's parameters")
        if fault is not None:
            raise ValueError(
                f"start must be a fit with the same parameters, but {fault}. Pass the numbers "
                "themselves, or give single parameters a start with free(start=)."
            )
        array = start.params
        labels: Names | None = start.names
        series = description_of(start.model).series if array.ndim == 2 else None
    elif isinstance(start, dict):
        array = _from_dict(start)
        labels = tuple(start)
        series = None
    else:
        given = take("start", start)
        array = given.array
        labels = names_along(start)
        series = None
        if given.is_column:
            array = array[:, 0] if array.ndim == 2 else array
        elif given.labels is not None and given.labels.index is not None:
            series = tuple(given.labels.index)

    if not backend(array).readable(array):
        raise TypeError("start must have values, but is traced. Fit outside jit, vmap and grad.")
    numbers = np.atleast_1d(to_host(array))
    order = order_by_label("start", labels, names)
    return (numbers if order is None else numbers[..., order]), series


def _by_series(numbers: np.ndarray, own: Names, wanted: Names) -> np.ndarray:
    """Give each `wanted` series its row, or NaN. Labels that cannot be met go by position."""
    rows = {label: row for row, label in enumerate(own)}
    if own == wanted:
        return numbers
    # Spaces around a typed name must not hide its estimates.
    rows = {x.strip(): row for x, row in rows.items() if isinstance(x, str)} | rows
    if len(set(own)) < len(own) or not any(label in rows for label in wanted):
        if not are_positions(own) and not are_positions(wanted):
            fault = mislabelling(own, wanted, "the names of the series of y") or "it has one twice"
            advise([by_position("start", fault)])
        return numbers
    absent = np.full(numbers.shape[-1], math.nan)
    return np.array([numbers[rows[label]] if label in rows else absent for label in wanted])


def read_start(
    start: Any, family: FamilyTree, batch: tuple[int, ...], labels: Labels | None
) -> np.ndarray | None:
    """Return a row for each series of the `batch` of fits. A row of NaN stands for no estimates."""
    if start is None:
        return None
    names = parameter_names(family)
    numbers, series = _numbers_of(start, names)
    if series is not None and labels is not None and labels.series is not None:
        numbers = _by_series(numbers, series, labels.series)

    shape = (*batch, len(names))
    pairs = zip(numbers.shape[-2::-1], batch[::-1], strict=False)
    suits_batch = numbers.ndim <= len(shape) and all(own in (1, size) for own, size in pairs)
    if numbers.shape[-1] != len(names) or not suits_batch:
        remedy = "Give them in that order."
        if numbers.shape[-1] == len(names):
            remedy = "Give one row for all series, or one for each that is fitted separately."
        raise ValueError(
            f"start must have shape {shape}, for [{listed(names)}], but got {numbers.shape}. "
            f"{remedy}"
        )

    rows = np.broadcast_to(numbers, shape).reshape(-1, len(names))
    is_faulty = ~np.isfinite(rows) & ~np.isnan(rows).all(axis=1, keepdims=True)
    if is_faulty.any():
        row, place = np.argwhere(is_faulty)[0]
        raise ValueError(
            f"start must be finite, but has {rows[row, place]} for {names[place]}. Give every "
            "parameter a value, or give only some a start with free(start=)."
        )

    low, high = bounds_of(parameter_index(family))
    miss = np.abs(np.clip(rows, low, high) - rows)
    is_outside = miss > _MISS_OF_A_REGION * np.abs(rows)
    if is_outside.any():
        row, place = np.argwhere(is_outside)[0]
        raise ValueError(
            f"start must lie within the bounds [{low[place]:g}, {high[place]:g}] of "
            f"{names[place]}, but has {rows[row, place]:g}. Move it inside."
        )
    return rows


def _require_valid(
    family: FamilyTree, start: np.ndarray, in_the_box: np.ndarray, series: np.ndarray | None
) -> None:
    """Refuse estimates, (rows, p), that are outside their regions by more than rounding.

    `series` numbers the rows, or is None for a single fit.
    """
    index = parameter_index(family)
    for slot in slots_of(family):
        if not slot.entries:
            continue
        region = slot.kind.region
        places = [index[entry] for entry in slot.entries.values()]
        values = start[:, places]
        miss = np.abs(in_the_box[:, places] - values).max(axis=1)
        is_on_the_edge = miss <= _MISS_OF_A_REGION * np.abs(values).max(axis=1)
        is_on_the_edge &= region.holds(slot.on_host(in_the_box, index), slot.kind.rank)
        is_valid = region.holds(slot.on_host(start, index), slot.kind.rank) | is_on_the_edge
        if not is_valid.all():
            names = tuple(parameter_names(family)[place] for place in places)
            row = np.argmin(is_valid)
            where = "" if series is None else f" for series {series[row]}"
            raise ValueError(
                f"start must be {region.words} in [{listed(names)}], but has "
                f"{values[row].tolist()}{where}. Check that it is in the order of names."
            )


def earlier_starts(
    family: FamilyTree,
    objective: BatchObjective,
    coordinates: Coordinates,
    start: np.ndarray,
    series: np.ndarray,
) -> Starts:
    """Return a start for each of these `series` whose row of `start` gives it a likelihood."""
    series = series[~np.isnan(start[series, 0])]
    x = coordinates.inner_with_means(start[series], series)
    in_the_box = coordinates.natural(x, series)
    _require_valid(family, start[series], in_the_box, series if len(start) > 1 else None)
    sample = objective.values(x, series)
    # Noises that an earlier fit has shrunk to rounding would end the search before its first step.
    is_usable = ~np.isnan(sample.value) & (sample.digit_risk != NOISE_IS_ROUNDING)
    return Starts(
        x=x[is_usable],
        series=series[is_usable],
        is_unbounded=np.zeros(np.count_nonzero(is_usable), bool),
    )
