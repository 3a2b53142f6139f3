"""Separate fits for a Dask array of series: one task for each block of the batch."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array
from .._data.meeting import meet
from .._extras import optional
from .._inference.intake import matched
from .._inference.lazy import blocks_of
from .._model.model import batch_of
from .._progress import progress_bar
from .family.pick import picked
from .family.tree import FamilyTree, prototype
from .run import Estimates, estimate


def _estimate_block(family: FamilyTree, y: Array, limit: int, method: str) -> Estimates:
    series = matched(prototype(family), y.reshape(-1, *y.shape[-2:]), method)[1]
    return estimate(family, series, True, limit, method, lambda count, remark: None)


def _computed(tasks: list[Any], on_result: Callable[[Any], object]) -> list[Estimates]:
    """Run the tasks on the current scheduler, and tell of each result as it arrives."""
    dask = sys.modules["dask"]
    client = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
    if hasattr(client, "gather"):
        futures = client.compute(tasks)  # type: ignore[union-attr]
        for future in sys.modules["distributed"].as_completed(futures, loop=client.loop):  # type: ignore[union-attr]
            on_result(future.result())
        return [future.result() for future in futures]
    callbacks = optional("dask.callbacks", "dask", "A Dask array")
    with callbacks.Callback(posttask=lambda key, result, *_: on_result(result)):
        return list(dask.compute(*tasks))


def estimate_blocks(
    family: FamilyTree, y: Any, separately: bool, limit: int, method: str, progress: bool | None
) -> tuple[Estimates, Array, tuple[int, ...]]:
    """Return the estimates, an array of the blocks' framework and dtype, and the batch shape."""
    if not separately:
        raise TypeError(
            "y must be held in memory for its series to share parameters, but is a Dask array. "
            "Pass y.compute(), or separately=True to give each series its own."
        )
    met = meet(family, y, may_be_lazy=True)
    family = met.suited
    y, like, blocks = blocks_of(met.model, met.y)
    batch, delayed = y.shape[:-2], sys.modules["dask"].delayed
    numbers, tasks, rows = np.arange(math.prod(batch)).reshape(batch), [], []
    for block, data in blocks.values():
        if (own := numbers[block].ravel()).size:
            those = picked(family, batch, own) if batch_of(prototype(family)) else family
            tasks.append(
                delayed(_estimate_block)(delayed(those, traverse=False), data, limit, method)
            )
            rows.append(own)
    with progress_bar(progress, "series", numbers.size) as advance:
        found = _computed(tasks, lambda x: isinstance(x, Estimates) and advance(len(x.value), ""))
    order = np.argsort(np.concatenate(rows))
    return Estimates(*(np.concatenate(x)[order] for x in zip(*found, strict=True))), like, batch
