"""Dates as times, open times, totals over a calendar, and error bars."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support.cases import case_of, noisy_walk, plain_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman import parts

HOURS = np.cumsum(np.arange(8) % 3 + 0.25)
STAMPS = pd.Timestamp("2024-03-31") + pd.to_timedelta(HOURS, "h")
Y = noisy_walk(8)


def spline(times, variance=0.1, **unit):
    return parts.integrated_wiener(1, times, variance, **unit) + parts.noise(1.0)


STILL = sk.Conditional(np.eye(2))
EXACT = exact_answers(case_of(spline(HOURS), Y))


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        STAMPS.tz_localize("UTC").tz_convert("Europe/Paris"),  # whose clocks go forward that night
        list(STAMPS.tz_localize("UTC").tz_convert("Europe/Paris").to_pydatetime()),
        list(STAMPS),
        list(map(str, STAMPS)),
        STAMPS.to_series(),
        STAMPS.to_period("min"),
        STAMPS.to_numpy().astype("M8[s]"),
        STAMPS - STAMPS[0],
    ],
    ids=lambda times: type(times).__name__,
)
@pytest.mark.parametrize("unit", ["h", datetime.timedelta(minutes=60)], ids=["name", "duration"])
def test_dates_are_times(times, unit):
    found = parts.integrated_wiener(1, times, unit=unit).transition.matrix[:, 0, 1]
    np.testing.assert_allclose(found, np.diff(HOURS), rtol=1e-14)


def test_the_dates_of_polars_are_times():
    import polars as pl

    test_dates_are_times(pl.Series(STAMPS.to_numpy()), "h")


def test_open_times_come_from_the_index(be):
    model = spline(None, be.array(0.1), unit="h")
    assert_moments(be, sk.smooth(model, pd.Series(Y, STAMPS)), EXACT.smoothed)
    found = sk.forecast(model, pd.Series(Y[:6], STAMPS[:6]), 1, times=STAMPS[6])
    be.close(found.observations.std[0, :], EXACT.predicted_observations.std[6])
    assert list(found.to_frame().index) == [STAMPS[6]]


def test_a_forecast_continues_a_regular_index_of_open_times():
    days = pd.bdate_range("2024-01-01", periods=11)
    found = sk.forecast(spline(None, unit="D"), pd.Series(Y, days[:8]), 3)
    whole = spline((days - days[0]).days.to_numpy())
    exact = exact_answers(case_of(whole, np.append(Y, [np.nan] * 3))).observations
    np.testing.assert_allclose(found.observations.std, exact.std[8:])
    assert found.to_frame().index.equals(days[8:])


def test_a_stream_takes_time_stamps_as_they_come(be):
    stream, y = sk.Stream(spline(None, be.array(0.1), unit="h")), pd.DataFrame({"y": Y}, STAMPS)
    stream = stream.update(Y[0], time=STAMPS[0]).update(y.iloc[1]).extend(y[2:4])
    stream = stream.extend(be.array(Y[4:6]), times=STAMPS[4:6])
    with pytest.raises(ValueError, match="time must not go backwards"):
        stream.update(Y[6], time=STAMPS[4])
    stream = stream.update(Y[6], time=STAMPS[6].to_pydatetime())
    be.close(stream.filtered.mean, EXACT.filtered.mean[6])
    ahead = stream.forecast(1, times=STAMPS[7:]).observations
    be.close(ahead.std, EXACT.predicted_observations.std[7:])


def test_open_times_beside_inputs_error_bars_and_a_calendar_in_a_stream():
    def model(times, bars):
        signal = parts.matern(0.5, times) + parts.regression(np.cos(HOURS), coefficients=2)
        return parts.aggregate(signal, [1, 3, 2, 2]) + parts.error_bars(bars)

    y, bars = (
        pd.Series(np.where([1, 0, 0, 1, 0, 1, 0, 1], Y, np.nan), HOURS),
        pd.Series(HOURS, HOURS),
    )
    stream = sk.Stream(model(None, bars[::-1])).extend(y.iloc[:1])
    stream = stream.extend(y.iloc[1:3]).extend(y.iloc[3:])
    exact = exact_answers(case_of(model(HOURS, HOURS), y))
    assert stream.log_likelihood == pytest.approx(exact.log_likelihood)


def sums_case(weights, y):
    """A random walk that stands whole in the state, and is seen through these rows of weights."""
    T = len(y)
    walk = plain_case(
        np.eye(T), np.zeros((T, 0)), weights[:, None], L0=np.tri(T), D=np.ones((T, 1))
    )
    return exact_answers(walk.but(y=np.reshape(y, (T, 1)))).smoothed


@pytest.mark.parametrize(
    ("how", "weights"), [("sum", None), ("mean", [1, 2, 3, 4, 5, 6, 7, 8])], ids=["sum", "weighted"]
)
def test_totals_over_periods_of_their_own_lengths(be, how, weights):
    period = np.repeat([0, 1, 2], [3, 1, 4])
    rows = (period[:, None] == period) * (weights or np.ones(8))
    rows = rows / rows.sum(axis=1, keepdims=True) if how == "mean" else rows
    y = np.where(np.diff(period, append=3), Y, np.nan)
    model = parts.aggregate(parts.level(be.array(1.0)), [3, 1, 4], how=how, weights=weights)
    found, exact = sk.smooth(model, be.array(y)), sums_case(rows, y)
    be.close(found.mean[:, 0], exact.mean[0])
    be.close(found.std[:, 0], exact.std[0])


def test_a_calendar_may_run_on_for_a_forecast():
    model = parts.aggregate(
        parts.level(0.0), pd.period_range("2024-01", "2024-04", freq="M").days_in_month
    )
    y = np.append(np.full(30, np.nan), 62.0)
    np.testing.assert_allclose(sk.forecast(model, y, 29).observations.mean[-1], 58)
    with pytest.warns(RuntimeWarning, match=r"y\[0, 0\] lies within a period"):
        sk.smooth(model, y[::-1])


def test_weights_reach_back_beyond_the_period(be):
    weights, y = [1, 2, 3, 2, 0.5], np.where(np.isin(np.arange(8), [4, 7]), Y, np.nan)
    rows = sum(w * np.eye(8, k=j - 4) for j, w in enumerate(weights))
    model = parts.aggregate(parts.level(1.0), 3, weights=be.array(weights))
    be.close(sk.smooth(model, be.array(y)).mean[:, 0], sums_case(rows, y).mean[0])


BARS = np.array([0.5, 0, 1, np.nan, 2, 0, 0.1, 1])
GAPPY = np.where(np.isnan(BARS), np.nan, Y)


def with_bars(bars, y):
    variances = np.nan_to_num(bars)[:, None, None] ** 2
    return exact_answers(case_of(parts.level(0.1) + parts.noise(variances), y))


def test_error_bars_may_be_zero_or_missing(be):
    model = parts.level(0.1) + parts.error_bars(be.array(BARS))
    result, exact = sk.smooth(model, be.array(GAPPY)), with_bars(BARS, GAPPY)
    assert_moments(be, result, exact.smoothed)
    be.close(result.log_likelihood, exact.log_likelihood)
    longer = with_bars(np.append(BARS, 0), np.append(GAPPY[:7], [np.nan] * 2))
    ahead = sk.forecast(model, be.array(GAPPY[:7]), 2).observations
    be.close(ahead.std, longer.observations.std[7:])


def test_error_bars_meet_y_by_label():
    y = pd.DataFrame({"a": GAPPY, "b": Y}, pd.date_range("2024", periods=8))
    bars = pd.DataFrame({"b": HOURS, "a": BARS}, y.index).drop(y.index[0]).iloc[::-1]
    model = parts.var(np.eye(2) / 2, np.eye(2))
    cov = np.nan_to_num(np.column_stack([BARS, HOURS])[1:, :, None]) ** 2 * np.eye(2)
    exact = exact_answers(case_of(model + parts.noise(cov), y[1:].to_numpy()))
    found = sk.log_likelihood(model + parts.error_bars(bars), y[1:])
    assert found == pytest.approx(exact.log_likelihood)
    with pytest.raises(ValueError, match=r"y\['a'\] at 2024-01-01 has no error bar"):
        sk.smooth(model + parts.error_bars(bars), y)


def test_future_error_bars_meet_the_future_times():
    y, bars = pd.Series(Y[:5], HOURS[:5]), pd.Series(HOURS, HOURS)
    model = parts.matern(0.5, None, 1e-9) + parts.error_bars(bars)
    for found in (
        sk.forecast(model, y, 2, times=[HOURS[6], 99]),
        sk.Stream(model).extend(y).forecast(2, times=[HOURS[6], 99]),
    ):
        np.testing.assert_allclose(found.observations.std[:, 0], [np.hypot(1, HOURS[6]), 1])


DATED, DATED_BARS = pd.Series(Y, STAMPS), pd.Series(HOURS, STAMPS)


@pytest.mark.parametrize("index", [STAMPS, HOURS, (4 * HOURS).astype(int)], ids=lambda x: x.dtype)
def test_a_stream_finds_its_error_bars_by_time(index):
    model = parts.matern(0.5, None, 1e-9, unit="h") + parts.error_bars(pd.Series(HOURS, index))
    stream = sk.Stream(model).update(1.0, time=index[1]).update(1.0, time=index[5])
    np.testing.assert_allclose(stream.filtered.mean, 1 / (1 + HOURS[5] ** 2))


def test_error_bars_that_count_rows_go_by_position_whatever_the_times():
    model = parts.matern(0.5, None, 1e-9) + parts.error_bars(pd.Series(HOURS))
    stream = sk.Stream(model).update(1.0, time=2).update(1.0, time=5)
    np.testing.assert_allclose(stream.filtered.mean, 1 / (1 + HOURS[1] ** 2))


def test_a_stream_goes_on_from_its_latest_label():
    y = pd.DataFrame({"y": Y}, pd.date_range("2024", periods=8))
    model = parts.level(0.1) + parts.error_bars(pd.Series(HOURS, y.index)[::-1])
    stream = sk.Stream(model).extend(y[2:4]).update(y.iloc[4]).update(None).update(Y[6])
    exact = with_bars(HOURS[2:], [*Y[2:5], np.nan, Y[6], np.nan])
    assert stream.log_likelihood == pytest.approx(exact.log_likelihood)
    np.testing.assert_allclose(stream.forecast(1).observations.std, exact.observations.std[-1:])


def test_error_bars_may_hold_more_steps_than_the_other_parts():
    signal = parts.level(0.1) + parts.regression(pd.Series(np.cos(HOURS), STAMPS)[:6])
    model, y = signal + parts.error_bars(DATED_BARS), DATED[:6]
    exact = exact_answers(case_of(signal + parts.noise(HOURS[:6, None, None] ** 2), y))
    with pytest.warns(RuntimeWarning, match="Each row of y"):
        found = [sk.log_likelihood(sk.reduce(model), y), sk.Stream(model).extend(y).log_likelihood]
    assert found == pytest.approx([exact.log_likelihood] * 2)
    with pytest.raises(ValueError, match="parts must cover the same steps"):
        sk.smooth(model, Y)


@pytest.mark.parametrize("inside", [True, False])
def test_a_calendar_beside_inputs_that_a_forecast_continues(inside):
    def model(steps):
        effect = parts.regression(np.cos(HOURS[:steps]), coefficients=2)
        if inside:
            return parts.aggregate(parts.level(1.0) + effect, [3, 2, 3])
        return parts.aggregate(parts.level(1.0), [3, 2, 3]) + effect

    y = np.where(np.isin(np.arange(8), [2, 4]), Y, np.nan)
    exact = exact_answers(case_of(model(8), y))
    assert sk.log_likelihood(model(5), y[:5]) == pytest.approx(exact.log_likelihood)
    for found in (
        sk.forecast(model(5), y[:5], 3, inputs=np.cos(HOURS[5:])),
        sk.Stream(model(5)).extend(y[:5]).forecast(3, inputs=np.cos(HOURS[5:])),
    ):
        np.testing.assert_allclose(found.observations.mean, exact.observations.mean[5:])


def test_open_times_beside_inputs_can_be_reduced():
    reduced = sk.reduce(spline(None) + parts.regression(np.cos(HOURS)))
    exact = exact_answers(case_of(spline(HOURS) + parts.regression(np.cos(HOURS)), Y))
    assert sk.log_likelihood(reduced, pd.Series(Y, HOURS)) == pytest.approx(exact.log_likelihood)


@pytest.mark.only("jax")
def test_traced_times_that_go_backwards_give_nan(be):
    import jax

    drifts = jax.jit(lambda times: parts.matern(0.5, times).transition.matrix[:, 0, 0])
    assert np.isnan(drifts(be.array([0, 2, 1, 3]))).tolist() == [False, True, False]


WITH_INPUTS = spline(None, unit="h") + parts.regression(np.cos(DATED_BARS), coefficients=1)
HOURLY = pd.Series(Y, np.arange(8.0))


@pytest.mark.parametrize(
    ("last", "zone", "hours"),
    [
        ("2024-09-06", "America/Santiago", [0, 1, 0]),
        ("2024-10-25 02:30", "Europe/Berlin", [2, 2, 2]),
    ],
)
def test_a_daily_forecast_keeps_its_dates_when_the_clocks_change(last, zone, hours):
    y = pd.Series(np.arange(9.0), pd.date_range(end=last, periods=9, tz=zone))
    index = sk.forecast(parts.level(1), y, 3).to_frame().index
    assert (list(index.day - y.index[-1].day), list(index.hour)) == ([1, 2, 3], hours)


@pytest.mark.parametrize(
    ("last", "zone", "expected"),
    [
        ("2024-08-08", "America/Santiago", ["2024-09-08 01:00-03:00", "2024-10-08 00:00-03:00"]),
        ("2024-09-27 02:30", "Europe/Berlin", ["2024-10-27 02:30+02:00", "2024-11-27 02:30+01:00"]),
    ],
)
def test_a_monthly_forecast_keeps_its_dates_when_the_clocks_change(last, zone, expected):
    months = pd.DatetimeIndex([pd.Timestamp(last) - pd.DateOffset(months=k) for k in (3, 2, 1, 0)])
    y = pd.Series(np.arange(4.0), months.tz_localize(zone))
    index = sk.forecast(parts.level(1), y, 2).to_frame().index
    assert [x.isoformat(" ", "minutes") for x in index] == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.filter(spline(STAMPS, unit="h"), DATED.shift(1, "h")), "times meet y row by"),
        (
            lambda: sk.Stream(spline(STAMPS, unit="h")).extend(DATED.shift(1, "h")),
            "times meet y row by",
        ),
        (
            lambda: sk.forecast(WITH_INPUTS, DATED[:6], 2, times=STAMPS[6:].shift(1, "h")),
            "inputs meet y row by",
        ),
        (
            lambda: sk.forecast(spline(None) + parts.seasonal(2), HOURLY, 2, times=[8, 20]),
            "leave the even step",
        ),
        (
            lambda: sk.smooth(
                parts.aggregate(parts.level(1), 3), [None, None, 3, None, 6, None, None, 9]
            ),
            r"y\[4, 0\] is a total over the latest 3 steps",
        ),
    ],
)
def test_times_that_do_not_meet_warn(call, message):
    with pytest.warns(RuntimeWarning, match=message):
        call()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_stream_that_begins_later_finds_its_rows_by_time():
    stream = sk.Stream(spline(STAMPS, unit="h")).extend(DATED[1:])
    assert stream.log_likelihood == pytest.approx(sk.log_likelihood(spline(HOURS[1:]), Y[1:]))
    stream = sk.Stream(WITH_INPUTS).update(1, time=STAMPS[1])
    assert stream.filtered.mean[0] == pytest.approx(1 - np.cos(HOURS[1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spline(STAMPS, unit=pd.Timedelta(0)), "unit must be"),
        (
            lambda: sk.forecast(
                spline(None, unit="h"), DATED.tz_localize("UTC"), 1, times="2025-01-01"
            ),
            "must have a time zone",
        ),
        (lambda: spline(STAMPS), "unless unit is given"),
        (lambda: sk.filter(spline(None), pd.Series(Y, STAMPS)), "unless unit is given"),
        (lambda: spline(None, unit="fortnight"), "unit must be"),
        (lambda: spline(STAMPS[::-1], unit="s"), r"times\[1\] is before times\[0\]"),
        (lambda: spline(STAMPS.insert(2, pd.NaT), unit="s"), r"times\[2\] is none"),
        (lambda: sk.filter(spline(None), pd.Series(Y, -HOURS)), "y.index must not decrease"),
        (lambda: sk.filter(spline(None), Y), "left open.*index"),
        (lambda: sk.filter(spline(None, unit="s"), pd.Series(Y)), "left open.*index"),
        (lambda: sk.simulate(parts.matern(0.5, None), 5, 0), "left open"),
        (lambda: sk.forecast(spline(None), pd.Series(Y, HOURS), 2), "Pass times="),
        (lambda: sk.Stream(spline(None)).update(1), "time must be given"),
        (lambda: sk.Stream(spline(None)).update(1, time=0).forecast(1), "Pass times="),
        (lambda: sk.Stream(spline(None)).extend(Y, times=[1]), "each of the 8 steps"),
        (
            lambda: sk.Stream(spline(None)).update(1, transition=STILL).update(2, time=1),
            "time= beside each transition=",
        ),
        (lambda: sk.Stream(spline(HOURS)).update(1, time=0), "times=None"),
        (lambda: parts.aggregate(parts.level(1), [3, 0]), "steps must be a whole number"),
        (lambda: sk.filter(parts.aggregate(parts.level(1), [3, 3]), Y), "must cover 8 steps"),
        (lambda: parts.aggregate(spline(HOURS), [3, 3]), "steps must add up"),
        (lambda: parts.aggregate(parts.level(1), 3, weights=[1, 1]), "must cover the 3"),
        (lambda: parts.aggregate(parts.level(1), [2, 2], weights=[1, 1]), "each of the 4"),
        (lambda: parts.aggregate(parts.level(1) + parts.error_bars(BARS), 2), "all its error bars"),
        (lambda: parts.error_bars([1, -1]), r"std\[1\] is -1"),
        (lambda: parts.error_bars(1), "shaped like y"),
        (lambda: sk.filter(parts.level(1) + parts.error_bars(BARS), Y), r"y\[3, 0\] has no error"),
        (lambda: sk.filter(parts.level(1) + parts.error_bars(HOURS), Y[1:]), "the 7 steps.*has 8"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_dates_with_and_without_a_zone_are_not_mixed():
    dates = [STAMPS[0].tz_localize("Asia/Tokyo"), STAMPS[1]]
    for times in (dates, [x.to_pydatetime() for x in dates], np.array(dates, object)):
        with pytest.raises(TypeError, match="times must all have a time zone, or none"):
            parts.matern(0.5, times, unit="D")


@pytest.mark.only("torch", "cupy", "strict")  # on a CPU, NumPy joins the times of JAX
def test_later_times_do_not_wrap_around_in_the_dtype_of_the_earlier(be):
    model = spline(be.array([1, 2, 3], np.int32))
    with pytest.raises(ValueError, match="times must fit into"):
        sk.forecast(model, be.array([1, 2, 3]), 1, times=[2**32 + 5])
