"""One step of the pass: apply the rules, and let the linear filter say where to apply them next.

The transition is linearised at the last filtered Gaussian. The observation is linearised at the
prediction, or for the iterated rule near the updated mean. Within a step no array has a time axis:
y is (*batch, 1, m), and `exact`, (..., m, 1), is 1 for the rows without noise of their own.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._backend import Array, all_true_if_cheap, namespace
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
from .collected import CollectedObservations, CollectedTransitions, flatten
from .equations import EquationArrays, ModelEquation, with_time_axis
from .filter_state import FilterState, first_step, later_step
from .iterated import find_fixed_point
from .point import LinearisationPoint
from .prepared import PreparedFunction, require_finite
from .rules import Linearisation, linearise

Update = Callable[[Linearisation], tuple[FilterState, Stretch]]
"""Takes the linear filter's step with a linearised observation."""

_NOTHING_MADE = Linearisation(matrix=None, offset=None, noise=None)


def _made_by_rule(f: PreparedFunction | None, linear: Linearisation) -> Linearisation:
    """Put None for the arrays that the model already has, so that they are not stored each step."""
    if f is None:
        return _NOTHING_MADE
    if f.rule == "unscented" or f.factor is not None:
        return linear
    return Linearisation(matrix=linear.matrix, offset=linear.offset, noise=None)


class Stepper:
    """Takes the steps of one run, and counts them so that an error can name its step.

    Parameters
    ----------
    transition, observation
        The equations' functions, or None for a linear equation.
    strategy
        How the linear filter takes a step.
    slack
        If it is not 0, each exact row gets a noise of this share of the spread of its terms.
        `mode` uses that for its first path, on which linearised constraints may contradict.
    done
        How many steps came before this run, or None if that is not known.
    """

    def __init__(
        self,
        transition: PreparedFunction | None,
        observation: PreparedFunction | None,
        strategy: Strategy,
        slack: float,
        done: int | None,
    ) -> None:
        self.transition = transition
        self.observation = observation
        self.strategy = strategy
        self.slack = slack
        self.done = done

        approximate = any(f is not None and f.approximate for f in (transition, observation))
        self.make_terms = ApproximateTerms if approximate else Terms
        self.iterates = observation is not None and observation.rule == "iterated"
        self.needs_spread = approximate or self.iterates or slack != 0

        self.steps_taken = 0
        self.in_transition = False
        self.latest: Stretch | None = None
        """The linear filter's own output for the latest step, which a stream goes on from."""

    @property
    def current_step(self) -> int | None:
        """The number of the state that a function is being given, if that is known."""
        if self.done is None:
            return None
        step = self.done + self.steps_taken
        if self.in_transition:
            return step - 1
        return step

    def first(
        self,
        start: LinearisationPoint,
        y: Array,
        exact: Array,
        transition: EquationArrays,
        observation: ModelEquation,
    ) -> tuple[FilterState, Array, CollectedObservations]:
        """Condition the start on the first observation.

        No transition is taken, but a diffuse start's scales depend on the transition's matrix.
        That matrix is returned as the second value. It is the identity for a proper start.
        """
        if start.flat is None:
            A = eye(start.mean.shape[-1], y)
        else:
            moved = linearise(self.transition, transition, start)
            A = finite_or_zero(moved.matrix)
            if self.transition is not None and self.transition.factor is not None:
                transition = transition._replace(noise=finite_or_zero(moved.noise))

        def update(observed: Linearisation) -> tuple[FilterState, Stretch]:
            terms = self.make_terms(
                mean=start.mean,
                diffuse=start.flat,
                start=start.root,
                A=A,
                b=None,
                process=transition.noise,
                C=observed.matrix,
                d=observed.offset,
                sensor=observed.noise,
            )
            data = y[..., None, :, :]
            return first_step(with_time_axis(terms), data, start, observation.noise, self.strategy)

        after, collected = self._observe(update, start, observation.first_arrays(), y, exact)
        return after, A, collected

    def later(
        self,
        before: FilterState,
        y: Array,
        exact: Array,
        transition_inputs: Array,
        A: Array,
        b: Array,
        process: Array,
        observation_inputs: Array,
        C: Array,
        d: Array,
        sensor: Array,
    ) -> tuple[FilterState, tuple[Array, ...]]:
        """Predict and observe. This is the body of a `scan`, so arrays come and go one by one.

        After `exact` come the transition's `EquationArrays`, and then the observation's. The
        outputs are those that `unflatten` takes.
        """
        transition = EquationArrays(transition_inputs, A, b, process)
        observation = EquationArrays(observation_inputs, C, d, sensor)
        moved = self._linearise_transition(transition, before.point)
        predicted = before.point.predict(moved.matrix, moved.offset, moved.noise, self.needs_spread)

        def update(observed: Linearisation) -> tuple[FilterState, Stretch]:
            # This runs at every step, so it adds the time axes without a walk over the record.
            terms = self.make_terms(
                mean=None,
                diffuse=None,
                start=None,
                A=moved.matrix[..., None, :, :],
                b=None if moved.offset is None else moved.offset[..., None, :, :],
                process=moved.noise[..., None, :, :],
                C=observed.matrix[..., None, :, :],
                d=None if observed.offset is None else observed.offset[..., None, :, :],
                sensor=observed.noise[..., None, :, :],
            )
            may_check = self.steps_taken == 0
            return later_step(
                before, terms, y[..., None, :, :], predicted, self.strategy, may_check
            )

        after, collected_observation = self._observe(update, predicted, observation, y, exact)
        made = _made_by_rule(self.transition, moved)
        collected_transition = CollectedTransitions(
            matrix=made.matrix, offset=made.offset, noise=made.noise, origin=before.point.mean
        )
        return after, flatten(collected_transition, collected_observation)

    def _linearise_transition(
        self, arrays: EquationArrays, point: LinearisationPoint
    ) -> Linearisation:
        """Linearise the transition, and raise at once if the result is seen not to be finite."""
        # An error leaves this flag set, for `current_step` to read.
        self.in_transition = True
        linear = linearise(self.transition, arrays, point)
        if self.transition is not None:
            finite = namespace(linear.offset).isfinite(linear.offset)
            if all_true_if_cheap(finite) is False:
                require_finite(self.transition, linear.offset, point.mean, arrays.inputs)
        self.in_transition = False
        return linear

    def _observe(
        self,
        update: Update,
        predicted: LinearisationPoint,
        arrays: EquationArrays,
        y: Array,
        exact: Array,
    ) -> tuple[FilterState, CollectedObservations]:
        """Linearise the observation, and finish the step with it."""
        point = predicted
        unconverged = None
        if self.iterates:
            point, unconverged = self._iterate(update, predicted, arrays, y, exact)
        to_collect, to_filter = self._linearise_observation(arrays, point, y)
        to_filter = self._with_slack(to_filter, point, y, exact)
        after, stretch = update(to_filter)

        kept = None
        conflict = None
        if self.strategy.repeats is not Repeats.NONE:
            kept, conflict = _kept_and_conflict(stretch, y)
        made = _made_by_rule(self.observation, to_collect)
        collected = CollectedObservations(
            matrix=made.matrix,
            offset=made.offset,
            noise=to_filter.noise if self.slack else made.noise,
            predicted=predicted.mean,
            usual=predicted.usual,
            kept=kept,
            conflict=conflict,
            unconverged=unconverged,
        )
        self.steps_taken += 1
        self.latest = stretch
        return after, collected

    def _iterate(
        self,
        update: Update,
        predicted: LinearisationPoint,
        arrays: EquationArrays,
        y: Array,
        exact: Array,
    ) -> tuple[LinearisationPoint, Array]:
        """Return the iterated rule's point, and 1 for the series that have not converged."""

        def linearise_at(point: LinearisationPoint) -> Linearisation:
            linear = linearise(self.observation, arrays, point, y)
            return self._with_slack(linear, point, y, exact)

        def updated_point(linear: Linearisation) -> LinearisationPoint:
            after, _ = update(linear)
            return after.point

        return find_fixed_point(linearise_at, updated_point, predicted, y)

    def _linearise_observation(
        self, arrays: EquationArrays, point: LinearisationPoint, y: Array
    ) -> tuple[Linearisation, Linearisation]:
        """Return the linearised observation twice: to be collected, and for the linear filter.

        The function may be NaN where y is missing. The filter gets zeros in such a row. The
        collected map has NaN there, which is also how a linear model marks a missing input.
        """
        linear = linearise(self.observation, arrays, point, y)
        if self.observation is None:
            return linear, linear
        xp = namespace(y)
        finite = xp.isfinite(linear.offset)
        if all_true_if_cheap(finite):
            return linear, linear

        excused = ~finite & xp.isnan(y)
        zero = constant(0.0, y)
        to_filter = Linearisation(
            matrix=xp.where(excused.mT, zero, linear.matrix),
            offset=xp.where(excused, zero, linear.offset),
            noise=xp.where(excused.mT, zero, linear.noise),
        )
        if all_true_if_cheap(xp.isfinite(to_filter.offset)) is False:
            require_finite(self.observation, to_filter.offset, point.mean, arrays.inputs)

        nan_or_zero = 0 * linear.offset
        to_collect = Linearisation(
            matrix=linear.matrix + nan_or_zero.mT,
            offset=linear.offset + nan_or_zero,
            noise=to_filter.noise,
        )
        return to_collect, to_filter

    def _with_slack(
        self, linear: Linearisation, point: LinearisationPoint, y: Array, exact: Array
    ) -> Linearisation:
        """Add the slack to the noise of the exact rows.

        A row whose terms have no spread cannot be moved, and so gets its whole residual as noise.
        """
        if not self.slack:
            return linear
        xp = namespace(y)
        state_spread = xp.maximum(point.std(), point.usual)
        row_spread = mm(abs(linear.matrix), state_spread.mT)
        value = plus(mm(point.mean, linear.matrix.mT), linear.offset)
        residual = zero_for_nan(y - value).mT
        slack = exact * xp.where(row_spread > 0, self.slack * row_spread, residual)
        return linear._replace(noise=hstack([linear.noise, diagonal_matrix(slack)]))


def _kept_and_conflict(stretch: Stretch, y: Array) -> tuple[Array, Array]:
    """Return which entries of y a step has used, and by how much the others contradict them.

    A plain step reports neither. It has used all that are present, and has found no conflict.
    """
    if stretch.factors.kept is None:
        kept = indicator(~namespace(y).isnan(y), y)
    else:
        kept = stretch.factors.kept[..., 0, :, :]
    if stretch.conflict is None:
        return kept, 0 * kept
    return kept, stretch.conflict[..., 0, :, :]
