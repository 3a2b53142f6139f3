"""A linear model's arrays in the one layout that the estimators use.

A `Model` keeps its arrays in the shapes that the user gave, with each noise as a factor or as a
covariance. Its *terms* are the same arrays with uniform axes. Four functions return them, and
differ in the form of the noises: `terms` has factors, for computing values; `parameters` has
covariances, for the likelihood's gradient; `differentiable` has whichever carries the derivatives;
and `as_given` converts nothing.
"""

from __future__ import annotations

from collections.abc import Callable

from .._backend import Array, Record, detach, memoised, namespace, tree_map
from .._linalg.matrices import matrix_error_in_eps, zero_for_nan, zeros
from .gaussians.distributions import Conditional
from .gaussians.noise import Noise
from .missing_inputs import without_inputs
from .model import Model, sizes_of


class Terms(Record):
    """The arrays of a model with n states and m sensors:

        x_0 = mean + diffuse δ + start noise,    with a flat prior on δ
        x_t = A x_{t-1} + b + process noise
        y_t = C x_t + d + sensor noise

    Every array is (*batch, time, rows, columns), where time is 1 for a constant. The fields give
    the rows and columns. Vectors are rows. In a series of T steps, the transition's arrays have a
    time of T − 1, and their entry t leads from step t to step t + 1.

    The three noises are factors in what `terms` returns, and square covariances in what
    `parameters` returns and in gradients.
    """

    mean: Array
    """(1, n)."""
    diffuse: Array | None
    """(n, any width), the start's flat directions as columns, or None if it has none."""
    start: Array
    """(n, any width), the start's noise."""
    A: Array
    """(n, n)."""
    b: Array | None
    """(1, n). None is zero."""
    process: Array
    """(n, any width), the process noise."""
    C: Array
    """(m, n)."""
    d: Array | None
    """(1, m). None is zero."""
    sensor: Array
    """(m, any width), the sensor noise."""

    @property
    def error_in_eps(self) -> float:
        """The relative error of the entries of A and C, in units of ε."""
        return 1.0


class ApproximateTerms(Terms):
    """The terms of a linearised model whose matrices come from differences or sigma points.

    Their errors are far above rounding. The tests for redundant observations and flat directions
    must allow for that, or they would take such an error for information.
    """

    @property
    def error_in_eps(self) -> float:
        """The relative error of the entries of A and C, in units of ε."""
        return matrix_error_in_eps(self.A, approximate=True)


def timed(x: Array) -> Array:
    """Make sure that a stack of matrices has a time axis, of length 1 or more."""
    if x.ndim == 2:
        return x[None, ...]
    if x.shape[-3] == 0:
        # A series of a single step has no transitions. Their sum is a step of zeros, never used.
        return namespace(x).sum(x, axis=-3, keepdims=True)
    return x


def _equation_arrays(
    equation: Conditional, noise: Callable[[Noise], Array]
) -> tuple[Array, Array | None, Array]:
    """Return the matrix, offset and noise of the transition or the observation, with time axes."""
    offset = None
    if equation._offset is not None:
        offset = timed(equation._offset[..., None, :])
    return timed(equation.matrix), offset, timed(noise(equation._noise))


def layout(model: Model, noise: Callable[[Noise], Array]) -> Terms:
    """Lay out the model's arrays. The function `noise` turns each `Noise` into an array."""
    initial = model.initial
    diffuse = None
    if initial.diffuse is not None:
        diffuse = initial.diffuse[..., None, :, :]
    mean = initial._mean[..., None, None, :]
    start = noise(initial._noise)[..., None, :, :]
    A, b, process = _equation_arrays(model.transition, noise)
    C, d, sensor = _equation_arrays(model.observation, noise)

    if without_inputs(model) is not None:
        # Where a regression's inputs are missing, so is y. Any finite value will then do.
        C = zero_for_nan(C)
        d = tree_map(zero_for_nan, d)

    approximate = model.transition._approximate or model.observation._approximate
    kind = ApproximateTerms if approximate else Terms
    return kind(
        mean=mean, diffuse=diffuse, start=start, A=A, b=b, process=process, C=C, d=d, sensor=sensor
    )


@memoised
def terms(model: Model) -> Terms:
    """Return the model's values, with each noise as a factor, and without derivatives."""
    return detach(layout(model, Noise.root))


def as_given(model: Model) -> tuple[Terms, tuple[str, ...]]:
    """Return the model's arrays with no noise factorised.

    Also returns the names of the fields that hold covariances. The other noises are factors.
    """
    parts = {"start": model.initial, "process": model.transition, "sensor": model.observation}
    covariances = tuple(name for name, part in parts.items() if part._noise.factor is None)
    return layout(model, lambda noise: noise.given), covariances


def differentiable(model: Model) -> tuple[Terms, tuple[str, ...]]:
    """Return the model's arrays, with each noise in the form that carries its derivatives.

    Also returns the names of the fields that hold factors. The other noises are covariances.
    """

    def form(noise: Noise) -> Array:
        return noise.factor if noise.cov is None else noise.covariance()

    parts = {"start": model.initial, "process": model.transition, "sensor": model.observation}
    factors = tuple(name for name, part in parts.items() if part._noise.cov is None)
    return layout(model, form), factors


def parameters(model: Model) -> Terms:
    """Return the arrays in which derivatives are taken.

    The noises are covariances, and a missing offset is a row of zeros. The result is a plain
    `Terms` even for an approximate model.
    """
    t = layout(model, Noise.covariance)
    n, m = sizes_of(model)
    return Terms(
        mean=t.mean,
        diffuse=t.diffuse,
        start=t.start,
        A=t.A,
        b=_offset_or_zeros(t.b, n, t.A),
        process=t.process,
        C=t.C,
        d=_offset_or_zeros(t.d, m, t.A),
        sensor=t.sensor,
    )


def _offset_or_zeros(offset: Array | None, size: int, like: Array) -> Array:
    if offset is None:
        return zeros((1, 1, size), like)
    return offset
