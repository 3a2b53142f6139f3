"""The interface that all frameworks share, implemented with the array API alone.

The class `Backend` is built up by inheritance, with one job to a file:

    arrays.py           `ArrayOps`: making, moving, joining and reading arrays
    control_flow.py     `ControlFlowOps`: loops and branches
    linear_algebra.py   `LinearAlgebraOps`: products, decompositions and solves
    interface.py        `Backend`: kernels, public calls, users' functions and derivatives

`reflections.py` holds the decompositions that work on a whole stack at once. A framework's subclass
of `Backend` overrides what that framework can do better, or must do otherwise.

A *stack* is an array whose last two axes are matrices. Its leading axes broadcast. Loops run along
axis -3, where a length of 1 means the same at each step. An argument named `like` only shows the
dtype and the device of the result.
"""

from .interface import Backend, Shape
from .linear_algebra import TINY

__all__ = ["TINY", "Backend", "Shape"]
