"""The gradient of the log-likelihood, for frameworks with and without autodiff."""

from __future__ import annotations

from typing import Any

from .._backend import Array, Record, public, tree_map
from .._kalman.derivatives.adjoint import Adjoint
from .._kalman.failures import require_pinned
from .._kalman.reduction.reduced import Reduced, model_of
from .._kalman.solver import solve
from .._linalg.matrices import sum_to
from .._model.gaussians.covariance_form import without_derivative
from .._model.gaussians.distributions import Conditional
from .._model.model import Model, require_linear
from .._model.series import find_gaps
from .intake import Method, take_data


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
    use, and it needs neither. Where the likelihood is −inf, the gradient is NaN.
    """
    source, y, labels = take_data(model, y, method, inputs=inputs)
    model = model_of(source)
    require_linear(
        model,
        "log_likelihood_gradient",
        "Differentiate log_likelihood with JAX or PyTorch, or use fit, which needs neither.",
    )
    found = solve(source, y, Adjoint(), method, find_gaps(y, gaps, labels))
    require_pinned(found, model)
    g, initial = found.gradient, model.initial
    assert g is not None

    def square(given: Array) -> tuple[int, ...]:
        return (*given.shape[:-1], given.shape[-2])

    def of(
        part: Conditional, matrix: Array, offset: Array, cov: Array
    ) -> tuple[Array, Array, Array]:
        return (
            sum_to(matrix, part.matrix.shape),
            sum_to(offset[..., 0, :], part.offset.shape),
            sum_to(cov, square(part._noise.given)),
        )

    gradient = Gradient(
        found.log_likelihood[..., 0, 0, 0],
        sum_to(g.mean[..., 0, 0, :], initial._mean.shape),
        sum_to(g.start[..., 0, :, :], square(initial._noise.given)),
        tree_map(lambda x, like: sum_to(x[..., 0, :, :], like.shape), g.diffuse, initial.diffuse),
        *of(model.transition, g.A, g.b, g.process),
        *of(model.observation, g.C, g.d, g.sensor),
        sum_to(found.y_gradient[..., 0, :], y.shape),
    )
    return without_derivative(gradient, (model, y))
