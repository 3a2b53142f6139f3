"""Drawing states and observations from a linear model.

All standard normal numbers are drawn at once. The states then follow from one solve chain, so a
simulation runs in the same kernels as the filter.
"""

from __future__ import annotations

from typing import Any

from .._backend import Array, all_true, backend, compiled, namespace
from .._linalg.chains.definition import Chains, SolveChain
from .._linalg.matrices import in_sequence, mm, nan_where, plus
from .._linalg.timelines import window
from .gaussians.noise import Noise
from .lengths import require_length
from .missing_inputs import without_inputs
from .model import Model, batch_of, laws_of, transform_of
from .terms import layout, terms


@compiled
def _propagate(model: Model, z: Array, *, chains: Chains) -> tuple[Array, Array]:
    """Turn standard normal numbers, (*batch, T, draws, width), into states and observations.

    At each step, the first columns of z drive the sensor noise. The next drive the start at step 0,
    and the process noise at later steps. The results are differentiable in the model, with z fixed.
    """
    t = layout(model, Noise.public_factor)
    T = z.shape[-3]
    sensor_width = t.sensor.shape[-1]
    start_columns = slice(sensor_width, sensor_width + t.start.shape[-1])
    process_columns = slice(sensor_width, sensor_width + t.process.shape[-1])

    x = t.mean + mm(z[..., :1, :, start_columns], t.start.mT)
    if T > 1:
        shocks = plus(mm(window(z, 1, T)[..., process_columns], t.process.mT), t.b)
        recursion = SolveChain(start=x, A=t.A, length=T - 1, states="after", b=shocks)
        x = in_sequence([x, chains.solve(recursion)[0]])
    y = plus(mm(x, t.C.mT) + mm(z[..., :sensor_width], t.sensor.mT), t.d)
    return x, y


def paths(model: Model, T: int, rng: Any, chains: Chains, draws: int) -> tuple[Array, Array]:
    """Draw states (*batch, T, draws, n) and observations (*batch, T, draws, m), without checks."""
    t = terms(model)
    width = t.sensor.shape[-1] + max(t.start.shape[-1], t.process.shape[-1])
    z = backend(t.A).normal(rng, (*batch_of(model), T, draws, width), t.A)
    return _propagate(model, z, chains=chains)


def require_proper_start(model: Model) -> None:
    """Refuse a diffuse start, from which nothing can be drawn."""
    if model.initial.diffuse is not None and not all_true(model.initial.diffuse == 0):
        raise ValueError(
            "model must have a proper start to be simulated, but its initial is diffuse. "
            "Build a Model with the same transition and observation, and Gaussian(mean, cov=...)."
        )


def overflow(y: Array, T: int) -> OverflowError:
    """Return the error for a simulation of T steps whose observations are not finite."""
    return OverflowError(
        f"The simulation must stay finite, but overflows {y.dtype} within T = {T} steps. "
        "Shorten it, or make the transition stable."
    )


def draw(model: Model, T: int, rng: Any, chains: Chains) -> tuple[Array, Array]:
    """Draw one path of states (*batch, T, n) and observations (*batch, T, m), with all checks.

    An observation whose regression inputs are missing is NaN.
    """
    require_length(model, T, f"for T = {T}")
    require_proper_start(model)
    states, observations = paths(model, T, rng, chains, draws=1)
    x = states[..., 0, :]
    y = observations[..., 0, :]
    if all_true(namespace(y).isfinite(y)) is False:
        raise overflow(y, T)
    missing = without_inputs(model)
    if missing is None:
        return x, y
    return x, nan_where(missing, y)


def generators_for(model: Model, rng: Any) -> list[Any]:
    """Return an `rng` for the Gaussian part of a draw, and one for the model's laws, if any."""
    if laws_of(model) is None:
        return [rng, None]
    like = model.initial._mean
    return backend(like).generators(rng, 2, like)


def as_data(readings: Array, model: Model, rng: Any) -> Array:
    """Turn draws of what the sensors read in the Gaussian model into draws of y."""
    transform = transform_of(model)
    if transform is not None:
        return transform.backward(readings)
    laws = laws_of(model)
    if laws is not None:
        return laws.draw(readings, rng)
    return readings
