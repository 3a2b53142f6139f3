"""PyTorch: native QR and solves, and derivatives through `autograd.Function`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from . import kernel
from .portable import Backend
from .records import Array, batch_shape, leaves, tree_map


def _transformed(x: Array) -> bool:
    """Tell whether `x` is under `torch.func` or carries a forward-mode tangent."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(x)
    return wrapped or forward_ad.unpack_dual(x).tangent is not None


class _Graft(torch.autograd.Function):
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


class _Adjoint(torch.autograd.Function):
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
            pulled = list(map(_Graft.apply, pulled, twins))
        return None, None, None, *pulled


class TorchBackend(Backend):
    differentiates = True
    many = 512

    def default_float(self, x: Array) -> Any:
        return torch.get_default_dtype()

    def snapshot(self, x: Array) -> Array:
        # A parameter stays shared, so that a model follows its optimiser's steps.
        return x if x.requires_grad else x.clone()

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x.detach().cpu().numpy())

    def readable(self, x: Array) -> bool:
        functorch = torch._C._functorch
        while functorch.is_functorch_wrapped_tensor(x):
            if functorch.is_batchedtensor(x):
                return False
            x = functorch.get_unwrapped(x)
        return not x.is_meta

    def on_host(self, x: Array) -> bool:
        return bool(x.is_cpu)

    def host_view(self, x: Array) -> np.ndarray | None:
        plain = type(x) is torch.Tensor and x.is_cpu and not self.tracked(x)
        free = not torch._C._are_functorch_transforms_active()
        return x.numpy(force=True) if plain and free else None  # which applies a lazy negation

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        if isinstance(rng, numbers.Integral):
            rng = torch.Generator("cpu" if like.is_meta else like.device).manual_seed(int(rng))
        elif not isinstance(rng, torch.Generator):
            raise self.bad_rng(rng, "a torch.Generator")
        return torch.randn(shape, generator=rng, dtype=like.dtype, device=like.device)

    def upper_gamma(self, a: float, x: Array) -> Array:
        return torch.special.gammaincc(torch.full_like(x, a), x)

    def matmul(self, a: Array, b: Array) -> Array:
        if 2 < b.ndim <= a.ndim and math.prod(b.shape[:-2]) == 1:
            b = b.reshape(b.shape[-2:])  # one large product, not a stack of tiny ones
        return a @ b

    def qr_triangle(self, x: Array) -> Array:
        return torch.linalg.qr(x, mode="r")[1]

    def compress(self, x: Array) -> Array:
        view = self.host_view(x) if kernel.is_small(x) else None
        return super().compress(x) if view is None else torch.asarray(kernel.lq(view))

    def solve_lower(self, lower: Array, x: Array) -> Array:
        if self.across_stack(batch_shape(lower, x), lower.shape[-1]):
            return super().solve_lower(lower, x)
        return torch.linalg.solve_triangular(lower, x, upper=False)

    def cholesky(self, x: Array) -> Array:
        lower, failed = torch.linalg.cholesky_ex(x)
        return lower * torch.where(failed == 0, 1.0, math.nan)[..., None, None].to(x.dtype)

    def unstack(self, x: Array) -> Sequence[Array]:
        return x.unbind(-3)  # the gradient of each slice would be as large as the whole

    def tracked(self, x: Array) -> bool:
        return bool(x.requires_grad or _transformed(x))

    def detach(self, x: Array) -> Array:
        return x.detach()

    def with_derivative(self, value: Any, twin: Callable[..., Any], inputs: Any) -> Any:
        if not (torch.is_grad_enabled() or any(map(_transformed, leaves(inputs)))):
            return value
        return tree_map(lambda v, t: _Graft.apply(v, t.expand_as(v)), value, twin(value, inputs))

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        if any(map(_transformed, leaves(inputs))):
            value, _, context = rules.gradient(fixed)
            return self.with_derivative(value, rules.twin, (inputs, fixed, context))
        if torch.is_grad_enabled():
            return _Adjoint.apply(rules, fixed, inputs, *leaves(inputs))
        return rules.value(fixed)
