"""Autograd: Jacobians, and giving values the derivatives of other computations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch.autograd import forward_ad

from ..records import Array, leaves, tree_map


def transformed(x: Array) -> bool:
    """Tell whether `x` is under `torch.func` or carries a forward-mode tangent."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(x)
    return wrapped or forward_ad.unpack_dual(x).tangent is not None


def jacobian(
    function: Callable[..., Array], x: Array, others: tuple[Array, ...]
) -> tuple[Array, Array] | None:
    """Differentiate each vector's map, or return None if it leaves autograd's sight."""
    keep = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        others = tuple(u.clone() if u.is_inference() else u for u in others)
        if torch._C._are_functorch_transforms_active() or transformed(x):
            value, pull = torch.func.vjp(lambda x: function(x, *others), x)
        else:
            x = x if x.requires_grad else x.clone().requires_grad_()
            if not (value := function(x, *others)).requires_grad:
                return None

            def pull(row: Array) -> tuple[Array]:
                options = {"retain_graph": True, "create_graph": keep, "allow_unused": True}
                return torch.autograd.grad(value, x, row, **options)

        units = torch.eye(value.shape[-1], dtype=x.dtype, device=x.device)
        rows = [pull(unit.expand(value.shape))[0] for unit in units]
        return None if rows[0] is None else (value, torch.stack(rows, -2))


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
