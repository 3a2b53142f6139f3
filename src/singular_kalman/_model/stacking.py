"""Putting independent Gaussians and conditionals next to each other.

These are the pieces of a sum or a stack of two models, a and b, whose joint state is (x_a, x_b).
"""

from __future__ import annotations

from .._backend import Array
from .._linalg.matrices import block_diagonal, hstack, plus, zeros
from .gaussians.checks import common_shape
from .gaussians.distributions import Conditional, Gaussian, make_conditional, make_gaussian
from .gaussians.noise import mix, stacked
from .gaussians.reading import Priority


def _require_same_leading_axes(a: Gaussian | Conditional, b: Gaussian | Conditional) -> None:
    shapes = {"one": a._batch, "the other": b._batch}
    common_shape(shapes, "leading axes of the parts", "Build them for the same steps and batch.")


def _stack_vectors(a: Array, b: Array) -> Array:
    """Join two vectors end to end, and broadcast their leading axes."""
    return hstack([a[..., None, :], b[..., None, :]])[..., 0, :]


def _flat_directions(gaussian: Gaussian) -> Array:
    """Return the flat directions as a matrix, which has no columns if there are none."""
    if gaussian.diffuse is None:
        return zeros((gaussian._mean.shape[-1], 0), gaussian._mean)
    return gaussian.diffuse


def stack_gaussians(a: Gaussian, b: Gaussian, priority: Priority) -> Gaussian:
    """Return the joint distribution of two independent Gaussians."""
    _require_same_leading_axes(a, b)
    flat = block_diagonal(_flat_directions(a), _flat_directions(b))
    diffuse = flat if flat.shape[-1] > 0 else None
    mean = _stack_vectors(a._mean, b._mean)
    noise = stacked(a._noise, b._noise)
    return make_gaussian(mean, noise, diffuse, priority)


def stack_rows(matrix: Array, a: Conditional, b: Conditional, priority: Priority) -> Conditional:
    """Return the conditional with this matrix, and with a's offset and noise above b's."""
    offset = None
    if a._offset is not None or b._offset is not None:
        offset = _stack_vectors(a.offset, b.offset)
    return make_conditional(matrix, offset, stacked(a._noise, b._noise), priority)


def side_by_side(a: Conditional, b: Conditional, priority: Priority) -> Conditional:
    """Return the conditional that applies a to x_a and b to x_b, with a block-diagonal matrix."""
    _require_same_leading_axes(a, b)
    return stack_rows(block_diagonal(a.matrix, b.matrix), a, b, priority)


def add_observations(a: Conditional, b: Conditional, priority: Priority) -> Conditional:
    """Return the observation y = y_a + y_b, with the matrix [C_a C_b]."""
    _require_same_leading_axes(a, b)
    offset = b._offset if a._offset is None else plus(a._offset, b._offset)
    noise = mix([(None, a._noise), (None, b._noise)])  # None stands for the identity matrix.
    return make_conditional(hstack([a.matrix, b.matrix]), offset, noise, priority)
