"""Choosing where to start: the parts' guesses are combined, scaled to the data, and compared.

1. `candidates` asks each argument for its options, and combines them into parameter vectors.
2. `choose_starts` multiplies the noises of each candidate by their best common factor. It then
   keeps the few that are better than their neighbours, and not far below the best.

A *noise* here is a free variance or covariance. The constants are empirical.
"""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._linalg import tolerances
from ..family.coordinates import Coordinates
from ..family.free import Entry
from ..family.regions import Covariance, Variance
from ..family.slots import Slot
from ..search.batch_objective import BatchObjective
from ..search.newton_state import Starts
from ..search.overlap import is_near_a_pole
from .statistics import Summary

_NOISE_SHARES = np.array([1, 5e-2, 2.5e-3, 1e-4])
"""The options of a noise, as multiples of its guess. It may explain nearly all of y, or little."""

_CANDIDATES_PER_CHOICE = 24
"""The number of candidates grows only linearly with the number of choices, by this factor."""

_TRIAL_FACTOR = 1.125
"""The noises are multiplied by this to see how the likelihood depends on their scale."""

_SETTLED_FACTORS = (1e-3, 1e4)
"""A series is scaled again if its best candidate has needed a factor outside this range."""

_SCALING_ROUNDS = 5
"""The most rounds of scaling."""

_MOST_STARTS = 6
"""The most searches for one series."""

_MOST_UNCONDITIONAL_STARTS = 3
_FEW_PARAMETERS = 2
"""Each parameter beyond these few earns one start that is kept however low it lies, up to the most.

With many parameters, the value at a start says less of where its search will end.
"""

_MANY_PARAMETERS = 12
"""With more that are not means, as a vector autoregression has, such starts cost too much."""

_MARGIN = 4
_ENTRIES_PER_UNIT_OF_MARGIN = 20
"""Any other start must be within a margin of the best log-likelihood, which grows with the data."""


class Candidates(NamedTuple):
    """Parameter vectors that are worth trying."""

    params: np.ndarray
    """(candidates, series, p), the likeliest first."""
    sizes: np.ndarray
    """(series, p). Each parameter's typical magnitude, which is above zero."""
    is_given: np.ndarray
    """(p,). Marks the parameters whose start the user has chosen."""


class _Guess(NamedTuple):
    """What a part proposes for one argument."""

    options: np.ndarray
    """(series, options, *shape), the likeliest first."""
    size: np.ndarray
    """The entries' typical magnitudes, which broadcast to (series, *shape)."""


class _Choice(NamedTuple):
    """Names some parameters that take their options together, such as those of one argument."""

    call: int
    """The `id` of the arguments of their part."""
    group: str
    """The name of their group of arguments, or else of their argument."""
    is_noise: bool


def _is_noise(slot: Slot) -> bool:
    return isinstance(slot.kind.region, Variance | Covariance)


def _guess(slot: Slot, data: Summary) -> _Guess:
    """Ask the slot's part for its options. A noise has only one, of which shares are tried."""
    kind = slot.kind
    options = kind.guess(slot, data)
    if not _is_noise(slot):
        if kind.size is None:
            return _Guess(options=options, size=np.abs(options).max(axis=1))
        return _Guess(options=options, size=kind.size(slot, data))

    if kind.is_covariance:
        std = np.sqrt(np.linalg.diagonal(options))[:, 0, :]
        outer_product = std[:, :, None] * std[:, None, :]
        return _Guess(options=options * _NOISE_SHARES[:, None, None], size=outer_product)
    std = np.sqrt(options)[:, 0]
    return _Guess(options=options * _NOISE_SHARES, size=std**2)


def _within_bounds(options: np.ndarray, entry: Entry) -> np.ndarray:
    """Move the options, (series, options), that lie outside the user's bounds.

    The likeliest goes to the nearer bound. Between two bounds, the others are spread evenly.
    """
    if not entry.is_bounded:
        return options
    clipped: np.ndarray = np.clip(options, entry.low, entry.high)
    if not math.isfinite(entry.high - entry.low):
        return clipped
    spread = np.linspace(entry.low, entry.high, options.shape[1] + 1)[:-1]
    is_replaced = (clipped != options) & (np.arange(options.shape[1]) > 0)
    return np.where(is_replaced, spread, clipped)


def _combinations(option_counts: Sequence[int], is_noise: Sequence[bool]) -> np.ndarray:
    """Return which option each candidate takes in each choice, (candidates, choices).

    The first candidate takes all the first options. Where there are too many combinations, a fixed
    random sample of them is taken, in which the options of a choice come about equally often.
    """
    if not option_counts:
        return np.zeros((1, 0), int)
    most = _CANDIDATES_PER_CHOICE * len(option_counts)
    if math.prod(option_counts) <= most:
        rows = np.array(list(itertools.product(*map(range, option_counts))))
    else:
        rng = np.random.default_rng(0)
        rows = np.stack([rng.permutation(most) % count for count in option_counts], axis=1)
        rows[0] = 0

    # Only the ratios of the noises matter, since their common scale is found later. So they are
    # all raised until one has its first option, and the duplicates that result are dropped.
    if any(is_noise):
        rows[:, is_noise] -= rows[:, is_noise].min(axis=1, keepdims=True)
    return np.unique(rows, axis=0)


def candidates(slots: Sequence[Slot], index: dict[Entry, int], data: Summary) -> Candidates:
    """Combine the parts' guesses. A parameter with a given start has it in every candidate."""
    sizes = np.zeros((data.series, len(index)))
    # For each choice, the options of its parameters, (series, options), by their places.
    choices: dict[_Choice, dict[int, np.ndarray]] = collections.defaultdict(dict)
    seen = set()
    for slot in slots:
        guess = _guess(slot, data)
        size = np.broadcast_to(guess.size, (data.series, *slot.shape))
        choice = _Choice(
            call=id(slot.arguments), group=slot.kind.group or slot.name, is_noise=_is_noise(slot)
        )
        for position, entry in slot.entries.items():
            if entry in seen:  # A parameter follows the first slot in which it stands.
                continue
            seen.add(entry)
            at_entry: tuple[Any, ...] = (..., *position)
            sizes[:, index[entry]] = size[at_entry]
            if entry.start is None:
                choices[choice][index[entry]] = _within_bounds(guess.options[at_entry], entry)

    option_counts = [max(x.shape[1] for x in by_place.values()) for by_place in choices.values()]
    combinations = _combinations(option_counts, [choice.is_noise for choice in choices])

    params = np.empty((len(combinations), data.series, len(index)))
    params[...] = [math.nan if entry.start is None else entry.start for entry in index]
    for chosen, by_place in zip(combinations.T, choices.values(), strict=True):
        for place, options in by_place.items():
            params[..., place] = options[:, chosen].T
    return Candidates(
        params=params,
        sizes=np.where(sizes > 0, sizes, 1.0),
        is_given=np.array([entry.start is not None for entry in index]),
    )


def _at_each(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, series: np.ndarray
) -> np.ndarray:
    """Apply a method of the objective to the points x, (..., series, p), giving (..., series)."""
    rows = x.reshape(-1, x.shape[-1])
    series_of_rows = np.tile(series, math.prod(x.shape[:-2]))
    return function(rows, series_of_rows).reshape(x.shape[:-1])


def _values_of(objective: BatchObjective) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    return lambda x, series: objective.values(x, series).value


def _best_factor(
    objective: BatchObjective,
    x: np.ndarray,
    noises: np.ndarray,
    series: np.ndarray,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each candidate's best common factor for the `noises`, and about its value with that.

    If they are all the noise there is, then with a factor c the log-likelihood of N entries is

        ℓ(c) = constant − (N log c + misfit / c) / 2,

    where the misfit is the sum of the squared whitened innovations at c = 1. The maximum is at
    c = misfit / N. The filter gives the misfit of a scale-free family, and else two values of ℓ do.
    If there is other noise too, this factor falls short, as a step of EM would.
    """
    if objective.is_scale_free and (noises == objective.coordinates.is_variance).all():
        sample = objective.values(x.reshape(-1, x.shape[-1]), np.tile(series, len(x)))
        value = sample.value.reshape(x.shape[:-1])
        misfit = sample.misfit.reshape(value.shape)
        entries = objective.informative_entries[series] - sample.repeats.reshape(value.shape)
    else:
        trial = x * np.where(noises, _TRIAL_FACTOR, 1)
        value, trial_value = _at_each(_values_of(objective), np.stack([x, trial]), series)
        gain = trial_value - value
        misfit = (2 * gain + entries * math.log(_TRIAL_FACTOR)) / (1 - 1 / _TRIAL_FACTOR)

    least_factor = objective.eps**tolerances.START_LEAST_FACTOR
    factor = np.nan_to_num(np.maximum(misfit / entries, least_factor), nan=1)
    factor = np.where(entries > 0, factor, 1)  # Data that only pin down the start show no scale.
    loss = (entries * np.log(factor) + np.maximum(misfit, 0) * (1 / factor - 1)) / 2
    return factor, value - loss


def _scale_noises(
    objective: BatchObjective,
    x: np.ndarray,
    noises: np.ndarray,
    series: np.ndarray,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Scale the `noises` of the candidates x, (candidates, series, p), to the data.

    Returns the new x, and about the log-likelihood there, (candidates, series).
    """
    if not noises.any():
        return x, _at_each(_values_of(objective), x, series)

    x = x.copy()
    value = np.empty(x.shape[:2])
    least, most = _SETTLED_FACTORS
    unsettled = np.arange(len(series))
    for _ in range(_SCALING_ROUNDS):
        factor, scaled_value = _best_factor(
            objective, x[:, unsettled], noises, series[unsettled], entries[unsettled]
        )
        x[:, unsettled] *= np.where(noises, factor[..., None], 1)
        value[:, unsettled] = scaled_value

        best = np.argmax(np.nan_to_num(scaled_value, nan=-math.inf), axis=0)
        factor_of_best = factor[best, np.arange(len(unsettled))]
        unsettled = unsettled[(factor_of_best < least) | (factor_of_best > most)]
        if not unsettled.size:
            break
    return x, value


def _away_from_poles(value: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Rule out the candidates, (candidates, series), that lie on the slope of a pole.

    They would only climb it, and crowd out their neighbours.
    """
    return np.where(is_near_a_pole(overlap), -math.inf, value)


def _peaks(x: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Mark the candidates, which are sorted with the best first, that have no better neighbour."""
    is_peak = np.empty(x.shape[:2], bool)
    for i, candidate in enumerate(x):
        better = x[:i]
        # The test for equality serves variances of 0, whose logarithms have no finite distance.
        is_near = (np.abs(better - candidate) <= reach) | (better == candidate)
        is_peak[i] = ~is_near.all(axis=-1).any(axis=0)
    return is_peak


def _promising(
    x: np.ndarray, value: np.ndarray, coordinates: Coordinates, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pick the candidates that have no better neighbour, and are near their series' best in value.

    Returns their indices along the first two axes of x, (candidates, series, p). They come series
    by series, each with its best first.
    """
    order = np.argsort(-value, axis=0, kind="stable")
    x = np.take_along_axis(x, order[..., None], axis=0)
    value = np.take_along_axis(value, order, axis=0)
    is_peak = np.isfinite(value) & _peaks(x, coordinates.reach)
    rank = np.cumsum(is_peak, axis=0)  # The highest peak has the rank 1.

    unconditional = min(_MOST_UNCONDITIONAL_STARTS, x.shape[-1] - _FEW_PARAMETERS)
    if np.count_nonzero(~coordinates.is_mean) > _MANY_PARAMETERS:
        unconditional = 1
    margin = _MARGIN + entries / _ENTRIES_PER_UNIT_OF_MARGIN
    is_worthwhile = (rank <= unconditional) | (value >= value[0] - margin)
    is_kept = is_peak & is_worthwhile & (rank <= _MOST_STARTS)
    columns, sorted_rows = np.nonzero(is_kept.T)
    return order[sorted_rows, columns], columns


def choose_starts(
    objective: BatchObjective, coordinates: Coordinates, guesses: Candidates, series: np.ndarray
) -> Starts:
    """Choose starts for these `series`, in the objective's `coordinates`."""
    entries = objective.entries[series]
    x = coordinates.inner(guesses.params[:, series], series)

    # Variances with a given start are scaled only if all have one, which keeps their ratios.
    may_be_scaled = coordinates.is_variance & ~coordinates.is_narrowed
    noises = may_be_scaled & ~guesses.is_given
    if not noises.any():
        noises = may_be_scaled
    unscaled = x
    x, value = _scale_noises(objective, x, noises, series, entries)
    value = _away_from_poles(value, _at_each(objective.overlap, x, series))

    # The distance between two variances is that of their logarithms.
    comparable = np.where(coordinates.is_variance, np.log(x), x)
    rows, columns = _promising(comparable, value, coordinates, entries)
    x = x[rows, columns]
    has_vanished = noises & (x < objective.eps**2 * unscaled[rows, columns])
    return Starts(x=x, series=series[columns], is_unbounded=has_vanished.any(axis=1))
