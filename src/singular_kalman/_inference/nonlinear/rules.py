"""Applying an equation's rule at one step, which turns its function into a linear map."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, detach
from ..._linalg.matrices import hstack, mm, row_sums
from .equations import EquationArrays
from .point import LinearisationPoint
from .prepared import PreparedFunction
from .taylor import taylor_expansion
from .unscented import unscented_fit


class Linearisation(NamedTuple):
    """The map x ↦ matrix x + offset + noise z of one step, with z standard normal."""

    matrix: Array
    """(..., rows, n)."""
    offset: Array
    """(..., 1, rows). It is None for a linear equation that has no offset."""
    noise: Array
    """(..., rows, k). A factor of the noise, with any that the rule has added."""


def linearise(
    f: PreparedFunction | None,
    arrays: EquationArrays,
    point: LinearisationPoint,
    y: Array | None = None,
) -> Linearisation:
    """Linearise an equation at a point, given its function and its arrays for that step.

    A linear equation, whose f is None, stays as it is. If y is given, each angle gains the whole
    turns that bring it nearest to y, so that the innovation goes the short way round.

    The iterated rule is the extended one here. It differs in its point, which `iterated.py` finds.
    """
    if f is None:
        return Linearisation(matrix=arrays.matrix, offset=arrays.offset, noise=arrays.noise)
    noise = detach(f.noise_at(point.mean, arrays.inputs, arrays.noise))
    if f.rule == "unscented":
        value, matrix, residual = unscented_fit(f, point, arrays.inputs)
        noise = hstack([noise, residual])
    else:
        value, matrix = taylor_expansion(f, point, arrays.inputs)
    if (
        f.factor is not None
    ):  # A factor that is not finite must show in the offset, which is checked.
        value = value + row_sums(0 * noise).mT
    if y is not None and f.turns is not None:
        value = value + f.whole_turns(y - value)
    offset = value - mm(point.mean, matrix.mT)
    return Linearisation(matrix=matrix, offset=offset, noise=noise)
