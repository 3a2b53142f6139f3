"""Data for the model of separate fits, in which one series must not stop or mislead the others."""

from __future__ import annotations

import math

from .._backend import Array, all_true, namespace
from .._linalg.matrices import nan_where
from .._model.description import description_of, facts_of
from .._model.gaussians.checks import first_index, number_at
from .._model.model import Model, batch_of, laws_of
from .._model.time_axis import during
from .._model.usable import unusable_entries
from .._tables.labels import Labels, entry, shown
from .._warn import warn


def warn_if_one_for_all(source: Model, y: Array) -> None:
    """Warn if a single series, which is none of the named ones, meets the models of them all."""
    series = description_of(source).series
    if series is not None and len(series) > 1 and y.ndim == 2 and batch_of(source):
        warn(
            f"y is a single series without the name of any of the model's {len(series)}, so each "
            f"of their models takes it. For one of them, pass fit[{shown(series[0])}].model. If "
            "all are meant, give y the shape (1, T, 1)."
        )


def without_unusable_entries(source: Model, model: Model, y: Array, labels: Labels | None) -> Array:
    """Make gaps of the entries that one series' model cannot take, and warn.

    That is done only where the user is not to blame: `choose` has taken a series' logs, or the fit
    has already passed over a bad series. Any other model refuses such an entry.
    """
    facts = facts_of(source)
    if y.ndim == 2 or not (facts.is_chosen or facts.unfitted):
        return y

    xp = namespace(y)
    if laws_of(model) is not None:  # An exposure may also cover steps ahead.
        model = model._replace(observation=during(model.observation, 0, y.shape[-2]))
    is_unusable = unusable_entries(model, y)
    if all_true(~is_unusable) is not False:
        return y

    where = first_index(is_unusable)
    value = number_at(xp.broadcast_to(y, is_unusable.shape), where)
    need = "a finite value"
    if math.isfinite(value):
        need = "a positive value, being of logs or powers"
        if laws_of(model) is not None:
            need = "a count that its exposure or trials allow"
    warn(
        f"{int(xp.count_nonzero(is_unusable))} of the entries of y count as missing. The first is "
        f"{entry('y', where, labels)}, which is {value:g} where its model needs {need}. Correct "
        "it, or choose or fit that series' model again."
    )
    return nan_where(is_unusable, y)
