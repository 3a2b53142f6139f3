"""One step: apply the rules, and let the linear filter say where to apply them next."""

from __future__ import annotations

from collections.abc import Callable

from ..._backend import Array, Record, all_true_if_cheap, namespace
from ..._kalman.passes.forward import Stretch
from ..._kalman.reduction.plans import Repeats
from ..._kalman.schedule.strategy import Strategy
from ..._linalg.matrices import (
    constant,
    diagonal_matrix,
    eye,
    finite_or_zero,
    hstack,
    indicator,
    mm,
    plus,
    zero_for_nan,
)
from ..._model.terms import ApproximateTerms, Terms
from .equations import Arrays, Linear, linearise
from .filter_state import Belief, first_step, later_step
from .iterated import settle
from .point import Around
from .prepared import Bound, require_finite


class Seen(Record):
    """What a step's observation gave. What the rule has left alone is None."""

    matrix: Array
    offset: Array
    noise: Array
    predicted: Array
    usual: Array
    kept: Array
    conflict: Array
    """These two are None where no entry can repeat others."""
    unsettled: Array
    """1 where the iterated rule has not converged."""


def _with_time(*arrays: Array) -> list[Array]:
    return [None if x is None else x[..., None, :, :] for x in arrays]


def _made_by(f: Bound | None, found: Linear) -> Arrays:
    if f is None:
        return None, None, None
    return found if f.rule == "unscented" else (*found[:2], None)


class Stepper:
    """The steps of one run, after `done` others.

    `slack` gives the exact rows a noise of that share of their terms' spread, or their whole miss
    if they have no spread.
    """

    def __init__(
        self, move: Bound | None, see: Bound | None, how: Strategy, slack: float, done: int | None
    ) -> None:
        self.move, self.see, self.how, self.slack, self.done = move, see, how, slack, done
        approximate = any(f is not None and f.approximate for f in (move, see))
        self.leaving = False
        self.terms = ApproximateTerms if approximate else Terms
        self.iterates = see is not None and see.rule == "iterated"
        self.with_spread, self.taken = approximate or self.iterates or bool(slack), 0

    @property
    def step(self) -> int | None:
        """The number of the state that the functions are being given, if that is known."""
        return None if self.done is None else self.done + self.taken - self.leaving

    def _moved(self, arrays: Arrays, around: Around) -> Linear:
        if self.move is None:
            return Linear(*arrays[1:])
        self.leaving = True
        found = linearise(self.move, arrays, around)
        if all_true_if_cheap(namespace(found.offset).isfinite(found.offset)) is False:
            require_finite(self.move, found.offset, around.mean, arrays[0])
        self.leaving = False
        return found

    def _seen(
        self, arrays: Arrays, around: Around, y: Array, exact: Array
    ) -> tuple[Linear, Linear]:
        """Return the observation, and the same with zeros for what is NaN where y is missing."""
        xp = namespace(y)
        found = usable = linearise(self.see, arrays, around, y)
        if self.see is not None and not all_true_if_cheap(finite := xp.isfinite(found.offset)):
            idle, zero = ~finite & xp.isnan(y), constant(0.0, y)
            pairs = zip((idle.mT, idle, idle.mT), found, strict=True)
            usable = Linear(*(xp.where(mark, zero, x) for mark, x in pairs))
            if all_true_if_cheap(xp.isfinite(usable.offset)) is False:
                require_finite(self.see, usable.offset, around.mean, arrays[0])
            spoil = 0 * found.offset  # NaN marks such a row, as it does a missing input
            found = Linear(found.matrix + spoil.mT, found.offset + spoil, usable.noise)
        return found, self._loosened(usable, around, y, exact)

    def _loosened(self, seen: Linear, around: Around, y: Array, exact: Array) -> Linear:
        if not self.slack:
            return seen
        spread = mm(abs(seen.matrix), namespace(y).maximum(around.std(), around.usual).mT)
        miss = zero_for_nan(y - plus(mm(around.mean, seen.matrix.mT), seen.offset)).mT
        give = exact * namespace(y).where(spread > 0, self.slack * spread, miss)
        return seen._replace(noise=hstack([seen.noise, diagonal_matrix(give)]))

    def _observe(
        self,
        update: Callable[[Linear], tuple[Belief, Stretch]],
        ahead: Around,
        arrays: Arrays,
        y: Array,
        exact: Array,
    ) -> tuple[Belief, Arrays]:
        """Return the new belief, and the fields of `Seen`."""
        at, unsettled, kept, conflict = ahead, None, None, None
        if self.iterates:
            at, unsettled = settle(
                lambda x: self._loosened(linearise(self.see, arrays, x, y), x, y, exact),
                lambda seen: update(seen)[0].around,
                ahead,
                y,
            )
        found, usable = self._seen(arrays, at, y, exact)
        belief, stretch = update(usable)
        matrix, offset, noise = _made_by(self.see, found)
        if self.how.repeats is not Repeats.NONE:
            kept, conflict = stretch.factors.kept, stretch.conflict
            kept = indicator(~namespace(y).isnan(y), y) if kept is None else kept[..., 0, :, :]
            conflict = 0 * kept if conflict is None else conflict[..., 0, :, :]
        self.taken += 1
        noise = usable.noise if self.slack else noise
        return belief, (matrix, offset, noise, ahead.mean, ahead.usual, kept, conflict, unsettled)

    def first(
        self, start: Around, y: Array, exact: Array, *arrays: Array
    ) -> tuple[Belief, Array, Arrays]:
        """Observe the start. Also returns the transition's matrix, for a diffuse one's scales."""
        move, A = arrays[:4], eye(start.mean.shape[-1], y)
        if start.flat is not None:
            A = finite_or_zero(linearise(self.move, move, start).matrix)

        def update(seen: Linear) -> tuple[Belief, Stretch]:
            t = self.terms(*_with_time(start.mean, start.flat, start.root, A, None, move[3], *seen))
            return first_step(t, y[..., None, :, :], start, self.how)

        belief, seen = self._observe(update, start, arrays[4:], y, exact)
        return belief, A, seen

    def later(
        self, before: Belief, y: Array, exact: Array, *arrays: Array
    ) -> tuple[Belief, Arrays]:
        """Predict and observe. Outputs are the transition, the mean that it left, and `Seen`."""
        move = self._moved(arrays[:4], before.around)
        ahead = before.around.moved(*move, self.with_spread)

        def update(seen: Linear) -> tuple[Belief, Stretch]:
            t = self.terms(None, None, None, *_with_time(*move, *seen))
            return later_step(before, t, y[..., None, :, :], ahead, self.how, not self.taken)

        belief, seen = self._observe(update, ahead, arrays[4:], y, exact)
        return belief, (*_made_by(self.move, move), before.around.mean, *seen)
