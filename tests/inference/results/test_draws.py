"""Draws from the posterior and from a forecast: their law, and their derivatives."""

import numpy as np
import pytest
from support.cases import case_of, noisy_walk, plain_case, random_case
from support.differences import along, at_zero, difference, forward, reverse
from support.precise import precise_answers

import singular_kalman as sk
from singular_kalman import parts

AUTODIFF = pytest.mark.only("jax", "torch")
Y = noisy_walk(14)
CASES = {
    "explosive": plain_case([[3.0]], [[1]], [[1]], [[1]]).but(y=np.ones((700, 1))),
    "repeats": random_case(shocks=1, T=8).with_repeat([-2.0, 0.0]).with_gaps(),
    "diffuse after a gap": case_of(
        parts.trend(0.0, 0.1) + parts.seasonal(3, 0.1), np.r_[np.full(9, np.nan), Y]
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_smoothed_moments(be, name):
    case = CASES[name]
    right = precise_answers(case).smoothed
    count = 200 if name == "explosive" else 3000
    paths = be.numpy(sk.smooth(*case.ready(be)).sample(1, count))
    margin = 5 / count**0.5 * right.std + 1e-9
    assert (abs(paths.mean(axis=0) - right.mean) < margin).all()
    assert (abs(paths.std(axis=0) - right.std) < margin).all()


@pytest.mark.only("numpy", "torch")
def test_draws_in_blocks_are_those_of_one_block(be, monkeypatch):
    smoothed = sk.smooth(*CASES["diffuse after a gap"].ready(be))
    whole = be.numpy(smoothed.sample(0, 7))
    monkeypatch.setattr("singular_kalman._inference.results.draws.draws_at_once", lambda *_: 3)
    be.close(smoothed.sample(0, 7), whole, 1e-9)


@pytest.mark.parametrize(("dtype", "spread"), [(np.float64, 1e17), (np.float32, 1e8)])
@pytest.mark.filterwarnings("ignore:The result has lost many digits")
def test_draws_keep_their_digits_under_a_very_vague_prior(be, dtype, spread):
    # Without the kernel's rotations, the smoother itself does not stand so wide a prior.
    bearable = spread if sk.uses_kernel(be.array(Y)) else spread**0.6
    case = plain_case([[1, 1], [0, 1]], np.eye(2), [[1, 0]], [[1]], bearable * np.eye(2))
    case = case.but(y=Y[:, None])
    right = precise_answers(case).smoothed
    paths = be.numpy(sk.smooth(*case.ready(be, dtype=dtype)).sample(0, 3000))
    be.close(paths.std(axis=0) / right.std, np.ones((14, 2)), 0.07)

    correlated = case.but(L0=spread * np.array([[1, 0], [0.5, 1]]))
    with pytest.warns(RuntimeWarning, match="draws have lost many digits"):
        sk.smooth(*correlated.ready(be, dtype=dtype)).sample(0)


def test_no_draws_are_an_empty_array(be):
    model, y = CASES["repeats"].ready(be)
    assert sk.smooth(model, y).sample(0, (2, 0)).shape == (2, 0, 8, 3)


def airline(step):
    model = parts.arima(0.3 + step, 0.4 - step, 1 + step, differences=1)
    return model + parts.seasonal(3, 0.2 + step)


DRAWS = {
    "posterior": lambda model, y: sk.smooth(model, y).sample(0, 2),
    "forecast": lambda model, y: sk.forecast(model, y, 3).sample(0, 2),
}


@AUTODIFF
@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize("name", ["parts", "arrays"])
def test_the_derivative_of_a_draw_is_that_of_its_path(be, kind, name):
    line = along(random_case(shocks=2, start=1, flat=1, T=6).with_gaps(), be)

    def loss(step):
        if name == "parts":
            return (DRAWS[kind](airline(step), be.array(Y)) ** 2).sum()
        return (DRAWS[kind](line(step).model(), line(step).y) ** 2).sum()

    right = difference(lambda step: float(loss(be.array(step))))
    assert at_zero(be, reverse(be, loss)) == pytest.approx(right, rel=1e-6)


@AUTODIFF
@pytest.mark.parametrize("kind", DRAWS)
def test_the_second_derivative_of_a_draw(be, kind):
    def loss(step):
        model = parts.arima(0.3 + step, 0.4 - step, 1 + step)
        return (DRAWS[kind](model, be.array(Y[:4])) ** 2).sum()

    right = difference(lambda step: float(loss(be.array(step))), order=2)
    assert at_zero(be, forward(be, forward(be, loss))) == pytest.approx(right, rel=1e-5)


@AUTODIFF
def test_the_derivative_of_a_mean_square_is_the_posteriors(be):
    def model(step):
        return parts.trend(0.3 + step, 0.05) + parts.noise(1.0)

    def exact(step):
        smoothed = precise_answers(case_of(model(step), Y)).smoothed
        return (smoothed.mean**2 + smoothed.std**2)[:, 1].sum()

    def loss(step):
        return (sk.smooth(model(step), be.array(Y)).sample(0, 4000)[..., 1] ** 2).sum() / 4000

    assert at_zero(be, reverse(be, loss)) == pytest.approx(difference(exact), rel=0.1)
