"""`Laws`, which applies each law of an observation to its own columns of y."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend import (
    Array,
    Record,
    all_true,
    backend,
    batch_shape,
    detach,
    leaves,
    namespace,
    tree_map,
)
from ..._linalg.matrices import broadcast, constant, nan_where, taken
from ..._tables.labels import Labels, entry, row_name
from ..gaussians.checks import first_index, number_at, require_no_infinity
from ..gaussians.covariance_form import nan_warning, without_derivative
from .law import Law, row

_OF_THE_DRAWS = nan_warning("draws of counts or with heavy tails", "Differentiate .mean or .std.")


class Laws(Record):
    """The laws of an observation, no two of which share a sensor. Other sensors are Gaussian."""

    groups: tuple[Law, ...]

    @property
    def sensors(self) -> list[int]:
        return [sensor for law in self.groups for sensor in law.sensors]

    @property
    def are_counts(self) -> bool:
        return all(law.is_count for law in self.groups)

    def marks(self, like: Array) -> Array:
        """Mark the sensors that have a law, (m,), among the columns of `like`."""
        return constant(np.isin(np.arange(like.shape[-1]), self.sensors).astype(float), like) > 0

    def filled(self) -> Laws:
        return Laws(groups=tuple(law.filled() for law in self.groups))

    def each(self, compute: Callable[..., Any], *trees: Any, gaussian: Any) -> Any:
        """Call `compute(law, *trees)` on each law's own columns, and put the results side by side.

        The trees hold arrays like y. So does `gaussian`, which has the structure of a result, and
        supplies the columns of the sensors without a law.
        """
        m = leaves(gaussian)[0].shape[-1]
        if self.groups[0].sensors == tuple(range(m)):
            return compute(self.groups[0], *trees)

        def columns(tree: Any, places: Any) -> Any:
            return tree_map(lambda x: taken(x, places, -1), tree)

        places = [np.array(law.sensors) for law in self.groups]
        results = [compute(law, *columns(trees, law.sensors)) for law in self.groups]
        others = np.setdiff1d(np.arange(m), self.sensors)
        if others.size:
            places.append(others)
            results.append(columns(gaussian, others))

        def joined(*blocks: Array) -> Array:
            leading = batch_shape(*blocks, core=1)
            alike = [broadcast(x, leading, core=1) for x in blocks]
            return backend(blocks[0]).interleave(alike, places, len(leading))

        return tree_map(joined, *results)

    # Checking the data

    def is_outside(self, y: Array) -> Array:
        """Mark the entries of y that their laws cannot take."""
        nowhere = namespace(y).zeros_like(y) > 0

        def has_flaw(law: Law, y: Array, marks: Array) -> Array:
            for flaw in law.flaws(y):
                marks = marks | flaw.marks
            return marks

        return self.each(has_flaw, y, nowhere, gaussian=nowhere)

    def is_unknown(self, like: Array) -> Array:
        """Mark the entries, of an array like y, whose exposure or number of trials is missing."""
        xp = namespace(like)
        nowhere = xp.zeros_like(like) > 0

        def of_law(law: Law, marks: Array) -> Array:
            return marks if law.known is None else marks | xp.isnan(row(getattr(law, law.known)))

        return self.each(of_law, nowhere, gaussian=nowhere)

    def require_inside(self, y: Array, labels: Labels | None) -> None:
        """Raise for an entry of y that its law cannot take."""
        require_no_infinity(y, labels)
        for law in self.groups:
            own = taken(y, law.sensors, -1)
            for marks, message in law.flaws(own):
                if all_true(~marks) is False:
                    *rest, column = first_index(marks)
                    value = number_at(broadcast(own, marks.shape, core=0), (*rest, column))
                    where = (*rest, law.sensors[column])[-y.ndim :]
                    raise ValueError(
                        message.format(entry=entry("y", where, labels), value=f"{value:.12g}")
                    )

    def require_known_ahead(self, T: int, done: int = 0) -> None:
        """Raise if an exposure or a number of trials is missing after the first T steps.

        `done` counts the steps before the first, for the message.
        """
        for law in self.groups:
            if law.known is None:
                continue
            known = row(getattr(law, law.known))
            if known.ndim < 2 or known.shape[-2] == 1:
                continue
            is_missing = namespace(known).isnan(known[..., T:, :])
            if all_true(~is_missing) is False:
                step = row_name(done + T + first_index(is_missing)[-2], None)
                raise ValueError(
                    f"{law.known} must be known at each step that is forecast, but is missing at "
                    f"{step}. Pass those rows to forecast as inputs=, or build parts.{law.name} "
                    "with them."
                )

    # Drawing

    def draw(self, signal: Array, rng: Any) -> Array:
        """Draw y. It is NaN where the signal, the exposure or the number of trials is."""
        xp = namespace(signal)
        generators = iter(backend(signal).generators(rng, len(self.groups), signal))
        is_unknown = xp.isnan(signal) | self.is_unknown(signal)
        plain_signal, laws = detach(
            (xp.where(is_unknown, constant(0.0, signal), signal), self.filled())
        )
        drawn = laws.each(
            lambda law, x: law.draw(x, next(generators)), plain_signal, gaussian=plain_signal
        )
        return without_derivative(nan_where(is_unknown, drawn), (signal, self), _OF_THE_DRAWS)
