"""The gradient of the log-likelihood, for frameworks with and without autodiff.

The adjoint recursion lies in `_kalman/derivatives`. It gives gradients in the layout of `Terms`,
where each array has batch and time axes, and each vector is a row. Here they are brought back to
the shapes of the user's arrays, by summing over the axes along which those were broadcast.
"""

from __future__ import annotations

from typing import Any

from .._backend import Array, Record, all_true, namespace, public
from .._kalman.derivatives.adjoint import NAN_GRADIENT, Adjoint
from .._kalman.failures import require_pinned
from .._kalman.reduction.reduced import Reduced, model_of
from .._kalman.solver import solve
from .._kalman.tasks import Task
from .._linalg.matrices import or_one, sum_to, zero_for_nan
from .._model.gaussians.covariance_form import nan_warning, without_derivative
from .._model.gaussians.distributions import Conditional, Gaussian
from .._model.model import Model, require_gaussian, require_linear, transform_of
from .._model.series import find_gaps
from .._warn import warn
from . import sizes
from .intake import Method, in_density_of_y, take_data, transformed_data

_OF_THE_GRADIENT = nan_warning("log_likelihood_gradient", "Differentiate log_likelihood twice.")


class Gradient(Record):
    """The log-likelihood, and the gradient of its sum over all series.

    Each gradient has the shape of the array that it belongs to. Noises are differentiated in
    their covariance; the gradient in a factor F is `2 * cov_gradient @ F`.

    Attributes
    ----------
    log_likelihood : (*batch,)
    initial_mean, initial_cov, initial_diffuse
        The last is None for a proper start.
    transition_matrix, transition_offset, transition_cov
    observation_matrix, observation_offset, observation_cov
    y : (*batch, T, m)
        Zero in the gaps.
    """

    log_likelihood: Array
    initial_mean: Array
    initial_cov: Array
    initial_diffuse: Array | None
    transition_matrix: Array
    transition_offset: Array
    transition_cov: Array
    observation_matrix: Array
    observation_offset: Array
    observation_cov: Array
    y: Array

    def __repr__(self) -> str:
        return f"Gradient(y={tuple(self.y.shape)})"


def _cov_shape(distribution: Gaussian | Conditional) -> tuple[int, ...]:
    """Return the shape of the noise's covariance, even if the noise was given by a factor."""
    *leading, rows, _ = distribution._noise.given.shape
    return (*leading, rows, rows)


def _slope_in_y(slope: Array, model: Model, y: Array) -> Array:
    """Turn the gradient in the filtered data z into that in y.

    log p(y) = log p(z) + (λ − 1) log y, so its slope is that in z times dz / dy, plus (λ − 1) / y.
    """
    transform = transform_of(model)
    if transform is None:
        return slope
    xp = namespace(y)
    of_jacobian = zero_for_nan((transform.row - 1) / or_one(y))
    return transform.select(slope * xp.exp(transform.log_slopes(y)) + of_jacobian, slope)


@public
def log_likelihood_gradient(
    model: Model | Reduced,
    y: Any,
    *,
    method: Method = "auto",
    gaps: bool = True,
    inputs: Any = None,
) -> Gradient:
    """Return the log-likelihood and its gradient in every array, by the adjoint recursion.

    The arguments are those of `log_likelihood`. This is what `jax.grad` and `torch.autograd`
    use, and it needs neither. Where the likelihood is −inf, the gradient is NaN, with a warning.
    So are those in the two matrices under a very vague prior.
    """
    source, given, labels = take_data(model, y, method, inputs=inputs)
    model = model_of(source)
    y = transformed_data(model, given, labels)
    require_linear(
        model,
        "log_likelihood_gradient",
        "Differentiate log_likelihood with JAX or PyTorch, or use fit, which needs neither.",
    )
    require_gaussian(
        model,
        "log_likelihood_gradient",
        "Use fit. For counts, JAX and PyTorch can also differentiate log_likelihood.",
    )
    found_gaps = find_gaps(y, gaps, labels)
    task: Task = Adjoint()
    if not sizes.surely_fits(model, y):
        task = sizes.task_that_fits(task, source, y, found_gaps, method)
    solution = solve(source, y, task, method, found_gaps, labels)
    require_pinned(solution, model)
    by_term = solution.gradient
    assert by_term is not None
    assert by_term.b is not None
    assert by_term.d is not None

    initial = model.initial
    transition = model.transition
    observation = model.observation
    initial_diffuse = None
    if by_term.diffuse is not None:
        assert initial.diffuse is not None
        initial_diffuse = sum_to(by_term.diffuse[..., 0, :, :], initial.diffuse.shape)

    gradient = Gradient(
        log_likelihood=in_density_of_y(solution.log_likelihood[..., 0, 0, 0], model, given),
        initial_mean=sum_to(by_term.mean[..., 0, 0, :], initial._mean.shape),
        initial_cov=sum_to(by_term.start[..., 0, :, :], _cov_shape(initial)),
        initial_diffuse=initial_diffuse,
        transition_matrix=sum_to(by_term.A, transition.matrix.shape),
        transition_offset=sum_to(by_term.b[..., 0, :], transition.offset.shape),
        transition_cov=sum_to(by_term.process, _cov_shape(transition)),
        observation_matrix=sum_to(by_term.C, observation.matrix.shape),
        observation_offset=sum_to(by_term.d[..., 0, :], observation.offset.shape),
        observation_cov=sum_to(by_term.sensor, _cov_shape(observation)),
        y=sum_to(_slope_in_y(solution.y_gradient[..., 0, :], model, given), given.shape),
    )
    # Where any gradient is NaN, that in A is. A series without a likelihood has been reported.
    xp = namespace(y)
    if all_true(~xp.isnan(by_term.A) | xp.isnan(solution.log_likelihood)) is False:
        warn(NAN_GRADIENT)
    # Autodiff of this gradient gives NaN, and not a zero that would look right.
    return without_derivative(gradient, (model, y), _OF_THE_GRADIENT)
