"""What an observation that was added up from parts keeps of each of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._backend import Array, Record, tree_map
from .._linalg.matrices import pad, plus
from .gaussians.distributions import Conditional, exact_map


class Component(Record):
    """A part's share of the signal: its own columns of the observation's matrix, and its offset."""

    name: str
    start: int
    stop: int
    offset: Array | None = None
    """A column."""
    extra: Array | None = None
    """More weights, on the states that end at `stop`. Those of all shares add up to zero."""
    _static = ("name", "start", "stop")

    def weights(self, matrix: Array) -> Array:
        """Return the weights on the states that end at `stop`."""
        own = matrix[..., self.start : self.stop]
        if self.extra is None:
            return own
        return pad(own, left=self.extra.shape[-1] - own.shape[-1]) + self.extra


class Components(Record):
    """Its arrays are matrices with a row for each sensor, and the observation's leading axes."""

    shares: tuple[Component, ...]
    blanks: Array | None = None
    """A column that is above zero where an error bar is missing."""

    def with_more_sensors(self, count: int) -> Components:
        result: Components = tree_map(lambda x: pad(x, bottom=count), self)
        return result


def distinct(names: Sequence[str]) -> list[str]:
    """Add primes to names that are taken."""
    result: dict[str, None] = {}
    for name in names:
        while name in result:
            name += "'"
        result[name] = None
    return list(result)


def as_one_component(name: str, observation: Conditional) -> Components:
    """Give all of the signal one name. Noise alone has no share."""
    n, offset = observation.matrix.shape[-1], observation._offset
    if not n and offset is None:
        return Components(shares=())
    return Components(
        shares=(
            Component(
                name=name, start=0, stop=n, offset=None if offset is None else offset[..., None]
            ),
        )
    )


def components_of(observation: Conditional, names: Sequence[str]) -> Components:
    """A model of the user's own is one part, which is named after its first state."""
    found: Components | None = observation._components
    return found or as_one_component(names[0] if names else "offset", observation)


def added(a: Components, b: Components, states_of_a: int) -> Components:
    moved = (
        Component(
            name=x.name,
            start=x.start + states_of_a,
            stop=x.stop + states_of_a,
            offset=x.offset,
            extra=x.extra,
        )
        for x in b.shares
    )
    blanks = b.blanks if a.blanks is None else plus(a.blanks, b.blanks)
    return Components(shares=(*a.shares, *moved), blanks=blanks)


def with_more_offset(components: Components, change: Array) -> Components:
    """Add a column to the first offset that a share has, or else as a share of its own."""
    shares = [*components.shares, Component(name="offset", start=0, stop=0)]
    i = next((i for i, x in enumerate(shares) if x.offset is not None), -1)
    shares[i] = shares[i]._replace(offset=plus(change, shares[i].offset))
    return components._replace(shares=tuple(shares if i < 0 else shares[:-1]))


def under_totals(components: Components, observation: Conditional, states: int) -> Components:
    """Let each part keep its effect on a single step, and give the rest to the added states."""
    C, d, n = observation.matrix, observation._offset, observation.matrix.shape[-1]
    shares = [x._replace(extra=x.weights(C)) for x in components.shares]
    offset = None if d is None else -d[..., None]
    return Components(
        shares=(
            *shares,
            Component(
                name="aggregate",
                start=n,
                stop=states,
                offset=offset,
                extra=pad(-C, right=states - n),
            ),
        )
    )


def each_component(
    observation: Conditional, names: Sequence[str]
) -> Iterator[tuple[str, Conditional]]:
    """Yield each part's name, and its share of the signal given all states."""
    shares, n = components_of(observation, names).shares, observation.matrix.shape[-1]
    for name, share in zip(distinct([x.name for x in shares]), shares, strict=True):
        C = share.weights(observation.matrix)
        C = pad(C, left=share.stop - C.shape[-1], right=n - share.stop)
        offset = None if share.offset is None else share.offset[..., 0]
        yield name, exact_map(C, offset)
