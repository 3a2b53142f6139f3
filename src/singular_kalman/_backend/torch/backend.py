"""PyTorch: native QR and solves, at full precision whatever the settings."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from .. import kernel
from ..cuda.launcher import CudaStream
from ..gpu_backend import GpuBackend
from ..records import Array, Closure, leaves, tree_map
from ..roles import Role
from . import parameters
from .autograd import Adjoint, Graft, jacobian, transformed


def _has_float64(device: Any) -> bool:
    try:
        torch.ones((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):  # as on Apple's MPS
        return False
    return True


def _loses_digits(x: Array) -> bool:
    """Tell whether autocast or TF32 may compute a product of `x` with fewer digits than it has."""
    if x.dtype != torch.float32 or x.is_meta:
        return False
    try:
        lowered = torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it has been set for one kind of device
        lowered = True
    return lowered or torch.is_autocast_enabled(x.device.type)


def _at_full_precision(operation: Callable[..., Array], a: Array, *others: Array) -> Array:
    """Go through float64, which covers the backward pass too, and changes no global setting."""
    if not _loses_digits(a):
        return operation(a, *others)
    if _has_float64(a.device):
        return operation(a.double(), *(x.double() for x in others)).float()
    with torch.autocast(a.device.type, enabled=False):
        return operation(a, *others)


def _native(name: str, x: Array, *args: Any, **options: Any) -> Any:
    """Call a routine of `torch.linalg`, or say that the device lacks it."""
    try:
        return getattr(torch.linalg, name)(x, *args, **options)
    except NotImplementedError as error:
        other = "Give singular noise by factor=, not cov=, or move" if name == "eigh" else "Move"
        raise NotImplementedError(
            f"This call needs torch.linalg.{name}, but PyTorch lacks that on the device "
            f"{x.device}. {other} the model and y to the CPU."
        ) from error


def _records(tree: Any) -> bool:
    """Tell whether autograd records what is computed from these tensors."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in leaves(tree))


class TorchBackend(GpuBackend):
    differentiates = records_as_it_runs = True
    many_matrices = 512

    def default_float(self, x: Array) -> Any:
        dtype = torch.get_default_dtype()
        return dtype if dtype == torch.float64 and _has_float64(x.device) else torch.float32

    def own_copy(self, x: Array) -> Array:
        if not (x.requires_grad or parameters.is_shared(x)):
            return x.clone()
        parameters.share(x)  # so that a model follows its optimiser's steps
        return x

    def snapshot(self, x: Array) -> Array:
        return x.clone() if self.tracked(x) else x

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

    def _is_plain(self, x: Array) -> bool:
        """Tell whether a kernel may work on the memory of `x`, where autodiff would miss it."""
        free = not torch._C._are_functorch_transforms_active()
        return free and type(x) is torch.Tensor and not self.tracked(x)

    def host_view(self, x: Array) -> np.ndarray | None:
        if not (x.is_cpu and self._is_plain(x)):
            return None
        return x.numpy(force=True)  # which applies a lazy negation

    def cuda_stream(self, x: Array) -> CudaStream | None:
        if not x.is_cuda or torch.version.hip or not self._is_plain(x) or x.is_neg():
            return None
        stream = torch.cuda.current_stream(x.device)
        return CudaStream(device=stream.device_index, handle=stream.cuda_stream)

    def memory(self, x: Array) -> tuple[int, tuple[int, ...]]:
        return x.data_ptr(), tuple(stride * x.element_size() for stride in x.stride())

    def uses_kernel(self, x: Array) -> bool:
        return kernel.is_loaded() if x.is_cpu else super().uses_kernel(x)

    def constant(self, values: object, like: Array) -> Array:
        if isinstance(values, float):  # a copy from the host would wait for a GPU's queue
            return torch.full((), values, dtype=like.dtype, device=like.device)
        return super().constant(values, like)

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
        return _at_full_precision(torch.matmul, a, b)

    def decompose_natively(self, name: str, x: Array, **options: Any) -> Any:
        return _native(name, x, **options)

    def qr_triangle(self, x: Array) -> Array:
        return _native("qr", x, mode="r")[1]

    def across_stack(self, size: int, *stacks: Array) -> bool:
        # On a GPU, cuBLAS takes a whole stack of small matrices in one launch.
        return self.on_host(stacks[0]) and super().across_stack(size, *stacks)

    def compress(self, x: Array) -> Array:
        view = self.host_view(x) if kernel.is_small(x) else None
        return super().compress(x) if view is None else torch.asarray(kernel.lq(view))

    def solve_natively(self, lower: Array, x: Array) -> Array:
        if self.across_stack(lower.shape[-1], lower, x):
            return super().solve_natively(lower, x)
        solve = functools.partial(_native, "solve_triangular", upper=False)
        return _at_full_precision(solve, lower, x)

    def cholesky(self, x: Array) -> Array:
        def factorise(x: Array) -> Array:
            lower, failed = _native("cholesky_ex", x)
            return lower * torch.where(failed == 0, 1.0, math.nan)[..., None, None].to(x.dtype)

        return _at_full_precision(factorise, x)

    def enter(self, call: Callable[[], Any], given: list[Any], like: Array, role: Role) -> Any:
        if role is Role.READS or torch._C._are_functorch_transforms_active():
            return call()
        if role is Role.BUILDS:
            return parameters.build(call, given)
        parameters.require_current(given)
        return call()

    def unstack(self, x: Array) -> Sequence[Array]:
        return x.unbind(-3)  # the gradient of each slice would be as large as the whole

    def closed_over(self, function: Closure, *args: Array) -> tuple[Array, ...]:
        return (function(*args),)

    def jacobian(self, function: Closure, x: Array, *others: Array) -> tuple[Array, Array] | None:
        return jacobian(function, x, others)

    def tracked(self, x: Array) -> bool:
        return bool(x.requires_grad or transformed(x) or parameters.is_shared(x))

    def detach(self, x: Array) -> Array:
        return x.detach()

    def origins(self, arrays: list[Array]) -> list[Array]:
        if any(map(transformed, arrays)):
            return arrays
        return [x.sum().to(arrays[0]) for x in parameters.parameters_behind(arrays)]

    def with_derivative(self, value: Any, twin: Callable[..., Any], inputs: Any) -> Any:
        if not (_records(inputs) or any(map(transformed, leaves(inputs)))):
            return value
        return tree_map(lambda v, t: Graft.apply(v, t.expand_as(v)), value, twin(value, inputs))

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        if any(map(transformed, leaves(inputs))):
            value, _, context = rules.gradient(fixed)
            return self.with_derivative(value, rules.twin, (inputs, fixed, context))
        if _records(inputs):
            return Adjoint.apply(rules, fixed, inputs, *leaves(inputs))
        return rules.value(fixed)
