"""Inputs, times and error bars that have other rows than y, and a call's `inputs=`.

The answers come from exact conditioning, for a model that is built from just the right rows.
"""

import numpy as np
import pandas as pd
import pytest
from support.cases import case_of, noisy_walk
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman import free, parts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:Inferring datetime64")

DAYS = pd.date_range("2024-01-01", periods=20)
X = pd.DataFrame(np.cos(np.arange(40.0) ** 2).reshape(20, 2), DAYS, ["price", "rain"])
Y = pd.Series(noisy_walk(20) + 2 * X["price"], DAYS, name="sales")


def shop(inputs, variance=0.1):
    return parts.level(variance) + parts.regression(inputs) + parts.noise(1.0)


def exact(start, stop, ahead=0, x=X, build=shop):
    y = np.append(Y.to_numpy()[start:stop], [np.nan] * ahead)
    return exact_answers(case_of(build(x.to_numpy()[start : stop + ahead]), y))


def assert_forecast(found, start, stop, ahead, index=DAYS, **options):
    expected = exact(start, stop, ahead, **options).observations
    np.testing.assert_allclose(found.observations.mean, expected.mean[-ahead:])
    np.testing.assert_allclose(found.observations.std, expected.std[-ahead:])
    assert list(found.to_frame().index) == list(index[stop : stop + ahead])


# The model has more rows than y

FORMS = {
    "dates": (DAYS, DAYS),
    "periods and dates": (DAYS.to_period("D"), DAYS),
    "text and dates": (DAYS.strftime("%Y-%m-%d"), DAYS),
    "a zone on one side": (DAYS, DAYS.tz_localize("Asia/Tokyo")),
    "row numbers": (pd.RangeIndex(20), pd.RangeIndex(20)),
    "years": (pd.Index(range(1990, 2010)), pd.Index(list(range(1990, 2010)))),
}


@pytest.mark.parametrize("start", [0, 4])
@pytest.mark.parametrize("form", FORMS)
def test_labelled_inputs_are_cut_to_y_and_a_forecast_takes_the_next(form, start):
    own, index = FORMS[form]
    model, y = shop(X.set_axis(own)), Y.set_axis(index).iloc[start:14]
    assert sk.log_likelihood(model, y) == pytest.approx(exact(start, 14).log_likelihood)
    assert_forecast(sk.forecast(model, y, 3), start, 14, 3, index)
    stream = sk.Stream(model).extend(y.iloc[:5]).extend(y.iloc[5:9])
    for value in y.iloc[9:]:
        stream = stream.update(value)
    assert_forecast(stream.forecast(3), start, 14, 3, index)


def test_on_each_backend_and_in_any_order(be):
    model = shop(X.sample(frac=1, random_state=0), be.array(0.1))
    assert_moments(be, sk.smooth(sk.reduce(model), Y[4:14]), exact(4, 14).smoothed)
    be.close(sk.Stream(model).extend(Y[4:14]).log_likelihood, exact(4, 14).log_likelihood)


def test_a_table_without_holidays_gives_its_next_rows():
    days = pd.bdate_range("2024-01-01", periods=21).delete(15)
    model, y = shop(X.set_axis(days)), Y.set_axis(days)
    stream = sk.Stream(model).extend(y[2:14])
    for value in y[14:18]:
        stream = stream.update(value)
    assert stream.log_likelihood == pytest.approx(exact(2, 18).log_likelihood)
    found = sk.forecast(model, y[2:17], 2).observations.mean
    np.testing.assert_allclose(found, exact(2, 17, 2).observations.mean[-2:])


def test_daily_inputs_for_every_other_day():
    found = sk.forecast(shop(X), Y[:14:2], 2)
    y = np.append(Y[:14:2], [np.nan] * 2)
    expected = exact_answers(case_of(shop(X.to_numpy()[:18:2]), y)).observations.mean[-2:]
    np.testing.assert_allclose(found.observations.mean, expected)
    stream = sk.Stream(shop(X)).extend(Y[:12:2]).update(Y.iloc[12])
    np.testing.assert_allclose(stream.forecast(2).observations.mean, expected)


def test_parts_of_different_lengths_meet_y_each_by_itself():
    def model(price, rain, times, bars):
        signal = parts.regression(price) + parts.regression(rain, coefficients=[2])
        return signal + parts.matern(0.5, times, 3.0, unit="D") + parts.error_bars(bars)

    bars = X["rain"].abs() + 0.5
    whole = model(X["price"][2:], X["rain"][:18], DAYS[1:19], bars)
    cut = model(X["price"][4:17].to_numpy(), X["rain"][4:17].to_numpy(), DAYS[4:17], bars[4:17])
    expected = exact_answers(case_of(cut, np.append(Y[4:14], [np.nan] * 3))).observations
    for found in (sk.forecast(whole, Y[4:14], 3), sk.Stream(whole).extend(Y[4:14]).forecast(3)):
        np.testing.assert_allclose(found.observations.mean, expected.mean[-3:])
        np.testing.assert_allclose(found.observations.std, expected.std[-3:])


HOURS = np.cumsum(np.arange(20) % 3 + 0.25)
STAMPS = pd.Timestamp("2024-03-30", tz="Europe/Paris") + pd.to_timedelta(HOURS, "h")


@pytest.mark.parametrize(
    ("times", "index"),
    [(STAMPS, STAMPS), (HOURS, HOURS), (pd.Series(HOURS), range(20))],
    ids=["dates", "numbers", "a column"],
)
def test_times_are_cut_too(times, index):
    def model(times):
        return parts.integrated_wiener(1, times, 0.1, unit="h") + parts.noise(1.0)

    y = Y.set_axis(index).iloc[4:14]
    expected = exact_answers(case_of(model(HOURS[4:17]), np.append(y, [np.nan] * 3)))
    assert sk.log_likelihood(model(times), y) == pytest.approx(expected.log_likelihood)
    stream = sk.Stream(model(times)).extend(y.iloc[:3]).extend(y.iloc[3:9]).update(y.iloc[9])
    for found in (sk.forecast(model(times), y, 3), stream.forecast(3)):
        np.testing.assert_allclose(found.observations.std, expected.observations.std[-3:])


def test_totals_begin_with_the_inputs_of_the_first_step_of_y():
    def totals(inputs):
        return parts.aggregate(parts.level(1.0) + parts.regression(inputs, coefficients=[2, 1]), 1)

    expected = exact(4, 14, build=totals).log_likelihood
    assert sk.log_likelihood(totals(X), Y[4:14]) == pytest.approx(expected)
    stream = sk.Stream(totals(X)).extend(Y[4:9]).extend(Y[9:14])
    assert stream.log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize("how", ["family", "function", "em"])
def test_a_fitted_model_keeps_all_rows(how):
    def fit(x):
        if how == "em":
            return sk.em(shop(x), Y[4:14], max_iterations=3, tolerance=0)
        family = (
            parts.arima(0.5, variance=1.0)
            + parts.regression(x, coefficients=free(2))
            + parts.noise(free())
        )
        return family.fit(Y[4:14]) if how == "family" else sk.fit(family, [0, 0, 1], Y[4:14])

    whole, cut = fit(X), fit(X[4:14])
    assert whole.log_likelihood == pytest.approx(cut.log_likelihood)
    found = sk.forecast(whole.model, Y[4:14], 3).to_frame()
    pd.testing.assert_frame_equal(
        found, sk.forecast(cut.model, Y[4:14], 3, inputs=X[14:17]).to_frame()
    )


# The model lacks rows


@pytest.mark.parametrize(
    ("own", "given"),
    [
        (X[:10], X),
        (X[:10], X[10:].iloc[::-1, ::-1]),
        (X[8:], X[:8]),
        (X.mask(np.broadcast_to((np.arange(20) >= 10)[:, None], X.shape)), X),
        (X[:10].to_numpy().tolist(), X),
        (X[:10], dict(X[10:])),
    ],
    ids=["all", "the rest", "the past", "placeholders", "no labels", "a dict"],
)
def test_labelled_inputs_supply_the_rows_that_are_lacking(be, own, given):
    model = shop(own, be.array(0.1))
    assert_moments(be, sk.smooth(model, Y[:14], inputs=given), exact(0, 14).smoothed)
    be.close(sk.log_likelihood(model, Y[:14], inputs=given), exact(0, 14).log_likelihood)
    found = sk.forecast(model, Y[:14], 3, inputs=given).observations.mean
    be.close(found, exact(0, 14, 3).observations.mean[-3:])


def test_inputs_without_labels_take_the_place_of_the_models(be):
    model, y, x = shop(X[:10]), be.array(Y[4:18]), be.array(X[4:18])
    assert_moments(be, sk.filter(model, y, inputs=x), exact(4, 18).filtered)
    be.close(
        sk.log_likelihood_gradient(model, y, inputs=x).log_likelihood, exact(4, 18).log_likelihood
    )
    found = sk.forecast(model, y[:12], 2, inputs=x).observations.mean
    be.close(found, exact(4, 16, 2).observations.mean[-2:])


def test_new_rows_that_are_numbered_from_zero_are_not_taken_for_the_old():
    old, x, y = (z.reset_index(drop=True) for z in (X[:10], X[10:], Y[10:]))
    assert sk.log_likelihood(shop(old), y, inputs=x) == pytest.approx(exact(10, 20).log_likelihood)


def test_a_dask_array_takes_inputs():
    import dask.array as da

    y = da.from_array(np.tile(Y.to_numpy()[:, None], (4, 1, 1)), chunks=(2, 20, 1))
    found = sk.log_likelihood(shop(X[:10]), y, inputs=X).compute(scheduler="synchronous")
    np.testing.assert_allclose(found, exact(0, 20).log_likelihood)


def test_rows_that_differ_from_the_models_are_not_passed_over_in_silence():
    with pytest.warns(RuntimeWarning, match="differs from the regression's own at 2024-01-01"):
        found = sk.log_likelihood(shop(X[:10]), Y[:14], inputs=pd.concat([X[:10] + 1, X[10:]]))
    assert found == pytest.approx(exact(0, 14).log_likelihood)


def test_a_stream_takes_new_rows_in_any_form(be):
    stream = sk.Stream(shop(X[:8], be.array(0.1))).extend(Y[:6]).extend(Y[6:10], inputs=X)
    stream = stream.update(Y.iloc[10], inputs=X.iloc[10, ::-1])
    stream = stream.update(Y.iloc[11], inputs=X)
    stream = stream.update(Y.iloc[12], inputs=X.iloc[12].to_dict())
    stream = stream.update(Y.iloc[13], inputs=be.array(X.iloc[13]))
    stream = stream.extend(be.array(Y[14:16]), inputs=X.to_numpy()[14:16].tolist())
    be.close(stream.log_likelihood, exact(0, 16).log_likelihood)
    ahead = stream.forecast(3, inputs=X)
    be.close(ahead.observations.mean, exact(0, 16, 3).observations.mean[-3:])
    assert ahead.to_frame().index.equals(DAYS[16:19])


def test_a_new_step_prefers_its_given_inputs_to_those_that_were_planned():
    planned = pd.concat([X[:10], 0 * X[10:]])
    stream = sk.Stream(shop(planned)).extend(Y[:10]).update(Y.iloc[10], inputs=X.iloc[10])
    assert stream.log_likelihood == pytest.approx(exact(0, 11).log_likelihood)


def test_a_function_takes_inputs_for_the_steps_that_they_lead_into(be):
    def model(u):
        move = sk.Nonlinear(lambda x, u: x / 2 + u, cov=be.array(1.0), inputs=u)
        return sk.Model(sk.Gaussian(0, cov=1), move, sk.Conditional(1, cov=1))

    u, y = X["price"].to_numpy()[:6], Y.to_numpy()[:6]
    linear = sk.Conditional(0.5, cov=1, offset=u[1:, None])
    plain = sk.Model(sk.Gaussian(0, cov=1), linear, sk.Conditional(1, cov=1))
    expected = exact_answers(case_of(plain, y)).log_likelihood
    be.close(sk.log_likelihood(model(0), y.tolist(), inputs=u.tolist()), expected, 1e-7)
    stream = sk.Stream(model(0)).extend(y[:3].tolist(), inputs=u[:3].tolist())
    stream = stream.update(y[3], inputs=u[3]).extend(y[4:].tolist(), inputs=u[4:].tolist())
    be.close(stream.log_likelihood, expected, 1e-7)


# Counting dates


def test_a_stream_counts_its_dates_through_updates_that_have_none():
    stream = sk.Stream(parts.level(1.0)).extend(Y[:5]).update(1.0).update(None).extend([2.0, 3.0])
    assert stream.forecast(2).to_frame().index.equals(DAYS[9:11])
    stream.extend(Y[9:12])
    with pytest.warns(RuntimeWarning, match="2024-01-09 comes twice"):
        stream.extend(Y[8:12])


def test_a_step_with_its_own_transition_may_be_of_any_length():
    stream = sk.Stream(parts.level(1.0)).extend(Y[:5])
    stream = stream.update(1.0, transition=sk.Conditional(1, cov=7))
    assert list(stream.forecast(2).to_frame().index) == [6, 7]


START = sk.Gaussian(0.0, cov=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.smooth(shop(X[:10]), Y[:14]), "no row for 2024-01-11.*inputs="),
        (lambda: sk.smooth(shop(X.to_numpy()), Y[:14]), "1 or 14 entries"),
        (lambda: sk.forecast(shop(X), Y[5:], 4), "no row for 2024-01-21"),
        (lambda: sk.smooth(shop(X[:10]), Y[:14], inputs=X[11:]), "no row for 2024-01-11"),
        (lambda: sk.smooth(shop(X), Y, inputs=X.to_numpy()[:5]), "each of the 20 steps of y"),
        (lambda: sk.smooth(shop(X), Y, inputs=X[["rain"]]), "'price' is not among"),
        (lambda: sk.filter(parts.level(1), Y, inputs=X), "this one has none"),
        (lambda: sk.Stream(parts.level(1)).update(1, inputs=[2]), "this one has none"),
        (lambda: sk.Stream(shop(X[:5])).extend(Y[:5]).update(1), "no row for .*inputs="),
        (lambda: sk.Stream(shop(X)).extend(Y[10:]).update(1), "no row for .*inputs="),
        (lambda: sk.Stream(shop(X)).update(1, inputs=X.to_numpy()), "each of the 1 new steps"),
        (
            lambda: sk.smooth(parts.integrated_wiener(0, DAYS, initial=START, unit="D"), Y[2:]),
            "must begin at the part's first time",
        ),
        (lambda: sk.forecast(parts.matern(0.5, DAYS, unit="D"), Y[5:], 5), "times must cover 20"),
    ],
)
def test_rows_that_are_nowhere(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_routine_updates_meet_nothing_and_the_dates_count_on(monkeypatch):
    model = parts.trend(0.1, 0.01) + parts.noise(1.0)
    stream = sk.Stream(model).extend(Y[:8]).update(Y.to_numpy()[8:9])
    with monkeypatch.context() as patch:
        patch.setattr(sk.Stream, "_receive", None)  # which all other updates go through
        stream = stream.update(float(Y.iloc[9])).update(np.ma.masked_array([5.0], [True]))
    y = Y[:11].mask(DAYS[:11] == DAYS[10])
    expected = sk.forecast(model, y, 2).to_frame()
    pd.testing.assert_frame_equal(stream.forecast(2).to_frame(), expected, check_freq=False)


# Which row is used


def echo(inputs):
    """Return a model whose forecast is its input."""
    return parts.arima(variance=0) + parts.regression(inputs, coefficients=1) + parts.noise(1.0)


def rows_used(forecast):
    return list(forecast.observations.mean[:, 0].round(9))


CALENDAR = pd.Series(np.arange(60.0), pd.date_range("2024-01-01", periods=60), name="x")
TRADING_DAYS = pd.bdate_range("2024-01-02", periods=40).drop("2024-01-15")


def test_a_table_whose_rows_y_skips_does_not_give_its_next_ones():
    y = CALENDAR[TRADING_DAYS[:23]]  # it ends on a Friday
    with pytest.raises(ValueError, match=r"no regular step.*Give just those rows as inputs="):
        sk.forecast(echo(CALENDAR), y, 3)
    with pytest.raises(ValueError, match="no regular step"):
        sk.Stream(echo(CALENDAR)).extend(y).update(1.0)
    future = CALENDAR[TRADING_DAYS[23:26]]
    assert rows_used(sk.forecast(echo(CALENDAR), y, 3, inputs=future)) == [35, 36, 37]
    assert rows_used(sk.forecast(echo(CALENDAR), y[10:], 3)) == [35, 36, 37]  # without the holiday


def test_a_stream_that_has_followed_a_table_goes_on_with_it():
    x = pd.Series(np.arange(39.0), TRADING_DAYS, name="x")
    stream = sk.Stream(echo(x)).extend(x[:21]).update(21.0).extend(x[22:24])  # Friday and Monday
    assert rows_used(stream.forecast(3)) == [24, 25, 26]
    assert list(stream.forecast(3).to_frame().index) == [24, 25, 26]  # as after the whole series


def test_rows_from_tables_of_one_row_are_consecutive_steps():
    stream = sk.Stream(echo(pd.DataFrame({"x": np.arange(8.0)})))
    for value in range(4):
        stream = stream.update(pd.DataFrame([{"y": float(value)}]).iloc[0])
    assert (stream.distance, rows_used(stream.forecast(1))) == (0, [4])


def test_future_rows_meet_by_label_and_may_come_from_both_tables():
    y = CALENDAR[:20]
    assert rows_used(sk.forecast(echo(y), y, 3, inputs=CALENDAR[20:23][::-1])) == [20, 21, 22]
    model = echo(CALENDAR[:22])
    later = 100 + CALENDAR[21:]
    for found in (
        sk.forecast(model, y, 4, inputs=later),
        sk.Stream(model).extend(y).forecast(4, inputs=later),
    ):
        assert rows_used(found) == [20, 121, 122, 123]


def test_a_longer_table_that_is_numbered_anew_is_not_passed_over_in_silence():
    x = CALENDAR.reset_index(drop=True)
    with pytest.warns(RuntimeWarning, match="differs from the regression's own at row 0"):
        sk.forecast(echo(x[:10]), x[:10], 3, inputs=x[10:].reset_index(drop=True))


def test_a_regression_that_has_all_its_rows_needs_no_column_in_inputs():
    model = echo(CALENDAR) + parts.regression(X["price"][:10], coefficients=1)
    found = sk.forecast(model, CALENDAR[:10], 2, inputs={"price": [100, 200]})
    assert rows_used(found) == [110, 211]
    with pytest.raises(ValueError, match=r"columns \['x'\], but has none of them"):
        sk.forecast(echo(CALENDAR), CALENDAR[:10], 2, inputs={"z": [1, 2]})


def test_a_named_tuple_of_inputs_meets_by_name():
    model = parts.arima(variance=0) + parts.regression(X[:10], coefficients=[1, 10])
    row = next(pd.DataFrame({"rain": [2.0], "price": [3.0]}).itertuples(index=False))
    assert rows_used(sk.forecast(model + parts.noise(1.0), Y[:10], 1, inputs=row)) == [23]


@pytest.mark.parametrize(
    ("own", "later"),
    [
        (np.arange(30) * 0.1, np.arange(30, 40) / 10),
        (CALENDAR.index[:30].tz_localize("Asia/Tokyo"), CALENDAR.index[30:40]),
        (CALENDAR.index[:30], CALENDAR.index[30:40].date),
    ],
    ids=["rounding", "a zone", "dates without times"],
)
def test_labels_that_are_written_differently_meet(own, later):
    y = CALENDAR[:30].set_axis(own)
    inputs = CALENDAR[30:40].set_axis(later)
    assert rows_used(sk.forecast(echo(y), y, 3, inputs=inputs)) == [30, 31, 32]


def test_a_model_keeps_its_own_copy_of_an_index():
    labels = np.arange(100, 120)
    x = pd.Series(np.arange(20.0), pd.Index(labels, copy=False))
    model = echo(x)
    labels += 5
    assert rows_used(sk.forecast(model, pd.Series(0.0, range(100, 110)), 1)) == [10]


def test_inputs_that_are_lagged_by_their_index_go_by_position_with_a_warning():
    lagged = CALENDAR[:23].shift(-1, freq="D")
    with pytest.warns(RuntimeWarning, match="index differs"):
        assert rows_used(sk.forecast(echo(lagged), CALENDAR[:20], 3)) == [20, 21, 22]
