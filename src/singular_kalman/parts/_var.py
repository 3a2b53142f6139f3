"""Vector autoregressions."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import Array, namespace
from .._fitting.family import regions
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import eye, pad, vstack
from .._model.description import Arguments, LagPolynomial
from .._model.gaussians.distributions import Conditional, exact_map, make_conditional
from .._model.gaussians.noise import mix
from .._model.gaussians.reading import Priority, gather
from .._model.gaussians.stationary import Unstable, stationary
from .._model.model import Model
from .._tables.labels import entry
from ._arguments import MATRICES
from ._checks import MATRICES_IF_STATIONARY, is_batch, require_states, series_in
from ._guesses import MEANS, a_covariance, for_all_series
from ._making import Fitting, part

_PLAIN_PERSISTENCES = (0, 0.9)
"""A fit also tries series that depend only on their own last values, with these coefficients.

The values are empirical.
"""

_RANK_CUTOFF_IN_EPS = 64
"""Singular values of the correlations below so many ε of the largest count as 0.

The value is empirical.
"""


_FOR_WANDERING_SERIES = "For series that wander, model their differences."

_NO_ORDER = (
    "var takes coefficients, and not an order. For p lags of m series, write "
    "var(free((p, m, m)), free((m, m))), and fit that."
)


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
        if lag < 0:
            return correlations[:, -lag].mT
        return correlations[:, lag]

    toeplitz = np.block([[at_lag(j - i) for j in range(p)] for i in range(p)])
    right_side = np.concatenate([at_lag(j + 1) for j in range(p)], axis=-1)
    side_by_side = right_side @ np.linalg.pinv(toeplitz, _RANK_CUTOFF_IN_EPS * data.eps)
    by_lag = np.moveaxis(side_by_side.reshape(-1, m, p, m), 2, 1)
    fitted = by_lag * _ratios(slot, data)  # back in the units of the data

    plain = np.zeros((len(_PLAIN_PERSISTENCES), p, m, m))
    plain[:, 0] = np.multiply.outer(_PLAIN_PERSISTENCES, np.eye(m))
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


def _side_by_side(coefficients: Array) -> Array:
    """Check the coefficients, and return [A_1 … A_p], (..., m, p m)."""
    shape = tuple(coefficients.shape)
    has_right_axes = len(shape) in (2, 3) or is_batch(coefficients, rank=3)
    if not has_right_axes or shape[-1] != shape[-2] or 0 in shape:
        remedy = "Give a square matrix for each lag." if shape else _NO_ORDER
        raise ValueError(f"coefficients must have shape (p, m, m), but got {shape}. {remedy}")
    if len(shape) == 2:
        return coefficients
    xp = namespace(coefficients)
    m = shape[-1]
    return xp.reshape(xp.moveaxis(coefficients, -3, -2), (*shape[:-3], m, -1))


def _companion_form(
    top: Array, cov: Any, intercept: Array | None, priority: Priority
) -> Conditional:
    """Return the transition of the states (y_t, …, y_{t-p+1}), given `top` = [A_1 … A_p].

    For p = 3,

            ⎡ A_1  A_2  A_3 ⎤         ⎡ intercept ⎤             ⎡ ε ⎤
        A = ⎢  I    0    0  ⎥,    b = ⎢     0     ⎥,    noise = ⎢ 0 ⎥.
            ⎣  0    I    0  ⎦         ⎣     0     ⎦             ⎣ 0 ⎦
    """
    m, n = top.shape[-2:]
    if intercept is not None and is_batch(intercept):
        intercept = intercept[..., 0, :]  # a family gives rows, and an offset is a vector
    newest = Conditional(top, cov=cov, offset=intercept)  # the constructor checks both
    b = None
    if intercept is not None:
        b = pad(newest.offset[..., None, :], right=n - m)[..., 0, :]
    noise = mix([(eye(n, top, columns=m), newest._noise)])
    A = vstack([top, eye(n - m, top, columns=n)])
    return make_conditional(A, b, noise, priority)


def _polynomials(arguments: Arguments) -> tuple[LagPolynomial, ...]:
    return (LagPolynomial(argument="coefficients", if_wandering=_FOR_WANDERING_SERIES),)


@part(
    _fitting,
    arguments={"coefficients": MATRICES},
    usage=_NO_ORDER,
    vectors=("intercept",),
    polynomials=_polynomials,
    has_timeless_start=True,
)
def var(coefficients: Any, cov: Any, *, intercept: Any = None) -> Model:
    """A stable vector autoregression, y_t = intercept + Σ_j coefficients[j] y_{t-1-j} + ε_t.

    `coefficients` is (p, m, m), or (m, m) for one lag. ε has the covariance `cov`, (m, m),
    which may be singular. The states are the last p values of y, and start stationary.
    """
    (coefficients, cov, intercept), priority = gather(
        coefficients=coefficients, cov=cov, intercept=intercept
    )
    top = _side_by_side(coefficients)
    matrices = MATRICES_IF_STATIONARY * series_in(top, cov)
    shape = tuple(coefficients.shape[-3:])
    require_states("coefficients of shape", shape, top.shape[-1], "Take fewer lags.", matrices)
    transition = _companion_form(top, cov, intercept, priority)
    try:
        initial = stationary(transition)
    except Unstable as error:
        raise ValueError(
            f"coefficients must be stable, but {entry('their companion matrix', error.series)} has "
            f"an eigenvalue of modulus 1 or more, to within rounding. {_FOR_WANDERING_SERIES}"
        ) from error

    m, n = top.shape[-2:]
    observation = exact_map(eye(m, top, columns=n), priority=priority)  # C = [I 0 … 0]
    names = [f"y{i}" for i in range(m)]
    names += [f"y{i}.lag.{j}" for j in range(1, n // m) for i in range(m)]
    return Model(initial, transition, observation, names=names)
