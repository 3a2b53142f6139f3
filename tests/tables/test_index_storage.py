"""An index means the same in Arrow, and beyond the years that nanoseconds reach."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LEVEL = parts.level(1.0) + parts.noise(1.0)
T, AHEAD = 30, 3
Y = noisy_walk(T)


def in_arrow(index, as_codes=False):
    import pyarrow

    array = pyarrow.array(index)
    return pd.Index(pd.arrays.ArrowExtensionArray(array.dictionary_encode() if as_codes else array))


def months_from(year):
    return [datetime.date(year + i // 12, i % 12 + 1, 1) for i in range(T + AHEAD)]


def days_from(start):
    return pd.DatetimeIndex(np.datetime64(start, "s") + np.arange(T + AHEAD).astype("m8[D]"))


DAYS = pd.date_range("2024-03-20", periods=T + AHEAD)
PLAIN = {
    "years": pd.Index(np.arange(1976, 1976 + T + AHEAD)),
    "halves": pd.Index(np.arange(T + AHEAD) / 2),
    "months as numbers": pd.Index([100 * x.year + x.month for x in months_from(2020)]),
    "months as text": pd.Index([f"{x:%Y-%m}" for x in months_from(2020)], dtype=object),
    "dates": pd.Index(months_from(2020)),
    "days": DAYS,
    "days in a zone": DAYS.tz_localize("Europe/Paris"),  # whose clocks go forward on the 31st
    "hours in a zone": pd.date_range("2024-03-30", periods=T + AHEAD, freq="h", tz="Europe/Paris"),
    "durations": DAYS - DAYS[0],
}
EARLY_AND_LATE = {
    "yearly periods": pd.period_range("1659", periods=T + AHEAD, freq="Y"),
    "monthly periods": pd.period_range("1659-01", periods=T + AHEAD, freq="M"),
    "periods that end late": pd.period_range("2250", periods=T + AHEAD, freq="Y"),
    "dates": pd.Index(months_from(1659)),
    "dates across 1677": pd.Index(months_from(1676)),
    "months": pd.DatetimeIndex(np.array(months_from(1659), "M8[s]")),
    "days": days_from("1659-01-01"),
    "months as text": pd.Index([f"{x:%Y-%m}" for x in months_from(1659)]),
    "text across 1677": pd.Index([x.isoformat() for x in months_from(1676)]),
    "quarters as text": pd.Index([f"{1675 + i // 4}Q{i % 4 + 1}" for i in range(T + AHEAD)]),
}


OTHER_STORAGE = {
    "nullable integers": lambda: PLAIN["years"].astype("Int64"),
    "nullable floats": lambda: PLAIN["halves"].astype("Float64"),
    "nullable text": lambda: PLAIN["months as text"].astype("string"),
    "unsigned integers": lambda: PLAIN["years"].astype("uint16[pyarrow]"),
    "single floats": lambda: PLAIN["halves"].astype("float[pyarrow]"),
    "categories": lambda: pd.CategoricalIndex(PLAIN["months as text"]),
    "codes of text": lambda: in_arrow(PLAIN["months as text"], as_codes=True),
    "codes of years": lambda: in_arrow(PLAIN["years"], as_codes=True),
    "codes of days": lambda: in_arrow(PLAIN["days in a zone"], as_codes=True),
}


@pytest.fixture(params=[*(f"Arrow's {x}" for x in PLAIN), *EARLY_AND_LATE, *OTHER_STORAGE])
def index(request):
    if request.param in OTHER_STORAGE:
        return OTHER_STORAGE[request.param]()
    name = request.param.removeprefix("Arrow's ")
    return EARLY_AND_LATE[name] if name == request.param else in_arrow(PLAIN[name])


def test_a_forecast_continues_it(index):
    found = sk.forecast(LEVEL, pd.Series(Y, index[:T]), AHEAD).to_frame().index
    assert list(map(str, found)) == list(map(str, index[T:]))


def test_a_skipped_step_is_noticed(index):
    with pytest.warns(RuntimeWarning, match="steps are skipped"):
        sk.log_likelihood(LEVEL, pd.Series(Y, index.delete([7, 8, 9])))


def test_inputs_and_error_bars_meet_it(index):
    x = 2 + np.cos(np.arange(T + AHEAD))
    y, labelled = pd.Series(Y, index[:T]), pd.Series(x, index)
    pairs = [
        (
            sk.forecast(LEVEL + parts.regression(labelled.iloc[:T]), y, AHEAD, inputs=labelled),
            sk.forecast(LEVEL + parts.regression(x[:T]), Y, AHEAD, inputs=x[T:]),
        ),
        (
            sk.forecast(LEVEL + parts.error_bars(labelled.iloc[::-1]), y, AHEAD),
            sk.forecast(LEVEL + parts.error_bars(x), Y, AHEAD),
        ),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found.observations.std, expected.observations.std, rtol=1e-12)
    with pytest.warns(RuntimeWarning, match="their index differs"):
        sk.log_likelihood(LEVEL + parts.regression(labelled.iloc[1 : T + 1]), y)


def test_a_stream_and_a_plot_take_it(index):
    from matplotlib.figure import Figure

    y = pd.Series(Y, index[:T])
    stream = sk.Stream(LEVEL).extend(y.iloc[:20]).extend(y.iloc[20:])
    np.testing.assert_allclose(stream.log_likelihood, sk.log_likelihood(LEVEL, Y), rtol=1e-12)
    ax = sk.plot.forecast(sk.forecast(LEVEL, y, AHEAD), ax=Figure().subplots())
    for line in ax.lines:
        assert (np.diff(line.get_xydata()[:, 0]) > 0).all()
    assert ax.lines


@pytest.mark.parametrize("index", [*(f"Arrow's {x}" for x in PLAIN), *OTHER_STORAGE], indirect=True)
def test_a_stream_counts_it_on_after_a_file(index, tmp_path):
    x = pd.Series(np.cos(np.arange(T + AHEAD)), index, name="x")
    model = LEVEL + parts.regression(x, coefficients=2)
    y = pd.Series(Y, index[:T])
    stream = sk.Stream(model).extend(y.iloc[:20]).update(Y[20])
    sk.save(tmp_path / "stream.npz", stream.update(y.to_frame().iloc[21]))
    found = sk.load(tmp_path / "stream.npz").extend(y.iloc[22:]).forecast(AHEAD).to_frame()
    assert list(map(str, found.index)) == list(map(str, index[T:]))
    plain = LEVEL + parts.regression(x.to_numpy(), coefficients=2)
    np.testing.assert_allclose(found, sk.forecast(plain, Y, AHEAD).to_frame())


def test_durations_of_two_resolutions_share_an_axis():
    from matplotlib.figure import Figure

    days = PLAIN["durations"]
    model = parts.matern(0.5, None, 5.0, unit="D") + parts.noise(1.0)
    y = pd.Series(Y, days[:T].as_unit("s"))
    ahead = sk.forecast(model, y, AHEAD, times=days[T:].as_unit("ms"))
    ax = sk.plot.forecast(ahead, ax=Figure().subplots())
    drawn = np.concatenate([line.get_xydata()[:, 0] for line in ax.lines])
    np.testing.assert_array_equal(drawn, 86_400 * np.arange(T + AHEAD))


@pytest.mark.parametrize("name", ["years", "halves", "dates", "hours in a zone", "durations"])
@pytest.mark.parametrize("as_codes", [False, True])
def test_it_holds_open_times_and_cuts_given_ones(name, as_codes):
    def forecast(index, times):
        model = parts.matern(0.5, times, 50.0, unit="h") + parts.noise(1.0)
        return sk.forecast(model, pd.Series(Y[4:], index[4:T]), AHEAD).observations.mean

    index = in_arrow(PLAIN[name], as_codes)
    expected = forecast(PLAIN[name], None)
    np.testing.assert_allclose(forecast(index, None), expected)
    np.testing.assert_allclose(forecast(index, index), expected)


@pytest.mark.parametrize("name", ["days", "days in a zone", "durations"])
def test_arrows_dates_are_times(name):
    plain = PLAIN[name][:T]
    found = parts.integrated_wiener(1, in_arrow(plain), unit="h").transition.matrix[:, 0, 1]
    np.testing.assert_allclose(found, (plain[1:] - plain[:-1]) / pd.Timedelta(hours=1))


@pytest.mark.parametrize("form", [pd.Index, list])
def test_early_periods_are_times(form):
    years = form(pd.period_range("1659", periods=4, freq="Y"))
    found = parts.integrated_wiener(1, years, unit="D").transition.matrix[:, 0, 1]
    np.testing.assert_allclose(found, [365, 366, 365])


@pytest.mark.parametrize("form", [pd.Index, list])
def test_given_times_may_follow_dates_that_nanoseconds_do_not_reach(form):
    years = pd.DatetimeIndex(np.arange("1673", "1681", dtype="M8[Y]").astype("M8[s]"))
    bars = 1 + np.arange(8.0)
    model = parts.matern(1.5, None, 900, unit="D") + parts.error_bars(pd.Series(bars, years))
    found = sk.forecast(model, pd.Series(Y[:6], years[:6]), 2, times=form(years[6:]))
    np.testing.assert_allclose(found.observations.std**2 - found.signal.std**2, bars[6:, None] ** 2)
    assert list(found.to_frame().index) == list(years[6:])
