"""Making, moving, joining and reading arrays, with the array API alone."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import array_api_compat
import numpy as np

from ..records import Array, batch_shape

Variate: TypeAlias = Literal["poisson", "gamma", "binomial"]
"""What `draw` can draw."""


class ArrayOps:
    """The part of a backend that handles arrays as such."""

    def __init__(self, xp: Any, name: str) -> None:
        self.xp = xp
        """The framework's array API namespace."""
        self._name = name

    @property
    def name(self) -> str:
        """The framework's name, for messages."""
        return self._name

    # Devices and dtypes

    def device(self, x: Array) -> Any:
        """Return the device for new arrays that will meet `x`."""
        return array_api_compat.device(x)

    def location(self, x: Array) -> Any:
        """Return the device that `x` is tied to, or None if `x` moves wherever it is needed."""
        return self.device(x)

    def on_host(self, x: Array) -> bool:
        """Tell whether `x` is on a CPU. On a GPU, calls cost more and arithmetic costs less."""
        return True

    def default_float(self, x: Array) -> Any:
        """Return the dtype that integers on the device of `x` are converted to."""
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device(x))["real floating"]

    def narrowed(self, dtype: Any) -> Any:
        """Return the float that the framework really uses when it is asked for `dtype`.

        JAX uses float32 for float64, unless the user has switched 64 bits on.
        """
        return dtype

    def epsilon(self, like: Array) -> float:
        """Return the distance from 1 to the next larger number of the dtype."""
        return float(self.xp.finfo(like.dtype).eps)

    # Copies

    def own_copy(self, x: Array) -> Array:
        """Return an array that the user's later writes to `x` do not reach.

        A PyTorch parameter is the exception. It is not copied, so that a model follows training.
        """
        return self.xp.asarray(x, copy=True)

    def follows_training(self, x: Array) -> bool:
        """Tell whether an optimiser's steps change `x` in place."""
        return False

    def snapshot(self, x: Array) -> Array:
        """Return `x` out of the reach of an optimiser's later steps, and with its derivatives."""
        return x

    def copy(self, x: Array) -> Array:
        """Return an array that may be written to, with the values and derivatives of `x`."""
        return x * 1.0

    # Reading values

    def readable(self, x: Array) -> bool:
        """Tell whether Python can see the values of `x`. It cannot under `jit` or `vmap`."""
        return True

    def all_true(self, condition: Array) -> bool | None:
        """Tell whether all of `condition` holds, or return None where values cannot be read."""
        holds = self.xp.all(condition)
        return bool(holds) if self.readable(holds) else None

    def to_numpy(self, x: Array) -> np.ndarray:
        """Return `x` as a NumPy array on the host, for optimisers, tables and plots."""
        host = self.xp.__array_namespace_info__().default_device()
        return np.from_dlpack(array_api_compat.to_device(x, host))

    def gathered(self, x: Array) -> Array:
        """Return `x` without sharding, so that it may be searched and indexed along any axis."""
        return x

    # New arrays

    def empty(self, shape: tuple[int, ...], like: Array) -> Array:
        return self.xp.empty(shape, dtype=like.dtype, device=self.device(like))

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return self.xp.zeros(shape, dtype=like.dtype, device=self.device(like))

    def constant(self, values: object, like: Array) -> Array:
        """Convert a number, a list or a NumPy array."""
        return self.xp.asarray(values, dtype=like.dtype, device=self.device(like))

    def eye(self, rows: int, columns: int, shift: int, like: Array) -> Array:
        """Return a matrix whose entries (i, i + shift) are ones, and whose others are zeros."""
        return self.xp.eye(rows, columns, k=shift, dtype=like.dtype, device=self.device(like))

    # Shapes

    def broadcast(self, x: Array, shape: tuple[int, ...]) -> Array:
        """Broadcast `x` to a shape, without an array call if it has that shape already."""
        if x.shape == shape:
            return x
        return self.xp.broadcast_to(x, shape)

    def for_each(self, x: Array, series: Array) -> Array:
        """Give `x` the batch axes of `series`. Both are (*batch, time, rows, columns)."""
        return self.broadcast(x, (*series.shape[:-3], *x.shape[-3:]))

    def join(self, blocks: Sequence[Array], axis: int) -> Array:
        """Concatenate columns (axis -1), rows (-2) or steps (-3). The leading axes broadcast."""
        if len(blocks) == 1:
            return blocks[0]
        core = max(2, -axis)
        leading_shapes = {x.shape[:-core] for x in blocks}
        if len(leading_shapes) > 1:
            batch = batch_shape(*blocks, core=core)
            blocks = [self.broadcast(x, (*batch, *x.shape[-core:])) for x in blocks]
        return self.xp.concat(blocks, axis=axis)

    def interleave(self, blocks: Sequence[Array], places: Sequence[np.ndarray], axis: int) -> Array:
        """Join blocks along an axis, so that the entries of each come to its own `places`."""
        order = np.argsort(np.concatenate(places))
        joined = self.xp.concat(blocks, axis=axis)
        return self.xp.take(joined, self.xp.asarray(order, device=self.device(joined)), axis=axis)

    def pad(self, x: Array, left: int, right: int, top: int, bottom: int) -> Array:
        """Surround each matrix of a stack with so many columns and rows of zeros."""
        rows = x.shape[-2]
        columns = left + x.shape[-1] + right
        if left or right:
            x = self.join([self.zeros((rows, left), x), x, self.zeros((rows, right), x)], -1)
        if top or bottom:
            x = self.join([self.zeros((top, columns), x), x, self.zeros((bottom, columns), x)], -2)
        return x

    def unstack(self, x: Array) -> Sequence[Array]:
        """Split an array into its steps, along axis -3."""
        return [x[..., t, :, :] for t in range(x.shape[-3])]

    def stack(self, steps: Sequence[Array]) -> Array:
        """Stack matrices along a new axis -3."""
        return self.xp.stack(steps, axis=-3)

    def positive_diagonal(self, lower: Array) -> Array:
        """Negate each column whose diagonal entry is negative, which leaves L Lᵀ as it is."""
        diagonal = self.xp.linalg.diagonal(lower)
        return self.xp.where(diagonal[..., None, :] < 0, -lower, lower)

    # Random numbers

    def generator(self, rng: Any, like: Array) -> Any:
        """Check a seed or a generator of the framework, and return a generator."""
        if isinstance(rng, numbers.Integral):
            return np.random.default_rng(int(rng))
        if not isinstance(rng, np.random.Generator | np.random.RandomState):
            raise self.bad_rng(rng, "a numpy.random.Generator")
        return rng

    def generators(self, rng: Any, count: int, like: Array) -> list[Any]:
        """Return an `rng` for each of so many independent draws."""
        return [self.generator(rng, like)] * count

    def bad_rng(self, rng: Any, expected: str) -> TypeError:
        """Return the error for an `rng` that is neither a seed nor the `expected` generator."""
        return TypeError(
            f"rng must be an integer seed or {expected} for {self.name} arrays, "
            f"but got {type(rng).__name__}. Pass rng=0, for example."
        )

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        """Draw standard normal numbers, from a seed or the framework's generator."""
        return self.constant(self.generator(rng, like).standard_normal(shape), like)

    def draw(self, rng: Any, name: Variate, *parameters: Array) -> Array:
        """Draw a number for each entry of the parameters, which have one shape and dtype.

        They are a Poisson's rate, a gamma's shape, or a binomial's trials and probability.
        """
        like = parameters[0]
        generator = self.generator(rng, like)
        samplers: dict[str, Callable[..., Any]] = {
            "poisson": generator.poisson,
            "gamma": generator.standard_gamma,
            "binomial": lambda trials, p: generator.binomial(trials.astype(np.int64), p),
        }
        draws = samplers[name](*map(self.to_numpy, parameters))
        return self.constant(np.asarray(draws, float), like)

    # Special functions

    def _by_scipy(self, name: str, *arguments: Any) -> Array:
        """Apply a function of `scipy.special`, whose last argument is the array."""
        import scipy.special

        *numbers, x = arguments
        return self.constant(getattr(scipy.special, name)(*numbers, self.to_numpy(x)), x)

    def upper_gamma(self, a: float, x: Array) -> Array:
        """Return the regularised upper incomplete gamma function, Γ(a, x) / Γ(a)."""
        return self._by_scipy("gammaincc", a, x)

    def log_gamma(self, x: Array) -> Array:
        """Return log Γ(x)."""
        return self._by_scipy("gammaln", x)

    def normal_cdf(self, x: Array) -> Array:
        """Return the probability that a standard normal number lies below x."""
        return self._by_scipy("ndtr", x)
