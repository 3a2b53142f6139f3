"""Streams as nodes: the model, the labels so far, and the filter's latest state.

The fields of the records are spelt out, so that renaming one cannot change the format.
"""

from __future__ import annotations

import numpy as np

from .._backend import Array
from .._data.span import Calendar
from .._data.stream_labels import StreamLabels
from .._inference.stream.earlier_states import EarlierState, RecentSteps, width_of
from .._inference.stream.state import Progress
from .._inference.stream.stream import Stream
from .._kalman.diffuse.unknowns import RoundingEstimate, Unknowns
from .._kalman.passes.forward import State
from .._linalg.matrices import to_host
from .._model.gaussians.checks import count
from .._model.model import Model, batch_of, state_count
from .archive import Node, Reader, Writer, checked
from .arguments import read_stored_times, write_times
from .indexes import (
    load_pandas,
    read_float,
    read_label,
    read_names,
    read_names_or_none,
    write_label,
    write_names,
)
from .models import read_model, write_model


class _Arrays:
    """Reads and checks the arrays of a stream's state, each (*batch, steps, rows, columns)."""

    def __init__(self, reader: Reader, mean: np.ndarray) -> None:
        self._reader = reader
        self._dtype = mean.dtype
        self._batch = mean.shape[:-3]

    def read(self, node: Node, key: str, rows: int, columns: int, steps: int = 1) -> np.ndarray:
        """Return an array of this shape. Series that have it in common may share it."""
        array = self._reader.floats(node[key])
        has_shape = array.shape[-3:] == (steps, rows, columns)
        if not has_shape or np.broadcast_shapes(array.shape[:-3], self._batch) != self._batch:
            wanted = (*self._batch, steps, rows, columns)
            raise ValueError(f"a stream's {key} has the shape {array.shape}, and not {wanted}")
        if array.dtype != self._dtype:
            raise ValueError(f"a stream's {key} holds {array.dtype}, and not {self._dtype}")
        return array

    def read_or_none(self, node: Node, key: str, rows: int, columns: int) -> np.ndarray | None:
        return None if node[key] is None else self.read(node, key, rows, columns)


# A diffuse start


def _write_rounding(rounding: RoundingEstimate | None, writer: Writer) -> Node:
    if rounding is None:
        return None
    return {
        "error": writer.array(rounding.error),
        "term_sizes": writer.array(rounding.term_sizes),
        "undetermined": writer.array(rounding.unpinned),
        "age": writer.array(rounding.age),
        "scale": writer.array(rounding.scale),
        "matrix_error": rounding.matrix_error_in_eps,
    }


def _read_rounding(node: Node, arrays: _Arrays, n: int, d: int) -> RoundingEstimate | None:
    if node is None:
        return None
    return RoundingEstimate(
        error=arrays.read(node, "error", d, 1),
        term_sizes=arrays.read(node, "term_sizes", d, n),
        unpinned=arrays.read(node, "undetermined", d, 1),
        age=arrays.read(node, "age", 1, 1),
        scale=arrays.read(node, "scale", 1, n),
        matrix_error_in_eps=read_float(node["matrix_error"]),
    )


def _write_unknowns(unknowns: Unknowns | None, writer: Writer) -> Node:
    if unknowns is None:
        return None
    return {
        "count": int(unknowns.factor.shape[-1]),
        "information_factor": writer.array(unknowns.factor),
        "data": writer.array(unknowns.data),
        "log_constant": writer.array(unknowns.deferred),
        "rounding": _write_rounding(unknowns.rounding, writer),
    }


def _read_unknowns(node: Node, arrays: _Arrays, n: int) -> Unknowns | None:
    if node is None:
        return None
    d = count("count", node["count"], 1)
    return Unknowns(
        factor=arrays.read(node, "information_factor", d, d),
        data=arrays.read(node, "data", 1, d + 1),
        deferred=arrays.read_or_none(node, "log_constant", 1, 1),
        rounding=_read_rounding(node["rounding"], arrays, n, d),
    )


# Earlier states


def _write_pinned(pinned: EarlierState | None, writer: Writer) -> Node:
    if pinned is None:
        return None
    return {
        "width": int(pinned.readout.shape[-1]),
        "mean": writer.array(pinned.mean),
        "matrix": writer.array(pinned.readout),
        "factor": writer.array(pinned.noise),
    }


def _read_pinned(node: Node, arrays: _Arrays, state: State) -> EarlierState | None:
    if node is None:
        return None
    n = state.L.shape[-1]
    width = count("width", node["width"], width_of(state))
    return EarlierState(
        mean=arrays.read(node, "mean", 1, n),
        readout=arrays.read(node, "matrix", n, width),
        noise=arrays.read(node, "factor", n, n),
    )


def _write_recent(recent: RecentSteps | None, writer: Writer) -> Node:
    if recent is None:
        return None
    return {
        "width": int(recent.readout.shape[-1]),
        "mean": writer.array(recent.mean),
        "matrix": writer.array(recent.readout),
        "backward_offset": writer.array(recent.shift),
        "backward_matrix": writer.array(recent.J),
        "backward_factor": writer.array(recent.B),
    }


def _read_recent(node: Node, arrays: _Arrays, state: State, lag: int) -> RecentSteps | None:
    if lag == 0:
        return None
    n = state.L.shape[-1]
    width = count("width", node["width"], width_of(state))
    steps = lag + 1
    return RecentSteps(
        mean=arrays.read(node, "mean", 1, n, steps),
        readout=arrays.read(node, "matrix", n, width, steps),
        shift=arrays.read(node, "backward_offset", 1, width, steps),
        J=arrays.read(node, "backward_matrix", width, width, steps),
        B=arrays.read(node, "backward_factor", width, width, steps),
    )


# The whole state


def _write_progress(progress: Progress | None, writer: Writer) -> Node:
    if progress is None:
        return None
    return {
        "mean": writer.array(progress.state.mean),
        "factor": writer.array(progress.state.L),
        "log_density": writer.array(progress.log_density),
        "squared_distance": writer.array(progress.squared_distance),
        "diffuse": _write_unknowns(progress.unknowns, writer),
        "recent": _write_recent(progress.recent, writer),
        "pinned": _write_pinned(progress.pinned, writer),
        "scale": writer.array(progress.scale),
        "rounding_factor": writer.array(progress.state.R),
        "largest_terms": writer.array(progress.state.peaks),
    }


def _read_progress(node: Node, reader: Reader, model: Model, lag: int) -> Progress:
    mean = reader.floats(node["mean"])
    arrays = _Arrays(reader, mean)
    n = state_count(model)
    unknowns = _read_unknowns(node["diffuse"], arrays, n)
    d = 0 if unknowns is None else unknowns.factor.shape[-1]
    if mean.shape[-3:] != (1, d + 1, n):
        raise ValueError(f"a stream's mean has the shape {mean.shape}, for {n} states")
    batch_of(model, stream=mean.shape[:-3])

    log_density = arrays.read(node, "log_density", 1, 1)
    state = State(
        mean=mean,
        L=arrays.read(node, "factor", n, n),
        R=arrays.read_or_none(node, "rounding_factor", n, n),
        peaks=arrays.read_or_none(node, "largest_terms", 1, 1 + n),
    )
    if any(np.isnan(x).any() for x in (mean, state.L, log_density)):
        raise ValueError("a stream's state is NaN")
    scale = arrays.read_or_none(node, "scale", n, 1)
    if scale is None and unknowns is not None:
        raise ValueError("a stream with a diffuse state has no scale")

    return Progress(
        state=state,
        log_density=log_density,
        squared_distance=arrays.read(node, "squared_distance", 1, 1),
        unknowns=unknowns,
        scale=scale,
        recent=_read_recent(node["recent"], arrays, state, lag),
        pinned=_read_pinned(node["pinned"], arrays, state),
    )


def _write_labels(known: StreamLabels, writer: Writer) -> Node:
    calendar = known.calendar
    return {
        "columns": write_names(known.columns, writer),
        "name": write_label(known.name, writer),
        "latest": write_names(calendar.tail, writer),
        "steps_with_latest": calendar.until,
        "counts_on": calendar.counts_on,
        "time": write_times(known.time, writer),
    }


def _read_labels(node: Node, reader: Reader, steps: int) -> StreamLabels:
    tail = read_names(node["latest"], reader)
    if tail:
        load_pandas()  # by which the stream counts on, even from labels that are plain numbers
    until = checked(node["steps_with_latest"], int)
    if not len(tail) <= until <= steps:
        raise ValueError(f"a stream of {steps} steps has {len(tail)} labels up to step {until}")
    return StreamLabels(
        columns=read_names_or_none(node["columns"], reader),
        name=read_label(node["name"], reader),
        calendar=Calendar(tail=tail, until=until, counts_on=checked(node["counts_on"], bool)),
        time=read_stored_times(node["time"], reader),
    )


def _write_rejected(marks: Array | None) -> list[int]:
    """List the series that a gate has rejected, by their places in the flattened batch."""
    return [] if marks is None else np.flatnonzero(to_host(marks)).tolist()


def _read_rejected(node: Node, progress: Progress | None) -> np.ndarray | None:
    places = [checked(place, int) for place in checked(node, list)]
    if not places or progress is None:
        return None
    marks = np.zeros(progress.log_density.shape[:-3], bool)
    if not set(places) <= set(range(marks.size)):
        raise ValueError(f"a stream of {marks.size} series has rejected the series {places}")
    marks.flat[places] = True
    return marks


def write_stream(stream: Stream, writer: Writer) -> Node:
    return {
        "type": "stream",
        "model": write_model(stream._model, writer),
        "lag": stream._lag,
        "state": _write_progress(stream._progress, writer),
        "steps": stream.steps,
        "labels": _write_labels(stream._known, writer),
        "rejected": _write_rejected(stream._rejected),
    }


def read_stream(node: Node, reader: Reader) -> Stream:
    model = read_model(node["model"], reader)
    lag = count("lag", node["lag"], 0)
    has_begun = node["state"] is not None
    steps = count("steps", node["steps"], 1) if has_begun else 0
    progress = _read_progress(node["state"], reader, model, lag) if has_begun else None
    return Stream._make(
        _rejected=_read_rejected(node.get("rejected", []), progress),
        _model=model,
        _lag=lag,
        _progress=progress,
        _steps=np.asarray(steps, np.int64) if has_begun else None,
        _known=_read_labels(node["labels"], reader, steps),
    )
