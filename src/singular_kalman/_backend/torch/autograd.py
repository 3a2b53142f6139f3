"""PyTorch's autograd: Jacobians, and giving values the derivatives of other computations.

A *twin* is a second computation of a value, which is safe to differentiate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.autograd import forward_ad

from ..._warn import warn
from ..records import Array, leaves, tree_map


def transformed(x: Array) -> bool:
    """Tell whether `x` is under `torch.func`, or carries a forward-mode tangent."""
    if torch._C._functorch.is_functorch_wrapped_tensor(x):
        return True
    return forward_ad.unpack_dual(x).tangent is not None


def readable(x: Array) -> bool:
    """Tell whether `x` has values. They are hidden on "meta", and under `vmap` at any depth."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(x):
        if functorch.is_batchedtensor(x):
            return False
        x = functorch.get_unwrapped(x)
    return not x.is_meta


def values_of(x: Array) -> np.ndarray:
    """Return the values of a tensor that is `readable`, even from within `torch.func`."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(x):
        x = functorch.get_unwrapped(x)
    with torch._C._DisableFuncTorch():  # or each operation would wrap its result again
        return np.asarray(x.detach().cpu().numpy())


def transforms_are_active() -> bool:
    """Tell whether the present call is within a transformation of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def jacobian(
    function: Callable[..., Array], x: Array, others: tuple[Array, ...]
) -> tuple[Array, Array] | None:
    """Return `function(x, *others)` and its Jacobians in x, with a backward pass for each row.

    x is (..., n), the value is (..., rows), and the Jacobians are (..., rows, n). Returns None if
    autograd does not see that the value depends on x. It works also where the user has turned
    gradients off.
    """
    keep_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        # Autograd cannot save a tensor that was made in inference mode.
        others = tuple(u.clone() if u.is_inference() else u for u in others)
        if transforms_are_active() or transformed(x):
            value, vjp = torch.func.vjp(lambda x: function(x, *others), x)
        else:
            if not x.requires_grad:
                x = x.clone().requires_grad_()
            value = function(x, *others)
            if not value.requires_grad:
                return None

            def vjp(cotangent: Array) -> tuple[Array]:
                return torch.autograd.grad(
                    value,
                    x,
                    cotangent,
                    retain_graph=True,
                    create_graph=keep_graph,
                    allow_unused=True,
                )

        units = torch.eye(value.shape[-1], dtype=x.dtype, device=x.device)
        rows = [vjp(unit.expand(value.shape))[0] for unit in units]
        if rows[0] is None:
            return None
        return value, torch.stack(rows, -2)


class Graft(torch.autograd.Function):
    """`Graft.apply(value, twin)` has the numbers of the value, and the derivatives of the twin."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Array, twin: Array) -> Array:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Keep nothing: `torch.func` only asks that this method exists."""

    @staticmethod
    def backward(ctx: Any, cotangent: Array) -> Any:
        return None, cotangent

    @staticmethod
    def jvp(ctx: Any, value_tangent: Array, twin_tangent: Array) -> Array:
        return twin_tangent


def _warn_if_any(condition: Array, message: str) -> None:
    if readable(condition) and bool(condition.any()):
        warn(message)


def grafted(value: Array, twin: Array, if_nan: str | None) -> Array:
    """Apply `Graft`. A backward pass that reaches the twin warns if the twin alone is NaN."""
    if if_nan is not None and twin.requires_grad:
        lacks_derivative = (twin.isnan() & ~value.isnan()).any()
        twin.register_hook(lambda _: _warn_if_any(lacks_derivative, if_nan))
    return Graft.apply(value, twin)


class _KeptForBackward(NamedTuple):
    """What `ExplicitGradient` keeps for its backward pass; see `Backend.with_gradient`."""

    rules: Any
    fixed: Any
    inputs: Any
    context: Any
    value: Array
    gradients: list[Array]
    """Each series' gradient in each leaf of `inputs`: (*batch, time, rows, columns)."""


class ExplicitGradient(torch.autograd.Function):
    """One number for each series, with a gradient that is computed beside it.

    The arguments are those of `Backend.with_gradient`, and then the leaves of `inputs`, since
    autograd sees only tensors that are passed one by one.
    """

    @staticmethod
    def forward(ctx: Any, rules: Any, fixed: Any, inputs: Any, *arrays: Array) -> Array:
        value, gradient, context = rules.gradient(fixed)
        ctx.save_for_backward(*arrays)
        ctx.kept = _KeptForBackward(
            rules=rules,
            fixed=fixed,
            inputs=inputs,
            context=context,
            value=value,
            gradients=leaves(gradient),
        )
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Array) -> Any:
        arrays = ctx.saved_tensors
        weight = cotangent.detach()[..., None, None, None]
        gradients = []
        for x, of_each_series in zip(arrays, ctx.kept.gradients, strict=True):
            gradients.append((weight * of_each_series).sum_to_size(x.shape))
        rules = ctx.kept.rules
        has_nan = torch.stack([gradient.isnan().any() for gradient in gradients])
        # Where the cotangent is NaN already, the gradient is not to blame.
        _warn_if_any(has_nan & ~cotangent.isnan().any(), rules.if_gradient_is_nan)
        if torch.is_grad_enabled():  # a second derivative may follow
            twins = _gradients_of_twin(ctx.kept, arrays, cotangent)
            pairs = zip(gradients, twins, strict=True)
            gradients = [grafted(own, twin, rules.if_twin_is_nan) for own, twin in pairs]
        return None, None, None, *gradients  # rules, fixed and inputs have none


def _gradients_of_twin(kept: _KeptForBackward, arrays: Any, cotangent: Array) -> tuple[Array, ...]:
    """Return the twin's gradient in each of the arrays, with a graph for further derivatives."""
    variables = []
    for x in arrays:
        if x.requires_grad:
            # A view keeps the paths apart where one tensor is several of the inputs.
            variables.append(x.view_as(x))
        else:
            variables.append(x.detach().requires_grad_())
    remaining = iter(variables)
    inputs = tree_map(lambda _: next(remaining), kept.inputs)
    twin = kept.rules.twin(kept.value, (inputs, kept.fixed, kept.context))
    return torch.autograd.grad(
        twin, variables, cotangent, create_graph=True, materialize_grads=True
    )
