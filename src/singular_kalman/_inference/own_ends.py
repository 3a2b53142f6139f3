"""Forecasts that set out from each series' own last value, and not from the end of the table.

The series that end at one row are forecast together, from the data up to that row. Their forecasts
are then put back in the order of the batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend import Array, Record, backend, namespace, tracked, tree_map
from .._data.future import Future
from .._data.label_warnings import labels_of_forecast
from .._linalg.matrices import broadcast, of_one_width, taken, to_host, zeros
from .._model.batch_axes import aligned, with_rank
from .._model.description import OWN_ARRAYS
from .._model.gaussians.distributions import make_gaussian
from .._model.gaussians.noise import Noise, no_noise
from .._model.gaussians.reading import take
from .._model.model import Model, batch_of, is_linear, with_description
from .._model.picking import Selection
from .._model.time_axis import during
from .._tables.continue_index import whole_index
from .._tables.labels import Labels
from .intake import take_data, transformed_data
from .results.forecast import Forecast, forecast_of

Predictor = Callable[[Model, Array], Forecast]
"""Forecasts from a y and from a model that covers its steps and those ahead."""


def _last_rows(has_data: Array) -> np.ndarray:
    """Return the last row with data, given marks (..., T). A series without any gets T − 1."""
    if not backend(has_data).readable(has_data):
        raise TypeError(
            'origin="last" must read where the series end, but y is traced. Call it outside jit '
            "and vmap."
        )
    xp = namespace(has_data)
    from_the_end = xp.argmax(xp.flip(xp.astype(has_data, xp.int8), axis=-1), axis=-1)
    last: np.ndarray = has_data.shape[-1] - 1 - to_host(from_the_end).astype(int)
    return last


def _marks(y: Array) -> Array:
    xp = namespace(y)
    if not xp.isdtype(y.dtype, "real floating"):
        return xp.ones(y.shape, dtype=xp.bool, device=backend(y).device(y))
    return ~xp.isnan(y)


def _rows_after_last_value(y: Any) -> int:
    """Count the rows at the end of the user's y in which no series has a value."""
    array = take("y", y).array
    if array.ndim == 0 or 0 in array.shape:  # The meeting will refuse it.
        return 0
    marks = _marks(array if array.ndim > 1 else array[:, None])
    all_but_time = (*range(marks.ndim - 2), marks.ndim - 1)
    in_any_series = namespace(marks).any(marks, axis=all_but_time)
    return int(in_any_series.shape[0] - 1 - _last_rows(in_any_series))


def up_to(model: Model, stop: int) -> Model:
    """Cut a model to its first steps."""
    cut = model._replace(
        transition=during(model.transition, 0, stop - 1),
        observation=during(model.observation, 0, stop),
    )
    return with_description(cut, OWN_ARRAYS)


class _Group(Record):
    """What a forecast is made of, in a form that is the same for all groups of series.

    Each array has all batch axes, and an axis for the steps.
    """

    mean: Array
    factor: Array
    cov: Array | None
    """It carries the derivatives, if there are any."""
    flat: Array
    """The flat directions, of which there may be none."""
    model: Model


def _as_group(result: Forecast, rank: int) -> _Group:
    states = result.states
    mean = states._mean
    n = mean.shape[-1]
    flat = zeros((n, 0), mean) if states.diffuse is None else states.diffuse
    cov = states._noise.cov if tracked(states) else None

    # A forecast does not use its model's start, whose form may differ between the groups.
    no_start = make_gaussian(zeros((n,), mean), no_noise(n, mean))
    model = with_description(result._model._replace(initial=no_start), OWN_ARRAYS)
    return _Group(
        mean=with_rank(mean, rank + 2),
        factor=with_rank(states._noise.factor, rank + 3),
        cov=with_rank(cov, rank + 3),
        flat=with_rank(flat, rank + 3),
        model=aligned(model, rank),
    )


def _joined(groups: Sequence[_Group], rows: Sequence[np.ndarray], batch: tuple[int, ...]) -> _Group:
    """Put groups, which have one batch axis, at their `rows` of the flattened batch."""
    factors = of_one_width([group.factor for group in groups])
    flats = of_one_width([group.flat for group in groups])
    alike = [
        group._replace(factor=factor, flat=flat)
        for group, factor, flat in zip(groups, factors, flats, strict=True)
    ]
    order = np.argsort(np.concatenate(rows))

    def join(*arrays: Array) -> Array:
        xp = namespace(arrays[0])
        core = np.broadcast_shapes(*(x.shape[1:] for x in arrays))
        whole = [
            broadcast(x, (len(own), *core), core=0) for x, own in zip(arrays, rows, strict=True)
        ]
        return xp.reshape(taken(xp.concat(whole, axis=0), order, 0), (*batch, *core))

    joined: _Group = tree_map(join, *alike)
    return joined


def _from_rows(model: Model, y: Array, last: np.ndarray, steps: int, run: Predictor) -> Forecast:
    """Forecast each series from its row in `last`, which has the shape of the batch."""
    batch = last.shape
    groups = []
    rows_of_groups = []
    for row in np.unique(last).tolist():
        rows = np.flatnonzero(last == row)
        selection = Selection(batch=batch, rows=rows, shape=(len(rows),))
        own_model = up_to(model, row + 1 + steps)
        own_y = y[..., : row + 1, :]
        if is_linear(model):
            own_y = selection.of_array(broadcast(own_y, batch))
            groups.append(_as_group(run(selection.of_arrays_in(own_model), own_y), rank=1))
        else:  # A function may hold arrays of the whole batch.
            whole = _as_group(run(own_model, own_y), rank=len(batch))
            groups.append(tree_map(selection.of_array, whole))
        rows_of_groups.append(rows)

    joined = _joined(groups, rows_of_groups, batch)
    diffuse = joined.flat if joined.flat.shape[-1] else None
    states = make_gaussian(joined.mean, Noise(factor=joined.factor, cov=joined.cov), diffuse)
    return forecast_of(states, joined.model, y, labels=None)


def forecast_from_own_ends(
    source: Model,
    y: Any,
    future: Future,
    inputs: Any,
    method: str,
    predict: Callable[..., Forecast],
) -> Forecast:
    """Do the work of `forecast(origin="last")`. `predict` is that of `estimators.py`."""
    steps = future.steps
    beyond = max(0, steps - _rows_after_last_value(y))
    if not beyond and future.times is not None:
        raise ValueError(
            "times must be left out, since all steps of the forecast lie within the rows of y. "
            "Those have their times already."
        )
    later = Future(beyond, future.times) if beyond else None
    try:
        met, data, labels = take_data(source, y, method, inputs=inputs, future=later)
    except ValueError as error:
        if beyond < steps:
            error.add_note(
                f'With origin="last", {beyond} of the {steps} steps lie beyond the rows of y. Only '
                "those need further inputs and times."
            )
        raise
    assert isinstance(met, Model)
    filtered = transformed_data(met, data, labels)

    xp = namespace(data)
    T = data.shape[-2]
    batch = batch_of(met, y=data.shape[:-2])
    last = np.broadcast_to(_last_rows(xp.any(~xp.isnan(data), axis=-1)), batch)
    # An empty series goes with the one that ends last.
    last = np.minimum(last, T + beyond - steps - 1).clip(0)

    def run(model: Model, own_y: Array) -> Forecast:
        is_whole_batch = own_y.shape[:-2] == data.shape[:-2]
        return predict(model, own_y, labels if is_whole_batch else None, steps, method)

    first = int(last.min())
    if first == last.max():
        result = run(up_to(met, first + 1 + steps), data[..., : first + 1, :])
    else:
        result = _from_rows(met, data, last, steps, run)

    index = None if labels is None else labels.index
    ahead = None
    if later is not None:
        labels, ahead = labels_of_forecast(met, labels, later)
        index = None if labels is None else labels.index
    all_labels = whole_index(index, T, beyond, None if ahead is None else ahead.index)
    return result._replace(
        _y=with_rank(backend(filtered).own_copy(filtered), len(batch) + 2),
        _labels=labels,
        _ahead=Labels(index=all_labels, columns=()),
        _origins=xp.asarray(last.tolist(), device=backend(data).device(data)),
    )
