"""Tables: what their labels say is read, and messages name cells by them."""

import warnings
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("2019-03-01", periods=20, freq="MS")
DAYS, HOURS = (pd.date_range("2021-03-20", periods=20, freq=x, tz="Europe/Paris") for x in "Dh")
Y = pd.Series(noisy_walk(20), MONTHS, name="sales")
X = pd.DataFrame(np.random.default_rng(1).normal(size=(20, 2)), MONTHS, ["price", "rain"])
PAIR = sk.Model(
    sk.Gaussian([0, 0], cov=np.eye(2).tolist()),
    *[sk.Conditional([[1, 0], [0, 1]], cov=[[1, 0], [0, 2]])] * 2,
)
TRADING = pd.bdate_range("2021-03-22", periods=22).delete([9, 10])


@pytest.fixture
def level(be):
    return parts.level(be.array(1.0)) + parts.noise(1.0)


def changed(index, i, label):
    return pd.Index([*index[:i], label, *index[i + 1 :]])


FLAWED = [
    (MONTHS.delete(7), "skipped between 2019-09-01 and 2019-11-01.*asfreq"),
    (MONTHS.to_period("M").delete(7), "between 2019-09 and 2019-11"),
    (MONTHS.strftime("%d/%m/%Y").delete(7), "between '01/09/2019' and '01/11/2019'"),
    (pd.Index(MONTHS.date).delete(7), "between 2019-09-01 and"),
    (pd.period_range("2000Q1", periods=9, freq="Q").astype(str).delete(2), "'2000Q2' and"),
    (pd.Index(range(1990, 2010)).delete(3), "between 1992 and 1994"),
    (DAYS.delete(4), "between 2021-03-23 and"),
    (HOURS.delete(4), "between 2021-03-20 03:00"),
    (MONTHS[::-1], r"2020-09-01 comes after 2020-10-01.*sort_index"),
    (changed(MONTHS, 5, MONTHS[4]), "2019-07-01 comes twice"),
    (changed(MONTHS, 5, pd.NaT), "row 5, after 2019-07-01, is blank"),
    (changed(MONTHS.strftime("%Y-%m"), 5, " "), "row 5.*is blank"),
    (changed(MONTHS.strftime("%b %Y"), 19, "Total"), "'Total' is not a time"),
    (changed(MONTHS, 19, "Total"), "'Total' is not a time"),
    (MONTHS[:19].insert(3, pd.Timestamp("2019-05-04")), "2019-05-04 follows 2019-05-01"),
    (MONTHS[:10].append(MONTHS[:10]), "2019-03-01 comes again.*unstack"),
    (MONTHS[:10].repeat(2), "comes again.*unstack"),
    (pd.MultiIndex.from_product([["a", "b"], MONTHS[:10]]), r"again at \('b', 2019-03-01\)"),
    (pd.MultiIndex.from_product([[7, 8], range(2000, 2010)]), "2000 comes again"),
    (pd.MultiIndex.from_product([range(2000, 2006), [1, 2, 3]]), "2000 comes again"),
    (pd.MultiIndex.from_product([range(2000, 2005), range(1, 5)]).delete(4), r"\(2000, 4\) and"),
    (pd.date_range("2021", periods=24, freq="6h").delete(range(8, 12)), "and 2021-01-04"),
]


@pytest.mark.parametrize(("index", "message"), FLAWED)
def test_a_flawed_index_is_named_and_stops_nothing(index, message):
    y, model = Y.to_numpy()[: len(index)], parts.level(1) + parts.noise(1)
    with pytest.warns(RuntimeWarning, match=message) as heard:
        found = sk.log_likelihood(model, pd.Series(y, index))
    assert [x.filename for x in heard] == [__file__]
    assert found == sk.log_likelihood(model, y)


@pytest.mark.parametrize(
    "index",
    [
        *(MONTHS, MONTHS + pd.offsets.MonthEnd(), MONTHS.to_period("M"), MONTHS.strftime("%b-%y")),
        *(MONTHS.strftime("%Y%m").astype(int), pd.Index(list(DAYS)), TRADING, TRADING.astype(str)),
        pd.Index(np.round(1990 + np.arange(20) / 12, 2)),
        pd.Index([day + pd.Timedelta(hours=h) for day in TRADING[3:7] for h in range(9, 14)]),
        pd.MultiIndex.from_product([range(2000, 2005), range(1, 5)]),
        pd.Index([*range(201843, 201853), *range(201901, 201911)]),
        pd.Index([10 * year + quarter for year in range(2000, 2005) for quarter in range(1, 5)]),
        pd.Index(list("abcdefghijklmnopqrst")),
    ],
)
def test_a_sound_index_is_quiet(level, index):
    assert sk.smooth(level, Y.set_axis(index)).to_frame().index.equals(index)


def test_models_that_need_no_regular_steps_are_quiet():
    y = Y.iloc[[0, 1, 1, 5, 6, 12]]
    irregular = parts.matern(1.5, [0, 1, 1, 5, 6, 12]) + parts.noise(1)
    assert np.isfinite(sk.log_likelihood(irregular, y))
    shuffled = X.sample(frac=1, random_state=0)
    found = sk.smooth(parts.regression(shuffled) + parts.noise(1), Y[shuffled.index]).mean[0]
    np.testing.assert_allclose(found, np.linalg.lstsq(X, Y)[0])
    with pytest.warns(RuntimeWarning, match="sort_index"):
        sk.log_likelihood(irregular, y[::-1])


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y: sk.filter(model, y),
        lambda model, y: sk.forecast(model, y, 1),
        lambda model, y: sk.log_likelihood_gradient(sk.reduce(model), y),
        lambda model, y: sk.fit(lambda p: parts.level(p[0]), [1], y),
        lambda model, y: sk.Stream(model).extend(y[:7]).extend(y[7:]),
        lambda model, y: sk.Stream(model).extend(y[:7]).update(y.to_frame().iloc[7]),
    ],
)
def test_each_call_warns_once(call):
    with pytest.warns(RuntimeWarning, match="skipped") as heard:
        call(parts.level(1), Y.drop(MONTHS[7]))
    assert len(heard) == 1


@pytest.mark.parametrize(
    "index",
    [
        *(MONTHS.strftime(form) for form in ("%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%b %Y", "%Y-%m")),
        *(pd.Index(list(MONTHS + pd.Timedelta(days=14))), pd.Index(MONTHS.date)),
        pd.DatetimeIndex([MONTHS[0] + pd.DateOffset(months=i, day=30) for i in range(20)]),
        *(MONTHS.strftime("%Y%m").astype(int), pd.Index(list(DAYS))),
        pd.period_range("2000Q1", periods=20, freq="Q").strftime("%Y-Q%q"),
        pd.date_range("2020-10-05", periods=20, freq="W-MON").strftime("%G-W%V"),
        pd.Index(list(pd.date_range("2020-01-01", periods=20, freq="SMS"))),
        pd.Index([f"{year}-{(year + 1) % 100:02}" for year in range(1995, 2015)]),
        pd.MultiIndex.from_product([range(2000, 2005), range(1, 5)]),
        pd.Index([str(year) for year in range(2000, 2020)]),
    ],
)
def test_a_forecast_continues_any_regular_dates(index):
    ahead = sk.forecast(parts.level(1), Y.set_axis(index)[:16], 4)
    assert list(ahead.to_frame().index) == list(index[16:])


def test_inputs_and_coefficients_meet_by_label_or_the_call_warns(be, level):
    with pytest.warns(RuntimeWarning, match="has 2020-10-01 where the data have 2019-03-01"):
        sk.log_likelihood(level + parts.regression(X[::-1]), Y)
    expected = be.numpy(sk.log_likelihood(level, Y - X @ [2, -1]))
    for inputs in (X, X.to_period("M"), X.reset_index(drop=True)):
        effect = parts.regression(inputs, coefficients=pd.Series({"rain": -1, "price": 2}))
        be.close(sk.log_likelihood(level + effect, Y), expected)
    with pytest.warns(RuntimeWarning, match=r"\['cost', 'rain'\] are not the columns"):
        parts.regression(X, coefficients=pd.Series({"cost": 2, "rain": -1}))


def test_a_forecast_does_not_borrow_the_wrong_dates():
    with pytest.warns(RuntimeWarning, match="has 2020-10-01 where the data have 2020-09-01"):
        sk.forecast(parts.regression(X.drop(MONTHS[18])) + parts.noise(1), Y[:17], 2)
    far = parts.matern(1.5, [*range(20), 30, 50]) + parts.noise(1)
    assert list(sk.forecast(far, Y, 2).to_frame().index) == [20, 21]


def test_a_stream_takes_columns_by_name(be):
    model = PAIR + parts.noise(be.array(np.eye(2)))
    stream = sk.Stream(model).extend(X[:10]).extend(X[10:19].iloc[:, ::-1]).update(X.iloc[19, ::-1])
    expected = be.numpy(sk.filter(model, X).mean)[-1]
    be.close(stream.filtered.mean, expected)
    be.close(stream.update(None).filtered.mean, expected)
    with pytest.warns(RuntimeWarning, match=r"\['price', 'snow'\] are not"):
        stream.update(pd.Series({"price": 1, "snow": 2}))


@pytest.mark.parametrize("coefficients", [None, [2, -1]])
def test_an_input_may_be_missing_where_y_is(be, level, coefficients):
    def model(inputs):
        return level + parts.regression(inputs, coefficients=coefficients)

    y, holed = Y.mask(MONTHS == "2019-08"), X.assign(rain=X.rain.mask(MONTHS == "2019-08"))
    found, expected = sk.smooth(model(holed), y), sk.smooth(model(X), y)
    be.close(found.mean, be.numpy(expected.mean))
    np.testing.assert_array_equal(np.isnan(be.numpy(found.observations.mean))[:, 0], y.isna())
    be.close(sk.Stream(model(holed)).extend(y).log_likelihood, be.numpy(expected.log_likelihood))
    with pytest.raises(ValueError, match="missing at 2019-08-01, where y has a value"):
        sk.log_likelihood(model(holed), Y)
    with pytest.raises(ValueError, match="missing at 2019-08-01, which is to be forecast"):
        sk.forecast(model(holed), Y[:4], 16)


@pytest.mark.only("jax")
def test_a_missing_input_that_is_needed_spoils_a_compiled_result(be):
    import jax

    x, run = X.price.mask(MONTHS == "2019-08"), jax.jit(sk.log_likelihood)
    model = parts.regression(x, coefficients=be.array([2.0])) + parts.arima(0.5)
    y = Y.mask(x.isna())
    be.close(run(model, be.array(y)), sk.log_likelihood(parts.arima(0.5), y - 2 * x))
    assert not np.isfinite(run(model, be.array(Y)))


def test_totals_at_the_start_of_their_period_are_noticed(be):
    model = parts.aggregate(parts.level(be.array(1.0)), 4)
    with pytest.warns(RuntimeWarning, match=r"y\['sales'\] at 2019-03-01 is a total.*last step"):
        sk.smooth(model, Y.where(np.arange(20) % 4 == 0))
    found = be.numpy(sk.smooth(model, Y.where(np.arange(20) % 4 == 3)).mean)
    be.close(found[:, 0].reshape(5, 4).sum(1), Y[3::4])


def polars():
    return import_module("polars")


def test_polars_tables_work_as_pandas_ones_do(be, level):
    pl = polars()
    y = pl.Series("sales", [None, *Y[1:]])
    inputs = pl.DataFrame({"price": X.price.to_numpy(), "sunny": [True, False] * 10})
    expected = sk.smooth(level + parts.regression(inputs.to_numpy().tolist()), y.to_list())
    found = sk.smooth(level + parts.regression(inputs), y.to_frame())
    be.close(expected.mean[:, 2], found.to_frame()["sunny", "mean"])
    assert list(sk.forecast(level, y, 2).to_frame()["sales"].index) == [20, 21]


def with_cell(table, value):
    table = table.astype(object if isinstance(value, str) else float)
    table.iloc[2, 1] = value
    return table


TOTAL = parts.constrain(PAIR, [[1, 1], [2, 2]])
MESSAGES = [
    (lambda: sk.smooth(PAIR, with_cell(X, "#N/A")), r"'#N/A'.* y\['rain'\] at 2019-05-01"),
    (lambda: sk.smooth(PAIR, with_cell(X, "x").astype(str)), r"'x'.* y\['rain'\] at 2019-05-01"),
    (lambda: sk.smooth(PAIR, with_cell(X, np.inf)), r"y\['rain'\] at 2019-05-01 is inf"),
    (lambda: parts.regression(with_cell(X, np.inf)), r"inputs\['rain'\] at 2019-05-01 is inf"),
    (lambda: sk.smooth(TOTAL, X.assign(a=1, b=[2, 3] * 10)), r"y\['b'\] at 2019-04-01 is determ"),
    (lambda: sk.smooth(PAIR, Y.rename_axis("month").reset_index()), "'month'.*to the index"),
    (lambda: parts.regression(polars().DataFrame({"day": MONTHS.values, "x": Y.values})), "'day'"),
    (lambda: sk.smooth(PAIR, polars().DataFrame({"a": [1], "b": ["-"]})), r"y\['b'\] at row 0"),
    (lambda: sk.smooth(PAIR, polars().LazyFrame({"a": [1]})), r"y\.collect\(\)"),
    (lambda: sk.smooth(parts.level(1), X), "'price', 'rain'.*separately"),
    (lambda: sk.smooth(PAIR, X[[]]), "a column for each"),
    (lambda: parts.matern(1.5, MONTHS), "unit of your choice"),
    (lambda: sk.Gaussian(np.zeros((2, 1)), cov=np.eye(2)), "not a column"),
    (lambda: parts.noise(np.ones(20)), "at each step"),
    (lambda: sk.Conditional(1, cov=np.inf), "put NaN in y"),
    (lambda: sk.fit(lambda p: parts.level(p[0]), None, Y), "start must be a vector"),
    (lambda: sk.forecast(parts.regression(X, variance=1), Y, 3), "inputs.*forecast"),
    (lambda: sk.Conditional(scipy.sparse.eye_array(2)), r"matrix\.toarray\(\)"),
    (
        lambda: sk.forecast(parts.level(1), import_module("dask.array").ones(5), 1),
        r"Dask.*y\.compute\(\)",
    ),
]


@pytest.mark.parametrize(("call", "message"), MESSAGES)
def test_messages_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_season_beside_a_continuous_part_needs_even_steps():
    y = pd.Series(noisy_walk(20), pd.date_range("2024-01-01", periods=21).delete(9))
    smooth = parts.matern(1.5, y.index.day.to_numpy(), 3.0) + parts.noise(1)
    with warnings.catch_warnings(action="error"):
        sk.log_likelihood(smooth + parts.regression(np.arange(20.0)), y)
    with pytest.warns(RuntimeWarning, match="2024-01-11"):
        sk.log_likelihood(smooth + parts.seasonal(7), y)


def test_the_months_of_a_single_year_continue_into_the_next():
    y = pd.Series(noisy_walk(12), np.arange(202001, 202013))
    assert list(sk.forecast(parts.level(1), y, 2).to_frame().index) == [202101, 202102]
