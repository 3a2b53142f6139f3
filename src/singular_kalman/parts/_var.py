"""Vector autoregressions."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import namespace
from .._fitting.family import regions
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import eye, pad, vstack
from .._model.description import Arguments
from .._model.gaussians.distributions import Conditional, exact_map, make_conditional
from .._model.gaussians.noise import mix
from .._model.gaussians.reading import gather
from .._model.gaussians.stationary import Unstable, stationary
from .._model.model import Model
from .._tables.labels import entry
from ._arguments import MATRICES
from ._guesses import MEANS, a_covariance, for_all_series
from ._making import Fitting, part
from ._pieces import is_batch


def _ratios(slot: Slot, data: Summary) -> np.ndarray:
    """Return std_i / std_j, the size of the effect of sensor j on sensor i, (series, 1, m, m)."""
    std = np.sqrt(data.spread[:, : slot.shape[-1]])
    return (std[:, :, None] / std[:, None, :])[:, None]


def _yule_walker(slot: Slot, data: Summary) -> np.ndarray:
    """Return the coefficients that match the data's correlations, and some that are plainer.

    With Γ_j the correlation at lag j, they solve [A_1 … A_p] (Γ_{j-i})_{ij} = [Γ_1 … Γ_p].
    """
    p, m, _ = slot.shape
    correlations = data.autocorrelations(p)[..., :m, :m]

    def at_lag(lag: int) -> np.ndarray:
        return correlations[:, lag] if lag >= 0 else correlations[:, -lag].mT

    toeplitz = np.block([[at_lag(j - i) for j in range(p)] for i in range(p)])
    right_side = np.concatenate([at_lag(j + 1) for j in range(p)], axis=-1)
    side_by_side = right_side @ np.linalg.pinv(toeplitz, 64 * data.eps)
    fitted = np.moveaxis(side_by_side.reshape(-1, m, p, m), 2, 1) * _ratios(slot, data)

    first_lag_alone = np.eye(p, 1)[..., None]
    plain = np.array([0, 0.9])[:, None, None, None] * first_lag_alone * np.eye(m)
    return np.concatenate([fitted[:, None], for_all_series(plain, data)], axis=1)


def _fitting(arguments: Arguments) -> Fitting:
    coefficients = Kind(
        rank=3, region=regions.StationaryMatrices(), guess=_yule_walker, size=_ratios
    )
    intercept = Kind(
        rank=1,
        region=MEANS,
        guess=lambda slot, data: data.centre[:, None, : slot.shape[0]],
        size=lambda slot, data: np.sqrt(data.spread[:, : slot.shape[0]]),
        intercept_of="coefficients",
    )
    return Fitting(
        kinds={"coefficients": coefficients, "cov": a_covariance(), "intercept": intercept}
    )


@part(_fitting, arguments={"coefficients": MATRICES})
def var(coefficients: Any, cov: Any, *, intercept: Any = None) -> Model:
    """A stable vector autoregression, y_t = intercept + Σ_j coefficients[j] y_{t-1-j} + ε_t.

    `coefficients` is (p, m, m), or (m, m) for one lag. ε has the covariance `cov`, (m, m),
    which may be singular. The states are the last p values of y, and start stationary.
    """
    (coefficients, cov, intercept), priority = gather(
        coefficients=coefficients, cov=cov, intercept=intercept
    )
    shape = tuple(coefficients.shape)
    if (
        not (len(shape) in (2, 3) or is_batch(coefficients, 3))
        or shape[-1] != shape[-2]
        or 0 in shape
    ):
        raise ValueError(
            f"coefficients must have shape (p, m, m), but got {shape}. "
            "Give a square matrix for each lag."
        )
    m, xp = shape[-1], namespace(coefficients)
    top = (
        coefficients
        if len(shape) == 2
        else xp.reshape(xp.moveaxis(coefficients, -3, -2), (*shape[:-3], m, -1))
    )
    intercept = intercept[..., 0, :] if is_batch(intercept) else intercept
    n, first = top.shape[-1], Conditional(top, cov=cov, offset=intercept)
    offset = None if intercept is None else pad(first.offset[..., None, :], right=n - m)[..., 0, :]
    process = mix([(eye(n, top, m), first._noise)])
    transition = make_conditional(vstack([top, eye(n - m, top, n)]), offset, process, priority)
    observation = exact_map(eye(m, top, n), None, priority)
    names = [f"y{i}" + (f".lag.{j}" if j else "") for j in range(n // m) for i in range(m)]
    try:
        initial = stationary(transition)
    except Unstable as error:
        raise ValueError(
            f"coefficients must be stable, but {entry('their companion matrix', error.series)} has "
            "an eigenvalue of modulus 1 or more, to within rounding. For series that wander, model "
            "their differences."
        ) from error
    return Model(initial, transition, observation, names=names)
