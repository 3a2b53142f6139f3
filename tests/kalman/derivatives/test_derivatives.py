"""Gradients, against differences of exact answers."""

import numpy as np
import pytest
from support.cases import arma_case, plain_case, random_case
from support.differences import along, at_zero, difference, forward, reverse, slope_of
from support.exact import exact_answers

import singular_kalman as sk

AUTODIFF = pytest.mark.only("jax", "torch")
CASES = {
    "singular": random_case(shocks=2, start=1, T=6),
    "varying gaps": random_case(varying=True, T=6).with_gaps(),
    "diffuse": random_case(flat=2, T=6).with_gaps(),
    "single step": random_case(T=1),
}


def exact_slope(case, read=lambda exact: exact.log_likelihood, order=1):
    return difference(lambda step: read(exact_answers(along(case)(step))), order)


@pytest.mark.parametrize("name", CASES)
def test_the_adjoint(be, name):
    case = CASES[name]
    found = sk.log_likelihood_gradient(*case.ready(be))
    be.close(found.log_likelihood, exact_answers(case).log_likelihood)
    assert slope_of(be, case, found) == pytest.approx(exact_slope(case), rel=1e-7)


@pytest.mark.parametrize(
    "case", [random_case(T=301, flat=1), arma_case(301)], ids=["diffuse", "arma"]
)
def test_the_adjoint_on_the_fast_paths(be, case, impatient):
    model, y = case.ready(be)
    plain = sk.log_likelihood_gradient(case.model(), case.y, method="sequential")
    expected = slope_of(be, case, plain)
    for source, method in ((model, "auto"), (sk.reduce(model), "auto"), (model, "parallel")):
        found = sk.log_likelihood_gradient(source, y, method=method)
        assert slope_of(be, case, found) == pytest.approx(expected, rel=1e-9)


def test_the_gradient_of_a_batch_is_the_sum_over_its_series(be):
    case = CASES["singular"]
    others = [case, case.but(y=2 * case.y)]
    batch = case.but(y=np.stack([c.y for c in others]))
    found = slope_of(be, batch, sk.log_likelihood_gradient(*batch.ready(be)))

    def total(step):
        moved = along(batch)(step)
        return sum(exact_answers(moved.but(y=y)).log_likelihood for y in moved.y)

    assert found == pytest.approx(difference(total), rel=1e-7)


@AUTODIFF
@pytest.mark.parametrize(("name", "mode"), [("singular", reverse), ("diffuse", forward)])
def test_autodiff_of_the_likelihood_through_cov_and_reduce(be, name, mode):
    line = along(CASES[name], be)

    def value(step):
        return sk.log_likelihood(sk.reduce(line(step).model(as_cov=True)), line(step).y)

    assert at_zero(be, mode(be, value)) == pytest.approx(exact_slope(CASES[name]), rel=1e-7)


@AUTODIFF
@pytest.mark.parametrize(
    ("name", "outer", "inner"), [("singular", reverse, reverse), ("diffuse", forward, forward)]
)
def test_second_derivatives_of_the_likelihood(be, name, outer, inner):
    line = along(CASES[name], be)
    found = at_zero(
        be, outer(be, inner(be, lambda s: sk.log_likelihood(line(s).model(), line(s).y)))
    )
    assert found == pytest.approx(exact_slope(CASES[name], order=2), rel=1e-5)


@AUTODIFF
def test_second_derivatives_of_a_batch(be):
    case = CASES["singular"]
    batch = case.but(y=np.stack([case.y, 2 * case.y]))
    line = along(batch, be)

    def total(step):
        moved = along(batch)(step)
        return sum(exact_answers(moved.but(y=y)).log_likelihood for y in moved.y)

    def value(step):
        return sk.log_likelihood(line(step).model(), line(step).y, gaps=False).sum()

    found = at_zero(be, reverse(be, reverse(be, value)))
    assert found == pytest.approx(difference(total, 2), rel=1e-5)


@AUTODIFF
def test_derivatives_of_smoothed_moments(be):
    case, line = CASES["diffuse"], along(CASES["diffuse"], be)

    def summary(step):
        result = sk.smooth(line(step).model(), line(step).y)
        return result.mean.sum() + result.std.sum() + result.cross_cov.sum()

    expected = exact_slope(
        case, lambda e: e.smoothed.mean.sum() + e.smoothed.std.sum() + e.cross_cov.sum()
    )
    assert at_zero(be, reverse(be, summary)) == pytest.approx(expected, rel=1e-6)


@AUTODIFF
def test_second_derivatives_of_filtered_moments(be):
    case, line = CASES["singular"], along(CASES["singular"], be)

    def summary(step):
        return sk.filter(line(step).model(as_cov=True), line(step).y).cov.sum()

    expected = exact_slope(case, lambda exact: exact.filtered.cov.sum(), order=2)
    assert at_zero(be, forward(be, forward(be, summary))) == pytest.approx(expected, rel=1e-5)


@AUTODIFF
def test_derivatives_of_the_building_blocks(be):
    case = CASES["single step"]

    def summary(case):
        model = case.model(as_cov=True)
        posterior, log_density = sk.update(
            sk.stationary(model.transition), model.observation, case.y[0]
        )
        return (
            log_density + sk.marginal(posterior, model.transition).cov.sum() + posterior.mean.sum()
        )

    line, expected = along(case, be), difference(lambda step: summary(along(case)(step)))
    assert at_zero(be, reverse(be, lambda step: summary(line(step)))) == pytest.approx(
        expected, rel=1e-7
    )


@AUTODIFF
def test_derivatives_of_the_parts(be):
    times, y = np.array([0, 0.1, 0.5, 3.0, 3.2]), np.array([0.3, 0.1, -1.0, 0.4, 0.2])

    def value(step, times, y):
        model = sk.parts.matern(1.5, times, 1 + step, 2 + step) + sk.parts.arima(
            [0.5 + step], [step], 1 - step
        )
        return sk.log_likelihood(model + sk.parts.level(step + 0.5), y)

    found = at_zero(be, reverse(be, lambda step: value(step, be.array(times), be.array(y))))
    assert found == pytest.approx(difference(lambda step: value(step, times, y)), rel=1e-7)


@AUTODIFF
def test_a_variance_of_zero_has_its_one_sided_derivative(be):
    case = plain_case([[0.5]], [[1]], [[1]]).simulated(6)

    def value(variance):
        model = case.ready(be)[0]
        return sk.log_likelihood(model + sk.parts.noise(variance), be.array(case.y))

    ends = [exact_answers(case.but(F=np.sqrt([[v]]))).log_likelihood for v in (0, 1e-7)]
    assert at_zero(be, reverse(be, value)) == pytest.approx((ends[1] - ends[0]) / 1e-7, rel=1e-5)
