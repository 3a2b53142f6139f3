"""A model's arrays in the one layout that the estimators use."""

from __future__ import annotations

from collections.abc import Callable

from .._backend import Array, Record, detach, memoised, namespace, tree_map
from .._linalg.matrices import blur_of, zero_for_nan, zeros
from .gaussians.noise import Noise
from .missing_inputs import without_inputs
from .model import Model, sizes_of


class Terms(Record):
    """x_0 = mean + diffuse δ + start, x_t = A x_{t-1} + b + process, y_t = C x_t + d + sensor.

    Every array is (*batch, time, rows, columns), where time is 1 for a constant. Vectors are
    rows, and an offset that is None is zero. The three noises are factors in `terms`, and
    covariances in `parameters` and in gradients.
    """

    mean: Array
    diffuse: Array | None
    start: Array
    A: Array
    b: Array | None
    process: Array
    C: Array
    d: Array | None
    sensor: Array

    @property
    def blur(self) -> float:
        """How many roundings the entries of A and C may be off by."""
        return 1.0


class ApproximateTerms(Terms):
    """Those of a linearised model, in which a repeat or a flat direction is not quite one."""

    @property
    def blur(self) -> float:
        return blur_of(self.A, True)


def timed(x: Array) -> Array:
    if x.ndim == 2:
        return x[None, ...]
    # The transitions of a single step have length 0, and are never used.
    return namespace(x).sum(x, axis=-3, keepdims=True) if x.shape[-3] == 0 else x


def layout(model: Model, noise: Callable[[Noise], Array]) -> Terms:
    """Lay out the model's arrays, with each noise as `noise` gives it."""
    initial = model.initial
    flat = None if initial.diffuse is None else initial.diffuse[..., None, :, :]
    arrays = [initial._mean[..., None, None, :], flat, noise(initial._noise)[..., None, :, :]]
    for part in (model.transition, model.observation):
        offset = None if part._offset is None else timed(part._offset[..., None, :])
        arrays += (timed(part.matrix), offset, timed(noise(part._noise)))
    t = (
        ApproximateTerms
        if model.transition._approximate or model.observation._approximate
        else Terms
    )(*arrays)
    if without_inputs(model) is None:
        return t
    return t._replace(C=zero_for_nan(t.C), d=tree_map(zero_for_nan, t.d))  # y is missing there


@memoised
def terms(model: Model) -> Terms:
    """Return the model's values, with factors and without derivatives."""
    return detach(layout(model, Noise.root))


def as_given(model: Model) -> tuple[Terms, tuple[str, ...]]:
    """Return the model's arrays with no noise factorised, and the names of the covariances."""
    parts = {"start": model.initial, "process": model.transition, "sensor": model.observation}
    covariances = tuple(name for name, part in parts.items() if part._noise.factor is None)
    return layout(model, lambda noise: noise.given), covariances


def parameters(model: Model) -> Terms:
    """Return what derivatives are taken in: the same arrays, with covariances and offsets."""
    t, (n, m) = layout(model, Noise.covariance), sizes_of(model)
    b, d = (zeros((1, 1, k), t.A) if x is None else x for x, k in ((t.b, n), (t.d, m)))
    return Terms(**(vars(t) | {"b": b, "d": d}))
