"""A solution as named arrays whose shapes depend on sizes alone, and not on how it was found.

A traced program must know those shapes before any value. It leaves out the outputs that it never
reads, so each is formed only when it is asked for.
"""

from __future__ import annotations

from .._backend import Array, Shape
from .._linalg.matrices import pad, zeros
from .._model.series import Gaps
from .._model.terms import Terms
from .passes.solution import FACTORS, Piece, Solution
from .tasks import Task

_OF_MATRICES = (*FACTORS, "std", "cov", "dropped")
"""What depends on the model's matrices and on the gaps, and not on means or on y's values."""


def declare(t: Terms, y: Array, task: Task, gaps: Gaps) -> dict[str, Shape]:
    """Return the shape of each output of a task."""
    everything = (t, y)
    shared = gaps is Gaps.NONE and t.diffuse is None
    matrices = (t.start, t.A, t.process, t.C, t.sensor) if shared else everything
    return {
        name: Shape(matrices if name in _OF_MATRICES else everything, sizes)
        for name, sizes in task.outputs(t, y.shape[-3]).items()
    }


def read(found: Solution, name: str, columns: int) -> Array:
    """Return one output. Its batch axes and its time may still have to be broadcast."""
    if name in FACTORS:
        return found.whole_factor(name, columns)
    if name in ("std", "cov"):
        return found.spread(name)
    if name in ("extra", "flat", "dropped"):  # of which there may be less, or none
        x = getattr(found, name)
        if x is None:
            return zeros((1, 1, 1), found.log_likelihood)
        return pad(x, right=columns - x.shape[-1])
    if name.startswith("gradient."):
        return getattr(found.gradient, name.removeprefix("gradient."))
    return getattr(found, name)


def assemble(outputs: dict[str, Array]) -> Solution:
    """Put all outputs of a task together again."""
    fields = {name: x for name, x in outputs.items() if name in Solution._fields}
    if "L" in outputs:
        factors = {name: outputs.get(name) for name in FACTORS}
        fields["pieces"] = (Piece(basis=None, **factors, length=outputs["L"].shape[-3]),)
    slopes = {name: outputs.get(f"gradient.{name}") for name in Terms._fields}
    if "y_gradient" in outputs or any(x is not None for x in slopes.values()):
        fields["gradient"] = Terms(**slopes)
    return Solution(**fields)
