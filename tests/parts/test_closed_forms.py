"""The closed forms of Wiener and Matérn steps, against long arithmetic and the general method."""

import math

import mpmath
import numpy as np
import pytest

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman.parts import _discretise

LENGTHS = [1e-30, 1e-9, 1e-3, 0.1, 0.49, 0.51, 1.0, 1.49, 1.51, 2.49, 2.51, 7.0, 40.0]


def equation(kind, n, rate=1.0):
    """Return the drift and the diffusion of a process with a variance of 1."""
    drift, diffusion = np.eye(n, k=1), np.eye(n)[:, -1:]
    if kind == "matern":
        drift[-1] -= [math.comb(n, j) * rate ** (n - j) for j in range(n)]
        diffusion = diffusion * (2 * rate) ** (n - 0.5) / math.comb(2 * n - 2, n - 1) ** 0.5
    return drift, diffusion


def part(kind, n, times, variance, rate=1.0):
    if kind == "matern":
        return parts.matern(n - 0.5, times, math.sqrt(2 * n - 1) / rate, variance)
    return parts.integrated_wiener(n - 1, times, variance)


@mpmath.workdps(250)
def van_loan(drift, diffusion, h):
    """Return A, the noise's covariance, and each state's variance given the earlier ones."""
    n = len(drift)
    block = np.block([[-drift, diffusion @ diffusion.T], [0 * drift, drift.T]])
    E = mpmath.expm(mpmath.matrix(block.tolist()) * h)
    A = E[n:, n:].T
    cov = A * E[:n, n:]
    lower = mpmath.cholesky((cov + cov.T) / 2, tol=0)
    pivots = np.array([float(lower[i, i]) for i in range(n)])
    return np.array(A.tolist(), float), np.array(cov.tolist(), float), pivots


CASES = [("matern", 1), ("matern", 2), ("matern", 3), ("wiener", 1), ("wiener", 2), ("wiener", 4)]


@pytest.mark.parametrize(("kind", "n"), CASES)
def test_steps_of_any_length_keep_their_digits(be, kind, n, monkeypatch):
    monkeypatch.setattr(_discretise, "_transitions", None)  # the general method
    for h in LENGTHS:
        transition = part(kind, n, [0.0, h], be.array(1.0)).transition
        A, cov, pivots = van_loan(*equation(kind, n), h)
        found_A = be.numpy(transition.matrix).reshape(n, n)
        factor = be.numpy(transition.factor).reshape(n, -1)
        std = np.sqrt(np.diag(cov))
        # An entry of A passes through 0 at some lengths, but is never larger than this.
        size = np.maximum(np.abs(A), (h > 0.4) * math.exp(-h)) + (A == 0)
        be.close(found_A, A, 1e-15 * (4 + h), unit=size)
        be.close((factor / std[:, None]) @ (factor.T / std), cov / std / std[:, None], 4e-15)
        found_pivots = np.abs(np.diag(np.linalg.qr((factor / std[:, None]).T, mode="r"))) * std
        be.close(found_pivots, pivots, 2e-14, unit=pivots)


@pytest.mark.parametrize(("kind", "n"), CASES)
def test_the_general_method_gives_the_same_likelihood(be, kind, n):
    rng = np.random.default_rng(n)
    times = np.cumsum([0, 0, *rng.choice([1e-4, 0.3, 2.0, 9.0], 20)]).tolist()
    y = be.array(rng.normal(size=22))
    closed = part(kind, n, times, be.array(1.0), rate=0.7)
    drift, diffusion = map(be.array, equation(kind, n, rate=0.7))
    general = parts.continuous(drift, diffusion, times, initial=closed.initial)
    expected = be.numpy(sk.log_likelihood(general + parts.noise(0.1), y))
    be.close(sk.log_likelihood(closed + parts.noise(0.1), y), expected)


def test_the_matern_start_is_stationary_and_a_long_step_returns_to_it(be):
    model = parts.matern(2.5, [0, 1e300], be.array(math.sqrt(5) / 2), 3.0)
    expected = 3 * np.array([[1, 0, -4 / 3], [0, 4 / 3, 0], [-4 / 3, 0, 16]])
    be.close(model.initial.cov, expected, 1e-13)
    be.close(model.transition.cov, expected[None], 1e-13)
    be.close(model.transition.matrix, np.zeros((1, 3, 3)), 0)


@pytest.mark.parametrize(("order", "pause"), [(1, 1e12), (2, 1e6)])
def test_an_observation_after_a_long_pause_leaves_its_own_variance(be, order, pause):
    stream = sk.Stream(parts.integrated_wiener(order, None, 0.1) + parts.noise(0.3))
    for time in [0.0, 1.0, 2.0, 3.0, 4.0, pause]:
        stream = stream.update(be.array([math.sin(time)]), time=time)
    assert be.numpy(stream.filtered.cov)[0, 0] == pytest.approx(0.3, rel=1e-4)


def test_derivatives_whose_variance_overflows_are_refused(be):
    with pytest.raises(ValueError, match="lengthscale must leave"):
        parts.matern(2.5, [0, 1], be.array(1e-10, np.float32))
