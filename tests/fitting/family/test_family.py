"""A family as a function from parameters to models, against the parts called by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk
from support.differences import at_zero, difference, reverse

import singular_kalman as sk
from singular_kalman import free, parts

TIMES = np.cumsum(np.arange(12) % 3 + 0.5).tolist()
INPUTS = np.cos(np.arange(24.0)).reshape(12, 2).tolist()
Y = noisy_walk(12)

# Each maps a source of numbers, which takes a size as `free` does, to a model.
BUILDS = {
    "structural": (
        lambda p: (
            parts.trend(p(), p())
            + parts.seasonal(p(), p(), harmonics=1)
            + parts.cycle(p(), p(), damping=p())
            + parts.noise(p())
        ),
        [0.1, 0.01, 4.5, 0.2, 7, 0.3, 0.8, 0.5],
    ),
    "damped": (
        lambda p: parts.trend(p(), p(), damping=p()) + parts.noise(p()),
        [0.1, 0.01, 0.9, 0.5],
    ),
    "arima": (
        lambda p: (
            parts.arima(
                [p(), 0, p()], p(1), p(), differences=1, seasonal_ma=p(), period=2, mean=p()
            )
            + parts.regression(INPUTS, coefficients=p(2))
        ),
        [0.3, 0.2, -0.4, 2, 0.5, 0.1, 1, -2],
    ),
    "continuous": (
        lambda p: (
            parts.matern(1.5, TIMES, p(), p())
            + parts.integrated_wiener(1, TIMES, p())
            + parts.continuous([[p()]], p(), TIMES, observed=p(), initial=sk.Gaussian(0, cov=1))
        ),
        [3, 2, 0.1, -0.5, 0.7, 1.5],
    ),
    "heavy tails": (lambda p: parts.student(parts.level(p()), p(), p()), [0.1, 4, 0.5]),
    "operations": (
        lambda p: parts.aggregate(
            parts.coloured_noise(parts.regression(INPUTS, variance=p()), p(), p(), ma=p(1)),
            weights=[p(), 1],
        ),
        [0.1, 0.6, 0.5, 0.3, 0.4],
    ),
}


def by_hand(name, params):
    numbers = iter(params)

    def take(size=None):
        return float(next(numbers)) if size is None else [take() for _ in range(size)]

    return BUILDS[name][0](take)


def likelihood(model):
    return sk.log_likelihood(model, np.append(np.nan, Y[1:]))


@pytest.mark.parametrize("name", BUILDS)
def test_a_batch_of_parameters_gives_the_models_that_the_parts_do(be, name):
    build, params = BUILDS[name]
    batch = np.array([1, 0.9])[:, None] * params
    found = sk.log_likelihood(build(free)(be.array(batch)), be.array(np.append(np.nan, Y[1:])))
    be.close(found, [likelihood(by_hand(name, row)) for row in batch], 1e-9)


@pytest.mark.only("jax", "torch")
@pytest.mark.parametrize("name", ["arima"])
def test_a_family_is_differentiable(be, name):
    build, params = BUILDS[name]
    family, line = build(free), np.cos(np.arange(len(params)))

    def value(step):
        model = family(be.array(params) + step * be.array(line))
        return sk.log_likelihood(model, be.array(np.append(np.nan, Y[1:])))

    expected = difference(lambda step: likelihood(by_hand(name, params + step * line)))
    assert at_zero(be, reverse(be, value)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.only("jax")
def test_a_fit_refuses_traced_data(be):
    import jax

    with pytest.raises(TypeError, match="Fit outside jit"):
        jax.jit(lambda y: LEVEL.fit(y).params)(be.array(Y))


def test_matrices_and_constraints(be):
    family = parts.var(free((2, 2)), free((2, 2)), intercept=free(2))
    family = parts.constrain(family + parts.noise(np.diag([free(), 0])), [[1, free()]])
    assert family.names[4:7] == ("var.cov[0, 0]", "var.cov[1, 0]", "var.cov[1, 1]")
    model = family(be.array([[0.5, 0.1, 0, 0.2, 2, 1, 3, 4, 5, 6, 7]] * 2))
    be.close(model.transition.matrix[1, 0, ...], [[0.5, 0.1], [0, 0.2]])
    be.close(model.transition.cov[1, 0, ...], [[2, 1], [1, 3]])
    be.close(model.transition.offset[1, 0, ...], [4, 5])
    be.close(model.observation.cov[1, 0, ...], np.diag([6, 0, 0]))
    be.close(model.observation.matrix[1, 0, 2, :], [1, 7])


def test_names_follow_the_parts_and_their_signatures():
    shared, inputs = free(), pd.DataFrame(INPUTS, columns=["price", "rain"])
    family = sum(
        [
            parts.seasonal(4),
            parts.arima(mean=free(), variance=shared, ar=free(2)),
            parts.seasonal(3, free()),
            parts.noise(shared),
            parts.regression(inputs, coefficients=free(2)),
        ]
    )
    assert isinstance(family, sk.Family)
    assert family.names == (
        *("arima.ar[0]", "arima.ar[1]", "arima.variance", "arima.mean", "seasonal'.variance"),
        *("regression.price", "regression.rain"),
    )
    params = pd.Series([0.1, 0.2, 3, 0, 1, 0, 0], family.names)
    for copy in (family, pickle.loads(pickle.dumps(family))):
        assert copy(params[::-1]).observation.cov[0, 0] == pytest.approx(3)
    assert "seasonal&#x27;.variance" in family._repr_html_()


def test_a_batch_of_one_keeps_its_axes():
    assert sk.log_likelihood(parts.level(free())([[[2.0]]]), Y).shape == (1, 1)


def test_a_family_keeps_its_own_copy_of_the_arguments():
    inputs = np.array(INPUTS)
    family = parts.regression(inputs, coefficients=free(2))
    inputs[:] = 0
    np.testing.assert_array_equal(family([1, 0]).observation.offset[:, 0], np.array(INPUTS)[:, 0])


LEVEL = parts.level(free())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.smooth(LEVEL, Y), "Fit it.*or call it"),
        (lambda: sk.forecast(LEVEL, Y, 2), "Fit it.*or call it"),
        (lambda: sk.reduce(LEVEL), "Fit it.*or call it"),
        (lambda: sk.Stream(LEVEL), "Fit it.*or call it"),
        (lambda: sk.fit(lambda p: LEVEL, [1], Y), "returned Family.*Fit it"),
        (lambda: LEVEL([1, 2]), r"\(..., 1\), for \['level.variance'\]"),
        (lambda: LEVEL([[1], [-2]]), "at least 0, but got -2.*\n.*parts.level"),
        (lambda: parts.level(free(start=-1)), "start of variance must be at least 0, but is -1"),
        (lambda: parts.arima(free(2, start=[0.9, 0.9])), "start of ar must be a stationary"),
        (lambda: parts.arima(ma=free(start=2)), "start of ma must be an invertible"),
        (lambda: parts.cycle(9, 1, damping=free(start=1)), "start of damping .* below 1"),
        (lambda: parts.cycle(free(start=1.5), 1), "start of period must be above 2"),
        (lambda: parts.noise(free((2, 2), start=[[1, 2], [2, 1]])), "semi-definite"),
        (lambda: parts.level(free(3)), "one number.*separately=True"),
        (lambda: parts.level(np.ones(3)), "one number"),
        (lambda: parts.noise(free(2)), r"square matrix.*free\(\(m, m\)\)"),
        (lambda: parts.noise([[1, free()], [free(), 1]]), "symmetric"),
        (lambda: parts.seasonal(free()), "period must be given.*harmonics="),
        (lambda: parts.arima(differences=free()), "differences must be given.*continuous"),
        (lambda: parts.error_bars(free()), r"noise\(free\(\)\)"),
        (lambda: parts.arima([1.5, free()]), r"is \[1.5, 0.0\].*free\(start="),
        (lambda: np.exp(free()), "as it is"),
        (lambda: sk.smooth(LEVEL.fit(Y), Y), "Pass fit.model"),
        (lambda: LEVEL.fit(np.zeros((0, 5, 1)), separately=True), "at least one series"),
        (lambda: parts.seasonal(1, free()), "period must be at least 2"),
        (lambda: sk.Conditional(free()), "parts may be free"),
        (lambda: 2 * free(), "as it is"),
        (lambda: free(0.5), r"free\(start=0.5\)"),
        (lambda: free(2, start=[1, 2, 3]), r"start must .* shape \(2,\)"),
        (lambda: LEVEL.fit([None, None]), "all NaN"),
        (lambda: LEVEL.fit(Y, separately=1), "True or False"),
        (lambda: (LEVEL + parts.level(1)).fit(Y), "pin down the diffuse start"),
        (lambda: parts.level(free(start=0)).fit(Y), "no start gives a finite"),
        (lambda: LEVEL.fit(pd.DataFrame({"a": Y, "b": Y})), "separately=True"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
