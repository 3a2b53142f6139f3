"""A model knows what it was made from, as plain data, and its parts declare the rest."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._model.description import PART_TYPES, description_of

DAYS = pd.date_range("2024-01-01", periods=24)
X = pd.DataFrame({"price": np.cos(np.arange(24.0) ** 2)}, DAYS)
Y = pd.Series(noisy_walk(24), DAYS)


def shop(inputs):
    return parts.level(0.1) + parts.regression(inputs) + parts.noise(1.0)


def everything_in(value):
    yield value
    if isinstance(value, sk.Model | sk.Family):
        yield from everything_in(description_of(value))
    elif dataclasses.is_dataclass(value):
        yield from everything_in([getattr(value, x.name) for x in dataclasses.fields(value)])
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from everything_in(item)


def test_a_description_holds_no_function_and_no_table():
    learned = sk.em(shop(X), Y, max_iterations=1, tolerance=0).model
    family = parts.aggregate(learned + parts.matern(0.5, DAYS, free(), unit="D"), [12, 12])
    held = [x for x in everything_in(family) if not isinstance(x, sk.Family)]
    assert any(isinstance(x, pd.Index) for x in held)
    assert not any(callable(x) or isinstance(x, pd.DataFrame | pd.Series) for x in held)


def test_each_part_is_registered_under_its_name():
    assert set(PART_TYPES) == {*parts.__all__, "sum", "unlike"} - {"factors"}  # its own arrays


def test_a_sum_is_flat_however_long():
    model = sum(parts.noise(1.0) for _ in range(1100)) + shop(X[:20])
    assert len(description_of(model).arguments["summands"]) == 1103
    found = sk.forecast(pickle.loads(pickle.dumps(model)), Y[:20], 2, inputs=X).observations
    expected = sk.forecast(shop(X[:22]) + parts.noise(1100.0), Y[:20], 2).observations
    np.testing.assert_allclose(found.std, expected.std)


def test_em_replaces_a_description_and_does_not_wrap_it():
    def refreshed(model):
        return sk.em(model, Y[:20], max_iterations=1, tolerance=0).model

    model = refreshed(shop(X[:20]))
    first = len(pickle.dumps(model))
    for _ in range(30):
        model = refreshed(model)
    assert len(pickle.dumps(copy.deepcopy(model))) < 1.1 * first

    by_hand = sk.Model(
        model.initial,
        model.transition,
        sk.Conditional(shop(X).observation.matrix, cov=model.observation.cov),
    )
    found = sk.forecast(model, Y[:20], 4, inputs=X).observations
    np.testing.assert_allclose(found.std, sk.forecast(by_hand, Y[:20], 4).observations.std)


def test_a_field_that_was_learned_as_a_constant_cannot_come_to_vary():
    model = parts.arima(0.5) + parts.regression([[1.0]], coefficients=[2]) + parts.noise(1.0)
    learned = sk.em(model, Y, learn=["observation_offset"], max_iterations=1, tolerance=0).model
    with pytest.raises(ValueError, match="observation_offset has been learned as a constant"):
        sk.smooth(learned, Y, inputs=X.to_numpy())


def test_a_description_owns_its_arrays():
    inputs, times, weights, frame = np.arange(24.0), np.arange(24.0), [1.0, 2.0], X.copy()

    def build():
        signal = parts.regression(inputs) + parts.matern(0.5, times) + parts.regression(frame)
        return parts.aggregate(signal + parts.noise(1.0), 1, weights=weights)

    def forecast(model):
        y = Y.where(np.arange(24) > 0)
        return sk.forecast(model, y, 1, inputs=[[3, 1]], times=[30]).observations.mean

    model, expected = build(), forecast(build())
    inputs **= 2
    times *= 0.5
    weights[0] = 7
    frame.iloc[:] = 0
    np.testing.assert_array_equal(forecast(model), expected)


def batch(*values):
    """Lay out one value for each series, as (series, 1, rows, columns)."""
    return np.stack([np.atleast_2d(value) for value in values])[:, None]


TIMES = np.arange(24.0)
NOISE = parts.noise(free())
FIXED_FOR_EACH_SERIES = {
    "level": (lambda x: parts.level(x) + NOISE, [0.01, 0.3, 2.0]),
    "trend": (lambda x: parts.trend(free(), x) + parts.noise(1.0), [1e-4, 0.1, 1.0]),
    "seasonal": (lambda x: parts.seasonal(x, harmonics=1) + NOISE, [4.5, 7.0, 12.0]),
    "cycle": (lambda x: parts.cycle(9.0, free(), damping=x), [0.2, 0.6, 0.9]),
    "ar": (lambda x: parts.arima(x, variance=free()), [[0.5, 0.2], [0.1, 0.0], [-0.3, 0.4]]),
    "ma": (lambda x: parts.arima(free(), x, 1.0), [0.5, 0.1, -0.3]),
    "mean": (lambda x: parts.arima(0.5, variance=free(), mean=x), [-1.0, 0.0, 2.0]),
    "intercept": (lambda x: parts.var([[0.5]], [[free()]], intercept=x), [-1.0, 0.0, 2.0]),
    "coefficients": (
        lambda x: parts.regression(X, coefficients=x) + parts.level(free()),
        [1, 0, -2],
    ),
    "matern": (lambda x: parts.matern(0.5, TIMES, x, free()), [0.5, 2.0, 9.0]),
    "drift": (lambda x: parts.continuous(x, free(), TIMES), [-0.1, -0.5, -2.0]),
    "coloured": (lambda x: parts.coloured_noise(parts.level(0.1), x, free()), [0.1, 0.5, 0.8]),
    "weights": (
        lambda x: parts.aggregate(parts.level(free()), 1, weights=x),
        [[1.0], [2.0], [0.5]],
    ),
}


@pytest.mark.parametrize("name", FIXED_FOR_EACH_SERIES)
def test_separate_fits_pair_each_series_with_its_own_fixed_argument(name):
    family, values = FIXED_FOR_EACH_SERIES[name]
    y = np.stack([noisy_walk(24 + i)[:24] for i in range(3)])[..., None]
    found = family(batch(*values)).fit(y, separately=True)
    expected = [family(x).fit(one).log_likelihood for x, one in zip(values, y, strict=True)]
    np.testing.assert_allclose(found.log_likelihood, expected, atol=1e-3)


def test_that_holds_on_each_backend_and_for_a_list_of_matrices(be):
    y = np.stack([noisy_walk(24 + i)[:24] for i in range(3)])[..., None]
    ar = np.array([0.2, 0.5, 0.8])
    family = parts.var(be.array(ar[:, None, None, None, None]), [[free()]])
    shocks = np.c_[
        y[:, :1, 0] * np.sqrt(1 - ar[:, None] ** 2), y[:, 1:, 0] - ar[:, None] * y[:, :-1, 0]
    ]
    be.close(family.fit(be.array(y), separately=True).params[:, 0], (shocks**2).mean(axis=1), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parts.level(), r"level\(\) missing a required argument: 'variance'"),
        (lambda: parts.level(None), "variance must be one number, but got None"),
        (lambda: parts.trend(None, 1), "level_variance must be one number, but got None"),
        (lambda: parts.seasonal(4, None), "variance must be one number, but got None"),
        (lambda: parts.noise(free((2, 3))), r"square matrix.*free\(\(m, m\)\)"),
    ],
)
def test_a_failure_is_worded_by_its_part(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_family_keeps_the_framework_of_a_sum_of_models_within_it(be):
    family = parts.level(be.array(0.1)) + parts.regression(X) + parts.noise(free())
    assert type(family([1.0]).initial.mean) is type(be.array(0.0))
    assert type(family.fit(Y).params) is type(be.array(0.0))
