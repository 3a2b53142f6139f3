"""Operands for the two chains, and the equations that their results must satisfy."""

import numpy as np

from singular_kalman._linalg.chains.definition import LqChain, SolveChain


def lower(x):
    """Keep the lower triangle, and give it a diagonal of at least 1."""
    return np.tril(x, -1) + np.eye(x.shape[-1]) * (1 + np.abs(x))


def random_lq(m=2, k=3, length=7, *, varying=True, gaps=True, seed=0, **options):
    rng, T = np.random.default_rng(seed), length if varying else 1
    start, G, N = (rng.normal(size=s) for s in ((2, 1, k, k), (T, m + k, k), (T, m + k, m + k)))
    kept = 1.0 * (rng.random((2, length, 1, m)) < 0.7) if gaps else None
    return LqChain(start=start, G=G / np.sqrt(k), N=lower(N), length=length, kept=kept, **options)


def random_solve(m=2, n=3, length=7, *, varying=True, seed=0, **options):
    rng, T = np.random.default_rng(seed), length if varying else 1
    start, b, r = (rng.normal(size=(2, *s)) for s in ((1, 2, n), (length, 2, n), (length, 2, m)))
    A, C, S, K = (rng.normal(size=(T, *s)) / n for s in ((n, n), (m, n), (m, m), (n, m)))
    return SolveChain(start=start, A=A, length=length, b=b, r=r, C=C, S=lower(S), K=K, **options)


def widened(x):
    return x.astype(np.float64)


def gram(x):
    return x @ x.mT


def _blocks(rows):
    """Join blocks whose leading axes broadcast."""
    batch = np.broadcast_shapes(*(x.shape[:-2] for row in rows for x in row))
    return np.block([[np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in row] for row in rows])


def lq_defect(c, f):
    """Return how far any step is from rotating its rows, relative to the terms in them.

    `f` must hold the state before each step.
    """
    G, N, S, K, before, final = (widened(x) for x in (c.G, c.N, f.S, f.K, f.L, f.final))
    k, m, (p, q) = *K.shape[-2:], N.shape[-2:]
    order = (final, before[..., :-1, :, :]) if c.reverse else (before[..., 1:, :, :], final)
    after = np.concat(order, axis=-3)
    present = np.ones((p, 1)) if c.kept is None else _blocks([[c.kept.mT], [np.ones((k, 1))]])
    given = [[present * N, (1 - present) * np.eye(p), present * (G @ before)]]
    sizes = [[*given[0][:2], present * (np.abs(G) @ np.abs(before))]]
    spare = f.B.shape[-1] if c.rotations else 0
    found = [[S, np.zeros((m, k + spare))], [K, after, np.zeros((k, spare))]]
    if c.rotations:
        given, sizes = ([*x, [np.zeros((k, q + p)), np.eye(k)]] for x in (given, sizes))
        found.append([widened(x) for x in (f.E, f.J, f.B)])
    unit = np.abs(_blocks(sizes)).max(axis=-1, keepdims=True, initial=0)
    unit = np.where(unit > 0, unit, 1)
    error = gram(_blocks(found) / unit) - gram(_blocks(given) / unit)
    return np.abs(error).max(initial=0)


def solve_densely(c):
    """Solve for all states and all e at once, as one linear system. Time runs forward."""
    T, (m, n) = c.length, c.C.shape[-2:]
    A, C, S, K = (np.broadcast_to(x, (T, *x.shape[-2:])) for x in (c.A, c.C, c.S, c.K))
    K = K if c.lift is None else c.lift @ K
    own = [np.block([[S[t], np.zeros((m, n))], [-K[t], np.eye(n)]]) for t in range(T)]
    link = np.block([[np.zeros((T, m, m)), C @ A], [np.zeros((T, n, m)), -A]])
    system = np.block(
        [[(s == t) * own[t] + (s == t - 1) * link[t] for s in range(T)] for t in range(T)]
    )
    load = c.b + np.eye(T, 1)[..., None] * (c.start @ A.mT)
    right = np.concat([c.r - load @ C.mT, load], axis=-1).swapaxes(-3, -2)
    found = np.linalg.solve(system, right.reshape(*right.shape[:-2], -1, 1)).reshape(right.shape)
    return found.swapaxes(-3, -2)[..., m:], found.swapaxes(-3, -2)[..., :m]
