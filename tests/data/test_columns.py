"""Every public call that takes a table meets its columns by name, in one and the same way."""

import inspect

import numpy as np
import pandas as pd
import pytest
from support.cases import case_of, noisy_walk
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman import free, parts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DAYS = pd.date_range("2024-01-01", periods=30)
NOISES = np.random.default_rng(0).normal(size=(30, 3))
Y = pd.DataFrame(np.sin(np.arange(30) / 2)[:, None] * [1, 3, -9] + NOISES, DAYS, ["a", "b", "c"])
PERMUTED = Y[["c", "a", "b"]]


def with_variance(model, variance):
    return model + parts.noise(np.diag([variance, 0.1, 0.1]).tolist())


def streamed(stream):
    return stream.filtered.mean, stream.log_likelihood, stream.forecast(1).observations.mean


def row_by_row(model, y):
    stream = sk.Stream(model)
    for t in range(4):
        stream = stream.update(y.iloc[t])
    return streamed(stream)


def fitted(fit, y):
    return fit.params, sk.log_likelihood(fit.model, y)


CALLS = {
    sk.log_likelihood: lambda model, y: [sk.log_likelihood(model, y)],
    sk.log_likelihood_gradient: lambda model, y: [sk.log_likelihood_gradient(model, y).y],
    sk.filter: lambda model, y: [sk.filter(sk.reduce(model), y).innovations],
    sk.smooth: lambda model, y: [sk.smooth(model, y).to_frame(of="signal")["b"].to_numpy()],
    sk.forecast: lambda model, y: [sk.forecast(model, y, 2).observations.mean],
    sk.mode: lambda model, y: [sk.mode(model, y).smoothed.mean],
    sk.em: lambda model, y: [sk.em(model, y, max_iterations=2, tolerance=0).to_frame().to_numpy()],
    sk.fit: lambda model, y: fitted(
        sk.fit(with_variance(model, free()), model.observation.cov[0, :1], y, bounds=[(0, 9)]),
        y,
    ),
    sk.Family.fit: lambda model, y: fitted(with_variance(model, free()).fit(y), y),
    sk.backtest: lambda model, y: [sk.backtest(model, y, steps=1, origins=2).mean],
    sk.compare: lambda model, y: [sk.compare([with_variance(model, free()).fit(Y)], y).to_numpy()],
    sk.Stream.extend: lambda model, y: streamed(sk.Stream(model).extend(y[:9]).extend(Y[9:])),
    sk.Stream.update: row_by_row,
}


def test_these_are_all_the_calls_that_take_y():
    owners = [sk, *(x for x in vars(sk).values() if inspect.isclass(x))]
    members = [x for owner in owners for name, x in vars(owner).items() if name[0] != "_"]
    functions = filter(inspect.isfunction, members)
    take_y = {x for x in functions if "y" in inspect.signature(x).parameters}
    assert take_y == {*CALLS, sk.update, sk.choose}  # which take no model that could have names


@pytest.mark.parametrize("call", CALLS.values(), ids=[x.__qualname__ for x in CALLS])
def test_each_call_gives_equal_results_with_the_columns_permuted(be, call):
    model = parts.factors(Y, 1) + parts.noise(be.array(np.eye(3) / 10))
    for found, expected in zip(call(model, PERMUTED), call(model, Y), strict=True):
        be.close(found, be.numpy(expected), 1e-12)


def test_by_name_is_the_right_order():
    model = parts.factors(Y, 1)
    exact = exact_answers(case_of(model, Y.to_numpy())).log_likelihood
    assert sk.log_likelihood(model, PERMUTED) == pytest.approx(exact)


@pytest.mark.parametrize("name", ["filter", "mode", "Family.fit", "Stream.extend", "Stream.update"])
def test_other_names_go_by_position_with_a_warning(name):
    call = next(call for function, call in CALLS.items() if function.__qualname__ == name)
    model = parts.factors(Y, 1)
    with pytest.warns(RuntimeWarning, match="by position.*'x' where the .* 'b'"):
        found = call(model, Y.rename(columns={"b": "x"}))
    np.testing.assert_allclose(found[0], call(model, Y)[0])


@pytest.mark.parametrize("from_a_start", [False, True])
def test_a_fit_remembers_the_columns_that_it_was_given(from_a_start):
    family = parts.var(np.eye(3) / 2, np.diag([free(), free(), free()]))
    fit = sk.fit(family, [1, 2, 9], Y, bounds=[(0, None)] * 3) if from_a_start else family.fit(Y)
    assert sk.log_likelihood(fit.model, PERMUTED) == pytest.approx(fit.log_likelihood)


def test_the_values_of_constraints_follow_the_named_columns():
    model = parts.constrain(parts.factors(Y, 1), [[1.0]])
    y = Y.assign(total=np.where(np.arange(30) == 3, 0.5, np.nan))
    expected = exact_answers(case_of(model, y.to_numpy())).log_likelihood
    mixed = y[["total", "b", "c", "a"]]
    assert sk.log_likelihood(model, mixed) == pytest.approx(expected)
    assert sk.Stream(model).extend(mixed[:9]).extend(y[9:]).log_likelihood == pytest.approx(
        expected
    )


def test_inputs_error_bars_coefficients_and_parameters_go_by_name_too():
    y = pd.Series(noisy_walk(30), DAYS)
    weights = pd.Series([1.0, 2.0, 3.0], Y.columns)
    model = parts.level(0.1) + parts.regression(Y[:20], coefficients=weights[::-1])
    expected = sk.log_likelihood(parts.level(0.1), y - Y @ weights)
    assert sk.log_likelihood(model, y, inputs=PERMUTED) == pytest.approx(expected)

    model = parts.factors(Y, 1) + parts.error_bars(PERMUTED.abs())
    plain = parts.factors(Y, 1) + parts.error_bars(Y.abs().to_numpy())
    expected = sk.log_likelihood(plain, Y)
    stream = sk.Stream(model).extend(Y[:29]).update(Y.iloc[29].to_numpy())
    assert stream.log_likelihood == pytest.approx(expected)

    family = parts.trend(free(), free())
    params = pd.Series([4.0, 9.0], family.names)
    np.testing.assert_allclose(np.diag(family(params[::-1]).transition.cov), [4, 9])
    with pytest.warns(RuntimeWarning, match="params goes by position"):
        family(params.set_axis(["a", "b"]))


def test_a_list_of_tables_meets_the_learned_columns():
    model = parts.factors(Y, 1)
    expected = sk.log_likelihood(model, Y.to_numpy())
    np.testing.assert_allclose(sk.log_likelihood(model, [PERMUTED] * 2), [expected] * 2)


def test_a_sum_remembers_the_series_of_separate_fits_and_those_that_failed():
    with pytest.warns(RuntimeWarning):
        fit = (parts.arima(0.5) + parts.noise(free())).fit(Y.assign(b=np.nan), separately=True)
    with pytest.warns(RuntimeWarning, match=r"no parameters for.*'b'"):
        found = sk.log_likelihood(fit.model + parts.noise(0.0), PERMUTED)
    np.testing.assert_allclose(found[::2], fit.log_likelihood[::2])
