"""A model in the form that the filter steps through, reduced or not."""

from __future__ import annotations

import enum

from ..._backend import Array, Record, all_true, compiled, namespace, tree_map
from ..._linalg.matrices import (
    compress,
    diagonal_matrix,
    eye,
    hstack,
    in_sequence,
    indicator,
    lq,
    mm,
    pad,
    row_norms,
    vstack,
    zeros,
)
from ..._linalg.ranks import clearly_invertible, eliminate, independent_rows
from ..._linalg.timelines import expand, window
from ..._model.terms import Terms
from .rotations import Frame, find_frame, joint_rows
from .scales import Scales, find_scales


class Repeats(enum.Enum):
    """Whether an exact entry of y may be determined by earlier ones."""

    NONE = enum.auto()
    STATIC = enum.auto()  # after the first step, only by entries of its own step
    ANY = enum.auto()
    UNKNOWN = enum.auto()  # the values are traced


class Steps(Record):
    """All that a stretch of steps needs, with entry t of every array belonging to step t.

    With the frame's coordinates, or y and x themselves where there is none,

        (y^c_t, y^u_t, s_t) = G s_{t-1} + known terms + N ε_t,

    where N is lower triangular. Factors are computed from G and N alone. Means stay in the
    user's coordinates, and use A, b, d and H, which is C in the frame's rotation.
    """

    G: Array
    N: Array
    frame: Frame | None
    H: Array
    A: Array
    b: Array | None
    Q: Array
    C: Array
    d: Array | None
    F: Array
    blur: float
    _static = ("blur",)

    @property
    def constant(self) -> bool:
        """Whether all steps do the same to the factors. Offsets may still vary."""
        return self.G.shape[-3] == 1 == self.N.shape[-3]

    def during(self, start: int, stop: int) -> Steps:
        """Cut out a stretch of time."""
        offsets_vary = any(x is not None and x.shape[-3] > 1 for x in (self.b, self.d))
        return window(self, start, stop) if offsets_vary or not self.constant else self


class Plan(Record):
    """The first step, the later ones, and what both start from."""

    first: Steps
    rest: Steps
    origin: Array
    """Rows from which means start: the scaled flat directions, then the prior mean."""
    scales: Scales | None
    regular: Array
    """1 if no entry of y can ever be determined by earlier ones, and else 0."""
    repeats: Repeats = Repeats.UNKNOWN
    _static = ("repeats",)

    @property
    def reduced(self) -> bool:
        return self.rest.frame is not None

    @property
    def may_repeat(self) -> bool:
        """Whether the plan is known not to be regular."""
        return self.repeats in (Repeats.STATIC, Repeats.ANY)

    def joined(self, length: int) -> Steps:
        """Return the first step and the later ones together, as steps that vary in time."""

        def join(first: Array, rest: Array) -> Array:
            if first is rest:
                return first
            width = max(first.shape[-1], rest.shape[-1])
            first, rest = (pad(x, right=width - x.shape[-1]) for x in (first, rest))
            return in_sequence([first, expand(rest, length - 1)])

        rest = self.rest.during(0, length - 1)
        b = tree_map(lambda b: zeros((1, *b.shape[-2:]), b), rest.b)
        steps: Steps = tree_map(join, self.first._replace(b=b), rest)
        return steps


def make_steps(
    t: Terms, frame: Frame | None = None, previous: Frame | None = None, careful: bool = False
) -> Steps:
    """Join the transition and the observation of `t`, whose entries belong to the same steps.

    `careful` takes the decomposition that keeps small noise accurate beside a vague prior.
    """
    F, H = t.sensor, t.C
    if frame is not None:
        F = pad(mm(frame.rotation[..., frame.exact :, :], F), top=frame.exact)
        H = mm(frame.rotation, H)
    G = joint_rows(frame, H, t.A if previous is None else mm(t.A, previous.basis))
    noise = hstack([joint_rows(frame, H, t.process), pad(F, bottom=G.shape[-1])])
    N = lq(noise) if careful else compress(noise)
    return Steps(
        G=G, N=N, frame=frame, H=H, A=t.A, b=t.b, Q=t.process, C=t.C, d=t.d, F=t.sensor, blur=t.blur
    )


def row_sizes(steps: Steps) -> Array:
    """Return the size of the terms in each of N's observation rows, which sets their rounding."""
    xp = namespace(steps.C)
    size = steps.blur * (mm(xp.abs(steps.C), row_norms(steps.Q)) + row_norms(steps.F))
    return size if steps.frame is None else mm(xp.abs(steps.frame.rotation), size)


def driven_rows(steps: Steps, allowed: Array) -> tuple[Array, Array]:
    """Run `eliminate` on the fresh noise of the entries of y, from the sensors or the process."""
    m = steps.C.shape[-2]
    return eliminate(steps.N[..., :m, :m], diagonal_matrix(row_sizes(steps)), allowed)


def is_regular(steps: Steps) -> Array:
    """Tell whether each entry of y has fresh noise of its own, so that it repeats nothing."""
    m = steps.C.shape[-2]
    return namespace(steps.C).all(clearly_invertible(steps.N[..., :m, :m], row_sizes(steps)))


@compiled
def make_plan(t: Terms, *, exact: int = 0) -> Plan:
    """Prepare a model, removing `exact` exactly known directions from its state."""
    xp, n = namespace(t.A), t.A.shape[-1]
    scales = find_scales(t) if exact or t.diffuse is not None else None
    origin, start, frame, usable = t.mean, t.start, None, xp.all(xp.isfinite(t.mean))
    if scales is not None and t.diffuse is not None:
        # Flat plus Gaussian is still flat, and keeps exact observations from being singular.
        flat = t.diffuse * scales.diffuse.mT
        origin, start = vstack([flat.mT, t.mean]), hstack([t.start, flat])
    if scales is not None and exact:
        frame, invertible = find_frame(t.C, t.sensor, scales, exact)
        usable = xp.all(invertible)
    T = max(x.shape[-3] for x in (t.C, t.sensor, t.C if t.d is None else t.d))

    def observing(start: int, stop: int) -> Terms:
        C, d, sensor = window((t.C, t.d, t.sensor), start, stop)
        return t._replace(C=C, d=d, sensor=sensor)

    opening = observing(0, 1)._replace(A=eye(n, t.A)[None, ...], b=None, process=start)
    first = make_steps(opening, window(frame, 0, 1), window(frame, 0, 1), careful=True)
    first = first._replace(G=zeros(first.G.shape[-3:], t.A))
    rest = make_steps(observing(1, T), window(frame, 1, T), window(frame, 0, T - 1))
    return Plan(
        first=first,
        rest=rest,
        origin=origin,
        scales=scales,
        regular=indicator(usable & is_regular(first) & is_regular(rest), t.A),
    )


@compiled
def _only_static(t: Terms, steps: Steps) -> Array:
    """Tell whether each entry has fresh noise, unless its row of [C F] depends on earlier rows.

    The rows of [C F] and of N then have the same dependences, so this holds with any gaps.
    """
    rows = hstack([steps.C * find_scales(t).state.mT, steps.F])
    everything = zeros((rows.shape[-2], 1), rows) + 1
    distinct, noisy = (independent_rows(x, everything)[0] for x in (rows, steps.F))
    return (distinct == driven_rows(steps, everything)[0]) & (noisy <= distinct)


def with_repeats(t: Terms, plan: Plan) -> Plan:
    """Note in a plan which repeats are possible, if its values can be read."""
    regular = all_true(plan.regular > 0)
    if regular is not False:
        return plan._replace(repeats=Repeats.NONE if regular else Repeats.UNKNOWN)
    static = not plan.reduced and all_true(_only_static(t, plan.rest))
    return plan._replace(repeats=Repeats.STATIC if static else Repeats.ANY)


@compiled
def _later_steps(t: Terms) -> Plan:
    steps = make_steps(t)
    return Plan(
        first=steps,
        rest=steps,
        origin=t.mean,
        scales=None,
        regular=indicator(is_regular(steps), t.A),
    )


def plan_for_later_steps(t: Terms) -> Plan:
    """Prepare a stretch in which each observation follows a transition. Only `rest` is meant."""
    return with_repeats(t, _later_steps(t))
