"""Telling how the fit of a family has ended: a message for each series, and a few warnings.

A *note* is a phrase about one series, or "" if there is nothing to say. Each kind of note gives at
most one warning, however many series have it. Series are numbered along the flattened batch, which
is () where they all share their parameters.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.model import Model
from .._model.waves import shared_wave_note
from .._tables.labels import AND_MORE, Labels, series_name
from .._warn import warn
from .held import FittedPart
from .roots import MARGIN, RootFindings, examine_roots
from .run import Estimates
from .search.newton_state import Status
from .verdicts import NO_MAXIMUM, UNDETERMINED_REMEDY, undetermined_note, verdict

_MOST_NAMED = 5
"""A warning names at most so many series."""


def failure_note(found: Estimates, i: int) -> str:
    """Say why the fit of series i has not converged, or return "" if it has."""
    status = found.status[i]
    if status == Status.CONVERGED:
        return ""
    if found.is_not_positive[i]:
        return (
            "the series has a value that is not positive, and so has no logs or powers; add a "
            "constant to it, or mark that value as missing with NaN"
        )
    if found.has_no_count[i]:
        return (
            "the series has an entry that is no count, exceeds its trials, or lacks its exposure; "
            "fit that series alone to see which"
        )
    if found.has_infinity[i]:
        return "the series holds an infinity; mark a missing value with NaN"
    if status == Status.UNBOUNDED:
        return NO_MAXIMUM
    if status == Status.MERGED:
        return (
            "a free period has run into a wave of another part, such as a season's harmonic, where "
            "the likelihood has no maximum; give the cycle a damping, or let the season drift"
        )
    if status == Status.DROPPED:
        if not found.steps_with_data[i]:
            return "the series has no data"
        return (
            "no start gives a finite likelihood; check for too few data to pin down "
            "a diffuse start, for exact observations that conflict, for counts that are all zero, "
            "and for starts of 0"
        )

    rises = "the likelihood still rises"
    if math.isfinite(found.gain[i]):
        rises += f" by about {found.gain[i]:.2g}"
    if status == Status.STALLED:
        return f"{rises}, but no step finds it; give starts, or fix a parameter"
    return f"{rises} after {found.iterations[i]} iterations; raise max_iterations"


def _edge_note(roots: RootFindings) -> str:
    if roots.moving_average < 1 + MARGIN:
        return "a moving average has a root on the unit circle"
    return ""


def _capped_note(names: Sequence[str], capped: np.ndarray) -> str:
    listed = ", ".join(itertools.compress(names, capped))
    if not listed:
        return ""
    return f"{listed} would go further"


def _series_name(i: int, batch: tuple[int, ...], labels: Labels | None) -> str:
    """Return the expression with which the user would take series i out of y."""
    if labels is not None and labels.series:
        return series_name(labels.series[i])
    position = ", ".join(map(str, np.unravel_index(i, batch)))
    return f"y[{position}]"


def listed_series(marks: Sequence[Any], batch: tuple[int, ...], labels: Labels | None) -> str:
    """Count the series whose mark is true, and name the first few."""
    marked = [i for i, mark in enumerate(marks) if mark]
    named = ", ".join(_series_name(i, batch, labels) for i in marked[:_MOST_NAMED])
    if len(marked) > _MOST_NAMED:
        named += AND_MORE
    return f"{len(marked)} of {len(marks)} series, {named}"


def report(
    found: Estimates,
    model: Model,
    parts: Sequence[FittedPart],
    names: tuple[str, ...],
    batch: tuple[int, ...],
    labels: Labels | None,
) -> list[str]:
    """Warn of all that is wrong with the fitted `model`, and return each series' message."""

    def warn_once(headline: str, notes: list[str], remedy: str = "") -> None:
        """Warn for all series that have a note, and quote that of the first."""
        first = next((note for note in notes if note), None)
        if first is None:
            return
        if batch:
            which = listed_series(notes, batch, labels)
            text = f"{headline} for {which}. For the first, {first}. Each has its own message."
        else:
            text = f"{headline}: {first}."
        warn(f"{text} {remedy}".strip())

    failures = [failure_note(found, i) for i in range(len(found.value))]
    unfitted = (found.status == Status.DROPPED) & (found.steps_with_data > 0)
    shared_wave = shared_wave_note(model) if unfitted.any() else None
    warn_once("fit has not converged", failures, shared_wave or "")

    undetermined = [
        "" if failure else undetermined_note(names, marks)
        for failure, marks in zip(failures, found.undetermined, strict=True)
    ]
    warn_once("fit has more parameters than it can use", undetermined, UNDETERMINED_REMEDY)

    roots = examine_roots(parts, batch, found.steps_with_data)
    root_notes = [findings.autoregression for findings in roots]
    unit_roots = [note.text if note else "" for note in root_notes]
    remedy = next((note.remedy for note in root_notes if note), "")
    warn_once("fit has ended on the edge of stationarity", unit_roots, remedy)

    on_edge = [_edge_note(findings) for findings in roots]
    warn_once(
        "fit has ended on the edge of invertibility",
        on_edge,
        "That is a sign of one difference too many, or of too high an order.",
    )

    capped = [_capped_note(names, marks) for marks in found.capped]
    warn_once(
        "fit has ended at the limit of its search",
        capped,
        "That is a sign of a trend or an undamped wave that the model lacks, or of a cycle that "
        "needs a damping.",
    )

    verdicts = map(verdict, failures, found.iterations)
    messages = []
    for notes in zip(verdicts, undetermined, unit_roots, on_edge, capped, strict=True):
        messages.append("; ".join(note for note in notes if note))
    return messages
