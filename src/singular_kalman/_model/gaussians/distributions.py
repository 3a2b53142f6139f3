"""`Gaussian` and `Conditional`, the two kinds of distribution from which a model is built.

Their constructors check the user's arguments. The library's own code builds them without checks, by
the functions at the end. A *flat* direction is one in which the variance is infinite, as under a
diffuse start. Such directions are the columns of a matrix D, which is kept apart from the noise.
"""

from __future__ import annotations

import math
import statistics
from typing import Any

from ..._backend import (
    Array,
    Record,
    all_true,
    backend,
    batch_shape,
    builder,
    detach,
    leaves,
    namespace,
    public_members,
    tracked,
    with_derivative,
)
from ..._linalg import tolerances
from ..._linalg.matrices import broadcast, constant, epsilon, eye, gram, zeros
from ..._linalg.ranks import correlations
from ..laws.laws import Laws
from .box_cox import BoxCox
from .checks import as_matrix, common_shape
from .covariance_form import nan_warning
from .noise import Noise, no_noise, require_covariance, take_noise
from .precision import inverse_twin, split_precision
from .reading import Priority, gather

_SINGULAR_PRECISION = nan_warning(
    "a singular precision matrix", "Use Gaussian(mean, cov=..., diffuse=...)."
)


def flat_std(std: Array, diffuse: Array | None) -> Array:
    """Make a column of standard deviations infinite for the entries that a flat direction moves."""
    if diffuse is None:
        return std
    xp = namespace(std)
    is_flat = xp.any(diffuse != 0, axis=-1, keepdims=True)
    return xp.where(is_flat, constant(math.inf, std), std)


def flat_cov(cov: Array, diffuse: Array | None) -> Array:
    """Return the limit of cov + κ D Dᵀ as κ grows, where D is `diffuse`.

    An entry is infinite, with the sign of D Dᵀ, unless its two rows of D are orthogonal.
    """
    if diffuse is None:
        return cov
    xp = namespace(cov)
    overlap = correlations(detach(diffuse))
    is_infinite = xp.abs(overlap) > epsilon(cov) ** tolerances.FLAT_OVERLAP
    signed_infinity = xp.copysign(constant(math.inf, cov), overlap)
    return xp.where(is_infinite, signed_infinity, cov)


def require_level(level: float) -> None:
    """Check the probability of an interval."""
    if isinstance(level, list | tuple | str):
        raise TypeError(
            f"level must be one probability, but got {level!r}. Make a call for each; only "
            "plot.forecast takes several."
        )
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, but got {level}. For 95%, pass 0.95.")


def central_interval(mean: Array, std: Array, level: float) -> tuple[Array, Array]:
    """Return the ends of the interval around the mean that has the probability `level`."""
    require_level(level)
    half_width = statistics.NormalDist().inv_cdf(0.5 + level / 2) * std
    return mean - half_width, mean + half_width


def describe(x: Array) -> str:
    """Name an array's framework and dtype, for a repr."""
    dtype_name = str(x.dtype).rpartition(".")[2]  # PyTorch writes "torch.float32".
    return f"{backend(x).name} {dtype_name}"


def _as_directions(diffuse: Array, n: int) -> Array:
    """Check that the argument `diffuse` is a matrix with a row for each of n entries."""
    remedy = "Give one column for each flat direction, or True for all."
    diffuse = as_matrix("diffuse", diffuse, remedy)
    if diffuse.shape[-2] != n:
        raise ValueError(
            f"diffuse must have shape (..., {n}, d), but got {tuple(diffuse.shape)}. {remedy}"
        )
    return diffuse


def _as_offset(offset: Array, rows: int, of_matrix: str) -> Array:
    """Check that the argument `offset` is a vector with an entry for each row of the matrix."""
    vector = offset[None] if offset.ndim == 0 else offset
    if vector.shape[-1] != rows:
        raise ValueError(
            f"offset must have shape (..., {rows}) to match {of_matrix}, but got "
            f"{tuple(offset.shape)}. One that varies in time is (time, {rows})."
        )
    return vector


@public_members
class Gaussian(Record):
    """The distribution of `mean + factor @ z + diffuse @ δ`, z standard normal and δ flat.

    Parameters
    ----------
    mean : (..., n)
    cov : (..., n, n), optional
        Symmetric and positive semi-definite. It may be singular.
    factor : (..., n, k), optional
        Any matrix with `factor @ factor.mT == cov`. With neither, the value is known.
    diffuse : (..., n, d) or bool, optional
        Directions about which nothing is known. True means all directions.

    Notes
    -----
    Leading axes are batch axes, and broadcast. A plain number stands for a vector or a
    matrix with one entry, and for nothing larger.
    """

    _mean: Array
    """(..., n). Each field has its own batch axes, and the properties broadcast them."""
    _noise: Noise
    """The finite part of the covariance."""
    _diffuse: Array | None
    """(..., n, d): the flat directions as columns, or None if there are none."""
    _priority: Priority
    """How far the arguments have fixed the framework and the dtype."""
    _static = ("_priority",)

    @builder
    def __init__(
        self, mean: Any, *, cov: Any = None, factor: Any = None, diffuse: Any = None
    ) -> None:
        if mean is None:
            raise TypeError("mean must be an array, but got None. Pass zeros for no mean.")
        flat = None if isinstance(diffuse, bool) else diffuse
        arrays, priority = gather(mean=mean, cov=cov, factor=factor, diffuse=flat)
        mean, cov, factor, flat = arrays
        if mean.ndim == 0:
            mean = mean[None]
        n = mean.shape[-1]
        noise = take_noise(cov, factor, n, mean, f"a mean of shape {tuple(mean.shape)}")

        batch_shapes = {"mean": mean.shape[:-1], "the noise": noise.given.shape[:-2]}
        if flat is not None:
            flat = _as_directions(flat, n)
            batch_shapes["diffuse"] = flat.shape[:-2]
        common_shape(batch_shapes, "batch axes", "Give them one batch shape.")

        if diffuse is True:
            flat = eye(n, mean)
        if flat is not None and flat.shape[-1] == 0:
            flat = None
        super().__init__(_mean=mean, _noise=noise, _diffuse=flat, _priority=priority)

    @classmethod
    @builder
    def from_precision(cls, mean: Any, precision: Any) -> Gaussian:
        """Return the Gaussian with this inverse covariance, flat where it is singular.

        Parameters
        ----------
        mean : (..., n)
        precision : (..., n, n)
            Symmetric and positive semi-definite. Derivatives in a singular one are NaN.
        """
        (mean, precision), priority = gather(mean=mean, precision=precision)
        precision = as_matrix("precision", precision, "Pass a diagonal matrix, diag(v).")
        n = mean.shape[-1] if mean.ndim else 1
        if tuple(precision.shape[-2:]) != (n, n):
            raise ValueError(
                f"precision must have shape (..., {n}, {n}) to match the mean, "
                f"but got {tuple(precision.shape)}. Correct one of them."
            )

        root, flat, flaws = split_precision(detach(precision))
        require_covariance("precision", flaws)
        # The factor has no derivatives. The covariance carries them, where they are wanted.
        cov = None
        if tracked(precision):
            cov = with_derivative(gram(root), inverse_twin, (precision, flat), _SINGULAR_PRECISION)
        if all_true(flat == 0):
            flat = None
        gaussian = cls(mean, factor=root, diffuse=flat)
        return gaussian._replace(_noise=Noise(factor=root, cov=cov), _priority=priority)

    @property
    def _batch(self) -> tuple[int, ...]:
        """The batch shape, to which those of all fields broadcast."""
        return batch_shape(self._mean[..., None], *self._noise.arrays, self._diffuse)

    @property
    def mean(self) -> Array:
        """The mean, (..., n)."""
        return broadcast(self._mean, self._batch, core=1)

    @property
    def cov(self) -> Array:
        """The covariance, (..., n, n). It is infinite along flat directions."""
        return broadcast(flat_cov(self._noise.covariance(), self._diffuse), self._batch)

    @property
    def std(self) -> Array:
        """The standard deviations, (..., n). They are infinite along flat directions."""
        return broadcast(flat_std(self._noise.std(), self._diffuse), self._batch)[..., 0]

    @property
    def factor(self) -> Array:
        """A factor of the finite part of the covariance, (..., n, k)."""
        return broadcast(self._noise.public_factor(), self._batch)

    @property
    def diffuse(self) -> Array | None:
        """The flat directions as columns, (..., n, d), or None. Columns may be zero."""
        return self._diffuse

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each entry's central interval."""
        return central_interval(self.mean, self.std, level)

    def __repr__(self) -> str:
        shape = (*self._batch, self._mean.shape[-1])
        diffuse = "" if self._diffuse is None else ", diffuse"
        return f"Gaussian(shape={shape}{diffuse}, {describe(self._mean)})"


@public_members
class Conditional(Record):
    """The distribution of `matrix @ x + offset + factor @ z` given x, z standard normal.

    Parameters
    ----------
    matrix : (..., rows, columns)
    cov : (..., rows, rows), optional
        Symmetric and positive semi-definite. It may be singular.
    factor : (..., rows, k), optional
        Any matrix with `factor @ factor.mT == cov`. With neither, the relation is exact.
    offset : (..., rows), optional

    Notes
    -----
    In a `Model`, leading axes broadcast against (*batch, time): a 2-D matrix is constant, a
    3-D one varies in time, and a batch of constant ones is (B, 1, rows, columns). A plain
    number stands for a vector or a matrix with one entry, and for nothing larger.
    """

    _matrix: Array
    """(..., rows, columns)."""
    _offset: Array | None
    """(..., rows), or None for zero."""
    _noise: Noise
    _priority: Priority
    """How far the arguments have fixed the framework and the dtype."""
    _components: Any = None
    """The `Components` of an observation that was built from parts; see `_model/components.py`."""
    _transform: BoxCox | None = None
    """For an observation of transformed data, how the user's y becomes those."""
    _laws: Laws | None = None
    """For an observation of counts or with heavy tails, how y comes from what its rows read."""
    _origin: Any = None
    """The description of the model that this conditional belongs to, or None.

    It is kept here so that it survives when the user builds the model again with another start.
    """
    _approximate: bool = False
    """Whether the matrix has only part of its dtype's digits, as one from differences has."""
    _static = ("_priority", "_approximate")
    _aside = ("_origin",)

    @builder
    def __init__(
        self, matrix: Any, *, cov: Any = None, factor: Any = None, offset: Any = None
    ) -> None:
        if matrix is None:
            raise TypeError("matrix must be an array, but got None. Pass eye(n) for no change.")
        for name, value in (("matrix", matrix), ("factor", factor)):
            if callable(value):
                raise TypeError(
                    f"{name} must be an array, but got a function. Pass what it returns, or for a "
                    "function of the state use Nonlinear."
                )
        arrays, priority = gather(matrix=matrix, cov=cov, factor=factor, offset=offset)
        matrix, cov, factor, offset = arrays
        matrix = as_matrix("matrix", matrix, "Write a single row as [[a, b, ...]].")
        rows = matrix.shape[-2]
        of_matrix = f"a matrix of shape {tuple(matrix.shape)}"
        noise = take_noise(cov, factor, rows, matrix, of_matrix)

        shapes = {"matrix": matrix.shape[:-2], "the noise": noise.given.shape[:-2]}
        if offset is not None:
            offset = _as_offset(offset, rows, of_matrix)
            shapes["offset"] = offset.shape[:-1]
        common_shape(shapes, "leading axes", "They stand for (*batch, time); make them agree.")
        super().__init__(_matrix=matrix, _offset=offset, _noise=noise, _priority=priority)

    @property
    def _batch(self) -> tuple[int, ...]:
        """The leading axes, to which those of all fields broadcast. They include that of time."""
        offset = None if self._offset is None else self._offset[..., None]
        power = None if self._transform is None else self._transform.power
        of_laws = () if self._laws is None else leaves(self._laws)
        return batch_shape(self._matrix, offset, self._noise.given, power, *of_laws)

    @property
    def matrix(self) -> Array:
        """The linear map, (..., rows, columns)."""
        return self._matrix

    @property
    def offset(self) -> Array:
        """The constant term, (..., rows)."""
        if self._offset is None:
            return zeros((self._matrix.shape[-2],), self._matrix)
        return self._offset

    @property
    def cov(self) -> Array:
        """The noise's covariance, (..., rows, rows)."""
        return self._noise.covariance()

    @property
    def factor(self) -> Array:
        """A factor of the noise's covariance, (..., rows, k)."""
        return self._noise.public_factor()

    def __repr__(self) -> str:
        has_noise = self._noise.given.shape[-1] > 0
        kind = "" if has_noise else ", exact"
        if self._laws is not None:
            kind = "".join(f", {law.name}" for law in self._laws.groups)
        shape = (*self._batch, *self._matrix.shape[-2:])
        return f"Conditional(shape={shape}{kind}, {describe(self._matrix)})"


def make_gaussian(
    mean: Array, noise: Noise, diffuse: Array | None = None, priority: Priority = Priority.DTYPE
) -> Gaussian:
    """Assemble a Gaussian from fields that need no checks."""
    return Gaussian._make(_mean=mean, _noise=noise, _diffuse=diffuse, _priority=priority)


def make_conditional(
    matrix: Array, offset: Array | None, noise: Noise, priority: Priority = Priority.DTYPE
) -> Conditional:
    """Assemble a conditional from fields that need no checks."""
    return Conditional._make(_matrix=matrix, _offset=offset, _noise=noise, _priority=priority)


def exact_map(
    matrix: Array, offset: Array | None = None, priority: Priority = Priority.DTYPE
) -> Conditional:
    """Assemble a conditional that has no noise, without checks."""
    return make_conditional(matrix, offset, no_noise(matrix.shape[-2], matrix), priority)
