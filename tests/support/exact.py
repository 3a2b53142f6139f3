"""Exact answers, by conditioning the joint Gaussian of all steps on one number at a time.

The arithmetic has 95 digits, so covariances are harmless, a variance of 1e30 is as good as
flat, and a repeated entry shows as a variance of zero. Of the joint covariance, only the
blocks that the answers need are kept.
"""

import decimal
import math
import types

import numpy as np

_FLAT = decimal.Decimal(10) ** 30
_precise = np.frompyfunc(decimal.Decimal, 1, 1)


def _square(factor):
    factor = _precise(np.hstack([factor, np.zeros((len(factor), 1))]))
    return factor @ factor.T


def exact_answers(case):
    with decimal.localcontext(prec=95):
        return _condition(case)


def _condition(case):
    (T, m), n = case.y.shape, len(case.m0)
    # Each step's vector is z = (x, y). `ahead` holds Cov(z_s, z_t) for the current t.
    mean, cov, lagged, ahead = (_precise(np.zeros((T, *(n + m,) * k))) for k in (1, 2, 2, 2))
    increments, used, filtered, predicted = np.zeros(T), np.zeros((T, m)), [], []
    for t in range(T):
        if t == 0:
            x, P = _precise(case.m0), _square(case.L0)
            P = P if case.D is None else P + _FLAT * _square(case.D)
        else:
            A = _precise(case.at("A", t - 1))
            x = A @ mean[t - 1, :n] + _precise(case.at("b", t - 1))
            P = A @ cov[t - 1, :n, :n] @ A.T + _square(case.at("Q", t - 1))
        lift = _precise(np.vstack([np.eye(n), case.at("C", t)]))
        mean[t], cov[t] = lift @ x, lift @ P @ lift.T
        mean[t, n:] += _precise(case.at("d", t))
        cov[t, n:, n:] += _square(case.at("F", t))
        if t:
            ahead[:t] = ahead[:t, :, :n] @ (lift @ A).T
            lagged[t - 1] = ahead[t - 1]
        ahead[t] = cov[t]
        predicted.append((mean[t].copy(), cov[t].copy()))
        for i in n + np.flatnonzero(~np.isnan(case.y[t])):
            variance, error = cov[t, i, i], decimal.Decimal(case.y[t, i - n]) - mean[t, i]
            if variance < 1e-50:
                continue
            used[t, i - n] = 1
            link = ahead[: t + 1, :, i].copy()
            gain = (link / variance)[:, :, None]
            mean[: t + 1] += gain[:, :, 0] * error
            cov[: t + 1] -= gain * link[:, None, :]
            lagged[:t] -= gain[:-1] * link[1:, None, :]
            ahead[: t + 1] -= gain * link[t]
            increments[t] -= (
                float(error**2 / variance) + math.log(2 * math.pi * float(variance))
            ) / 2
        filtered.append((mean[t].copy(), cov[t].copy()))
    flat = 0 if case.D is None else np.linalg.matrix_rank(case.D)

    def moments(mean, cov, part):
        mean, cov = np.array(mean, dtype=float)[:, part], np.array(cov, dtype=float)[:, part, part]
        return types.SimpleNamespace(
            mean=mean, cov=cov, std=np.sqrt(np.abs(np.einsum("tii->ti", cov)))
        )

    states, sensors = slice(n), slice(n, None)
    return types.SimpleNamespace(
        log_likelihood=increments.sum() + flat * math.log(_FLAT) / 2,
        increments=increments,
        used=used,
        filtered=moments(*zip(*filtered, strict=True), states),
        predicted=moments(*zip(*predicted, strict=True), states),
        predicted_observations=moments(*zip(*predicted, strict=True), sensors),
        smoothed=moments(mean, cov, states),
        observations=moments(mean, cov, sensors),
        cross_cov=lagged[:-1, :n, :n].astype(float),
    )


def assert_moments(be, found, expected, tolerance=1e-10, units=1.0):
    """Compare means and covariances, in each component's spread or 1, whichever is larger.

    `units` are what `found` has been multiplied by. Flat components must be infinite.
    """
    finite = expected.std < 1e10
    spread = np.maximum(1.0, expected.std)
    pairs = finite[..., :, None] & finite[..., None, :]
    assert np.array_equal(np.isfinite(be.numpy(found.std)), finite)
    mean, std = (be.numpy(x) / units for x in (found.mean, found.std))
    cov = be.numpy(found.cov) / np.multiply.outer(units, units)
    be.close(mean[finite], expected.mean[finite], tolerance, spread[finite])
    be.close(std[finite], expected.std[finite], tolerance, spread[finite])
    be.close(
        cov[pairs],
        expected.cov[pairs],
        tolerance,
        (spread[..., :, None] * spread[..., None, :])[pairs],
    )
