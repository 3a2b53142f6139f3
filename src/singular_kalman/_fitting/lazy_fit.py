"""Separate fits for a Dask array of series: one task for each block of the batch."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._data.meeting import meet
from .._extras import optional
from .._inference.intake import matched
from .._inference.lazy import LazyBatch, blocks_of
from .._progress import progress_bar
from .family.pick import for_rows
from .family.tree import FamilyTree, prototype
from .powers import estimate_for_y
from .run import Estimates
from .starts.earlier import read_start


class JoinedBlocks(NamedTuple):
    """What the fits of all blocks have found."""

    estimates: Estimates
    """With the series in the order of the flattened batch."""
    like: Array
    """An array of the blocks' framework and dtype."""
    batch: tuple[int, ...]
    """The shape of the whole batch."""


def _estimate_block(
    family: FamilyTree, block: Array, start: np.ndarray | None, limit: int, method: str
) -> Estimates:
    """Fit each series of one block. This is the task that Dask runs."""
    flattened = block.reshape(-1, *block.shape[-2:])
    _, y = matched(prototype(family), flattened, method)
    return estimate_for_y(
        family,
        y,
        start,
        separately=True,
        limit=limit,
        method=method,
        advance=lambda count, remark: None,
    )


def _compute(tasks: list[Any], on_result: Callable[[Any], object]) -> list[Any]:
    """Run the tasks on the current scheduler, and pass each result to `on_result` as it arrives."""
    dask = sys.modules["dask"]
    scheduler = dask.base.get_scheduler(collections=tasks)
    # A distributed scheduler is a method of its client, and does not call the local callbacks.
    client: Any = getattr(scheduler, "__self__", None)
    if hasattr(client, "gather"):
        futures = client.compute(tasks)
        for future in sys.modules["distributed"].as_completed(futures, loop=client.loop):
            on_result(future.result())
        return [future.result() for future in futures]

    callbacks = optional("dask.callbacks", "dask", "A Dask array")
    with callbacks.Callback(posttask=lambda key, result, *_: on_result(result)):
        return list(dask.compute(*tasks))


def run_blocks(
    lazy: LazyBatch,
    task: Callable[[Any, np.ndarray], Any],
    count_series: Callable[[Any], int],
    progress: bool | None,
    name: str,
) -> tuple[list[Any], np.ndarray]:
    """Run a task for each block, with a progress bar of this name.

    `task` is given a block's data, and its rows in the flattened batch. `count_series` tells how
    many series a result finishes, which is 0 for the results of the tasks that make y. Returns each
    block's result, and the order that puts their series, one block after another, as they are in
    the batch.
    """
    batch = lazy.y.shape[:-2]
    series_numbers = np.arange(math.prod(batch)).reshape(batch)
    tasks = []
    rows_by_block = []
    for slices, block in lazy.blocks.values():
        rows = series_numbers[slices].ravel()
        if rows.size:
            tasks.append(task(block, rows))
            rows_by_block.append(rows)

    with progress_bar(progress, "series", series_numbers.size, name) as advance:
        by_block = _compute(tasks, lambda result: advance(count_series(result), ""))
    return by_block, np.argsort(np.concatenate(rows_by_block))


def estimate_blocks(
    family: FamilyTree, y: Any, start: Any, limit: int, method: str, progress: bool | None
) -> JoinedBlocks:
    """Fit each series of the Dask array y, with up to `limit` iterations."""
    met = meet(family, y, may_be_lazy=True)
    family = met.source
    lazy = blocks_of(met.model, met.y)
    batch = lazy.y.shape[:-2]
    starts = read_start(start, family, batch, labels=None)
    delayed = sys.modules["dask"].delayed

    def task(block: Any, rows: np.ndarray) -> Any:
        # The family is one object, which Dask need not search for tasks.
        own_family = delayed(for_rows(family, batch, rows), traverse=False)
        own_start = None if starts is None else starts[rows]
        return delayed(_estimate_block)(own_family, block, own_start, limit, method)

    def count_series(result: Any) -> int:
        return len(result.value) if isinstance(result, Estimates) else 0

    by_block, order = run_blocks(lazy, task, count_series, progress, "fit")
    fields = {
        name: np.concatenate([getattr(found, name) for found in by_block])[order]
        for name in Estimates._fields
    }
    return JoinedBlocks(estimates=Estimates(**fields), like=lazy.like, batch=batch)
