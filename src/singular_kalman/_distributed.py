"""Lazy estimates for a Dask array of series: one task for each block of the batch."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ._backend import Array, tree_map
from ._extras import optional
from ._gaussians.inputs import read, unify
from ._model.model import Model
from ._model.series import as_series
from ._model.terms import aligned
from ._reduction.reduced import Reduced, model_of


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


def _members(model: Model, block: tuple[slice, ...]) -> Model:
    """Cut a batch of models down to one block of series."""

    def cut(x: Array) -> Array:
        own = (s if size > 1 else slice(None) for s, size in zip(block, x.shape, strict=False))
        return x[(*own, ...)]

    result: Model = tree_map(cut, aligned(model, len(block)))
    return result


def estimate_lazily(
    estimator: Callable[..., Any], source: Model | Reduced, y: Any, **options: Any
) -> Any:
    """Apply `log_likelihood`, `filter` or `smooth` to each block of y, without computing any."""
    dask, da = (optional(name, "dask", "A Dask array") for name in ("dask", "dask.array"))
    model = model_of(source)
    if np.isnan(y.shape).any():
        raise ValueError(
            f"y must have a known shape, but got {y.shape}. Call y.compute_chunk_sizes() first."
        )
    y = as_series(y, model)
    (_, meta), _ = unify({"the model": (model, model._hold), "y": read("y", y._meta)})
    (T, _), n, batch = y.shape[-2:], model._sizes[0], model._joint_batch(y=y.shape[:-2])
    model._require_length(T, f"for y of shape {y.shape}")
    y = da.broadcast_to(y.rechunk({y.ndim - 2: -1, y.ndim - 1: -1}), (*batch, *y.shape[-2:]))
    edges = [[0, *itertools.accumulate(sizes)] for sizes in y.chunks[:-2]]
    blocks, run = y.to_delayed(), dask.delayed(functools.partial(estimator, **options))
    shared = dask.delayed(source, traverse=False)
    tasks = {}
    for where in np.ndindex(blocks.shape[:-2]):
        block = tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, where, strict=True))
        own = (
            dask.delayed(_members(model, block), traverse=False) if model._joint_batch() else shared
        )
        tasks[where] = run(own, blocks[(*where, 0, 0)]), tuple(s.stop - s.start for s in block)

    def assemble(field: Callable[[Any], Array], core: tuple[int, ...]) -> Any:
        grid = np.empty((*blocks.shape[:-2], *(1,) * len(core)), dtype=object)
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
