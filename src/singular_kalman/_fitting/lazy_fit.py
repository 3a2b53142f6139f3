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
from .._inference.lazy import blocks_of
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


def compute_blocks(tasks: list[Any], on_result: Callable[[Any], object]) -> list[Any]:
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


def _join(by_block: list[Estimates], series_by_block: list[np.ndarray]) -> Estimates:
    """Join the estimates of all blocks, in the order of their series' numbers."""
    order = np.argsort(np.concatenate(series_by_block))
    fields = {}
    for name in Estimates._fields:
        fields[name] = np.concatenate([getattr(found, name) for found in by_block])[order]
    return Estimates(**fields)


def estimate_blocks(
    family: FamilyTree, y: Any, start: Any, limit: int, method: str, progress: bool | None
) -> JoinedBlocks:
    """Fit each series of the Dask array y, with up to `limit` iterations."""
    met = meet(family, y, may_be_lazy=True)
    family = met.source
    y, like, blocks = blocks_of(met.model, met.y)
    batch = y.shape[:-2]
    series_numbers = np.arange(math.prod(batch)).reshape(batch)
    rows = read_start(start, family, batch, labels=None)

    delayed = sys.modules["dask"].delayed
    tasks = []
    series_by_block = []
    for slices, block in blocks.values():
        series = series_numbers[slices].ravel()
        if not series.size:
            continue
        # The family is one object, which Dask need not search for tasks.
        own_family = delayed(for_rows(family, batch, series), traverse=False)
        own_start = None if rows is None else rows[series]
        tasks.append(delayed(_estimate_block)(own_family, block, own_start, limit, method))
        series_by_block.append(series)

    with progress_bar(progress, "series", series_numbers.size) as advance:

        def count_series(result: Any) -> None:
            if isinstance(result, Estimates):  # The tasks that make y have results too.
                advance(len(result.value), "")

        by_block = compute_blocks(tasks, count_series)
    return JoinedBlocks(estimates=_join(by_block, series_by_block), like=like, batch=batch)
