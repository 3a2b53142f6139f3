"""What a stream carries from one block of data to the next, and how estimates are read from that.

A stream runs the same forward pass as the estimators of a whole series, on the unreduced model. Its
`Progress` sums up all data so far, in arrays whose sizes do not grow. `begin` takes the first
block, `prepare` and `advance` take each later one, and `estimate` and `log_likelihood` read it.

Blocks are y of shape (*batch, T, 1, m). The words for a diffuse start are defined in the package
`_kalman/diffuse`.
"""

from __future__ import annotations

from collections.abc import Iterable

from ..._backend import (
    Array,
    Record,
    all_true,
    backend,
    compiled,
    detach,
    memoised,
    namespace,
    tree_map,
)
from ..._kalman.diffuse import moving_anchor
from ..._kalman.diffuse.coefficients import flat_directions, resolve, solve_coefficients
from ..._kalman.diffuse.directions import diagonalise
from ..._kalman.diffuse.unknowns import Unknowns
from ..._kalman.failures import require_no_conflict, require_no_overflow, warn_if_out_of_range
from ..._kalman.likelihood import log_density
from ..._kalman.passes.forward import State, Stretch, opening_state, take_steps
from ..._kalman.passes.repeats import factors_with_static_repeats
from ..._kalman.passes.repeats_rounding import carried_rounding
from ..._kalman.passes.solution import Solution
from ..._kalman.reduction.gaps import without_unused_rows
from ..._kalman.reduction.plans import Plan, Repeats, Steps, plan_for_later_steps
from ..._kalman.reduction.reduced import full_plan
from ..._kalman.reduction.scales import log_jacobian
from ..._kalman.schedule.strategy import Needs, Strategy, choose_for_stream, stream_gaps
from ..._kalman.schedule.stretches import stretches
from ..._kalman.tasks import Filter, with_filtered_states
from ..._linalg.matrices import (
    broadcast,
    compress,
    diagonal_matrix,
    in_sequence,
    indicator,
    row_norms,
    shared,
    total,
    vstack,
    zeros,
)
from ..._linalg.timelines import last, window
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.model import Model
from ..._model.series import Gaps
from ..._model.terms import Terms, terms
from ..._tables.labels import Labels
from . import earlier_states
from .earlier_states import EarlierState, RecentSteps
from .first_scale import scale_for_all_blocks

Estimate = tuple[Array, Array, Array | None]
"""A state's mean (1, n), its factor (n, n), and its flat directions as columns or None."""

NO_DERIVATIVES = nan_warning(
    "a Stream", "Differentiate filter or log_likelihood, on the whole series."
)


class Progress(Record):
    """All that a stream knows after its latest step. Shapes leave out (*batch, time).

    Without unknowns, the latest state is N(state.mean, L Lᵀ), with L = state.L. With unknowns,
    state.mean is the augmented mean [M; a], and the state is N(a + δ M, L Lᵀ) given δ.
    """

    state: State
    log_density: Array
    """(1, 1): the log-likelihood so far, but for the part that `unknowns` still hold."""
    unknowns: Unknowns | None
    """The evidence about δ. None if the start is not diffuse, or if all of δ has collapsed."""
    scale: Array | None
    """(n, 1): the states' usual scales, for later anchors. None if the start is not diffuse."""
    recent: RecentSteps | None
    """The last lag + 1 steps, or None if the lag is 0."""
    pinned: EarlierState | None
    """The state at which `pin` was last called, if any."""
    squared_distance: Array = None
    """(1, 1): the squared Mahalanobis distance of the latest observation from its prediction."""

    @property
    def is_smoothing(self) -> bool:
        """Whether earlier states are kept up to date, for a lag or a pin."""
        return self.recent is not None or self.pinned is not None


def _needs(*, smoothing: bool, tracks_rounding: bool) -> Needs:
    """Say what the forward pass must keep, for earlier states and for the rounding error R."""
    return Needs(states=smoothing or tracks_rounding, rotations=smoothing)


def terms_of_block(model: Model, y: Array, gaps: Gaps, unvarying: bool) -> Terms:
    """Return a block's terms, without what only its gaps use.

    The rows of an `unvarying` model stay, since later blocks use them too.
    """
    if unvarying:
        return terms(model)
    return without_unused_rows(terms(model), y, gaps)


def _unread(progress: Progress) -> Array | None:
    """Tell whether no sensor has read the diffuse start yet, or return None if there is none."""
    unknowns = progress.unknowns
    if unknowns is None or unknowns.rounding is None:
        return None
    return namespace(progress.scale).all(unknowns.rounding.age == 0)


def start_is_unread(progress: Progress) -> bool:
    """Tell whether it may be that no sensor has read a diffuse start yet."""
    unread = _unread(progress)
    return unread is not None and all_true(unread) is not False


def with_scale_of_first_data(progress: Progress, model: Model, t: Terms, own: Model) -> Progress:
    """Set a diffuse start's scales anew from a later block, if no sensor has read that start yet.

    `t` are the terms of the block's `model`, from `terms_of_block`.
    """
    if not start_is_unread(progress):
        return progress
    scale = shared(scale_for_all_blocks(terms(model), t, own), progress.scale)
    return progress._replace(scale=namespace(scale).where(_unread(progress), scale, progress.scale))


def begin(
    model: Model, own: Model, y: Array, gaps: Gaps, lag: int, unvarying: bool
) -> tuple[Progress, Array | None]:
    """Take in a stream's first block. Returns the progress, and the conflicts if any are possible.

    `unvarying` says that the block's `model` is the stream's `own`, and constant. Otherwise any
    later step may repeat what is known exactly, so the factor R of the rounding error is kept
    throughout.
    """
    t = terms_of_block(model, y, gaps, unvarying)
    plan = full_plan(t)
    if plan.scales is not None:
        warn_if_out_of_range(plan.scales.state)
        if not unvarying:
            scale = scale_for_all_blocks(terms(model), t, own)
            plan = plan._replace(scales=plan.scales._replace(state=scale))
    state = opening_state(plan, y, stream_gaps(y, gaps))
    needs = _needs(smoothing=lag > 0, tracks_rounding=not unvarying)
    strategy = choose_for_stream(plan, state.mean, state.L, y, needs, gaps)
    if not unvarying:
        state = state._replace(R=state.L)  # Both are still zero.

    first_y = y[..., :1, :, :]
    progress, conflict = _first_step(t, plan, state, first_y, lag=lag, strategy=strategy.opening)
    if unvarying and strategy.repeats is not Repeats.ANY:
        # At most the first step was checked for repeats, and no later one needs R.
        progress = progress._replace(state=progress.state._replace(R=None))
    if y.shape[-3] == 1:
        return progress, conflict

    progress, later_conflicts = advance(y[..., 1:, :, :], t, plan.rest, progress, strategy=strategy)
    if conflict is None:
        return progress, None
    return progress, in_sequence([conflict, later_conflicts])


@compiled
def _first_step(
    t: Terms, plan: Plan, state: State, y: Array, *, lag: int, strategy: Strategy
) -> tuple[Progress, Array | None]:
    """Observe the start, from the opening `state`. Returns the progress and the step's conflict."""
    if plan.scales is None:  # An unreduced plan has scales only if the start is diffuse.
        stretch = take_steps(state, plan.first, y, strategy)
        initial_log_density = zeros((1, 1, 1), y)
        scale = None
    else:
        stretch = moving_anchor.first_step(t, plan, state, y, strategy)
        initial_log_density = log_jacobian(plan.scales)
        scale = plan.scales.state

    before_any_data = Progress(
        state=state,
        log_density=initial_log_density,
        unknowns=None,
        scale=scale,
        recent=None,
        pinned=None,
    )
    progress = absorb(before_any_data, stretch, strategy)
    if lag > 0:
        progress = progress._replace(recent=earlier_states.first_window(stretch.end, lag))
    return progress, stretch.conflict


@memoised
def _later_plan(t: Terms) -> Plan:
    """Plan the steps of a model that each follow a transition, once for each model."""
    return plan_for_later_steps(t)


def prepare(t: Terms, progress: Progress, y: Array, gaps: Gaps) -> tuple[Steps, Strategy]:
    """Return the steps and the strategy that `advance` needs for a later block."""
    plan = _later_plan(t)
    state = progress.state
    needs = _needs(smoothing=progress.is_smoothing, tracks_rounding=state.R is not None)
    return plan.rest, choose_for_stream(plan, state.mean, state.L, y, needs, gaps)


@compiled
def advance(
    y: Array, t: Terms, steps: Steps, progress: Progress, *, strategy: Strategy
) -> tuple[Progress, Array | None]:
    """Take in a later block. Returns the new progress, and the conflicts if any are possible."""
    T = y.shape[-3]
    blocks = [(steps, y)]
    if T > 1 and progress.unknowns is not None and strategy.reads_values:
        # The distance needs the evidence from just before the last step, so that is taken apart.
        all_but_last = (steps.during(0, T - 1), window(y, 0, T - 1))
        last_step = (steps.during(T - 1, T), window(y, T - 1, T))
        blocks = [all_but_last, last_step]

    conflicts = []
    for block_steps, block_y in blocks:
        for stretch in _forward_pass(t, progress, block_steps, block_y, strategy):
            progress = absorb(progress, stretch, strategy)
            conflicts.append(stretch.conflict)
    if T == 1:
        return progress, conflicts[0]

    # The progress holds slices, which would keep the whole block's arrays alive. This copies them.
    progress = tree_map(lambda x: x * 1, progress)
    if conflicts[0] is None:
        return progress, None
    return progress, in_sequence(conflicts)


def states_of_block(t: Terms, progress: Progress, y: Array, gaps: Gaps) -> Solution:
    """Filter a later block on trial, and return the states at all its steps."""
    plan = _later_plan(t)
    state = progress.state
    strategy = choose_for_stream(plan, state.mean, state.L, y, Filter.needs, gaps)
    return _states_of_block(y, t, plan.rest, progress, strategy=strategy)


@compiled
def _states_of_block(
    y: Array, t: Terms, steps: Steps, progress: Progress, *, strategy: Strategy
) -> Solution:
    filtered = list(_forward_pass(t, progress, steps, y, strategy))
    diffuse_count = 0 if progress.unknowns is None else progress.unknowns.factor.shape[-1]
    solution, _ = with_filtered_states(Solution(log_likelihood=None), filtered, diffuse_count)
    return solution


def require_success(
    progress: Progress,
    conflict: Array | None,
    gaps: Gaps,
    labels: Labels | None,
    done: Array | None,
) -> None:
    """Raise if the block after `done` steps has contradicted what is known, or has overflowed."""
    if conflict is not None:
        first_step = 0
        if done is not None and backend(done).readable(done):
            first_step = int(done)
        require_no_conflict(conflict, labels, first_step)
    require_no_overflow(progress.log_density)
    if gaps is not Gaps.NONE:  # At a gap, the log-density would not show it.
        require_no_overflow(progress.state.L)


def _forward_pass(
    t: Terms, progress: Progress, steps: Steps, y: Array, strategy: Strategy
) -> Iterable[Stretch]:
    """Filter a block from the stream's state, by the schedule that suits both."""
    state = progress.state
    unknowns = progress.unknowns
    if unknowns is not None:
        return moving_anchor.later_steps(t, progress.scale, state, unknowns, steps, y, strategy)
    if y.shape[-3] == 1:
        return [take_steps(state, steps, y, strategy)]
    return stretches(state, steps, y, strategy)


def absorb(progress: Progress, stretch: Stretch, strategy: Strategy) -> Progress:
    """Bring the progress up to the end of the stretch that follows it."""
    end = stretch.end
    if progress.state.R is not None and strategy.repeats is not Repeats.ANY:
        # Only steps that are checked for repeats bring R up to date by themselves.
        start = progress.state
        if stretch.reanchoring is not None:
            start = State(
                mean=stretch.reanchoring.mean, L=stretch.reanchoring.L, R=stretch.reanchoring.R
            )
        R = carried_rounding(start, stretch.steps, stretch.factors, stretch.length, strategy.chains)
        end = end._replace(R=R)

    recent = progress.recent
    if recent is not None:
        recent = earlier_states.window_after(recent, stretch)
    pinned = progress.pinned
    if pinned is not None:
        pinned = earlier_states.pinned_after(pinned, stretch)

    return Progress(
        state=end,
        log_density=progress.log_density + log_density(stretch),
        unknowns=stretch.unknowns,
        scale=progress.scale,
        recent=recent,
        pinned=pinned,
        squared_distance=_squared_distance(stretch, progress.unknowns),
    )


def _squared_distance(stretch: Stretch, before: Unknowns | None) -> Array:
    """Return the squared Mahalanobis distance of a stretch's last observation.

    Without unknowns, that is the squared length of the whitened innovation. With them, it is what
    the step adds to the least-squares misfit. `before` is the evidence before the stretch, so the
    result is then right only for a single step, or for a stretch with a reanchoring before each
    step.
    """
    if stretch.reanchoring is not None:
        before = last(stretch.reanchoring.unknowns)
    if before is None or stretch.unknowns is None:
        return total(last(stretch.white) ** 2)
    change = _least_misfit(stretch.unknowns) - _least_misfit(before)
    return change * indicator(change > 0, change)  # Rounding can make the change negative.


def _least_misfit(unknowns: Unknowns) -> Array:
    """Return the sum of squares that is left when the pinned directions of δ are fitted."""
    directions = diagonalise(unknowns)
    return directions.misfit + total((1 - directions.pinned.mT) * directions.residual**2)


def with_rounding(model: Model, progress: Progress, y: Array, done: int) -> Progress:
    """Make up the factor R of the rounding error, after `done` steps that did not carry it along.

    A stream on its own constant `model` may do without R. It needs R once other steps follow,
    which may repeat what is known. The error of the start and of each step so far is put through
    the present gain. The next block, y, serves only to choose a strategy.
    """
    start_factor = full_plan(terms(model)).first.Q
    state = progress.state._replace(R=diagonal_matrix(row_norms(start_factor)))
    if done > 1:
        steps, strategy = prepare(terms(model), progress._replace(state=state), y, Gaps.NONE)
        factors = factors_with_static_repeats(state.L, steps, None, 1, strategy)
        state = state._replace(R=carried_rounding(state, steps, factors, done - 1, strategy.chains))
    return progress._replace(state=state)


def in_lasting_shapes(progress: Progress) -> Progress:
    """Give a state the shapes that checked steps keep, so that a compiled loop can carry it.

    Only a stream that has begun on another framework lacks them. There, series may share their
    factors, and no peaks are kept unless entries can conflict.
    """
    state = progress.state
    leading = state.mean.shape[:-2]
    if state.peaks is not None and state.L.shape[:-2] == leading:
        return progress
    if state.peaks is None:
        state = state._replace(peaks=zeros((1, 1, 1 + state.L.shape[-1]), state.L))
    state, unknowns = tree_map(lambda x: broadcast(x, leading), (state, progress.unknowns))
    return progress._replace(state=state, unknowns=unknowns)


def pin(progress: Progress) -> Progress:
    """Begin to follow the latest state, so that later data improve its estimate."""
    return progress._replace(pinned=earlier_states.pinned_at(progress.state))


def estimate(progress: Progress, which: str) -> Estimate:
    """Return the "filtered", "lagged" or "pinned" state given all data. Its derivatives are NaN."""
    if which == "filtered" and progress.unknowns is None:  # These derivatives are NaN already.
        return progress.state.mean, progress.state.L, None
    mean, factor, flat = _estimate(detach(progress), which=which)
    if flat is not None and all_true(flat == 0):
        flat = None
    return without_derivative((mean, factor, flat), progress, NO_DERIVATIVES)


@compiled
def _estimate(progress: Progress, *, which: str) -> Estimate:
    """Average a state's description, x = mean + (z, δ) readoutᵀ + noise, over z and δ."""
    state = progress.state
    unknowns = progress.unknowns
    n = state.L.shape[-1]
    if which == "pinned" and progress.pinned is not None:
        described = progress.pinned
    elif which == "lagged" and progress.recent is not None:
        described = earlier_states.oldest_state(progress.recent, state)
    else:
        described = earlier_states.latest_state(state)

    readout_of_z = described.readout[..., :n]
    if unknowns is None:
        return described.mean, compress(readout_of_z, described.noise), None

    readout_of_delta = described.readout[..., n : earlier_states.width_of(state)]
    augmented = vstack([readout_of_delta.mT, described.mean])
    coefficients = solve_coefficients(unknowns)
    mean, columns_of_delta = resolve(augmented, coefficients)
    factor = compress(readout_of_z, described.noise, columns_of_delta)
    return mean, factor, flat_directions(augmented, coefficients, unknowns)


@compiled
def log_likelihood(progress: Progress) -> Array:
    """Return the log-density of all data so far, (*batch, 1, 1, 1), without derivatives."""
    progress = detach(progress)
    if progress.unknowns is None:
        return progress.log_density
    return progress.log_density + solve_coefficients(progress.unknowns).log_density
