"""A `Nonlinear` whose factor is a function, against a textbook extended filter."""

import numpy as np
import pytest
from support.differences import at_zero, difference, reverse

import singular_kalman as sk
from singular_kalman._backend import namespace

T = 12
Y = 10 + np.sin(np.arange(T))
Y[4] = np.nan
U = 1 + np.arange(T - 1.0) % 3


def model(share=0.1, rule="extended", sensor=0.05):
    return sk.Model(
        sk.Gaussian(8.0, cov=1.0),
        sk.Nonlinear(
            lambda x, u: 0.9 * x + 1,
            factor=lambda x, u: namespace(x).stack([share * x, 0.1 * u], axis=-1),
            inputs=U.tolist(),
            rule=rule,
        ),
        sk.Nonlinear(lambda x: x, factor=lambda x: sensor * x[..., None], rule=rule),
    )


def textbook(share=0.1):
    mean, variance, total, means = 8.0, 1.0, 0.0, []
    for t, y in enumerate(Y):
        if t:
            variance = 0.81 * variance + (share * mean) ** 2 + (0.1 * U[t - 1]) ** 2
            mean = 0.9 * mean + 1
        if not np.isnan(y):
            spread = variance + (0.05 * mean) ** 2
            total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
            mean, variance = (
                mean + variance / spread * (y - mean),
                variance * (1 - variance / spread),
            )
        means.append([mean])
    return total, np.array(means)


@pytest.mark.parametrize("rule", ["extended", "unscented"])
def test_the_filter_takes_it_at_the_mean(be, rule):
    total, means = textbook()
    found = sk.filter(model(rule=rule), be.array(Y))
    be.close(found.mean, means, 1e-7)
    be.close(found.log_likelihood, total, 1e-7)


def test_a_stream_with_inputs(be):
    move = model().transition
    odometry = sk.Nonlinear(move._function, factor=move._factor_function, inputs=[[0.0]])
    noisy = sk.Conditional(1, cov=0.25)
    right = sk.filter(sk.Model(model().initial, move, noisy), Y)
    stream = sk.Stream(sk.Model(model().initial, odometry, noisy))
    for y, u in zip(Y, np.r_[0, U], strict=True):
        stream = stream.update(be.array(y), inputs=be.array([u]))
    be.close(stream.filtered.mean, right.mean[-1], 1e-7)
    be.close(stream.log_likelihood, right.log_likelihood, 1e-7)
    be.close(sk.Stream(model()).extend(be.array(Y)).log_likelihood, textbook()[0], 1e-7)


def test_the_mode_has_the_noises_of_its_own_path(be):
    found = sk.mode(model(), be.array(Y))
    assert found.converged
    x = be.numpy(found.smoothed.mean)[:, 0]
    frozen = sk.Model(
        model().initial,
        sk.Conditional(0.9, offset=1, cov=((0.1 * x[:-1]) ** 2 + (0.1 * U) ** 2)[:, None, None]),
        sk.Conditional(1, factor=0.05 * x[:, None, None]),
    )
    right = sk.smooth(frozen, Y)
    be.close(found.smoothed.mean, right.mean, 1e-7)
    be.close(found.smoothed.std, right.std, 1e-7)


def test_a_simulation_takes_it_at_the_drawn_state(be):
    start = sk.Gaussian(be.array(np.full((2000, 1), 8.0)), cov=9)
    x, y = map(
        be.numpy, sk.simulate(sk.Model(start, model().transition, model().observation), T, 0)
    )
    spread = np.hypot(0.1 * x[:, :-1], 0.1 * U[:, None])
    be.close(np.std((x[:, 1:] - 0.9 * x[:, :-1] - 1) / spread), 1.0, 0.02)
    be.close(np.std((y - x) / (0.05 * x)), 1.0, 0.02)


def test_a_factor_of_zero_is_exact(be):
    be.close(sk.filter(model(sensor=0.0), be.array(Y)).mean[:4, 0], Y[:4], 1e-9)


@pytest.mark.only("jax", "torch")
def test_derivatives_include_the_factor(be):
    slope = at_zero(be, reverse(be, lambda h: sk.log_likelihood(model(0.1 + h), be.array(Y))))
    be.close(slope, difference(lambda h: textbook(0.1 + h)[0]), 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"factor": lambda x: x}, r"factor must map .* to shape \(\.\.\., 1, k\)"),
        ({"factor": lambda x: namespace(x).sqrt(-x)[..., None]}, "factor must be finite"),
        ({"cov": lambda x: x[..., None]}, "pass a function as factor="),
        ({"cov": 1.0, "factor": lambda x: x[..., None]}, "got both"),
    ],
)
def test_bad_factors(be, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sk.filter(
            sk.Model(
                model().initial, sk.Nonlinear(lambda x: x, **options), sk.Conditional(1, cov=1)
            ),
            be.array(Y),
        )
