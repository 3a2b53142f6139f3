"""Starting from earlier estimates, which are the argument `start=` of `Family.fit`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import backend
from ..._data.columns import listed
from ..._linalg.matrices import to_host
from ..._model.description import Names, description_of
from ..._model.gaussians.reading import take
from ..._tables.labels import Labels, names_along
from ..family.coordinates import Coordinates
from ..family.labels import mislabelling, order_by_label
from ..family.tree import FamilyTree, parameter_index, parameter_names, slots_of
from ..result import Fit
from ..search.batch_objective import BatchObjective
from ..search.newton_state import Starts

_MISS_OF_A_REGION = 1e-4
"""An estimate on the edge of its region may lie outside by this share of its size, once it has been
rounded or printed. It is moved onto the edge."""


def _numbers_of(start: Any, names: Names) -> tuple[np.ndarray, Names | None]:
    """Return the estimates in the order of `names`, and the labels of their series if any."""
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
        array = take("start", list(start.values())).array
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
    """Give each `wanted` series its row, or NaN. Labels that name none of them go by position."""
    rows = {label: row for row, label in enumerate(own)}
    if len(rows) < len(own) or not any(label in rows for label in wanted):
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
            remedy = "Give a row for each series, with separately=True, or one row for all."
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
    return rows


def _require_valid(family: FamilyTree, start: np.ndarray, in_the_box: np.ndarray) -> None:
    """Refuse estimates, (rows, p), that are outside their regions by more than rounding."""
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
            raise ValueError(
                f"start must be {region.words} in [{listed(names)}], but has "
                f"{values[np.argmin(is_valid)].tolist()}. Check that it is in the order of names."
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
    _require_valid(family, start[series], coordinates.natural(x, series))
    has_likelihood = ~np.isnan(objective.values(x, series).value)
    return Starts(
        x=x[has_likelihood],
        series=series[has_likelihood],
        is_unbounded=np.zeros(np.count_nonzero(has_likelihood), bool),
    )
