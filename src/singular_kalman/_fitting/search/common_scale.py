"""What the likelihood does when all noises are multiplied by one factor, found without a pass.

A family is *scale-free* if all of its noise comes from free variances. Multiplying those by c then
leaves the filter's gains as they are, and so

    ℓ(c) = ℓ − (N / 2) log c − (Q / 2) (1 / c − 1).

Q is the *misfit*, the sum of the squared whitened innovations. N counts the entries of y, less the
repeats and less one for each diffuse direction. The best c is Q / N.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._backend import Array, all_true
from ..._inference.nonlinear.user_errors import NO_MODEL
from ..._kalman.reduction.pooling import find_pool
from ..._linalg.matrices import constant, to_host
from ..._model.terms import terms
from ..family.coordinates import Coordinates
from ..family.tree import FamilyTree, member, prototype


def is_scale_free(family: FamilyTree, coordinates: Coordinates, like: Array) -> bool:
    """Tell whether the formula above holds, and would save time.

    The filter has no misfit where it pools many sensors, which saves more.
    """
    if not coordinates.is_variance.any() or find_pool(terms(prototype(family))) is not None:
        return False
    # Coordinates of 1/2 lie inside most regions, and give no parameter that hides a noise.
    x = np.where(coordinates.is_variance, 0, np.clip(0.5, coordinates.low, coordinates.high))
    params = coordinates.natural(x[None], np.zeros(1, int))[0]
    try:
        t = terms(member(family, constant(params, like)))
    except NO_MODEL:
        return False
    if not all(all_true(noise == 0) for noise in (t.start, t.process, t.sensor)):
        return False
    if t.diffuse is None:
        return True
    # A diffuse direction that others span would not count in N.
    return bool((np.linalg.matrix_rank(to_host(t.diffuse)) == t.diffuse.shape[-1]).all())


class Derivatives(NamedTuple):
    """The derivatives of ℓ and of Q at k points, which are first found with one variance held."""

    slope: np.ndarray
    """(k, p)."""
    hessian: np.ndarray
    """(k, p, p)."""
    misfit_slope: np.ndarray
    """(k, p)."""


def with_held_variance(
    found: Derivatives,
    x: np.ndarray,
    is_variance: np.ndarray,
    held: np.ndarray,
    Q: np.ndarray,
    N: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope g and the Hessian H at the points x, (k, p).

    `held`, (k, p), marks one variance of each point, in whose places `found` has zeros. Let v be x
    with zeros for all but the variances. The module's formula, differentiated in c at 1 and then in
    coordinate j, says

        v · g = (Q − N) / 2,        v · ∂Q = −Q,        (H v)ⱼ = ∂ⱼQ / 2 − gⱼ [j is a variance].

    Each equation has one unknown term, which is that of the held variance.
    """
    v = x * is_variance
    own = v[held][:, None]

    def completed(known: np.ndarray, product_with_v: np.ndarray) -> np.ndarray:
        unknown = product_with_v - np.sum(v * known, axis=1)
        return np.where(held, unknown[:, None] / own, known)

    slope = completed(found.slope, (Q - N) / 2)
    misfit_slope = completed(found.misfit_slope, -Q)
    Hv = misfit_slope / 2 - slope * is_variance
    off_diagonal = (Hv - (found.hessian @ v[..., None])[..., 0]) / own * ~held
    row = completed(off_diagonal, Hv[held])
    hessian = np.where(held[:, :, None], row[:, None, :], found.hessian)
    return slope, np.where(held[:, None, :], row[:, :, None], hessian)
