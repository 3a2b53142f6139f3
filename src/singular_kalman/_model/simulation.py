"""Drawing states and observations from a model."""

from __future__ import annotations

from typing import Any

from .._backend import Array, all_true, backend, compiled, namespace
from .._linalg.chains.definition import Chains, SolveChain
from .._linalg.matrices import in_sequence, mm, nan_unless, plus
from .._linalg.timelines import window
from .gaussians.noise import Noise
from .missing_inputs import without_inputs
from .model import Model, batch_of, require_length
from .terms import layout, terms


@compiled
def _propagate(model: Model, z: Array, *, chains: Chains) -> tuple[Array, Array]:
    """Push standard normal numbers through the model. Derivatives follow the factors."""
    t, T = layout(model, Noise.public_factor), z.shape[-3]
    p, q, r = (x.shape[-1] for x in (t.start, t.process, t.sensor))
    x = t.mean + mm(z[..., :1, :, r : r + p], t.start.mT)
    if T > 1:
        load = plus(mm(window(z, 1, T)[..., r : r + q], t.process.mT), t.b)
        x = in_sequence(
            [x, chains.solve(SolveChain(start=x, A=t.A, length=T - 1, states="after", b=load))[0]]
        )
    y = plus(mm(x, t.C.mT) + mm(z[..., :r], t.sensor.mT), t.d)
    return x, y


def paths(model: Model, T: int, rng: Any, chains: Chains, draws: int) -> tuple[Array, Array]:
    """Return states (*batch, T, draws, n) and observations (*batch, T, draws, m)."""
    t = terms(model)
    width = t.sensor.shape[-1] + max(t.start.shape[-1], t.process.shape[-1])
    z = backend(t.A).normal(rng, (*batch_of(model), T, draws, width), t.A)
    return _propagate(model, z, chains=chains)


def require_proper_start(model: Model) -> None:
    if model.initial.diffuse is not None and not all_true(model.initial.diffuse == 0):
        raise ValueError(
            "model must have a proper start to be simulated, but its initial is diffuse. "
            "Build a Model with the same transition and observation, and Gaussian(mean, cov=...)."
        )


def overflow(y: Array, T: int) -> OverflowError:
    return OverflowError(
        f"The simulation must stay finite, but overflows {y.dtype} within T = {T} steps. "
        "Shorten it, or make the transition stable."
    )


def draw(model: Model, T: int, rng: Any, chains: Chains) -> tuple[Array, Array]:
    """Return states (*batch, T, n) and observations (*batch, T, m)."""
    require_length(model, T, f"for T = {T}")
    require_proper_start(model)
    x, y = (drawn[..., 0, :] for drawn in paths(model, T, rng, chains, 1))
    if all_true(namespace(y).isfinite(y)) is False:
        raise overflow(y, T)
    missing = without_inputs(model)
    return x, y if missing is None else nan_unless(~missing, y)
