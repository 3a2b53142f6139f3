"""Zero-mean Gaussian noise, given by a factor or by a covariance.

A *factor* is any matrix F with F Fᵀ = cov. A *root* is a factor that carries no derivatives, and
all values are computed from roots. Derivatives come from *twins*, which compute the same result
from covariances; `covariance_form.py` says why.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..._backend import (
    Array,
    Record,
    all_true,
    backend,
    compiled,
    detach,
    memoised,
    namespace,
    tracked,
    with_derivative,
)
from ..._linalg import tolerances
from ..._linalg.matrices import (
    block_diagonal,
    diagonal,
    diagonal_matrix,
    epsilon,
    gram,
    hstack,
    indicator,
    invert_lower,
    lq,
    mm,
    nan_unless,
    row_norms,
    symmetric,
    zeros,
)
from ..._linalg.ranks import clearly_invertible, spectrum
from ..._tables.labels import entry
from .checks import as_matrix, first_index
from .covariance_form import nan_warning

_FLAW_DESCRIPTIONS = ("is not symmetric", "has a negative eigenvalue")
"""The words for the two flaws that `spectrum` measures, in its order."""

_FOR_A_FACTOR = "Correct it; a square root of a covariance goes in factor=."

SINGULAR_FACTOR = nan_warning(
    "the factor of a singular covariance",
    "Differentiate .cov or .std. To simulate, give the noise by factor=.",
)


class Noise(Record):
    """Noise whose values come from a factor, and whose derivatives from a covariance.

    There are three cases:

    - Only `factor`: it has whatever derivatives there are, as when the user gave it.
    - Only `cov`: the user gave it, and it is factorised when a root is needed.
    - Both: the library computed the factor. Factorisations have no usable derivative at deficient
      rank, so the factor carries none, and `cov` stands beside it to carry them.
    """

    factor: Array | None
    """(..., n, any width)."""
    cov: Array | None
    """(..., n, n)."""

    @property
    def given(self) -> Array:
        """The factor if there is one, and else the covariance. Reading it computes nothing."""
        if self.factor is None:
            return self.cov
        return self.factor

    @property
    def arrays(self) -> Sequence[Array | None]:
        """The stacks of matrices that are held. Their leading axes broadcast to the noise's."""
        return (self.factor, self.cov)

    def root(self) -> Array:
        """Return a factor, without derivatives."""
        if self.factor is None:
            return _checked_root(self)
        return detach(self.factor)

    def covariance(self) -> Array:
        """Return the covariance, with derivatives."""
        if self.cov is None:
            return gram(self.factor)
        return symmetric(self.cov)

    def std(self) -> Array:
        """Return the standard deviations as a column, with derivatives."""
        return with_derivative(row_norms(self.root()), _std_twin_of_noise, self)

    def public_factor(self) -> Array:
        """Return a factor with derivatives: the one given, or else the Cholesky factor."""
        if self.cov is None:
            return self.factor
        return with_derivative(lq(self.root()), _cholesky_twin_of_noise, self, SINGULAR_FACTOR)

    def compressed(self) -> Noise:
        """Return the same noise with a square, lower triangular factor."""
        factor = lq(self.root())
        if tracked(self):
            return Noise(factor=factor, cov=self.covariance())
        return Noise(factor=factor, cov=None)


def no_noise(rows: int, like: Array) -> Noise:
    """Return the noise of an exact relation, whose factor has no columns."""
    return Noise(factor=zeros((rows, 0), like), cov=None)


# Twins


def std_twin(std: Array, variance: Array) -> Array:
    """Compute `std` again as √variance, for its derivatives.

    The square root has no slope at zero. So where `std` is 0, the root is taken of 1 instead, and
    both the twin and its derivatives are 0.
    """
    positive = indicator(std > 0, std)
    return positive * namespace(std).sqrt(positive * variance + (1 - positive))


def cholesky_twin(lower: Array, cov: Array) -> Array:
    """Compute the Cholesky factor `lower` again from `cov`, for its derivatives.

    They are NaN where the covariance is nearly singular.
    """
    error = row_norms(lower) * epsilon(lower) ** tolerances.CHOLESKY_DERIVATIVE_ERROR
    invertible = clearly_invertible(lower, error)
    return nan_unless(invertible, backend(cov).cholesky(symmetric(cov)))


def _std_twin_of_noise(std: Array, noise: Noise) -> Array:
    return std_twin(std, diagonal(noise.covariance()))


def _cholesky_twin_of_noise(lower: Array, noise: Noise) -> Array:
    return cholesky_twin(lower, noise.cov)


# Factorising a covariance


def _root_without_eigenvalues(cov: Array) -> Array | None:
    """Return a factor of a covariance that is diagonal, or symmetric and far from singular.

    Returns None for any other matrix, and for values that cannot be read.
    """
    xp = namespace(cov)
    variance = diagonal(cov)
    std = xp.sqrt(variance)
    if not all_true(xp.isfinite(std)):
        return None
    if all_true(cov == diagonal_matrix(variance)):
        return diagonal_matrix(std)
    if not all_true((cov == cov.mT) & (std > 0)):
        return None

    # A decomposition that fails gives NaN, which fails the test too.
    lower = backend(cov).cholesky(cov)
    scaled_inverse = invert_lower(lower / std)
    if not all_true(xp.abs(scaled_inverse) < epsilon(cov) ** tolerances.PLAIN_CHOLESKY_INVERSE):
        return None
    return lower


@compiled
def _root_and_flaws(cov: Array) -> tuple[Array, Array]:
    """Return a factor, which is NaN if `cov` is no covariance, and the flaws of `spectrum`."""
    xp = namespace(cov)
    root = _root_without_eigenvalues(cov)
    if root is not None:
        return root, zeros((1, 2), cov)
    scale, vectors, values, flaws = spectrum(cov)
    valid = xp.all(flaws <= 1, axis=-1, keepdims=True)
    return nan_unless(valid, scale * vectors * xp.sqrt(values)), flaws


def root_or_nan(cov: Array) -> Array:
    """Return a factor, which is NaN for a matrix that is no covariance. Nothing is raised."""
    root, _ = _root_and_flaws(cov)
    return root


@memoised
def _checked_root(noise: Noise) -> Array:
    """Factorise the noise's covariance, and raise if it is none.

    The root is kept with the noise, unless the covariance is traced or being trained. Such a
    covariance is factorised and checked anew at each use.
    """
    root, flaws = _root_and_flaws(detach(noise.cov))
    require_covariance("cov", flaws)
    return root


def checked_covariance(name: str, cov: Array) -> Noise:
    """Return the noise that has a square matrix as its covariance, or blame the argument `name`."""
    _, flaws = _root_and_flaws(detach(cov))
    require_covariance(name, flaws, remedy="Correct it.")
    return Noise(factor=None, cov=cov)


def require_covariance(name: str, flaws: Array, remedy: str = _FOR_A_FACTOR) -> None:
    """Raise for the flaws that `spectrum` found in the argument `name`, if they can be read."""
    if all_true(flaws <= 1) is not False:
        return
    index = first_index(~(flaws[..., 0, :] <= 1))
    matrix = entry(name, index[:-1])
    flaw = _FLAW_DESCRIPTIONS[index[-1]]
    raise ValueError(
        f"{name} must be symmetric and positive semi-definite, but {matrix} "
        f"{flaw} beyond rounding. {remedy}"
    )


# Reading a constructor's arguments


def _noise_matrix(name: str, given: Array, rows: int, like: Array, of: str) -> Array:
    """Check the shape of the argument `name`, "cov" or "factor", and return it as a matrix."""
    remedy = "For independent entries pass a diagonal matrix, such as diag(v) or v * eye(n)."
    matrix = as_matrix(name, given, remedy)
    given_rows, given_columns = matrix.shape[-2:]
    any_width = name == "factor"
    if given_rows == rows and (any_width or given_columns == rows):
        return matrix

    # A mean of shape (n, 1) was read as a batch of n means that have one entry each.
    if rows == 1 and like.ndim > 1 and tuple(like.shape[-2:]) == (given_rows, 1):
        remedy = "A mean is a flat vector, not a column: pass mean[..., 0]."
    columns = "k" if any_width else rows
    raise ValueError(
        f"{name} must have shape (..., {rows}, {columns}) to match {of}, "
        f"but got {tuple(given.shape)}. {remedy}"
    )


def take_noise(cov: Array | None, factor: Array | None, rows: int, like: Array, of: str) -> Noise:
    """Check the `cov=` and `factor=` of a constructor. With neither there is no noise.

    The noise must have `rows` entries. `like` is the mean or the matrix that it goes with, and `of`
    describes that for an error message.
    """
    if cov is not None and factor is not None:
        raise TypeError("Noise is given by cov= or by factor=, but got both. Drop one.")
    if factor is not None:
        return Noise(factor=_noise_matrix("factor", factor, rows, like, of), cov=None)
    if cov is None:
        return no_noise(rows, like)
    noise = Noise(factor=None, cov=_noise_matrix("cov", cov, rows, like, of))
    if backend(noise.cov).readable(noise.cov):
        _checked_root(noise)  # A bad covariance thus raises where it is given.
    return noise


# Combining independent noises


def _covariance_of_sum(terms: Sequence[tuple[Array | None, Noise]]) -> Array:
    """Return Σ M Cov(w) Mᵀ over the pairs (M, w) of `mix`."""
    covariances = []
    for M, noise in terms:
        if M is None:
            covariances.append(noise.covariance())
        else:
            covariances.append(mm(M, noise.covariance(), M.mT))
    return sum(covariances[1:], start=covariances[0])


def mix(terms: Sequence[tuple[Array | None, Noise]]) -> Noise:
    """Return the noise Σ M w, over pairs (M, w) of a matrix and an independent noise.

    None stands for the identity. The result's factor is the terms' factors side by side.
    """
    # A product of factors needs no factorisation, and so can keep its derivatives.
    only_factors = all(noise.cov is None for _, noise in terms)
    blocks = []
    for M, noise in terms:
        block = noise.factor if only_factors else noise.root()
        if M is not None:
            block = mm(M, block)
        blocks.append(block)
    factor = hstack(blocks)
    if only_factors or not tracked(tuple(terms)):
        return Noise(factor=factor, cov=None)
    return Noise(factor=detach(factor), cov=_covariance_of_sum(terms))


def stacked(a: Noise, b: Noise) -> Noise:
    """Return the noise of a vector whose entries are those of a, then those of an independent b."""
    if a.cov is None and b.cov is None:
        return Noise(factor=block_diagonal(a.factor, b.factor), cov=None)
    cov = None
    if tracked((a, b)):
        cov = block_diagonal(a.covariance(), b.covariance())
    return Noise(factor=block_diagonal(a.root(), b.root()), cov=cov)
