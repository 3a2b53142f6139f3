"""Zero-mean Gaussian noise, given by a factor or by a covariance."""

from __future__ import annotations

import functools
import operator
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


class Noise(Record):
    """Noise whose values come from a factor, and whose derivatives from a covariance.

    Factorisations have no usable derivative at deficient rank. So a factor that the
    library computed carries none, and `cov` stands beside it when one may be needed.
    """

    factor: Array | None
    cov: Array | None

    @property
    def given(self) -> Array:
        return self.cov if self.factor is None else self.factor

    def root(self) -> Array:
        """Return a factor, without derivatives."""
        return _checked_root(self) if self.factor is None else detach(self.factor)

    def covariance(self) -> Array:
        return gram(self.factor) if self.cov is None else symmetric(self.cov)

    def std(self) -> Array:
        """Return the standard deviations, as a column."""
        return with_derivative(row_norms(self.root()), _std_twin, self)

    def public_factor(self) -> Array:
        """Return the factor as given, or else the Cholesky factor."""
        if self.cov is None:
            return self.factor
        return with_derivative(lq(self.root()), lambda L, noise: cholesky_twin(L, noise.cov), self)

    def compressed(self) -> Noise:
        """Return the same noise with a square factor."""
        return Noise(factor=lq(self.root()), cov=self.covariance() if tracked(self) else None)


def std_twin(std: Array, variance: Array, floor: Array | float = 0.0) -> Array:
    """Differentiate a standard deviation. One that is zero has no slope and gets 0."""
    live = indicator(std > floor, std)
    return live * namespace(std).sqrt(live * variance + (1 - live))


def _std_twin(std: Array, noise: Noise) -> Array:
    return std_twin(std, diagonal(noise.covariance()))


def cholesky_twin(lower: Array, cov: Array) -> Array:
    """Differentiate a Cholesky factor, with NaN where its covariance is near singular."""
    regular = clearly_invertible(lower, row_norms(lower) * epsilon(lower) ** (-1 / 2))
    return nan_unless(regular, backend(cov).cholesky(symmetric(cov)))


def _plain_root(cov: Array) -> Array | None:
    """Return a factor of a covariance that is seen to be diagonal, or far from singular."""
    xp, variance = namespace(cov), diagonal(cov)
    std = xp.sqrt(variance)
    if not all_true(xp.isfinite(std)):
        return None
    if all_true(cov == diagonal_matrix(variance)):
        return diagonal_matrix(std)
    if not all_true((cov == cov.mT) & (std > 0)):
        return None
    lower = backend(cov).cholesky(cov)
    return lower if all_true(xp.abs(invert_lower(lower / std)) < epsilon(cov) ** -0.25) else None


@compiled
def _root_and_flaws(cov: Array) -> tuple[Array, Array]:
    xp = namespace(cov)
    if (root := _plain_root(cov)) is not None:
        return root, zeros((1, 2), cov)
    scale, vectors, values, flaws = spectrum(cov)
    valid = xp.all(flaws <= 1, axis=-1, keepdims=True)
    return nan_unless(valid, scale * vectors * xp.sqrt(values)), flaws


def root_or_nan(cov: Array) -> Array:
    """Return a factor, which is NaN for a matrix that is no covariance."""
    return _root_and_flaws(cov)[0]


@memoised
def _checked_root(noise: Noise) -> Array:
    """A covariance that is being trained is checked anew at each use."""
    root, flaws = _root_and_flaws(detach(noise.cov))
    require_covariance("cov", flaws)
    return root


def require_covariance(name: str, flaws: Array) -> None:
    """Raise for the flaws that `spectrum` found, if they can be read."""
    if all_true(flaws <= 1) is not False:
        return
    *where, kind = first_index(~(flaws[..., 0, :] <= 1))
    found = ("is not symmetric", "has a negative eigenvalue")[kind]
    raise ValueError(
        f"{name} must be symmetric and positive semi-definite, but {entry(name, tuple(where))} "
        f"{found} beyond rounding. Correct it; a square root of a covariance goes in factor=."
    )


def take_noise(cov: Array | None, factor: Array | None, rows: int, like: Array, of: str) -> Noise:
    """Check the `cov=` and `factor=` of a constructor. With neither there is no noise."""
    if cov is not None and factor is not None:
        raise TypeError("Noise is given by cov= or by factor=, but got both. Drop one.")
    if cov is None and factor is None:
        return no_noise(rows, like)
    name = "cov" if factor is None else "factor"
    given: Array = cov if factor is None else factor
    remedy = "For independent entries pass a diagonal matrix, such as diag(v) or v * eye(n)."
    matrix = as_matrix(name, given, remedy)
    expected = (rows, rows if factor is None else matrix.shape[-1])
    if tuple(matrix.shape[-2:]) != expected:
        columns = rows if factor is None else "k"
        if rows == 1 and like.ndim > 1 and tuple(like.shape[-2:]) == (matrix.shape[-2], 1):
            remedy = "A mean is a flat vector, not a column: pass mean[..., 0]."
        raise ValueError(
            f"{name} must have shape (..., {rows}, {columns}) to match {of}, "
            f"but got {tuple(given.shape)}. {remedy}"
        )
    if factor is not None:
        return Noise(factor=matrix, cov=None)
    noise = Noise(factor=None, cov=matrix)
    if backend(matrix).readable(matrix):
        _checked_root(noise)
    return noise


def mix(terms: Sequence[tuple[Array | None, Noise]]) -> Noise:
    """Return Σ M ε over pairs (M, ε) of independent noises. None is the identity."""
    plain = all(noise.cov is None for _, noise in terms)
    roots = [noise.factor if plain else noise.root() for _, noise in terms]
    factor = hstack([f if M is None else mm(M, f) for (M, _), f in zip(terms, roots, strict=True)])
    if plain or not tracked(tuple(terms)):
        return Noise(factor=factor, cov=None)
    covs = [e.covariance() if M is None else mm(M, e.covariance(), M.mT) for M, e in terms]
    return Noise(factor=detach(factor), cov=functools.reduce(operator.add, covs))


def stacked(a: Noise, b: Noise) -> Noise:
    """Return the noise of a above that of b, independent of each other."""
    if a.cov is None and b.cov is None:
        return Noise(factor=block_diagonal(a.factor, b.factor), cov=None)
    cov = block_diagonal(a.covariance(), b.covariance()) if tracked((a, b)) else None
    return Noise(factor=block_diagonal(a.root(), b.root()), cov=cov)


def no_noise(rows: int, like: Array) -> Noise:
    return Noise(factor=zeros((rows, 0), like), cov=None)
