"""Checking that whatever varies in time covers the steps of a call."""

from __future__ import annotations

from .gaussians.nonlinear import Nonlinear
from .model import Model
from .time_axis import time_length

_BATCH_HINT = "A batch of constant matrices is written (B, 1, rows, columns)."


def _transition_remedy(length: int, steps: int) -> str:
    if length == 0:
        return (
            "If the times of a continuous part were left open, they are not known here: "
            "give them to the part."
        )
    if length == steps:
        return (
            "Entry t leads from x_t to x_{t+1}: drop the last entry if yours do too (as in "
            "statsmodels), or the first if entry t leads into x_t (as in dynamax)."
        )
    return (
        "What varies in time must cover each step, a forecast's too, which takes a "
        f"continuous part's as times=. {_BATCH_HINT}"
    )


def require_length(
    model: Model, T: int, why: str, *, transitions: int | None = None, is_forecast: bool = False
) -> None:
    """Check that the observation has 1 or T entries in time, and the transition 1 or T − 1.

    `why` tells the user where T comes from. A stream's later blocks have T `transitions`.
    """
    if transitions is None:
        transitions = T - 1
    if isinstance(model.transition, Nonlinear):
        model.transition._require_inputs("transition", transitions, why, is_forecast=is_forecast)
    if isinstance(model.observation, Nonlinear):
        model.observation._require_inputs("observation", T, why, is_forecast=is_forecast)

    length = time_length(model.observation)
    if length == 0:  # it is a sum of parts whose lengths differ
        raise ValueError(
            f"The model's parts must cover the same steps, {T} {why}, but do not. Give inputs "
            "and times a row for each step of y, and give a forecast the later ones as inputs= "
            "and times=. Longer ones are cut to y only if it is a pandas table, by its labels."
        )
    if length not in (1, T):
        raise ValueError(
            f"observation must have 1 or {T} entries in time {why}, but has {length}. "
            "A regression's inputs, or whatever else varies in time, must have a row for each "
            f"step, those of a forecast too, which takes them as inputs=. Longer ones are cut to y "
            f"only if both have an index. {_BATCH_HINT}"
        )

    length = time_length(model.transition)
    if length not in (1, transitions):
        raise ValueError(
            f"transition must have 1 or {transitions} entries in time {why}, but has {length}. "
            f"{_transition_remedy(length, T)}"
        )
