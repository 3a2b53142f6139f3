"""Seasonal ARIMA and vector autoregressions."""

from __future__ import annotations

from typing import Any

from .._backend import Array, detach, namespace, snapshot
from .._linalg.matrices import constant, eye, hstack, pad, vstack
from .._model.gaussians.checks import count
from .._model.gaussians.distributions import Conditional, exact_map, make_conditional
from .._model.gaussians.noise import mix
from .._model.gaussians.reading import gather
from .._model.gaussians.stationary import stationary
from .._model.model import Model, make_model
from .._model.stacking import stack_gaussians
from . import _guesses
from ._making import part
from ._pieces import assemble, flat_start, is_batch, number, numbered, shocks, vector


def _times(polynomial: Array, coefficients: Array, stride: int) -> Array:
    """Multiply a column of coefficients by 1 + Σ_j coefficients[j] B^((j + 1) stride)."""
    added = coefficients.shape[-2] * stride
    result = pad(polynomial, bottom=added)
    for j in range(coefficients.shape[-2]):
        shift = (j + 1) * stride
        result = result + coefficients[..., j : j + 1, :] * pad(
            polynomial, top=shift, bottom=added - shift
        )
    return result


@part(_guesses.arima)
def arima(
    ar: Any = (),
    ma: Any = (),
    variance: Any = 1.0,
    *,
    differences: int = 0,
    seasonal_ar: Any = (),
    seasonal_ma: Any = (),
    seasonal_differences: int = 0,
    period: int | None = None,
    mean: Any = None,
) -> Model:
    """A seasonal ARIMA process, with the signs that statsmodels uses.

    With the lag operator B, s = `period` and w = (1 − B)^d (1 − Bˢ)^D y − `mean`,

        (1 − ar₁ B − …)(1 − seasonal_ar₁ Bˢ − …) w = (1 + ma₁ B + …)(1 + seasonal_ma₁ Bˢ + …) ε

    where ε has this `variance`. The autoregressive part must be stable, and starts stationary.
    The d + s D values of y before the data start diffuse.
    """
    named = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    (*arrays, variance, mean), priority = gather(**named, variance=variance, mean=mean)
    ar, ma, seasonal_ar, seasonal_ma = map(vector, named, arrays)
    d = count("differences", differences, 0)
    D = count("seasonal_differences", seasonal_differences, 0)
    s = count("period", period, 2) if D or seasonal_ar.shape[-2] or seasonal_ma.shape[-2] else 1
    one = eye(1, ar)
    left = -_times(_times(one, -ar, 1), -seasonal_ar, s)[..., 1:, :]
    right = _times(_times(one, ma, 1), seasonal_ma, s)
    n = max(left.shape[-2], right.shape[-2])
    A = pad(left, right=n - 1, bottom=n - left.shape[-2]) + eye(n, one, shift=1)
    process = shocks("variance", variance, pad(right, bottom=n - right.shape[-2]))
    model = assemble(A, process, eye(1, one, n), numbered("arma", n), priority, stable=True)
    averages = tuple(detach(x) for x in (ma, seasonal_ma) if x.shape[-2])
    mean = None if mean is None else number("mean", mean)[..., 0, :]
    if d + D == 0:
        return model._replace(
            observation=model.observation._replace(_offset=mean), _averages=averages
        )
    summing = one
    for stride in [1] * d + [s] * D:
        summing = _times(summing, constant([[-1.0]], one), stride)
    lags = summing.shape[0] - 1
    C = hstack([eye(1, one, n), -summing[1:, :].mT])
    # The added states are the latest values of y: the first takes y, and the rest shift.
    A = vstack([pad(A, right=lags), C, eye(lags - 1, one, n + lags, shift=n)])
    offset = None if mean is None else mean * eye(1, one, n + lags, shift=n)[0, :]
    return make_model(
        stack_gaussians(model.initial, flat_start(lags, one, priority), priority),
        make_conditional(A, offset, mix([(eye(n + lags, one, n), process)]), priority),
        exact_map(C, snapshot(mean), priority),
        [*model.names, *(f"lag.{j + 1}" for j in range(lags))],
    )._replace(_averages=averages)


@part(_guesses.var)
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
    return Model(stationary(transition), transition, observation, names=names)
