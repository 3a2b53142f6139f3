"""Telling the user of counts without a mode, and of a search that has not converged."""

from __future__ import annotations

from ..._backend import Array, all_true, namespace
from ..._linalg.matrices import zero_for_nan
from ..._model.gaussians.checks import first_index, number_at
from ..._tables.labels import Labels, entry
from ..._warn import warn
from .law_search import LawSearch


def report_no_mode(search: LawSearch, y: Array, labels: Labels | None) -> None:
    """Raise for counts without a mode. In a batch only warn, so that the other series go on."""
    if all_true(~search.is_adrift) is not False:
        return
    where = first_index(search.is_adrift)
    kind = "zero" if number_at(y, where) == 0 else "successes, with zero failures"
    message = (
        f"The counts must have a mode, but {entry('y', where, labels)} has none: it and all other "
        f"counts that tell its rate are {kind}, so a diffuse start lets that rate go on without "
        "end. Give the start a proper prior, drop the season or input that singles them out, or "
        "mark them as missing with NaN."
    )
    if y.ndim == 2:
        raise ValueError(message)
    warn(f"{message} The results of such a series are NaN.")


def report_unconverged(search: LawSearch, y: Array, labels: Labels | None, limit: int) -> None:
    """Warn if the search has not ended within `limit` passes. Name the entry that moves most."""
    if all_true(search.has_ended) is not False:
        return
    xp = namespace(y)
    moves = xp.where(search.has_ended | xp.isnan(y), 0 * y, xp.abs(search.entries.last_step))
    moves = zero_for_nan(moves)
    where = first_index(moves == xp.max(moves))
    warn(
        f"The approximation has not converged: after {limit} passes, the signal of "
        f"{entry('y', where, labels)} still moves by {number_at(moves, where):.2g}. The "
        "likeliest cause is a model that is far from the data there. Check its variances, or "
        "use float64."
    )
