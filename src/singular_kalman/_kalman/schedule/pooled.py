"""Estimating from many independent sensors through their summaries.

`reduction/pooling.py` replaces the pooled sensors of a step by n summaries, which say as much
about the state. This file does that for a whole series within bounded memory, and turns the
solution for the summaries back into one for the sensors.
"""

from __future__ import annotations

from ..._backend import Array, tree_map
from ..._linalg.matrices import in_sequence
from ..._linalg.timelines import expand, last, time_sum, window
from ..._model.series import Gaps, missing_in
from ..._model.terms import Terms
from ..passes.solution import Solution
from ..reduction.pooling import Pool, restore_entries, summarise


def summarise_series(
    terms: Terms, y: Array, pool: Pool, gaps: Gaps, max_steps: int
) -> tuple[Terms, Array, Array]:
    """Summarise the pooled sensors of y, (*batch, T, 1, m), at most `max_steps` steps at a time.

    Returns
    -------
    pooled_terms : Terms
        The model whose sensors are those outside the pool, and then the summaries.
    pooled_y : (*batch, T, 1, others + n)
        The data of that model.
    left_over : (*batch, T, 1, 1)
        Each step's log-density of what the summaries leave out of y, which is noise alone.
    """
    T = y.shape[-3]
    models = []
    data = []
    left_overs = []
    for start in range(0, T, max_steps):
        stop = min(T, start + max_steps)
        y_now, C, d, sensor = window((y, terms.C, terms.d, terms.sensor), start, stop)
        observed = None
        if gaps is not Gaps.NONE:
            observed = ~missing_in(y_now, gaps)
        terms_now = terms._replace(C=C, d=d, sensor=sensor)
        model, pooled_y, left_over = summarise(terms_now, y_now, observed, pool=pool)
        models.append(model)
        data.append(pooled_y)
        left_overs.append(left_over)

    lengths = [pooled_y.shape[-3] for pooled_y in data]
    # A forecast's transitions may go on after the data, and a plan needs as many observations.
    transitions = max(x.shape[-3] for x in (terms.A, terms.b, terms.process) if x is not None)
    steps_ahead = max(0, transitions + 1 - T) if transitions > 1 else 0

    def over_time(matrices: list[Array]) -> Array:
        # A time axis of length 1 means constant only if the stretch had more steps than one.
        if matrices[0].shape[-3] == 1 and max_steps > 1:
            return matrices[0]
        pairs = zip(matrices, lengths, strict=True)
        pieces = [expand(matrix, length) for matrix, length in pairs]
        if steps_ahead > 0:
            pieces.append(expand(last(matrices[-1]), steps_ahead))
        return in_sequence(pieces)

    pooled_terms = models[0]._replace(
        C=over_time([model.C for model in models]),
        sensor=over_time([model.sensor for model in models]),
    )
    return pooled_terms, in_sequence(data), in_sequence(left_overs)


def restore_sensors(solution: Solution, pool: Pool, left_over: Array) -> Solution:
    """Turn the solution for the summaries into that for the sensors. The states are the same."""
    conflict, dropped = tree_map(
        lambda entries: restore_entries(entries, pool), (solution.conflict, solution.dropped)
    )
    increments = solution.increments
    if increments is not None:
        increments = increments + left_over
    return solution._replace(
        log_likelihood=solution.log_likelihood + time_sum(left_over, 1),
        increments=increments,
        conflict=conflict,
        dropped=dropped,
    )
