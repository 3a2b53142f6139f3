"""The adapter's interface, implemented with the array API alone.

A framework's module overrides what it can do better. Matrices sit in the last two axes
and leading axes broadcast. Loops run along axis -3, where length 1 means constant.
"""

from __future__ import annotations

import enum
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import array_api_compat
import numpy as np

from .records import Array, Closure, batch_shape
from .reflections import reflect_rows

T = TypeVar("T")

TINY = 12
"""Up to this size, arithmetic across a stack of matrices beats one LAPACK call for each."""


class Role(enum.Enum):
    """What a public call does with the distributions and models that it is given."""

    BUILDS = enum.auto()  # makes others out of them
    USES = enum.auto()
    READS = enum.auto()  # shows what they hold
    CALLS = enum.auto()  # calls a function of the user's, so nothing is lent to NumPy


class Shape(NamedTuple):
    """The shape of a result that is declared before it is computed."""

    batch_of: Any
    """Arrays, whose batch axes it has when those are broadcast."""
    core: tuple[int, int, int]
    """Its time, rows and columns."""


class Backend:
    """What differs between array frameworks."""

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

    many = 128
    """From this many tiny matrices on, they are processed across the stack."""

    def __init__(self, xp: Any, name: str) -> None:
        self.xp = xp
        self._name = name

    @property
    def name(self) -> str:
        """The framework's name, for messages."""
        return self._name

    # Arrays

    def device(self, x: Array) -> Any:
        """Return the device for new arrays that will meet `x`."""
        return array_api_compat.device(x)

    def location(self, x: Array) -> Any:
        """Return the device that `x` is tied to, or None if it moves freely."""
        return self.device(x)

    def default_float(self, x: Array) -> Any:
        """Return the dtype that integers on the device of `x` are converted to."""
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device(x))["real floating"]

    def narrowed(self, dtype: Any) -> Any:
        """Return the float that stands for this one where the framework is set to lack it."""
        return dtype

    def own_copy(self, x: Array) -> Array:
        """Return an array that later writes to `x` do not reach, unless `x` is being trained."""
        return self.xp.asarray(x, copy=True)

    def copy(self, x: Array) -> Array:
        """Return an array that may be written to, with the derivatives of `x`."""
        return x * 1.0

    def snapshot(self, x: Array) -> Array:
        """Return a snapshot that training does not reach either, with its derivatives."""
        return x

    def to_numpy(self, x: Array) -> np.ndarray:
        """Copy to the host, for optimisers, tables and plots."""
        host = self.xp.__array_namespace_info__().default_device()
        return np.from_dlpack(array_api_compat.to_device(x, host))

    def gathered(self, x: Array) -> Array:
        """Return `x` in a form that may be searched and indexed along any axis."""
        return x

    def readable(self, x: Array) -> bool:
        """Tell whether Python can see the values of `x`."""
        return True

    def on_host(self, x: Array) -> bool:
        """Tell whether `x` is on a CPU, where arithmetic soon costs more than a call."""
        return True

    def all_true(self, condition: Array) -> bool | None:
        condition = self.xp.all(condition)
        return bool(condition) if self.readable(condition) else None

    def host_view(self, x: Array) -> Array:
        """Return `x` as a NumPy array without a copy, or None if the kernel cannot have it."""
        return None

    def cuda_kernel(self, *arrays: Array) -> Any:
        """Return the CUDA kernel for these arrays, or None if it cannot have them."""
        return None

    def uses_kernel(self, x: Array) -> bool:
        """Tell whether calls on arrays like `x` go through the C or the CUDA kernel."""
        return False

    def empty(self, shape: tuple[int, ...], like: Array) -> Array:
        return self.xp.empty(shape, dtype=like.dtype, device=self.device(like))

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return self.xp.zeros(shape, dtype=like.dtype, device=self.device(like))

    def constant(self, values: object, like: Array) -> Array:
        return self.xp.asarray(values, dtype=like.dtype, device=self.device(like))

    def eye(self, rows: int, columns: int, shift: int, like: Array) -> Array:
        return self.xp.eye(rows, columns, k=shift, dtype=like.dtype, device=self.device(like))

    def broadcast(self, x: Array, shape: tuple[int, ...]) -> Array:
        return x if x.shape == shape else self.xp.broadcast_to(x, shape)

    def join(self, blocks: Sequence[Array], axis: int) -> Array:
        """Concatenate rows, columns or steps, and broadcast the axes that lead them."""
        core = max(2, -axis)
        if len(blocks) == 1:
            return blocks[0]
        if len({x.shape[:-core] for x in blocks}) > 1:
            batch = batch_shape(*blocks, core=core)
            blocks = [self.broadcast(x, (*batch, *x.shape[-core:])) for x in blocks]
        return self.xp.concat(blocks, axis=axis)

    def pad(self, x: Array, left: int, right: int, top: int, bottom: int) -> Array:
        """Surround matrices with zeros."""
        rows, columns = x.shape[-2], left + x.shape[-1] + right
        if left or right:
            x = self.join([self.zeros((rows, left), x), x, self.zeros((rows, right), x)], -1)
        if top or bottom:
            x = self.join([self.zeros((top, columns), x), x, self.zeros((bottom, columns), x)], -2)
        return x

    def for_each(self, x: Array, series: Array) -> Array:
        """Give `x` the axes that lead the last three of `series`."""
        return self.broadcast(x, (*series.shape[:-3], *x.shape[-3:]))

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        """Draw standard normal numbers, from a seed or the framework's generator."""
        if not isinstance(rng, numbers.Integral | np.random.Generator | np.random.RandomState):
            raise self.bad_rng(rng, "a numpy.random.Generator")
        source = np.random.default_rng(int(rng)) if isinstance(rng, numbers.Integral) else rng
        draws = source.standard_normal(shape)
        return self.xp.asarray(draws, dtype=like.dtype, device=self.device(like))

    def bad_rng(self, rng: Any, expected: str) -> TypeError:
        return TypeError(
            f"rng must be an integer seed or {expected} for {self.name} arrays, "
            f"but got {type(rng).__name__}. Pass rng=0, for example."
        )

    def upper_gamma(self, a: float, x: Array) -> Array:
        """Return the regularised upper incomplete gamma function."""
        from scipy.special import gammaincc

        return self.xp.asarray(gammaincc(a, self.to_numpy(x)), dtype=x.dtype, device=self.device(x))

    # Linear algebra

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def gram(self, x: Array) -> Array:
        """Return x xᵀ."""
        return self.matmul(x, x.mT)

    def sum_of_squares(self, x: Array) -> Array:
        """Sum over the last three axes, which stay with length 1."""
        return self.xp.sum(x * x, axis=(-3, -2, -1), keepdims=True)

    def decompose(self, name: str, x: Array, **options: Any) -> Any:
        """Apply one of the decompositions in `xp.linalg`."""
        return getattr(self.xp.linalg, name)(x, **options)

    def qr_triangle(self, x: Array) -> Array:
        """Return R of the reduced QR decomposition."""
        return self.xp.linalg.qr(x)[1]

    def lq(self, x: Array) -> Array:
        """Return a square lower triangle L with L Lᵀ = x xᵀ and a non-negative diagonal.

        Small columns stay accurate beside large ones that come before them.
        """
        rows, columns = x.shape[-2:]
        if 0 in x.shape:
            return self.zeros((*x.shape[:-1], rows), x)
        lower = self.qr_triangle(x.mT).mT
        if columns < rows:
            lower = self.join([lower, self.zeros((rows, rows - columns), x)], -1)
        return self.positive_diagonal(lower)

    def compress(self, x: Array) -> Array:
        """Return what `lq` does, but for its care of small columns, in the fastest way."""
        return self.triangularise(x)

    def triangularise(self, x: Array) -> Array:
        """Do the same, but never through the C kernel, whose tests rest on this."""
        rows = x.shape[-2]
        if rows and self.across_stack(rows, x):
            return reflect_rows(self, self.zeros((rows, rows), x), x)[0]
        return Backend.lq(self, x)

    def positive_diagonal(self, lower: Array) -> Array:
        return self.xp.where(self.xp.linalg.diagonal(lower)[..., None, :] < 0, -lower, lower)

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        """Rotate the columns of [triangle | x] until the triangle's rows of `x` are zero.

        The triangle has p columns and a non-negative diagonal. It has as many rows as `x`,
        which may be more than p. Returns the new triangle, and a factor of what remains
        of the rows after the first p.
        """
        p = triangle.shape[-1]
        if p and self.across_stack(p, triangle, x):
            return reflect_rows(self, triangle, x)
        lower = Backend.lq(self, self.join([triangle, x], -1))  # never through the C kernel
        return lower[..., :p], lower[..., p:, p:]

    def across_stack(self, size: int, *stacks: Array) -> bool:
        """Tell whether to work elementwise on all matrices at once, for `size` pivots each."""
        return size <= TINY and math.prod(batch_shape(*stacks)) >= self.many

    def solve_lower(self, lower: Array, x: Array) -> Array:
        """Return lower⁻¹ x. A zero pivot gives inf or NaN, and does not raise."""
        rows = []
        for i in range(lower.shape[-1]):
            rows.append(x[..., :1, :] / lower[..., i : i + 1, i : i + 1])
            if i + 1 < lower.shape[-1]:
                x = x[..., 1:, :] - lower[..., i + 1 :, i : i + 1] * rows[-1]
        return self.xp.concat(rows, axis=-2) if rows else x

    def cholesky(self, x: Array) -> Array:
        """Return the lower Cholesky factor, or NaN on failure."""
        try:
            return self.decompose("cholesky", x)
        except np.linalg.LinAlgError:
            return x * math.nan

    # Control flow

    def enter(self, call: Callable[[], T], given: list[Any], like: Array, role: Role) -> T:
        """Make a public call. `given` lists the arrays and records among its arguments."""
        return call()

    # Branches that are discarded may divide by zero; results are checked instead.
    @np.errstate(all="ignore")
    def call(self, function: Any, args: tuple[Any, ...], static: Any, like: Array) -> Any:
        """Run a pure function of arrays, compiled if the framework compiles."""
        return function(*args, **static)

    def scan(
        self,
        step: Callable[..., Any],
        carry: Any,
        inputs: Sequence[Array | None],
        length: int,
        reverse: bool,
    ) -> tuple[Any, tuple[Array, ...]]:
        """Run `carry, outputs = step(carry, *inputs)` along axis -3, and stack the outputs."""
        order, outputs = slice(None, None, -1 if reverse else 1), []
        steps = [[None] if x is None else list(self.unstack(x)) for x in inputs]
        steps = [(x * length if len(x) == 1 else x[:length])[order] for x in steps]
        for now in zip(*steps, strict=True) if steps else [()] * length:
            carry, output = step(carry, *now)
            outputs.append(output)
        stacks = zip(*outputs[order], strict=True)
        return carry, tuple(None if s[0] is None else self.stack(s) for s in stacks)

    def each_index(
        self, step: Callable[[Array, Any], tuple[Array, Array]], x: Array, count: int
    ) -> tuple[Array, Array]:
        """Run `x, output = step(x, i)` for each i below `count`, and stack the outputs."""
        outputs = []
        for i in range(count):
            x, output = step(x, i)
            outputs.append(output)
        return x, self.xp.stack(outputs)

    def unstack(self, x: Array) -> Sequence[Array]:
        return [x[..., t, :, :] for t in range(x.shape[-3])]

    def stack(self, steps: Sequence[Array]) -> Array:
        return self.xp.stack(steps, axis=-3)

    def iterate(self, step: Callable[[Any], tuple[Any, Array]], state: Any, limit: int) -> Any:
        """Repeat `state, done = step(state)` until all is done, at most `limit` times."""
        for _ in range(limit):
            state, done = step(state)
            if self.all_true(done):
                break
        return state

    def where_applied(
        self, chosen: Array, function: Callable[..., tuple[Array, ...]], *stacks: Array
    ) -> tuple[Array, ...]:
        """Replace the `chosen` entries along the stacks' first axis by a function of theirs."""
        pairs = zip(function(*stacks), stacks, strict=True)
        return tuple(self.xp.where(chosen[:, None, None], new, old) for new, old in pairs)

    def shortcut(self, allowed: Array, fast: Callable[[], T], general: Callable[[], T]) -> T:
        """Run `fast` if all of `allowed` holds. `general` is right in either case."""
        return fast() if self.all_true(allowed) else general()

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

        When the program runs on a CPU, so does the function, on NumPy. Elsewhere it is traced.
        It returns those of the `shapes` whose `names` it is given. All arrays are (*batch, time,
        rows, columns), and the options are hashable.
        """
        raise NotImplementedError

    # Users' functions

    def closure(self, function: Callable[..., Array], *examples: Array) -> Closure:
        """Prepare a function for arguments like these, or with more axes in front."""
        return Closure(apply=function, held=())

    def closed_over(self, function: Closure, *args: Array) -> tuple[Array, ...]:
        """Return arrays that depend on all that `function` has closed over and uses here."""
        return function.held

    def can_differentiate(self, function: Closure, x: Array, *others: Array) -> bool:
        """Tell whether `jacobian` will work, unless the framework `records_as_it_runs`."""
        return False

    def jacobian(self, function: Closure, x: Array, *others: Array) -> tuple[Array, Array] | None:
        """Return a map of vectors at x, (..., rows), and its Jacobians, (..., rows, n).

        That is None where autodiff cannot give them.
        """
        return None

    # Derivatives

    def tracked(self, x: Array) -> bool:
        """Tell whether `x` is traced or may be differentiated."""
        return False

    def detach(self, x: Array) -> Array:
        return x

    def origins(self, arrays: list[Array]) -> list[Array]:
        """Return arrays that depend on the same parameters, and keep no history alive."""
        return arrays

    def with_derivative(self, value: Any, twin: Callable[..., Any], inputs: Any) -> Any:
        """Return `value`, with the derivatives of `twin(value, inputs)`."""
        return value

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        """Return `rules.value(fixed)`, one number per series, as a function of `inputs`.

        `rules.gradient(fixed)` returns the value, each series' gradient and some context.
        Higher derivatives come from `rules.twin(value, (inputs, fixed, context))`.
        """
        return rules.value(fixed)
