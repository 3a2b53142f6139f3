"""A solution as named arrays whose shapes depend on sizes alone, and not on how it was found.

A traced program can hand the whole solve to NumPy, as one *call to the host*; see `solver.py`. It
must know the shapes of that call's outputs before any value. So `declare` lists the shapes, `read`
forms each output on the host, and `assemble` makes a `Solution` of them in the traced program.

The program leaves out the outputs that it never reads, so each is formed only when asked for.
"""

from __future__ import annotations

from .._backend import Array, Shape
from .._linalg.matrices import pad, zeros
from .._model.series import Gaps
from .._model.terms import Terms
from .passes.solution import PIECE_FACTORS, Piece, Solution
from .tasks import Task

_INDEPENDENT_OF_DATA = (*PIECE_FACTORS, "std", "cov", "dropped")
"""The outputs that depend on the matrices and on the gaps, and not on means or on y's values."""

_OF_VARYING_WIDTH = ("extra", "flat", "dropped")
"""The outputs that a solution may lack, or hold with fewer columns than were declared."""

_GRADIENT = "gradient."
"""The output "gradient.A" is the field A of the solution's gradient, and so on."""


def declare(terms: Terms, y: Array, task: Task, gaps: Gaps) -> dict[str, Shape]:
    """Return the shape of each output of a task, for y of shape (*batch, T, 1, m)."""
    # Without gaps and diffuse directions, series that share their matrices share their factors.
    factors_are_shared = gaps is Gaps.NONE and terms.diffuse is None
    matrices = (terms.start, terms.A, terms.process, terms.C, terms.sensor)
    shapes = {}
    for name, sizes in task.outputs(terms, y.shape[-3]).items():
        if factors_are_shared and name in _INDEPENDENT_OF_DATA:
            shapes[name] = Shape(batch_of=matrices, core=sizes)
        else:
            shapes[name] = Shape(batch_of=(terms, y), core=sizes)
    return shapes


def read(solution: Solution, name: str, columns: int) -> Array:
    """Return one output, with its declared columns. Its batch and time may need broadcasting."""
    if name in PIECE_FACTORS:
        return solution.whole_factor(name, columns)
    if name in ("std", "cov"):
        return solution.spread(name)
    if name in _OF_VARYING_WIDTH:
        output = getattr(solution, name)
        if output is None:
            return zeros((1, 1, 1), solution.log_likelihood)
        return pad(output, right=columns - output.shape[-1])
    if name.startswith(_GRADIENT):
        return getattr(solution.gradient, name.removeprefix(_GRADIENT))
    return getattr(solution, name)


def assemble(outputs: dict[str, Array]) -> Solution:
    """Make a solution of all outputs of a task."""
    fields = {name: output for name, output in outputs.items() if name in Solution._fields}
    if "L" in outputs:
        piece = Piece(
            basis=None,
            L=outputs["L"],
            Z=outputs.get("Z"),
            J=outputs.get("J"),
            B=outputs.get("B"),
            length=outputs["L"].shape[-3],
        )
        fields["pieces"] = (piece,)
    gradient = {name: outputs.get(_GRADIENT + name) for name in Terms._fields}
    if "y_gradient" in outputs or any(part is not None for part in gradient.values()):
        fields["gradient"] = Terms(**gradient)
    return Solution(**fields)
