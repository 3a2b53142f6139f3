"""Fits of the same entries, in the order of their corrected AIC.

With the log-likelihood ℓ of N entries, and p parameters,

    AICc = −2 ℓ + 2 p + 2 p (p + 1) / (N − p − 1),        BIC = −2 ℓ + p log N.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._extras import optional
from .._tables.stacked import series_index, with_inner_labels

if TYPE_CHECKING:
    import pandas


class Rank(NamedTuple):
    """One row of a comparison."""

    name: Any
    log_likelihood: float
    parameters: int
    aicc: float
    """Infinite if there are too few entries for the parameters, or the fit is ruled out."""
    bic: float
    converged: bool


Ranking = tuple[Rank, ...]
"""The rows of one series, the best first."""


def rank_of(name: Any, log_likelihood: float, p: int, entries: int, converged: bool) -> Rank:
    """Compute the criteria of a fit. One without a likelihood gets infinite ones."""
    aicc = math.inf
    bic = math.inf
    if not math.isnan(log_likelihood) and entries > 0:
        bic = p * math.log(entries) - 2 * log_likelihood
        if entries > p + 1:
            aicc = 2 * p * entries / (entries - p - 1) - 2 * log_likelihood
    return Rank(
        name=name,
        log_likelihood=float(log_likelihood),
        parameters=p,
        aicc=float(aicc),
        bic=float(bic),
        converged=bool(converged),
    )


def best_first(ranks: Sequence[Rank]) -> Ranking:
    """Sort by AICc. Equal ones keep their order."""
    return tuple(sorted(ranks, key=lambda rank: rank.aicc))


def ranking_frame(
    rankings: Sequence[Ranking], batch: tuple[int, ...], series: Sequence[Any] | None
) -> pandas.DataFrame:
    """Tabulate the rankings of a flattened batch, whose `series` may have names."""
    pd = optional("pandas", "pandas", "A comparison")
    rows = [rank for ranking in rankings for rank in ranking]
    index = pd.Index([rank.name for rank in rows], tupleize_cols=False, name="candidate")
    if batch:
        index = with_inner_labels(series_index(batch, series), index, list(map(len, rankings)))
    return pd.DataFrame([rank[1:] for rank in rows], index, Rank._fields[1:])
