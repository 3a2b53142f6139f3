"""What an observation that is a sum of parts remembers of each part.

The signal is C x + d. A *component* is one part's contribution to it, and the components add up to
the signal. A component holds no copy of C: it names its own states, and so its own columns of C.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._backend import Array, Record, tree_map
from .._linalg.matrices import pad, plus
from .gaussians.distributions import Conditional, exact_map


class Component(Record):
    """One part's contribution to the signal of m sensors."""

    name: str
    start: int
    """The position of the part's first state."""
    stop: int
    """The position after its last state."""
    offset: Array | None = None
    """(..., m, 1): the part's share of d, or None."""
    transferred_weights: Array | None = None
    """(..., m, k): weights on the k states before `stop` that are added to those in C, or None.

    They move signal between components, so those of all components add up to zero. See
    `under_totals`.
    """
    _static = ("name", "start", "stop")

    def weights(self, matrix: Array) -> Array:
        """Return the weights on the states that end at `stop`, given the observation's matrix."""
        own = matrix[..., self.start : self.stop]
        transferred = self.transferred_weights
        if transferred is None:
            return own
        return pad(own, left=transferred.shape[-1] - own.shape[-1]) + transferred


class Components(Record):
    """All components of an observation.

    Each array has the observation's leading axes, and a row for each of the m sensors.
    """

    parts: tuple[Component, ...]
    missing_error_bars: Array | None = None
    """(..., m, 1): above zero where an entry's error bar is missing. None if no error bar is."""

    def with_more_sensors(self, count: int) -> Components:
        """Append sensors to which no component contributes."""
        result: Components = tree_map(lambda x: pad(x, bottom=count), self)
        return result


def distinct(names: Sequence[str]) -> list[str]:
    """Make names differ, by adding primes to each name that an earlier one has taken."""
    taken: dict[str, None] = {}  # A dict is a set that keeps its order.
    for name in names:
        while name in taken:
            name += "'"
        taken[name] = None
    return list(taken)


def as_one_component(name: str, observation: Conditional) -> Components:
    """Give all of the signal one name. An observation that is pure noise has no component."""
    n = observation.matrix.shape[-1]
    offset = observation._offset
    if n == 0 and offset is None:
        return Components(parts=())
    column = None if offset is None else offset[..., None]
    return Components(parts=(Component(name=name, start=0, stop=n, offset=column),))


def components_of(observation: Conditional, names: Sequence[str]) -> Components:
    """Return an observation's components, given the names of the states.

    A model that was not built from parts is one component, which is named after its first state.
    """
    components: Components | None = observation._components
    if components is not None:
        return components
    name = names[0] if names else "offset"
    return as_one_component(name, observation)


def components_of_sum(a: Components, b: Components, states_of_a: int) -> Components:
    """Return the components of a sum of two models, in which b's states follow a's."""
    shifted = [
        part._replace(start=part.start + states_of_a, stop=part.stop + states_of_a)
        for part in b.parts
    ]
    if a.missing_error_bars is None:
        missing_error_bars = b.missing_error_bars
    else:
        missing_error_bars = plus(a.missing_error_bars, b.missing_error_bars)
    return Components(parts=(*a.parts, *shifted), missing_error_bars=missing_error_bars)


def with_more_offset(components: Components, change: Array) -> Components:
    """Add a column to the offset of the first component that has one, or else as a new one."""
    parts = list(components.parts)
    for i, part in enumerate(parts):
        if part.offset is not None:
            parts[i] = part._replace(offset=plus(change, part.offset))
            break
    else:
        parts.append(Component(name="offset", start=0, stop=0, offset=change))
    return components._replace(parts=tuple(parts))


def under_totals(components: Components, observation: Conditional, states: int) -> Components:
    """Return the components of a model whose sensors come to read totals over several steps.

    `observation` is that of a single step, C x + d, and the model of the totals has `states` states
    in all. Each part keeps its effect on a single step. A new component, "aggregate", gets the
    rest, which is the total less C x + d.
    """
    C = observation.matrix
    d = observation._offset
    n = C.shape[-1]
    parts = [part._replace(transferred_weights=part.weights(C)) for part in components.parts]
    rest = Component(
        name="aggregate",
        start=n,
        stop=states,
        offset=None if d is None else -d[..., None],
        transferred_weights=pad(-C, right=states - n),
    )
    return Components(parts=(*parts, rest))


def each_component(
    observation: Conditional, names: Sequence[str]
) -> Iterator[tuple[str, Conditional]]:
    """Yield each component's name, and the map from all states to its share of the signal."""
    parts = components_of(observation, names).parts
    part_names = distinct([part.name for part in parts])
    n = observation.matrix.shape[-1]
    for name, part in zip(part_names, parts, strict=True):
        weights = part.weights(observation.matrix)
        on_all_states = pad(weights, left=part.stop - weights.shape[-1], right=n - part.stop)
        offset = None if part.offset is None else part.offset[..., 0]
        yield name, exact_map(on_all_states, offset)
