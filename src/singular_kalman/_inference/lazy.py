"""Lazy estimates for a Dask array of series: one task for each block of the batch.

The series of a batch are independent, so Dask's chunks along the batch axes can be estimated apart.
Such a chunk is called a *block*. It holds all steps and sensors of its series.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._data.meeting import meet
from .._extras import optional
from .._kalman.reduction.reduced import Reduced, model_of
from .._model.batch_axes import aligned, select
from .._model.description import OWN_ARRAYS, description_of
from .._model.gaussians.reading import read, unify
from .._model.model import Model, amended, batch_of, state_count, with_description
from .intake import reduced_like

Shape = tuple[int, ...]

Position = tuple[int, ...]
"""Where a block lies in the grid of all blocks."""


class LazyEstimate:
    """A filtered or smoothed result whose arrays are Dask arrays.

    Arrays that are computed together share one run of the estimator on each block.
    """

    def __init__(self, assemble: Callable[..., Any], shapes: dict[str, Shape]) -> None:
        """`shapes` has each offered attribute's shape for one series. `assemble` builds one."""
        self._assemble = assemble
        self._shapes = shapes

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._shapes:
            # While a copy is being made, `_shapes` is not there yet, and would lead back here.
            offered = ", ".join(self.__dict__.get("_shapes", ()))
            raise AttributeError(
                f"A lazy result has {offered}, but not {name}. "
                "For the rest, estimate the series you need from y[i].compute()."
            )
        return self._assemble(operator.attrgetter(name), self._shapes[name])

    def __dir__(self) -> list[str]:
        return list(self._shapes)

    def __repr__(self) -> str:
        return f"LazyEstimate(shape={self.mean.shape})"


class LazyBlock(NamedTuple):
    """Some series of a batch, which one task estimates."""

    slices: tuple[slice, ...]
    """Which series they are, along each batch axis."""
    series: Any
    """Their data, as a Dask `Delayed`."""


class LazyBatch(NamedTuple):
    """A Dask array of series, divided into blocks."""

    y: Any
    """The Dask array, (*batch, T, m), with any batch axes of the model too."""
    like: Array
    """An empty array with the framework and the dtype that results will have."""
    blocks: dict[Position, LazyBlock]


def _dask(module: str) -> Any:
    return optional(module, "dask", "A Dask array")


def blocks_of(model: Model, y: Any) -> LazyBatch:
    """Divide a Dask array into blocks of whole series. It must have been through `meet`."""
    dask_array = _dask("dask.array")
    # Dask's `_meta` is an empty array of the chunks' type.
    (_, like), _ = unify({"the model": (model, model._priority), "y": read("y", y._meta)})

    batch = batch_of(model, y=y.shape[:-2])
    whole_series = y.rechunk({y.ndim - 2: -1, y.ndim - 1: -1})  # -1 asks for a single chunk.
    y = dask_array.broadcast_to(whole_series, (*batch, *y.shape[-2:]))

    slices_by_axis = [_slices_of(lengths) for lengths in y.chunks[:-2]]
    delayed = y.to_delayed()
    blocks = {}
    for position in np.ndindex(delayed.shape[:-2]):
        slices = tuple(slices_by_axis[axis][i] for axis, i in enumerate(position))
        blocks[position] = LazyBlock(slices=slices, series=delayed[(*position, 0, 0)])
    return LazyBatch(y=y, like=like, blocks=blocks)


def _slices_of(lengths: tuple[int, ...]) -> list[slice]:
    """Return consecutive slices that have these lengths."""
    edges = itertools.accumulate(lengths, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def estimate_lazily(
    estimator: Callable[..., Any], source: Model | Reduced, y: Any, inputs: Any, **options: Any
) -> Any:
    """Apply `log_likelihood`, `filter` or `smooth` to each block of y, without computing any.

    Returns a Dask array for the first, and a `LazyEstimate` for the others.
    """
    dask = _dask("dask")
    met = meet(model_of(source), y, inputs=inputs, may_be_lazy=True)
    model = met.source
    if description_of(model).unfitted:  # `meet` has warned of that, so the blocks need not.
        model = amended(model, unfitted=None)
    batch = blocks_of(model, met.y)

    run = dask.delayed(functools.partial(estimator, **options))
    # `traverse=False` keeps Dask from searching a model for its own collections.
    common_model = dask.delayed(reduced_like(source, model), traverse=False)
    results = {}
    for position, block in batch.blocks.items():
        block_model = common_model
        if batch_of(model):
            block_model = dask.delayed(_models_for(block, model), traverse=False)
        results[position] = run(block_model, block.series)

    assemble = functools.partial(_assemble, batch, results)
    if estimator.__name__ == "log_likelihood":
        return assemble(operator.pos, ())  # Each block's result is the array itself.
    T, m = batch.y.shape[-2:]
    return LazyEstimate(assemble, _offered_shapes(estimator.__name__, T, state_count(model), m))


def _models_for(block: LazyBlock, model: Model) -> Model:
    """Select the members of a batch of models that belong to a block's series."""
    # The description is that of the whole batch, and would be wrong for a part of it.
    plain = with_description(model, OWN_ARRAYS)
    members: Model = select(aligned(plain, len(block.slices)), block.slices)
    return members


def _offered_shapes(estimator: str, T: int, n: int, m: int) -> dict[str, Shape]:
    """Return the attributes of a lazy result of "filter" or "smooth", with one series' shapes."""
    shapes: dict[str, Shape] = {
        "log_likelihood": (),
        "mean": (T, n),
        "std": (T, n),
        "cov": (T, n, n),
        "factor": (T, n, n),
    }
    if estimator == "smooth":
        return shapes | {"cross_cov": (T - 1, n, n)}
    return shapes | {"increments": (T,), "innovations": (T, m)}


def _assemble(
    batch: LazyBatch, results: dict[Position, Any], get: Callable[[Any], Array], core: Shape
) -> Any:
    """Join what `get` reads from each block's delayed result into a Dask array, (*batch, *core)."""
    dask = _dask("dask")
    dask_array = _dask("dask.array")
    # The grid has a single block along each of the core axes.
    core_blocks = (1,) * len(core)
    core_position = (0,) * len(core)
    grid = np.empty((*batch.y.numblocks[:-2], *core_blocks), dtype=object)
    for position, block in batch.blocks.items():
        batch_shape = [series.stop - series.start for series in block.slices]
        grid[(*position, *core_position)] = dask_array.from_delayed(
            dask.delayed(get)(results[position]),
            shape=(*batch_shape, *core),
            dtype=batch.like.dtype,
            meta=batch.like,
        )
    return dask_array.block(grid.tolist())
