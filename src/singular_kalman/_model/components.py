"""What an observation that was added up from parts keeps of each of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._backend import Array, Record, tree_map
from .._linalg.matrices import pad, plus
from .gaussians.distributions import Conditional, exact_map


class Share(Record):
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


class Makeup(Record):
    """Its arrays are matrices with a row for each sensor, and the observation's leading axes."""

    shares: tuple[Share, ...]
    blanks: Array | None = None
    """A column that is above zero where an error bar is missing."""

    def with_more_sensors(self, count: int) -> Makeup:
        result: Makeup = tree_map(lambda x: pad(x, bottom=count), self)
        return result


def distinct(names: Sequence[str]) -> list[str]:
    """Add primes to names that are taken."""
    result: dict[str, None] = {}
    for name in names:
        while name in result:
            name += "'"
        result[name] = None
    return list(result)


def as_one_share(name: str, observation: Conditional) -> Makeup:
    """Give all of the signal one name. Noise alone has no share."""
    n, offset = observation.matrix.shape[-1], observation._offset
    if not n and offset is None:
        return Makeup(())
    return Makeup((Share(name, 0, n, None if offset is None else offset[..., None]),))


def makeup_of(observation: Conditional, names: Sequence[str]) -> Makeup:
    """A model of the user's own is one part, which is named after its first state."""
    found: Makeup | None = observation._makeup
    return found or as_one_share(names[0] if names else "offset", observation)


def added(a: Makeup, b: Makeup, states_of_a: int) -> Makeup:
    moved = (
        Share(x.name, x.start + states_of_a, x.stop + states_of_a, x.offset, x.extra)
        for x in b.shares
    )
    blanks = b.blanks if a.blanks is None else plus(a.blanks, b.blanks)
    return Makeup((*a.shares, *moved), blanks)


def with_more_offset(makeup: Makeup, change: Array) -> Makeup:
    """Add a column to the first offset that a share has, or else as a share of its own."""
    shares = [*makeup.shares, Share("offset", 0, 0)]
    i = next((i for i, x in enumerate(shares) if x.offset is not None), -1)
    shares[i] = shares[i]._replace(offset=plus(change, shares[i].offset))
    return makeup._replace(shares=tuple(shares if i < 0 else shares[:-1]))


def under_totals(makeup: Makeup, observation: Conditional, states: int) -> Makeup:
    """Let each part keep its effect on a single step, and give the rest to the added states."""
    C, d, n = observation.matrix, observation._offset, observation.matrix.shape[-1]
    shares = [x._replace(extra=x.weights(C)) for x in makeup.shares]
    offset = None if d is None else -d[..., None]
    return Makeup((*shares, Share("aggregate", n, states, offset, pad(-C, right=states - n))))


def each_share(observation: Conditional, names: Sequence[str]) -> Iterator[tuple[str, Conditional]]:
    """Yield each part's name, and its share of the signal given all states."""
    shares, n = makeup_of(observation, names).shares, observation.matrix.shape[-1]
    for name, share in zip(distinct([x.name for x in shares]), shares, strict=True):
        C = share.weights(observation.matrix)
        C = pad(C, left=share.stop - C.shape[-1], right=n - share.stop)
        offset = None if share.offset is None else share.offset[..., 0]
        yield name, exact_map(C, offset)
