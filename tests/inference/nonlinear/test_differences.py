"""Jacobians from differences, at awkward levels and spreads."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from support.nonlinear import outputs

import singular_kalman as sk


@pytest.mark.parametrize("hidden", [0.0, 2e7])
def test_differences_beside_a_large_value(be, hidden):
    """A satellite's range moves by few roundings over a spread of millimetres."""

    def ranged(x):
        return array_namespace(x).sqrt((x - 1.2e7) ** 2 + 1.6e7**2) - hidden

    start, walk = sk.Gaussian(be.array([0.0]), cov=1e-4), sk.Conditional(1, cov=1e-6)
    y = np.array([3, -1, 2]) / 1024
    found = sk.filter(
        sk.Model(start, walk, sk.Nonlinear(ranged, cov=1e-5)), be.array(y + 2e7 - hidden)
    )
    right = sk.filter(sk.Model(start, walk, sk.Conditional(-0.6, cov=1e-5)), be.array(y))
    be.close(found.mean, be.numpy(right.mean), 1e-7)
    be.close(found.std, be.numpy(right.std), 1e-8)


@pytest.mark.parametrize("spread", [{"diffuse": True}, {"factor": [[1e7, 0], [0, 0.01]]}])
def test_a_small_state_is_not_lost_beside_a_large_one(be, spread):
    C, still = (
        np.array([[3.0, 1], [3, -1]]),
        sk.Conditional([[1, 0], [0, 1]], cov=[[1e-8, 0], [0, 1e-8]]),
    )
    start, y = sk.Gaussian(be.array([6e6, 0]), **spread), be.array([[1.8e7 + 0.004, 1.8e7]])
    seen = sk.Nonlinear(
        lambda x: 3 * x[..., :1] + outputs(x[..., 1], -x[..., 1]), cov=be.array(1e-6 * np.eye(2))
    )
    right = sk.filter(sk.Model(start, still, sk.Conditional(be.array(C), cov=seen.cov)), y)
    be.close(sk.filter(sk.Model(start, still, seen), y).std, be.numpy(right.std), 1e-9)


def test_slopes_of_a_wave_at_any_phase_and_beside_a_kink(be):
    def function(x):
        xp, size = array_namespace(x), abs(x[..., 1])
        return outputs(xp.sin(2 * np.pi * x[..., 0]), xp.minimum(size, xp.ones_like(size)))

    levels = np.array([[1408, 1.0001], [4096, 0.9999], [16384, 1.001], [65536.1, 0.5]])
    start = sk.Gaussian(be.array(levels), factor=be.array(0.01 * np.eye(2)))
    seen = sk.Nonlinear(function, factor=be.array(0.01 * np.eye(2)))
    found = sk.filter(sk.Model(start, sk.Conditional([[1, 0], [0, 1]]), seen), be.array([[0, 1]]))
    slopes = np.c_[2 * np.pi * np.cos(2 * np.pi * levels[:, 0]), levels[:, 1] < 1]
    be.close(found.std[:, 0, :], 0.01 / np.sqrt(1 + slopes**2), 1e-8)


def test_differences_find_their_step_under_a_vague_prior(be):
    def function(x):
        xp = array_namespace(x)
        return outputs(xp.log(x[..., 0]), xp.tanh(x[..., 1]), x[..., 2] ** 3 + x[..., 0])

    model = sk.Model(
        sk.Gaussian(be.array([2.0, 0, 0]), factor=be.array(1e7 * np.eye(3))),
        sk.Conditional(be.array(np.eye(3))),
        sk.Nonlinear(function, cov=be.array(np.eye(3))),
    )
    slopes = np.array([[0.5, 0], [0, 1], [1, 0]])
    found = sk.filter(model, be.array([[1.0, 0.5, 3.0]]))
    right = np.linalg.lstsq(slopes, [1 - np.log(2), 0.5, 1])[0] + [2, 0]
    be.close(found.mean[0, :], [*right, 0], 1e-7)
