"""Putting independent Gaussians and conditionals next to each other."""

from __future__ import annotations

from .._backend import Array
from .._linalg.matrices import block_diagonal, hstack, plus, zeros
from .gaussians.checks import common_shape
from .gaussians.distributions import Conditional, Gaussian, make_conditional, make_gaussian
from .gaussians.noise import mix, stacked
from .gaussians.reading import Priority


def _require_fit(a: Gaussian | Conditional, b: Gaussian | Conditional) -> None:
    shapes = {"one": a._batch, "the other": b._batch}
    common_shape(shapes, "leading axes of the parts", "Build them for the same steps and batch.")


def _stack_vectors(a: Array, b: Array) -> Array:
    return hstack([a[..., None, :], b[..., None, :]])[..., 0, :]


def stack_gaussians(a: Gaussian, b: Gaussian, priority: Priority) -> Gaussian:
    _require_fit(a, b)
    flats = [
        zeros((x._mean.shape[-1], 0), x._mean) if x.diffuse is None else x.diffuse for x in (a, b)
    ]
    flat = block_diagonal(*flats)
    mean, noise = _stack_vectors(a._mean, b._mean), stacked(a._noise, b._noise)
    return make_gaussian(mean, noise, flat if flat.shape[-1] else None, priority)


def stack_rows(matrix: Array, a: Conditional, b: Conditional, priority: Priority) -> Conditional:
    """Return the conditional with this matrix, and the offsets and noises of a above b's."""
    centred = a._offset is None and b._offset is None
    offset = None if centred else _stack_vectors(a.offset, b.offset)
    return make_conditional(matrix, offset, stacked(a._noise, b._noise), priority)


def side_by_side(a: Conditional, b: Conditional, priority: Priority) -> Conditional:
    _require_fit(a, b)
    return stack_rows(block_diagonal(a.matrix, b.matrix), a, b, priority)


def add_observations(a: Conditional, b: Conditional, priority: Priority) -> Conditional:
    _require_fit(a, b)
    offset = b._offset if a._offset is None else plus(a._offset, b._offset)
    noise = mix([(None, a._noise), (None, b._noise)])
    return make_conditional(hstack([a.matrix, b.matrix]), offset, noise, priority)
