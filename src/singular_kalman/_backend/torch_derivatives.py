"""Giving values the derivatives of other computations, through `torch.autograd.Function`."""

from __future__ import annotations

from typing import Any

import torch
from torch.autograd import forward_ad

from .records import Array, leaves, tree_map


def transformed(x: Array) -> bool:
    """Tell whether `x` is under `torch.func` or carries a forward-mode tangent."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(x)
    return wrapped or forward_ad.unpack_dual(x).tangent is not None


class Graft(torch.autograd.Function):
    """The value of the first argument with the derivatives of the second."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Array, twin: Array) -> Array:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Keep nothing: `torch.func` only asks that the method exists."""

    @staticmethod
    def backward(ctx: Any, cotangent: Array) -> Any:
        return None, cotangent

    @staticmethod
    def jvp(ctx: Any, value: Array, twin: Array) -> Array:
        return twin


class Adjoint(torch.autograd.Function):
    """One number per series, with a gradient that is computed beside it."""

    @staticmethod
    def forward(ctx: Any, rules: Any, fixed: Any, inputs: Any, *arrays: Array) -> Array:
        value, gradient, context = rules.gradient(fixed)
        ctx.save_for_backward(*arrays)
        ctx.held = rules, fixed, inputs, context, value, leaves(gradient)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Array) -> Any:
        rules, fixed, inputs, context, value, gradient = ctx.held
        arrays = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative may follow
            # Views keep the paths apart where one tensor is several of the inputs.
            arrays = [x.view_as(x) if x.requires_grad else x.detach() for x in arrays]
            free = [x if x.requires_grad else x.requires_grad_() for x in arrays]
            remaining = iter(free)
            twin = rules.twin(value, (tree_map(lambda _: next(remaining), inputs), fixed, context))
            twins = torch.autograd.grad(
                twin, free, cotangent, create_graph=True, materialize_grads=True
            )
        weight = cotangent.detach()[..., None, None, None]
        pulled = [(weight * g).sum_to_size(x.shape) for g, x in zip(gradient, arrays, strict=True)]
        if torch.is_grad_enabled():
            pulled = list(map(Graft.apply, pulled, twins))
        return None, None, None, *pulled
