"""Counts, heavy tails and bounds by dense algebra over all steps, and by integration on a grid."""

import math
import types

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy import special, stats

# Each of these returns log p(y | signal), by SciPy.


def poisson(exposure=1.0):
    return lambda y, s: stats.poisson.logpmf(y, np.multiply(exposure, np.exp(s)))


def negative_binomial(r, exposure=1.0):
    return lambda y, s: stats.nbinom.logpmf(y, r, r / (r + np.multiply(exposure, np.exp(s))))


def binomial(trials):
    return lambda y, s: stats.binom.logpmf(y, trials, special.expit(s))


def student(degrees, scale):
    return lambda y, s: stats.t.logpdf(y, degrees, s, scale)


def unrolled(model, T):
    """Write a linear model's states and readings as offset + matrix @ u.

    u holds the coefficients of the flat directions, and then all standard normal noises.
    """
    start, move, read = model.initial, model.transition, model.observation

    def at(x, t, core=2):
        return x if x.ndim == core else x[t % len(x)]

    flat = np.zeros((len(start.mean), 0)) if start.diffuse is None else start.diffuse
    first = np.hstack([flat, start.factor])
    q, r = move.factor.shape[-1], read.factor.shape[-1]
    size = first.shape[1] + (T - 1) * q + T * r
    x, X = start.mean, np.pad(first, ((0, 0), (0, size - first.shape[1])))
    used = first.shape[1]
    steps = []
    for t in range(T):
        if t:
            A = at(move.matrix, t - 1)
            x, X = A @ x + at(move.offset, t - 1, 1), A @ X
            X[:, used : used + q] += at(move.factor, t - 1)
            used += q
        C = np.nan_to_num(at(read.matrix, t))
        S = C @ X
        S[:, used : used + r] += at(read.factor, t)
        used += r
        steps.append((x, X, C @ x + at(read.offset, t, 1), S))
    x, X, s, S = map(np.array, zip(*steps, strict=True))
    prior = np.diag(np.arange(size) >= flat.shape[1]).astype(float)
    return types.SimpleNamespace(x=x, X=X, s=s, S=S, prior=prior)


def given_gaussian_entries(model, y, gaussian):
    """Keep the u that reproduce the marked entries of y, as u = u0 + N v."""
    dense = unrolled(model, len(y))
    rows = dense.S[gaussian]
    dense.u0 = np.linalg.lstsq(rows, (y - dense.s)[gaussian])[0]
    dense.N = scipy.linalg.null_space(rows) if len(rows) else np.eye(len(dense.u0))
    dense.log_volume = np.linalg.slogdet(rows @ rows.T)[1] / 2
    return dense


def derivatives(log_density, s, h=2e-2):
    """Return the slope and minus the curvature, by differences of the sixth order."""
    f = [log_density(s + i * h) for i in range(-3, 4)]
    slope = np.tensordot([-1, 9, -45, 0, 45, -9, 1], f, 1) / (60 * h)
    curvature = np.tensordot([2, -27, 270, -490, 270, -27, 2], f, 1) / (180 * h * h)
    return slope, -curvature


def laplace(model, y, laws, start=None):
    """Return the mode, Laplace's spreads and his log-likelihood.

    `model` is the Gaussian one, and `laws` has a log-density for some of its sensors. The search
    begins near the signals `start`, if there may be several modes.
    """
    y = np.reshape(y, (len(y), -1))
    has_law = np.isin(np.arange(y.shape[1]), list(laws)) & ~np.isnan(y)
    dense = given_gaussian_entries(model, y, ~np.isnan(y) & ~has_law)
    N, H = dense.N, dense.S[has_law] @ dense.N

    def of_entries(s):
        whole = np.zeros(y.shape)
        whole[has_law] = s
        for i, law in laws.items():
            whole[:, i] = law(np.nan_to_num(y[:, i]), whole[:, i])
        return whole[has_law]

    def signal(u):
        return (dense.s + dense.S @ u)[has_law]

    u = dense.u0
    if start is not None:
        u = u + N @ np.linalg.lstsq(H, start[has_law] - signal(u))[0]
    for _ in range(200):
        slope, weight = derivatives(of_entries, signal(u))
        information = N.T @ dense.prior @ N + H.T * weight @ H
        step = np.linalg.solve(information, H.T @ slope - N.T @ dense.prior @ u)
        size = np.abs(H @ step).max(initial=0)
        u = u + N @ step / max(1, size)
        if size < 1e-11:
            break

    root = N @ np.linalg.inv(np.linalg.cholesky(information)).T
    total = of_entries(signal(u)).sum() - u @ dense.prior @ u / 2 - dense.log_volume
    total -= np.linalg.slogdet(information)[1] / 2 + (len(u) - N.shape[1]) * math.log(math.tau) / 2
    return types.SimpleNamespace(
        mean=dense.x + dense.X @ u,
        std=np.linalg.norm(dense.X @ root, axis=-1),
        signal=dense.s + dense.S @ u,
        signal_std=np.linalg.norm(dense.S @ root, axis=-1),
        log_likelihood=total,
    )


def bounded(model, y, lower, upper):
    """Return the most probable path within bounds that broadcast to (T, n), by NNLS on the dual."""
    y = np.reshape(y, (len(y), -1))
    dense = given_gaussian_entries(model, y, ~np.isnan(y))
    N = dense.N
    root = N @ np.linalg.inv(np.linalg.cholesky(N.T @ dense.prior @ N)).T
    u = dense.u0 - root @ root.T @ dense.prior @ dense.u0
    mean, spread = dense.x + dense.X @ u, dense.X @ root

    # Lawson and Hanson's least distance programming: the shortest v with G v ≥ h.
    G = np.concatenate([spread, -spread]).reshape(-1, root.shape[1])
    h = np.concatenate([lower - mean, mean - upper]).ravel()
    E = np.column_stack([G, h])[np.isfinite(h)].T
    last = np.eye(len(E))[-1]
    residual = E @ scipy.optimize.nnls(E, last, maxiter=100_000)[0] - last
    return mean - spread @ residual[:-1] / residual[-1]


def on_a_grid(variance, y, law, grid):
    """Filter and smooth a random walk from a flat start, by sums over an even grid."""
    h = grid[1] - grid[0]
    reach = min(math.ceil(9 * variance**0.5 / h), (len(grid) - 1) // 2)
    kernel = stats.norm.pdf(h * np.arange(-reach, reach + 1), 0, variance**0.5) * h
    likelihoods = np.where(np.isnan(y)[:, None], 1, np.exp(law(np.nan_to_num(y)[:, None], grid)))

    # The diffuse likelihood has this constant for its one flat direction.
    belief = np.full(len(grid), h / math.sqrt(math.tau))
    total, filtered = 0.0, []
    for likelihood in likelihoods:
        belief = belief * likelihood
        total += math.log(belief.sum())
        filtered.append(belief / belief.sum())
        belief = np.convolve(filtered[-1], kernel, "same")

    later, smoothed = np.ones(len(grid)), []
    for belief, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.insert(0, belief * later / (belief @ later))
        later = np.convolve(later * likelihood, kernel, "same")
        later /= later.max()

    def moments(weights):
        mean = np.array(weights) @ grid
        return mean, np.sqrt(np.sum(weights * (grid - mean[:, None]) ** 2, axis=1))

    mean, std = moments(smoothed)
    filtered_mean, filtered_std = moments(filtered)
    return types.SimpleNamespace(
        log_likelihood=total,
        mean=mean,
        std=std,
        filtered_mean=filtered_mean,
        filtered_std=filtered_std,
    )
