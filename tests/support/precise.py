"""The filter and the smoother in covariance form with 260 digits, in time that grows like T.

It serves where `exact.py` is too slow, or its flat prior not flat enough. The fields of a case
may hold `Decimal`s, so that sensors can repeat each other exactly.
"""

import decimal
import math
import types

import numpy as np

DIGITS = 260
_FLAT = decimal.Decimal(10) ** 80
widened = np.frompyfunc(decimal.Decimal, 1, 1)


def _outer(factor):
    return factor @ factor.T if factor.size else widened(np.zeros((len(factor),) * 2))


def _moments(pairs):
    mean, variance = (np.array(x, dtype=float) for x in zip(*pairs, strict=True))
    std, flat = abs(variance) ** 0.5, variance > 1e40
    return types.SimpleNamespace(mean=mean, std=np.where(flat, np.inf, std), flat_part=std * flat)


def precise_answers(case, resolution=0):
    """Return the log-likelihood, NaN if it does not exist, and the moments of four estimates.

    The case must be in ordinary units: a variance below 1e-90 is a repeat, and above 1e40 flat.
    So is an entry a repeat whose spread is below `resolution` times that of its noise.
    """
    with decimal.localcontext(prec=DIGITS):
        wide = {name: x if x is None else widened(x) for name, x in vars(case).items()}
        return _estimate(case.but(**wide), decimal.Decimal(resolution))


def _estimate(case, resolution):
    n, total = len(case.m0), 0
    x, P = case.m0, _outer(case.L0) + (0 if case.D is None else _FLAT * _outer(case.D))
    history, predicted, expected = [], [], []
    used, flat = np.zeros((2, *case.y.shape))
    for t, row in enumerate(case.y):
        if t:
            A = case.at("A", t - 1)
            x, P = A @ x + case.at("b", t - 1), A @ P @ A.T + _outer(case.at("Q", t - 1))
        C, updates = case.at("C", t), []
        cross = C @ P  # z = (x, y) is conditioned on one entry of y at a time
        z = np.concatenate([x, C @ x + case.at("d", t)])
        V = np.block([[P, cross.T], [cross, cross @ C.T + _outer(case.at("F", t))]])
        predicted.append((x, P.diagonal()))
        expected.append((z[n:], V.diagonal()[n:]))
        noise = _outer(case.at("F", t)).diagonal()
        for i, value in enumerate(row, n):
            if value.is_nan() or V[i, i] < 1e-90 or V[i, i] < resolution**2 * noise[i - n]:
                continue
            variance, error, gain = V[i, i], value - z[i], V[:, i] / V[i, i]
            z, V = z + gain * error, V - np.outer(gain, V[i])
            used[t, i - n], flat[t, i - n] = 1, variance > 1e36
            total -= (float(error**2 / variance) + math.log(2 * math.pi * float(variance))) / 2
            updates.append((i, gain, error / variance, 1 / variance))
        x, P = z[:n], V[:n, :n]
        history.append((x, P, C, updates))
    d = 0 if case.D is None else case.D.shape[1]
    return types.SimpleNamespace(
        log_likelihood=total + d * math.log(_FLAT) / 2 if flat.sum() == d else math.nan,
        used=used,
        flat=flat,
        filtered=_moments((x, P.diagonal()) for x, P, *_ in history),
        smoothed=_moments(_smooth(case, history)[::-1]),
        predicted=_moments(predicted),
        predicted_observations=_moments(expected),
    )


def _smooth(case, history):
    """Carry back the gradient g and the curvature H of the later data's log-density."""
    n, found = len(case.m0), []
    g, H = widened(np.zeros(n)), widened(np.zeros((n, n)))
    for t, (x, P, C, updates) in reversed(list(enumerate(history))):
        found.append((x + P @ g, P.diagonal() - ((P @ H) * P).sum(axis=1)))
        g, H = np.pad(g, (0, len(C))), np.pad(H, (0, len(C)))
        for i, gain, pull, weight in reversed(updates):
            g[i] += pull - gain @ g
            H[i] -= gain @ H
            H[:, i] -= H @ gain
            H[i, i] += weight
        g = g[:n] + g[n:] @ C
        H = H[:, :n] + H[:, n:] @ C
        H = H[:n] + C.T @ H[n:]
        if t:
            A = case.at("A", t - 1)
            g, H = g @ A, A.T @ H @ A
    return found
