"""A model in the form that the filter steps through, reduced or not.

The filter takes a transition and the observation that follows it as one step. `Steps` holds the
matrices of such steps, and a `Plan` those of a whole series. `rotations.py` defines the frame, and
its coordinates y^c, y^u and s.

An entry of y is a *repeat*, or redundant, if the entries before it determine it exactly, in its own
step or in earlier ones. Its innovation then has the variance 0, and the filter must leave it out.
That cannot happen to an entry with *fresh noise*: noise of its own step, from the sensors or the
process, that the entries before it do not reveal. A plan is *regular* if every entry has some.
"""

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
    or_one,
    pad,
    row_norms,
    row_sums,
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
    """None can be: the plan is regular."""
    STATIC = enum.auto()
    """After the first step, an entry can be determined only by entries of its own step."""
    ANY = enum.auto()
    """An entry may be determined also by earlier steps."""
    UNKNOWN = enum.auto()
    """The plan's values have not been read, or cannot be because they are traced."""


class Steps(Record):
    """All that a stretch of steps needs, with entry t of every array belonging to step t.

    With the frame's coordinates, or y and x themselves where there is none,

        (y^c_t, y^u_t, s_t) = G s_{t-1} + known terms + N ε_t,

    where ε_t is standard normal. Factors are computed from G and N alone. Means stay in the user's
    coordinates, and use A, b, H and d.

    The shapes below follow the axes (*batch, time). There are m sensors and n states, and s has
    k = n − ℓ entries.
    """

    G: Array
    """(m + k, k), the effect of the previous reduced state."""
    N: Array
    """(m + k, m + k), the lower triangular factor of the step's process and sensor noise."""
    frame: Frame | None
    """The coordinates of the reduction, or None if nothing is removed."""
    H: Array
    """(m, n), the frame's rotation times C, or C itself without a frame."""
    A: Array
    """(n, n), the transition into the step."""
    b: Array | None
    """(1, n), the transition's offset. None is zero."""
    Q: Array
    """(n, any width), a factor of the process noise, and not its covariance."""
    C: Array
    """(m, n), the observation's matrix."""
    d: Array | None
    """(1, m), the observation's offset. None is zero."""
    F: Array
    """(m, any width), a factor of the sensor noise."""
    error_in_eps: float
    """The relative error of the entries of A and C, in units of ε."""
    _static = ("error_in_eps",)

    @property
    def constant(self) -> bool:
        """Whether all steps do the same to the factors. Offsets may still vary."""
        return self.G.shape[-3] == 1 and self.N.shape[-3] == 1

    def during(self, start: int, stop: int) -> Steps:
        """Cut out the steps from `start` up to, but without, `stop`."""
        offsets_vary = any(x is not None and x.shape[-3] > 1 for x in (self.b, self.d))
        if self.constant and not offsets_vary:
            return self
        return window(self, start, stop)


class Plan(Record):
    """All that the filter needs of a model: its first step, the later ones, and its start."""

    first: Steps
    """Step 0, written as a transition with A = I and G = 0, whose noise is the start's spread."""
    rest: Steps
    """The later steps. Entry t belongs to step t + 1."""
    origin: Array
    """(*batch, 1, d + 1, n), the rows from which the means start.

    They are the d flat directions of a diffuse start, times their scales, and then the prior mean.
    """
    scales: Scales | None
    """The model's scales, or None if the plan is neither reduced nor diffuse."""
    regular: Array
    """A scalar: 1 if no entry of y can ever be a repeat, and else 0. It may be traced."""
    repeats: Repeats = Repeats.UNKNOWN
    """What `with_repeats` has read from the values."""
    _static = ("repeats",)

    @property
    def reduced(self) -> bool:
        """Whether exactly known directions have been removed from the state."""
        return self.rest.frame is not None

    @property
    def may_repeat(self) -> bool:
        """Whether the plan is known not to be regular."""
        return self.repeats in (Repeats.STATIC, Repeats.ANY)

    def joined(self, length: int) -> Steps:
        """Join the first step and the later ones, into `length` steps that vary in time."""

        def join(first: Array, rest: Array) -> Array:
            if first is rest:  # A constant that both share stays a constant.
                return first
            # The factors of the start and of the process noise may differ in width.
            width = max(first.shape[-1], rest.shape[-1])
            first = pad(first, right=width - first.shape[-1])
            rest = pad(rest, right=width - rest.shape[-1])
            return in_sequence([first, expand(rest, length - 1)])

        first = self.first
        rest = self.rest.during(0, length - 1)
        if rest.b is not None:
            first = first._replace(b=zeros((1, *rest.b.shape[-2:]), rest.b))
        steps: Steps = tree_map(join, first, rest)
        return steps


def make_steps(
    t: Terms, frame: Frame | None = None, previous: Frame | None = None, careful: bool = False
) -> Steps:
    """Join the transition and the observation of `t`, whose entries belong to the same steps.

    With the projection P of the step's `frame`, its rotation R, and the basis B of the `previous`
    step's frame,

        G = | R C | A B,        N Nᵀ = X Xᵀ  for  X = | R C Q   R F |
            |  P  |                                   |  P Q     0  |

    Without frames, R, P and B are identities. `careful` takes the decomposition of X that keeps a
    small sensor noise accurate beside a vague prior.
    """
    H = t.C
    sensor_noise = t.sensor
    if frame is not None:
        # The first ℓ rows of R F would be rounding, and are made exactly zero.
        noisy_rows = frame.rotation[..., frame.exact :, :]
        sensor_noise = pad(mm(noisy_rows, t.sensor), top=frame.exact)
        H = mm(frame.rotation, t.C)

    transition = t.A if previous is None else mm(t.A, previous.basis)
    G = joint_rows(frame, H, transition)
    X = hstack([joint_rows(frame, H, t.process), pad(sensor_noise, bottom=G.shape[-1])])
    triangularise = lq if careful else compress
    return Steps(
        G=G,
        N=triangularise(X),
        frame=frame,
        H=H,
        A=t.A,
        b=t.b,
        Q=t.process,
        C=t.C,
        d=t.d,
        F=t.sensor,
        error_in_eps=t.error_in_eps,
    )


def row_sizes(steps: Steps) -> Array:
    """Return the error of each of the m observation rows of N, in units of ε, as a column.

    That is the size of the terms which were summed to form the row, times their relative error.
    """
    xp = namespace(steps.C)
    terms = mm(xp.abs(steps.C), row_norms(steps.Q)) + row_norms(steps.F)
    error = steps.error_in_eps * terms
    if steps.frame is None:
        return error
    return mm(xp.abs(steps.frame.rotation), error)


def driven_rows(steps: Steps, allowed: Array) -> tuple[Array, Array]:
    """Find the entries of y that have fresh noise, among those that `allowed` marks with 1.

    Returns what `eliminate` does for the observation rows of N: a mask of those entries,
    (..., m, 1), and the combinations of entries that remove their noise from the others.
    """
    m = steps.C.shape[-2]
    return eliminate(steps.N[..., :m, :m], diagonal_matrix(row_sizes(steps)), allowed)


def is_regular(steps: Steps) -> Array:
    """Tell whether each entry of y clearly has fresh noise, in all steps and series."""
    return namespace(steps.C).all(_has_fresh_noise(steps))


def _has_fresh_noise(steps: Steps) -> Array:
    m = steps.C.shape[-2]
    return clearly_invertible(steps.N[..., :m, :m], row_sizes(steps))


def regular_series(plan: Plan) -> Array:
    """Mark the series of a batch in which no step after the first can repeat, (*batch, 1, 1, 1)."""
    return namespace(plan.rest.C).all(_has_fresh_noise(plan.rest), axis=(-3, -2, -1), keepdims=True)


def _within_range(first: Steps) -> Steps:
    """Scale the states of a first step, so that a huge flat direction can be squared.

    Only C and Q are scaled, and their product stays. That is all that `is_regular` needs.
    """
    spread = or_one(row_sums(abs(first.Q)))
    return first._replace(C=first.C * spread.mT, Q=first.Q / spread)


def _observed_during(t: Terms, start: int, stop: int) -> Terms:
    """Cut the observation's arrays to a stretch of time, and leave the transition's as they are."""
    C, d, sensor = window((t.C, t.d, t.sensor), start, stop)
    return t._replace(C=C, d=d, sensor=sensor)


def _first_step(t: Terms, start_factor: Array, frame: Frame | None) -> Steps:
    """Write the start and the first observation as a step that depends on no earlier state."""
    identity = eye(t.A.shape[-1], t.A)[None, ...]
    opening = _observed_during(t, 0, 1)._replace(A=identity, b=None, process=start_factor)
    first_frame = window(frame, 0, 1)
    step = make_steps(opening, first_frame, first_frame, careful=True)
    return step._replace(G=zeros(step.G.shape[-3:], t.A))


def _later_steps(t: Terms, frame: Frame | None) -> Steps:
    """Join each transition with the observation that follows it."""
    T = max(x.shape[-3] for x in (t.C, t.d, t.sensor) if x is not None)
    return make_steps(_observed_during(t, 1, T), window(frame, 1, T), window(frame, 0, T - 1))


@compiled
def make_plan(t: Terms, *, exact: int = 0) -> Plan:
    """Prepare a model, removing `exact` exactly known directions from its state.

    The plan's `repeats` are left unknown, for `with_repeats` to fill in.
    """
    xp = namespace(t.A)
    scales = None
    if exact or t.diffuse is not None:
        scales = find_scales(t)

    origin = t.mean
    start_factor = t.start
    if scales is not None and t.diffuse is not None:
        # A flat direction is still flat with a Gaussian spread added along it. That spread keeps
        # the innovations of exact observations from having the variance 0.
        flat = t.diffuse * scales.diffuse.mT
        origin = vstack([flat.mT, t.mean])
        start_factor = hstack([t.start, flat])

    if scales is not None and exact:
        frame, invertible = find_frame(t.C, t.sensor, scales, exact)
        usable = xp.all(invertible)
    else:
        frame = None
        usable = xp.all(xp.isfinite(t.mean))

    first = _first_step(t, start_factor, frame)
    rest = _later_steps(t, frame)
    to_judge = first
    if t.diffuse is not None:
        to_judge = _within_range(first)
    regular = indicator(usable & is_regular(to_judge) & is_regular(rest), t.A)
    return Plan(first=first, rest=rest, origin=origin, scales=scales, regular=regular)


@compiled
def _repeats_are_static(t: Terms, steps: Steps) -> Array:
    """Tell, for each entry of y, that it can repeat only entries of its own step.

    That holds if just those entries lack fresh noise whose rows of [C F] depend on earlier rows.
    The rows of [C F] and of N then have the same dependences, so it holds with any gaps too.
    """
    rows = hstack([steps.C * find_scales(t).state.mT, steps.F])
    all_rows = zeros((rows.shape[-2], 1), rows) + 1
    distinct, _ = independent_rows(rows, all_rows)
    has_own_sensor_noise, _ = independent_rows(steps.F, all_rows)
    has_fresh_noise, _ = driven_rows(steps, all_rows)
    # An entry with sensor noise of its own is no repeat, even if that is lost beside C's rounding.
    return (distinct == has_fresh_noise) & (has_own_sensor_noise <= distinct)


def with_repeats(t: Terms, plan: Plan) -> Plan:
    """Note in a plan which repeats are possible, if its values can be read."""
    regular = all_true(plan.regular > 0)
    if regular is None:
        repeats = Repeats.UNKNOWN
    elif regular:
        repeats = Repeats.NONE
    elif not plan.reduced and all_true(_repeats_are_static(t, plan.rest)):
        repeats = Repeats.STATIC
    else:
        repeats = Repeats.ANY
    return plan._replace(repeats=repeats)


@compiled
def _plan_without_start(t: Terms) -> Plan:
    steps = make_steps(t)
    regular = indicator(is_regular(steps), t.A)
    return Plan(first=steps, rest=steps, origin=t.mean, scales=None, regular=regular)


def plan_for_later_steps(t: Terms) -> Plan:
    """Prepare a stretch in which each observation follows a transition, as in a running stream.

    The plan is not reduced. Its `first` and `origin` only fill their fields, and must not be used.
    """
    return with_repeats(t, _plan_without_start(t))
