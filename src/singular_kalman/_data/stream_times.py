"""The stream's own model, for the steps at hand."""

from __future__ import annotations

from typing import Any

from .._model.model import Model, during, time_length
from .._model.recipes import leaves_times_open
from .._tables.continue_index import is_row_numbers
from .._tables.labels import Labels
from .forecast_inputs import FORGOTTEN
from .times import Times, take_times, then


def has_open_times(model: Model) -> bool:
    return time_length(model.transition) == 0 and leaves_times_open(model)


def times_of_block(
    model: Model, given: Any, name: str, labels: Labels | None, T: int, previous: Times | None
) -> Times | None:
    """Return the time of the stream's latest step, if it has one, and those of the T new ones."""
    if not has_open_times(model):
        if given is not None:
            raise ValueError(
                f"{name} is for a model whose times were left open, but this one's were not. "
                f"Build its continuous parts with times=None. {FORGOTTEN}"
            )
        return None
    if given is None:
        if labels is None or is_row_numbers(labels.index):
            raise ValueError(
                f"{name} must be given, since the model's times were left open, but is None. "
                f"Pass {name}=, or a pandas table whose index holds the times."
            )
        given, name = labels.index, "y.index"
    times = take_times(name, given)
    if (found := times.array.shape[0]) != T:
        raise ValueError(
            f"{name} must hold one time for each of the {T} steps of y, but has {found}. "
            "Correct one of them."
        )
    return then(previous, times, name)


def walked(part: Any, name: str, shift: int, done: int | None, T: int) -> Any:
    """Cut out the entries that the next T steps need. `done` is None if it is traced."""
    if time_length(part) == 1:
        return part
    if done is None or done + T - shift > time_length(part):
        raise ValueError(
            f"The model's {name} varies in time and has {time_length(part)} entries, but this "
            "step lies beyond them or is traced. Build it with inputs, error bars and times for "
            f"more steps, or pass {name}= for the steps at hand."
            + f" {FORGOTTEN}"
            * (time_length(part) == 0)
        )
    return during(part, max(0, done - shift), max(1, done + T - shift))
