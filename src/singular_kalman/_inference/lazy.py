"""Lazy estimates for a Dask array of series: one task for each block of the batch."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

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


class LazyEstimate:
    """A filtered or smoothed result whose arrays are Dask arrays.

    Arrays that are computed together share one run of the estimator on each block.
    """

    def __init__(self, read: Callable[..., Any], shapes: dict[str, tuple[int, ...]]) -> None:
        self._read, self._shapes = read, shapes

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._shapes:
            offered = ", ".join(self.__dict__.get("_shapes", ()))
            raise AttributeError(
                f"A lazy result has {offered}, but not {name}. "
                "For the rest, estimate the series you need from y[i].compute()."
            )
        return self._read(operator.attrgetter(name), self._shapes[name])

    def __dir__(self) -> list[str]:
        return list(self._shapes)

    def __repr__(self) -> str:
        return f"LazyEstimate(shape={self.mean.shape})"


Blocks = dict[tuple[int, ...], tuple[tuple[slice, ...], Any]]
"""For each block of a batch, its slices and its delayed series."""


def blocks_of(model: Model, y: Any) -> tuple[Any, Array, Blocks]:
    """Return a y that has been met with the whole batch, an array like its blocks, and those."""
    da = optional("dask.array", "dask", "A Dask array")
    (_, meta), _ = unify({"the model": (model, model._priority), "y": read("y", y._meta)})
    batch = batch_of(model, y=y.shape[:-2])
    y = da.broadcast_to(y.rechunk({y.ndim - 2: -1, y.ndim - 1: -1}), (*batch, *y.shape[-2:]))
    edges, delayed, blocks = (
        [[0, *itertools.accumulate(x)] for x in y.chunks[:-2]],
        y.to_delayed(),
        {},
    )
    for where in np.ndindex(delayed.shape[:-2]):
        block = tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, where, strict=True))
        blocks[where] = block, delayed[(*where, 0, 0)]
    return y, meta, blocks


def estimate_lazily(
    estimator: Callable[..., Any], source: Model | Reduced, y: Any, inputs: Any, **options: Any
) -> Any:
    """Apply `log_likelihood`, `filter` or `smooth` to each block of y, without computing any."""
    dask, da = (optional(name, "dask", "A Dask array") for name in ("dask", "dask.array"))
    met = meet(model_of(source), y, inputs=inputs, may_be_lazy=True)
    model = met.suited
    if description_of(model).unfitted:  # of which no block need warn again
        model = amended(model, unfitted=None)
    y, meta, blocks = blocks_of(model, met.y)
    T, n, run = (
        y.shape[-2],
        state_count(model),
        dask.delayed(functools.partial(estimator, **options)),
    )
    shared, tasks = dask.delayed(reduced_like(source, model), traverse=False), {}
    for where, (block, series) in blocks.items():
        own = shared
        if batch_of(model):
            members = select(aligned(with_description(model, OWN_ARRAYS), len(block)), block)
            own = dask.delayed(members, traverse=False)
        tasks[where] = run(own, series), tuple(s.stop - s.start for s in block)

    def assemble(field: Callable[[Any], Array], core: tuple[int, ...]) -> Any:
        grid = np.empty((*y.numblocks[:-2], *(1,) * len(core)), dtype=object)
        for where, (task, shape) in tasks.items():
            piece = da.from_delayed(dask.delayed(field)(task), (*shape, *core), meta.dtype, meta)
            grid[(*where, *(0,) * len(core))] = piece
        return da.block(grid.tolist())

    if estimator.__name__ == "log_likelihood":
        return assemble(operator.pos, ())
    shapes = {
        "log_likelihood": (),
        "mean": (T, n),
        "std": (T, n),
        "cov": (T, n, n),
        "factor": (T, n, n),
    }
    if estimator.__name__ == "smooth":
        return LazyEstimate(assemble, shapes | {"cross_cov": (T - 1, n, n)})
    return LazyEstimate(assemble, shapes | {"increments": (T,), "innovations": y.shape[-2:]})
