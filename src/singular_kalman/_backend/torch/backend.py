"""PyTorch's backend: native QR and solves, at full precision whatever the user's settings.

A tensor that autograd does not follow goes through the C kernel on a CPU, and through the CUDA
kernel on a GPU.
"""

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
from ..portable.arrays import Variate
from ..records import Array, Closure, leaves, tree_map
from ..roles import Role
from . import parameters
from .autograd import (
    ExplicitGradient,
    grafted,
    jacobian,
    readable,
    transformed,
    transforms_are_active,
    values_of,
)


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
    except RuntimeError:  # the precision has been set for one kind of device alone
        lowered = True
    return lowered or torch.is_autocast_enabled(x.device.type)


def _at_full_precision(operation: Callable[..., Array], a: Array, *others: Array) -> Array:
    """Return `operation(a, *others)`, with all the digits of float32 despite autocast and TF32.

    The way through float64 covers the backward pass too, and changes no global setting.
    """
    if not _loses_digits(a):
        return operation(a, *others)
    if _has_float64(a.device):
        doubles = [x.double() for x in (a, *others)]
        return operation(*doubles).float()
    with torch.autocast(a.device.type, enabled=False):
        return operation(a, *others)


def _native(name: str, x: Array, *args: Any, **options: Any) -> Any:
    """Call a routine of `torch.linalg`, or say that the device lacks it."""
    try:
        return getattr(torch.linalg, name)(x, *args, **options)
    except NotImplementedError as error:
        remedy = "Move the model and y to the CPU."
        if name == "eigh":
            remedy = "Give singular noise by factor=, not cov=, or move the model and y to the CPU."
        raise NotImplementedError(
            f"This call needs torch.linalg.{name}, but PyTorch lacks that on the device "
            f"{x.device}. {remedy}"
        ) from error


def _is_recorded(tree: Any) -> bool:
    """Tell whether autograd records what is computed from the tensors of a tree."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in leaves(tree))


def _is_transformed(tree: Any) -> bool:
    """Tell whether any tensor of a tree is under `torch.func` or forward mode."""
    return any(map(transformed, leaves(tree)))


class TorchBackend(GpuBackend):
    """The backend of PyTorch's tensors. `Backend` and `GpuBackend` say what each method does."""

    differentiates = True
    records_as_it_runs = True
    many_matrices = 512

    # Arrays

    def on_host(self, x: Array) -> bool:
        return bool(x.is_cpu)

    def default_float(self, x: Array) -> Any:
        if torch.get_default_dtype() == torch.float64 and _has_float64(x.device):
            return torch.float64
        return torch.float32

    def own_copy(self, x: Array) -> Array:
        if not parameters.is_parameter(x):
            return x.clone()
        parameters.share(x)  # so that a model follows its optimiser's steps
        return x

    def follows_training(self, x: Array) -> bool:
        return parameters.is_parameter(x)

    def snapshot(self, x: Array) -> Array:
        return x.clone() if self.tracked(x) else x

    def readable(self, x: Array) -> bool:
        return readable(x)

    def to_numpy(self, x: Array) -> np.ndarray:
        return values_of(x)

    def constant(self, values: object, like: Array) -> Array:
        if isinstance(values, float):  # a copy from the host would wait for a GPU's queue
            return torch.full((), values, dtype=like.dtype, device=like.device)
        return super().constant(values, like)

    def unstack(self, x: Array) -> Sequence[Array]:
        return x.unbind(-3)  # with slices, the gradient of each would be as large as the whole

    def generator(self, rng: Any, like: Array) -> Any:
        if isinstance(rng, numbers.Integral):
            device = "cpu" if like.is_meta else like.device  # "meta" has no generators
            return torch.Generator(device).manual_seed(int(rng))
        if not isinstance(rng, torch.Generator):
            raise self.bad_rng(rng, "a torch.Generator")
        return rng

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        generator = self.generator(rng, like)
        return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)

    def draw(self, rng: Any, name: Variate, *parameters: Array) -> Array:
        samplers = {
            "poisson": torch.poisson,
            "gamma": torch._standard_gamma,  # The public one takes no generator.
            "binomial": torch.binomial,
        }
        like = parameters[0]
        doubles = [x.double().contiguous() for x in parameters]
        return samplers[name](*doubles, generator=self.generator(rng, like)).to(like.dtype)

    def log_gamma(self, x: Array) -> Array:
        return torch.lgamma(x)

    def normal_cdf(self, x: Array) -> Array:
        return torch.special.ndtr(x)

    def upper_gamma(self, a: float, x: Array) -> Array:
        return torch.special.gammaincc(torch.full_like(x, a), x)

    # The compiled kernels

    def uses_kernel(self, x: Array) -> bool:
        if x.is_cpu:
            return kernel.is_loaded()
        return super().uses_kernel(x)

    def _is_plain(self, x: Array) -> bool:
        """Tell whether a kernel may work on the memory of `x`, out of the sight of autodiff."""
        return not transforms_are_active() and type(x) is torch.Tensor and not self.tracked(x)

    def host_view(self, x: Array) -> np.ndarray | None:
        if not (x.is_cpu and self._is_plain(x)):
            return None
        return x.numpy(force=True)  # `force` applies a negation that PyTorch has put off

    def cuda_stream(self, x: Array) -> CudaStream | None:
        if not x.is_cuda or torch.version.hip:  # a build for AMD's GPUs also calls them "cuda"
            return None
        if not self._is_plain(x) or x.is_neg():  # a lazy negation is not in the memory
            return None
        stream = torch.cuda.current_stream(x.device)
        return CudaStream(device=stream.device_index, handle=stream.cuda_stream)

    def memory(self, x: Array) -> tuple[int, tuple[int, ...]]:
        return x.data_ptr(), tuple(stride * x.element_size() for stride in x.stride())

    # Linear algebra

    def across_stack(self, size: int, *stacks: Array) -> bool:
        # On a GPU, cuBLAS takes a whole stack of small matrices in one launch.
        return self.on_host(stacks[0]) and super().across_stack(size, *stacks)

    def matmul(self, a: Array, b: Array) -> Array:
        if 2 < b.ndim <= a.ndim and math.prod(b.shape[:-2]) == 1:
            b = b.reshape(b.shape[-2:])  # one large product, not a stack of tiny ones
        return _at_full_precision(torch.matmul, a, b)

    def decompose_natively(self, name: str, x: Array, **options: Any) -> Any:
        return _native(name, x, **options)

    def cholesky(self, x: Array) -> Array:
        def factorise(x: Array) -> Array:
            lower, status = _native("cholesky_ex", x)
            one_or_nan = torch.where(status == 0, 1.0, math.nan)
            return lower * one_or_nan[..., None, None].to(x.dtype)

        return _at_full_precision(factorise, x)

    def qr_triangle(self, x: Array) -> Array:
        return _native("qr", x, mode="r")[1]

    def compress(self, x: Array) -> Array:
        if kernel.is_small(x):
            view = self.host_view(x)
            if view is not None:
                return torch.asarray(kernel.lq(view))
        return super().compress(x)

    def solve_natively(self, lower: Array, x: Array) -> Array:
        if self.across_stack(lower.shape[-1], lower, x):
            return super().solve_natively(lower, x)
        solve = functools.partial(_native, "solve_triangular", upper=False)
        return _at_full_precision(solve, lower, x)

    # Public calls

    def enter(self, call: Callable[[], Any], given: list[Any], like: Array, role: Role) -> Any:
        """Check that the models among the arguments are up to date, and stamp any new ones."""
        if role is Role.READS or transforms_are_active():
            return call()
        if role is Role.BUILDS:
            return parameters.build(call, given)
        parameters.require_current(given)
        return call()

    # Users' functions

    def closed_over(self, function: Closure, *args: Array) -> tuple[Array, ...]:
        """Return the function's value, whose graph leads to all that the function has used."""
        return (function(*args),)

    def jacobian(self, function: Closure, x: Array, *others: Array) -> tuple[Array, Array] | None:
        return jacobian(function, x, others)

    # Derivatives

    def tracked(self, x: Array) -> bool:
        """A frozen parameter counts too, since it may be trained again."""
        return bool(x.requires_grad or transformed(x) or parameters.is_shared(x))

    def detach(self, x: Array) -> Array:
        return x.detach()

    def origins(self, arrays: list[Array]) -> list[Array]:
        """Return the sum of each parameter, in the dtype and on the device of the first array."""
        if any(map(transformed, arrays)):
            return arrays
        return [x.sum().to(arrays[0]) for x in parameters.parameters_behind(arrays)]

    def with_derivative(
        self, value: Any, twin: Callable[..., Any], inputs: Any, if_nan: str | None
    ) -> Any:
        if not (_is_recorded(inputs) or _is_transformed(inputs)):
            return value

        def graft(own: Array, of_twin: Array) -> Array:
            return grafted(own, of_twin.expand_as(own), if_nan)

        return tree_map(graft, value, twin(value, inputs))

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        if _is_transformed(inputs):
            # `ExplicitGradient` has no rules for `torch.func` or forward mode.
            value, _, context = rules.gradient(fixed)
            return self.with_derivative(
                value, rules.twin, (inputs, fixed, context), rules.if_twin_is_nan
            )
        if _is_recorded(inputs):
            return ExplicitGradient.apply(rules, fixed, inputs, *leaves(inputs))
        return rules.value(fixed)
