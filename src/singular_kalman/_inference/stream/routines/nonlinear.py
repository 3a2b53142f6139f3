"""The routine of a nonlinear model, which keeps its prepared functions.

The general way linearises a block, and then filters it with the linear model. Linearising takes the
filter's step already, so this routine simply goes on from that.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._backend import Array, all_true, backend
from ...._data.single_steps import row_of_inputs
from ...._data.stream_meeting import Block
from ...._model.gaussians.nonlinear import Nonlinear
from ...._model.model import Model, batch_of
from ...._model.series import find_gaps
from ...._model.time_axis import time_length
from ...._tables.labels import Labels
from ...nonlinear.collect import exact_rows
from ...nonlinear.collected import unflatten
from ...nonlinear.diagnostics import warn_if_unconverged
from ...nonlinear.equations import EquationArrays, equations_of
from ...nonlinear.filter_state import read_filter_state
from ...nonlinear.point import LinearisationPoint
from ...nonlinear.step import Stepper
from ...nonlinear.user_errors import name_step
from ..linearising import Guess
from ..state import Progress
from .backlog import after_step, single_step_strategies
from .routine import Routine, Standing


def _varies_only_by_inputs(part: Any) -> bool:
    """Tell whether a part is constant, but for a function's inputs that all series share."""
    if isinstance(part, Nonlinear):
        if part._inputs is not None and part._inputs.ndim > 3:
            return False
        part = part._replace(_inputs=None)
    return time_length(part) == 1


def suits(model: Model, y: Array, progress: Progress) -> bool:
    """Tell whether each later step is plain, and differs from this one only in its inputs."""
    ops = backend(y)
    # Errors must be seen as the step runs, and a function may hide parameters to differentiate.
    if not ops.on_host(y) or ops.differentiates:
        return False
    batch = batch_of(model, y=y.shape[:-2], stream=progress.state.mean.shape[:-3])
    if progress.unknowns is not None or batch != y.shape[:-2]:
        return False
    if not all(map(_varies_only_by_inputs, (model.transition, model.observation))):
        return False
    return bool(all_true(exact_rows(model.observation._noise) == 0))


def _as_point(guess: Guess) -> LinearisationPoint:
    return LinearisationPoint(mean=guess.mean, root=None, flat=None, usual=guess.usual)


class NonlinearRoutine(Routine):
    def __init__(self, y: Array, model: Model, guess: Guess, smoothing: bool, done: int) -> None:
        super().__init__(y)
        self.strategies = single_step_strategies(y, smoothing)
        self.exact = exact_rows(model.observation._noise)[..., 0, :, :]
        self.equations = equations_of(model, _as_point(guess), done=done)
        self.arrays = [equation.first_arrays() for equation in self.equations]
        """The transition's, and then the observation's."""
        own_inputs = [x.inputs for x in self.equations if x.inputs is not None]
        self.input_count = sum(x.shape[-1] for x in own_inputs)
        self.is_constant = all(x.shape[-3] == 1 for x in own_inputs)

    def take_bare(
        self, before: Standing, y: Array, time: Any, inputs: Any, done: Array
    ) -> Standing | None:
        if time is not None:
            return None
        if inputs is None:
            return self._take(before, y, None, self.arrays, done) if self.is_constant else None
        row = row_of_inputs(inputs, self.input_count, y) if self.input_count else None
        if row is None:
            return None
        return self._take(before, y, None, self._with_inputs(row[0, ...]), done)

    def take_met(self, before: Standing, block: Block, done: Array) -> Standing | None:
        has_inputs = block.span is not None and block.span.inputs is not None
        if has_inputs or not self.is_constant:
            return None
        return self._take(before, block.y.array, block.y.labels, self.arrays, done)

    def _with_inputs(self, row: Array) -> list[EquationArrays]:
        """Share a row of inputs out to the functions, the transition's first."""
        filled = []
        taken = 0
        for arrays in self.arrays:
            if arrays.inputs is not None:
                count = arrays.inputs.shape[-1]
                arrays = arrays._replace(inputs=row[:, taken : taken + count])
                taken += count
            filled.append(arrays)
        return filled

    @np.errstate(all="ignore")  # What the functions return is checked.
    def _take(
        self,
        before: Standing,
        y: Array,
        labels: Labels | None,
        arrays: list[EquationArrays],
        done: Array,
    ) -> Standing:
        strategy = self.strategies[find_gaps(y, gaps=True, labels=labels)]
        state = before.proper_state()
        assert state is not None
        assert before.guess is not None
        filter_state = read_filter_state(state, None, None, _as_point(before.guess))

        transition, observation = self.equations
        stepper = Stepper(transition.f, observation.f, strategy, slack=0.0, done=int(done))
        try:
            after, outputs = stepper.later(filter_state, y, self.exact, *arrays[0], *arrays[1])
        except Exception as error:
            name_step(error, stepper.current_step)
            raise
        if stepper.iterates:
            _, observed = unflatten(outputs)
            warn_if_unconverged(observed.unconverged[..., None, :, :], int(done))

        assert stepper.latest is not None
        guess = Guess(mean=after.point.mean, usual=after.point.usual)
        return after_step(before, stepper.latest, strategy)._replace(guess=guess)
