"""The routine of a sum of parts that depend on the step's time or inputs. It builds no model.

`_data/single_steps.py` reads the step's length and inputs, and the `Template` of
`_model/step_rules.py` turns them into the step's arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._backend import Array, all_true
from ...._data.single_steps import BareSteps, values_in_span
from ...._data.stream_meeting import Block
from ...._kalman.passes.forward import take_steps
from ...._kalman.reduction.gaps import without_unused_rows
from ...._kalman.reduction.plans import is_regular, make_steps
from ...._model.description import Facts
from ...._model.gaussians.noise import Noise
from ...._model.series import find_gaps
from ...._model.step_rules import Template
from ...._tables.labels import Labels
from ...nonlinear.collect import exact_rows
from ..state import advance, prepare, require_success, start_is_unread
from .backlog import after_step, single_step_strategies
from .routine import Routine, Standing


class VaryingRoutine(Routine):
    def __init__(self, y: Array, template: Template, facts: Facts, smoothing: bool) -> None:
        super().__init__(y)
        self.template = template
        self.bare_steps = BareSteps(template.rules, facts)
        self.strategies = single_step_strategies(y, smoothing)
        sensor_noise = Noise(factor=template.constant.sensor, cov=None)
        self.has_no_exact_entry = all_true(exact_rows(sensor_noise) == 0)

    def take_bare(
        self, before: Standing, y: Array, time: Any, inputs: Any, done: Array
    ) -> Standing | None:
        step = self.bare_steps.read(time, inputs, before.known, y)
        if step is None:
            return None
        values, known = step
        return self._take(before._replace(known=known), y, None, values, done)

    def take_met(self, before: Standing, block: Block, done: Array) -> Standing | None:
        assert block.span is not None
        values = values_in_span(self.template.rules, block.span, block.y.array)
        if values is None:
            return None
        return self._take(before, block.y.array, block.y.labels, values, done)

    @np.errstate(all="ignore")  # The result is checked.
    def _take(
        self, before: Standing, y: Array, labels: Labels | None, values: list[Any], done: Array
    ) -> Standing | None:
        """Take a step, given a value for each of the template's rules."""
        gaps = find_gaps(y, gaps=True, labels=labels)
        rows = y[..., None, :]
        try:
            t = self.template.filled(values)
            state = before.proper_state()
            if state is not None:
                steps = make_steps(t)
                if self.has_no_exact_entry or all_true(is_regular(steps)):
                    strategy = self.strategies[gaps]
                    return after_step(before, take_steps(state, steps, rows, strategy), strategy)

            # A direction is still diffuse, or an entry may repeat what is known.
            progress = before.progress()
            if start_is_unread(progress):  # Its scales are then found from the whole model.
                return None
            t = without_unused_rows(t, rows, gaps)
            steps, strategy = prepare(t, progress, rows, gaps)
            after, conflict = advance(rows, t, steps, progress, strategy=strategy)
            require_success(after, conflict, gaps, labels, done)
        except OverflowError:  # The general way tells whether the step was too long.
            return None
        return Standing(known=before.known, settled=after)
