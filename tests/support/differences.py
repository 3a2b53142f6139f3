"""Derivatives along a line through a model, by autodiff and by differences of exact answers."""

import numpy as np

from .cases import Case


def direction(x):
    return (
        None if x is None else np.nan_to_num(x) * np.cos(1.0 + np.arange(x.size)).reshape(x.shape)
    )


def along(case, be=None):
    """Return the map from a step to the case with every array moved. Ranks are kept."""
    slope = Case(**{name: direction(x) for name, x in vars(case).items()})
    case, slope = (case, slope) if be is None else (case.on(be), slope.on(be))
    pairs = {name: (x, getattr(slope, name)) for name, x in vars(case).items() if x is not None}
    return lambda step: Case(**{name: x + step * dx for name, (x, dx) in pairs.items()})


def slope_of(be, case, g):
    """Contract a `Gradient` with the direction of `along`."""
    found = {"m0": g.initial_mean, "D": g.initial_diffuse, "A": g.transition_matrix, "y": g.y}
    found |= {"b": g.transition_offset, "C": g.observation_matrix, "d": g.observation_offset}
    found = {name: be.numpy(x) for name, x in found.items() if x is not None}
    for name, x in (("L0", g.initial_cov), ("Q", g.transition_cov), ("F", g.observation_cov)):
        found[name] = 2 * be.numpy(x) @ getattr(case, name)
    assert all(x.shape == getattr(case, name).shape for name, x in found.items())
    return sum(np.sum(x * direction(getattr(case, name))) for name, x in found.items())


def difference(function, order=1, h=None):
    """Differentiate at 0 by a central difference of fourth order."""
    h = h or (1e-4 if order == 1 else 1e-3)
    weights = {1: [1, -8, 0, 8, -1], 2: [-1, 16, -30, 16, -1]}[order]
    return sum(w * function(h * (i - 2)) for i, w in enumerate(weights) if w) / (12 * h**order)


def reverse(be, function):
    """Return the derivative of a scalar function of a scalar, itself differentiable."""
    if be.name == "jax":
        import jax

        return jax.grad(function)
    import torch

    def derivative(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad(function(x), x, create_graph=True)[0]

    return derivative


def forward(be, function):
    if be.name == "jax":
        from jax import jvp
    else:
        from torch.func import jvp
    return lambda x: jvp(function, (x,), (be.array(1.0),))[1]


def at_zero(be, function):
    """Evaluate at 0, compiled as a whole under JAX."""
    if be.name == "jax":
        import jax

        function = jax.jit(function)
    return be.numpy(function(be.array(0.0)))
