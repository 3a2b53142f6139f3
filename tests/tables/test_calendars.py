"""Weeks with closed days, changes of the clocks, dates as text, and integers that spell dates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.filterwarnings("error")

LEVEL = parts.level(0.4) + parts.noise(1.5)


def series(index):
    return pd.Series(noisy_walk(len(index)), index)


def labels_ahead(index, steps):
    return list(sk.forecast(LEVEL, series(index), steps).to_frame().index)


def streamed(stream, y):
    for label in range(len(y)):
        stream = stream.update(y.to_frame().iloc[label])
    return stream


# Weeks

CLOSED = [(4, 5), (6,), (6, 0), (5,), (4,), (0,), (3, 4), (2, 6)]


def open_days(closed, start="2023-10-04 16:30"):
    days = pd.date_range(start, periods=70)
    return pd.DatetimeIndex(list(days[~days.day_of_week.isin(closed)]))


@pytest.mark.parametrize("closed", CLOSED)
def test_a_week_of_other_days_is_regular(closed):
    days = open_days(closed)
    for T in range(13, 21):
        assert labels_ahead(days[:T], 9) == list(days[T : T + 9])
    stream = streamed(sk.Stream(LEVEL).extend(series(days[:13])), series(days[13:30]))
    stream = stream.update(1.0).update(2.0).extend(series(days[32:34]))
    assert list(stream.forecast(9).to_frame().index) == list(days[34:43])


@pytest.mark.parametrize(
    "written",
    [
        lambda days: days.tz_localize("Africa/Cairo"),
        lambda days: days.strftime("%d.%m.%Y"),
        lambda days: days.strftime("%Y%m%d").astype(int),
        lambda days: days.to_period("D"),
        lambda days: pd.Index(days.date),
    ],
)
def test_such_a_week_is_continued_in_any_form(written):
    days = written(open_days((4, 5)))
    assert labels_ahead(days[:14], 12) == list(days[14:26])


@pytest.mark.parametrize("closed", CLOSED)
def test_a_stream_learns_its_weekend_from_the_first(closed):
    days = open_days(closed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        stream = streamed(sk.Stream(LEVEL), series(days[:13]))
    assert len(seen) <= 3
    stream = streamed(stream, series(days[13:40]))
    assert list(stream.forecast(7).to_frame().index) == list(days[40:47])


def test_such_a_week_may_have_holidays_and_a_single_gap_is_no_weekend():
    assert labels_ahead(open_days((0,))[:31].delete(25), 2) == [30, 31]
    with pytest.warns(RuntimeWarning, match="steps are skipped"):
        assert labels_ahead(pd.date_range("2023-10-02", periods=12).delete(6), 2) == [11, 12]


def test_such_a_week_outlasts_a_file(tmp_path):
    days = pd.bdate_range("2023-10-03", periods=40, freq="C", weekmask="Tue Wed Thu Fri Sat")
    x = pd.Series(np.arange(40.0) ** 2, days, name="x")
    model = LEVEL + parts.regression(x, coefficients=1)
    sk.save(tmp_path / "stream.npz", sk.Stream(model).extend(series(days[:30])))
    found = sk.load(tmp_path / "stream.npz").forecast(8).to_frame()
    assert list(found.index) == list(days[30:38])
    np.testing.assert_allclose(found, sk.forecast(model, series(days[:30]), 8).to_frame())


def test_a_friday_and_a_monday_are_business_days():
    days = pd.DatetimeIndex(list(pd.bdate_range("2023-10-06", periods=8)))
    assert labels_ahead(days[:2], 6) == list(days[2:])


def test_a_stream_counts_on_again_once_its_dates_have_shown_their_step():
    days = pd.bdate_range("2023-10-02", periods=50).drop("2023-10-09")
    stream = sk.Stream(LEVEL).extend(series(days[:11])).update(0.5)
    stream = streamed(stream, series(days[12:14]))  # a Thursday and a Friday
    assert list(stream.forecast(2).to_frame().index) == [14, 15]
    stream = streamed(stream, series(days[14:24]))
    assert list(stream.forecast(2).to_frame().index) == list(days[24:26])


# Changes of the clocks

CHANGES = {
    "midnight is skipped": ("America/Sao_Paulo", "2017-10-15"),
    "midnight comes twice": ("America/Havana", "2021-11-07"),
    "the hour before midnight comes twice": ("America/Sao_Paulo", "2018-02-18"),
    "a night's hour is skipped": ("Europe/Rome", "2022-03-27 02:30"),
    "a night's hour comes twice": ("Europe/Rome", "2022-10-30 02:30"),
    "noon": ("Australia/Sydney", "2022-10-02 12:00"),
}


@pytest.mark.parametrize("unit", ["days", "weeks", "months"])
@pytest.mark.parametrize("change", CHANGES)
def test_labels_keep_their_time_of_day_across_a_change_of_the_clocks(change, unit):
    zone, moment = CHANGES[change]
    moment = pd.Timestamp(moment)
    local = pd.DatetimeIndex([moment + pd.DateOffset(**{unit: i}) for i in range(-5, 7)])
    dates = local.tz_localize(zone, ambiguous=np.ones(12, bool), nonexistent="shift_forward")
    for T in (4, 5, 6, 7, 9):
        assert labels_ahead(dates[:T], 3) == list(dates[T : T + 3])
    stream = streamed(sk.Stream(LEVEL), series(dates[:6])).update(1.0)
    stream = streamed(stream, series(dates[7:9]))
    assert list(stream.forecast(3).to_frame().index) == list(dates[9:])

    bars = pd.Series(1 + np.arange(12.0), local)  # They meet y by local time.
    found = sk.log_likelihood(LEVEL + parts.error_bars(bars), series(dates[:9]))
    expected = sk.log_likelihood(LEVEL + parts.error_bars(bars.to_numpy()[:9]), noisy_walk(9))
    np.testing.assert_allclose(found, expected)


def test_a_frequency_leads_over_a_skipped_midnight():
    days = pd.date_range("2017-10-10", periods=4, tz="America/Sao_Paulo")
    assert [(x.day, x.hour) for x in labels_ahead(days, 3)] == [(14, 0), (15, 1), (16, 0)]


@pytest.mark.parametrize("step", ["h", "24h", "7h"])
@pytest.mark.parametrize("form", [lambda x: x, lambda x: pd.DatetimeIndex(list(x))])
def test_hours_keep_their_length(step, form):
    stamps = pd.date_range(end="2022-10-30 00:00", periods=6, freq=step, tz="UTC")
    stamps = pd.date_range(stamps[0], periods=14, freq=step).tz_convert("Europe/Rome")
    assert labels_ahead(form(stamps[:9]), 5) == list(stamps[9:])


# Dates as text


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%d %b %Y",
        "%A, %B %d, %Y",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y%m%dT%H%M",
        "%Y-%m-%d %H",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d",
    ],
)
def test_text_is_continued_in_its_own_format(form):
    text = pd.date_range("2021-03-14 15:00", periods=21).strftime(form)
    assert labels_ahead(text[:16], 5) == list(text[16:])


def test_may_does_not_tell_how_months_are_written():
    for form in ("%d %b %Y", "%d %B %Y"):
        text = pd.date_range("2021-04-25", periods=45).strftime(form)
        assert labels_ahead(text[:30], 15) == list(text[30:])


# Integers that spell dates


def process(times, unit):
    return parts.matern(0.5, times, 3.0, unit=unit) + parts.noise(0.5)


def spelt(step, form):
    dates = pd.date_range(end="2022-01-01", periods=9, freq=step)
    return pd.date_range(dates[0], periods=16, freq=step).strftime(form).astype("int64")


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (spelt("D", "%Y%m%d"), "D"),
        (spelt("D", "%Y%m%d").astype(float), "h"),
        (spelt("MS", "%Y%m"), "M"),
        (spelt("W-MON", "%G%V"), "W"),
        (spelt("D", "%Y%j"), "D"),
        (spelt("h", "%Y%m%d%H"), "h"),
        (spelt("min", "%Y%m%d%H%M"), "s"),
        (pd.Index([10 * (2018 + i // 4) + i % 4 + 1 for i in range(16)]), "Y"),
    ],
)
def test_integers_that_spell_dates_are_pointed_out(times, unit):
    y = series(times)
    for call in (
        lambda: sk.log_likelihood(process(None, unit), y),
        lambda: sk.log_likelihood(process(list(times), unit), y.to_numpy()),
        lambda: sk.forecast(process(times[:1], unit), [1.0], 15, times=times[1:]),
        lambda: sk.Stream(process(times, unit)),
        lambda: sk.Stream(process(None, unit)).update(1.0, time=times[0]).update(2, time=times[-1]),
    ):
        with pytest.warns(RuntimeWarning, match="look like dates") as seen:
            call()
        assert len(seen) == 1


@pytest.mark.parametrize("unit", [None, "s"])
def test_many_such_integers_are_no_chance(unit):
    with pytest.warns(RuntimeWarning, match=r'20211231 to 20220101 is 8870.*"%Y%m%d"'):
        sk.log_likelihood(process(None, unit), series(spelt("D", "%Y%m%d")))


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (np.array([20201, 20202, 20204, 20211]), "D"),  # days since 1970
        (np.array([20200131, 20200201, 20200207]), "ms"),  # a device's clock
        (1_701_010_100 + 3600 * np.arange(40), "s"),
        (np.array([1990, 1991, 1995]), "Y"),
        (np.array([2460310, 2460311, 2460325]), "D"),
        (np.array([20240301, 20240302, 20240319]), "D"),  # dates whose differences are right
        (np.array([202401, 202402, 202407]), "M"),
        (np.array([202401, 202402, 202407]), "W"),
    ],
)
def test_counts_are_left_alone(times, unit):
    y = noisy_walk(len(times))
    expected = sk.log_likelihood(process(times - times[0], None), y)
    np.testing.assert_allclose(sk.log_likelihood(process(times, unit), y), expected)


def test_even_integers_are_counted_on_as_times_and_spelt_as_labels():
    y = series(pd.Index(np.array([20240329, 20240330, 20240331])))
    assert labels_ahead(y.index, 2) == [20240401, 20240402]
    found = sk.forecast(process(None, "D"), y, 2).observations.mean
    expected = sk.forecast(process(np.arange(5), None), y.to_numpy(), 2).observations.mean
    np.testing.assert_allclose(found, expected)
