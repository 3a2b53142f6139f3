"""Nonlinear models for any backend, and the textbook's filters in covariance form."""

import types

import numpy as np
from array_api_compat import array_namespace

import singular_kalman as sk

GLIDE = np.kron([[1, 1], [0, 1]], np.eye(2))  # position and velocity in the plane
PUSH = np.kron([[0.5], [1]], np.eye(2))


def outputs(*entries):
    return array_namespace(*entries).stack(entries, axis=-1)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def radar(x):
    xp, a, b = array_namespace(x), x[..., 0], x[..., 1]
    return outputs(xp.sqrt(a * a + b * b), xp.atan2(b, a))


def radar_slopes(x):
    a, b, r = x[..., 0], x[..., 1], radar(x)[..., 0]
    rows = outputs(a / r, b / r, 0 * a, 0 * a), outputs(-b / r**2, a / r**2, 0 * a, 0 * a)
    return array_namespace(x).stack(rows, axis=-2)


def radar_data(T=24, seed=0):
    """A target that passes behind the radar, where its bearing jumps by a turn."""
    rng, x = np.random.default_rng(seed), [np.array([-60, 14, 1, -1.5])]
    for _ in range(T - 1):
        x.append(GLIDE @ x[-1] + 0.1 * PUSH @ rng.normal(size=2))
    y = radar(np.array(x)) + rng.normal(size=(T, 2)) * [1, 0.03]
    return np.c_[y[:, 0], wrap(y[:, 1])]


RADAR = types.SimpleNamespace(
    mean=np.array([-55.0, 10, 0, 0]),
    root=np.diag([8.0, 8, 2, 2]),
    move=lambda x: x @ GLIDE.T,
    process=0.1 * PUSH,
    see=radar,
    sensor=np.diag([1, 0.03]),
    angles=[1],
)


def radar_model(be, units=1.0, level=0.0, diffuse=False, dtype=np.float64, **options):
    """The state is `units` times that of `RADAR`, after its position has moved by `level`."""
    units, level = units * np.ones(4), level * np.array([1, 1, 0, 0])
    u, origin = be.array(units, dtype), be.array(level, dtype)
    spread = {"diffuse": True} if diffuse else {"factor": (units[:, None] * RADAR.root).tolist()}
    return sk.Model(
        sk.Gaussian(be.array((RADAR.mean + level) * units, dtype), **spread),
        sk.Conditional(
            (units[:, None] * GLIDE / units).tolist(),
            factor=(units[:, None] * RADAR.process).tolist(),
        ),
        sk.Nonlinear(
            lambda x: radar(x / u - origin), factor=RADAR.sensor.tolist(), angles=[1], **options
        ),
    )


def swing(x, gravity=1.0):
    speed = x[..., 1] - 0.3 * gravity * array_namespace(x).sin(x[..., 0])
    return outputs(x[..., 0] + 0.3 * speed, speed)


def shadow(x):
    return array_namespace(x).sin(x[..., :1])


PENDULUM = types.SimpleNamespace(
    mean=np.array([1.0, 0]),
    root=np.array([[0.2, 0], [0.05, 0.2]]),
    move=swing,
    process=np.array([[0.02, 0], [0.03, 0.05]]),
    see=shadow,
    sensor=np.array([[0.1]]),
    angles=[],
)


def pendulum_model(be, rule="extended", gravity=1.0, noise=1.0):
    moving = "extended" if rule == "iterated" else rule
    return sk.Model(
        sk.Gaussian(be.array(PENDULUM.mean), factor=be.array(PENDULUM.root)),
        sk.Nonlinear(lambda x: swing(x, gravity), factor=be.array(PENDULUM.process), rule=moving),
        sk.Nonlinear(shadow, factor=noise * be.array(PENDULUM.sensor), rule=rule),
    )


def pendulum_data(T=20, seed=0):
    rng, x = np.random.default_rng(seed), [np.array([1.2, 0.1])]
    for _ in range(T - 1):
        x.append(swing(x[-1]) + PENDULUM.process @ rng.normal(size=2))
    return shadow(np.array(x)) + 0.1 * rng.normal(size=(T, 1))


def _slopes(function, x):
    """Differences of sixth order."""
    weights = {1: 45, 2: -9, 3: 1}
    steps = 1e-2 * np.eye(len(x))
    return (
        sum(
            w * wrap(function(x + k * steps) - function(x - k * steps)) for k, w in weights.items()
        ).T
        / 0.6
    )


def _moments(function, x, P, rule, angles=(), at=None):
    """Return the mean and covariance of the function's value, and its covariance with x."""
    n = len(x)
    if rule != "unscented":
        at = x if at is None else at
        J = _slopes(function, at)
        return function(at) + J @ (x - at), J @ P @ J.T, P @ J.T
    reach = np.sqrt(n) * np.linalg.cholesky(P).T
    points = np.vstack([0 * x, reach, -reach])
    values = function(x + points) - function(x)
    values[:, angles] = wrap(values[:, angles])
    shift, weights = values[1:].mean(axis=0), np.array([2] + [0.5 / n] * (2 * n))[:, None]
    values = values - shift
    return function(x) + shift, values.T @ (weights * values), points.T @ (weights * values)


def textbook(model, y, rule="extended"):
    """Return the extended, iterated or unscented filter and smoother, and the log-likelihood."""
    x, P, value, filtered, ahead = model.mean, model.root @ model.root.T, 0.0, [], []
    for t, z in enumerate(y):
        if t:
            x, P, cross = _moments(model.move, x, P, rule)
            P = P + model.process @ model.process.T
            ahead.append((x, P, cross))
        at, seen = x, ~np.isnan(z)
        for _ in range(60 if rule == "iterated" else 1):
            mean, S, cross = _moments(model.see, x, P, rule, model.angles, at)
            v, S = z - mean, (S + model.sensor @ model.sensor.T)[np.ix_(seen, seen)]
            v[model.angles] = wrap(v[model.angles])
            gain = cross[:, seen] @ np.linalg.inv(S)
            at = x + gain @ v[seen]
        value -= (v[seen] @ np.linalg.solve(S, v[seen]) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        x, P = at, P - gain @ S @ gain.T
        filtered.append((x, P))
    smoothed = [filtered[-1]]
    for (x, P), (mean, predicted, cross) in zip(filtered[-2::-1], ahead[::-1], strict=True):
        back, (later, spread) = cross @ np.linalg.inv(predicted), smoothed[0]
        smoothed.insert(0, (x + back @ (later - mean), P + back @ (spread - predicted) @ back.T))
    filtered, smoothed = (
        types.SimpleNamespace(mean=np.array(means), cov=np.array(covs))
        for means, covs in (zip(*pairs, strict=True) for pairs in (filtered, smoothed))
    )
    return types.SimpleNamespace(filtered=filtered, smoothed=smoothed, log_likelihood=value)
