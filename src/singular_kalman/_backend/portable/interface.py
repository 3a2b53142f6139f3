"""`Backend`, the whole interface, with the defaults for what only some frameworks can do.

The defaults are those of a framework without a kernel, a compiler or automatic derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from ..records import Array, Closure
from ..roles import Role
from .linear_algebra import LinearAlgebraOps

T = TypeVar("T")


class Shape(NamedTuple):
    """The shape of a result of `Backend.hosted`, which is declared before it is computed."""

    batch_of: Any
    """A tree of arrays. The result has the batch shape to which they broadcast."""

    core: tuple[int, int, int]
    """The result's time, rows and columns."""


class Backend(LinearAlgebraOps):
    """All that differs between array frameworks. `backend(x)` finds the one for an array."""

    compiles = False
    """Whether loops are compiled, so that a step costs no call from Python."""

    differentiates = False
    """Whether the framework has automatic derivatives."""

    records_as_it_runs = False
    """Whether autodiff silently misses what a function computes outside the framework."""

    adopts_numpy = False
    """Whether NumPy arrays count as constants beside the framework's own."""

    lends_to_numpy = False
    """Whether `on_views` and `hosted` may be tried, to have NumPy do the work on a CPU."""

    # The compiled kernels

    def uses_kernel(self, x: Array) -> bool:
        """Tell whether calls on arrays like `x` go through the C or the CUDA kernel."""
        return False

    def host_view(self, x: Array) -> Array:
        """Return `x` as a NumPy array without a copy, or None if the C kernel cannot have it."""
        return None

    def cuda_kernel(self, *arrays: Array) -> Any:
        """Return the `CudaKernel` for these arrays, or None if it cannot have them."""
        return None

    def memory(self, x: Array) -> tuple[int, tuple[int, ...]]:
        """Return the address of the first entry of `x`, and its strides in bytes.

        Only a backend that has a CUDA kernel needs this method.
        """
        raise NotImplementedError

    def float_sample(self, x: Array) -> Array:
        """Return an array of one entry on the device of `x`, in the float that a call would use."""
        is_float = x.dtype in (self.xp.float32, self.xp.float64)
        dtype = x.dtype if is_float else self.default_float(x)
        return self.xp.empty((1,), dtype=dtype, device=self.device(x))

    # Public calls

    def enter(self, call: Callable[[], T], given: list[Any], like: Array, role: Role) -> T:
        """Make a public call, with whatever the framework needs around it.

        `given` lists the arrays and records among the call's arguments, and `like` is an array of
        this framework from among them.
        """
        return call()

    # Lending arrays to NumPy

    def on_views(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        role: Role = Role.USES,
    ) -> Any:
        """Call a function on NumPy's views of the arrays, and bring its results back.

        Returns NotImplemented, without a call, unless all arrays have values and are on one CPU.
        """
        return NotImplemented

    def can_host(self) -> bool:
        """Tell whether `hosted` can be used."""
        return False

    def hosted(
        self,
        function: Callable[..., Mapping[str, Array]],
        arguments: tuple[Any, ...],
        shapes: Mapping[str, Shape],
        options: Mapping[str, Any],
    ) -> dict[str, Array]:
        """Return `function(*arguments, names=..., **options)` for traced arrays, as constants.

        When the compiled program runs on a CPU, it calls the function on NumPy's arrays. For any
        other device the function is traced. `shapes` declares all its results by name, and `names`
        lists those that the program needs. All arrays are (*batch, time, rows, columns), and the
        options are hashable.
        """
        raise NotImplementedError

    # Users' functions

    def closure(self, function: Callable[..., Array], *examples: Array) -> Closure:
        """Prepare a function for arguments like the examples, or with more axes in front."""
        return Closure(apply=function, held=())

    def closed_over(self, function: Closure, *args: Array) -> tuple[Array, ...]:
        """Return arrays that depend on all that `function` closes over and uses at `args`."""
        return function.held

    def can_differentiate(self, function: Closure, x: Array, *others: Array) -> bool:
        """Tell whether `jacobian` will work. A framework that `records_as_it_runs` cannot tell."""
        return False

    def jacobian(self, function: Closure, x: Array, *others: Array) -> tuple[Array, Array] | None:
        """Return `function(x, *others)` and its Jacobians in x, or None if autodiff fails.

        x is (..., n), the value is (..., rows), and the Jacobians are (..., rows, n).
        """
        return None

    # Derivatives. Values are computed without derivatives, and are given those of a *twin*: a
    # second computation of the same value, which is safe to differentiate.

    def tracked(self, x: Array) -> bool:
        """Tell whether `x` is traced or may be differentiated."""
        return False

    def detach(self, x: Array) -> Array:
        """Return `x` without derivatives."""
        return x

    def origins(self, arrays: list[Array]) -> list[Array]:
        """Return arrays that depend on the same parameters as these, but keep no graph alive."""
        return arrays

    def with_derivative(
        self, value: Any, twin: Callable[..., Any], inputs: Any, if_nan: str | None
    ) -> Any:
        """Return `value`, with the derivatives that `twin(value, inputs)` has in `inputs`.

        An eager backward pass warns with the message `if_nan` if the twin alone is NaN.
        """
        return value

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        """Return one number for each series, whose gradient in `inputs` has a formula of its own.

        `fixed` holds all that the formula needs, without derivatives. `rules` has these members:

            value(fixed)                            the numbers
            gradient(fixed)                         the numbers, each series' gradient as a tree
                                                    like `inputs`, and a context for the twin
            twin(value, (inputs, fixed, context))   the twin, for all other derivatives
            if_gradient_is_nan, if_twin_is_nan      the warnings of an eager backward pass
        """
        return rules.value(fixed)
