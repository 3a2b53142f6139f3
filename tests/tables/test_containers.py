"""Masks, columns of vectors, and the arrays of Arrow and xarray give what plain arrays give."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.filterwarnings("error")

HIDDEN = np.array([False, False, True, False, False, True, False])
VALUES = np.array([3, 1, 99, 0, 4, 99, 2])
WITH_GAPS = np.where(HIDDEN, np.nan, VALUES)


def level(be):
    return parts.level(be.array(0.5)) + parts.noise(2.0)


def masked(dtype, under=99):
    data = VALUES.astype(dtype)
    data[HIDDEN] = under
    return np.ma.array(data, mask=HIDDEN)


GAPS = {
    "masked objects": lambda: masked(object),
    "masked text among objects": lambda: masked(object, under="n/a"),
    "a list with masked entries": lambda: list(masked(int)),
    "objects with masked entries": lambda: pd.Series(list(masked(int)), dtype=object),
    "a list of masked rows": lambda: list(masked(object)[:, None]),
    "Arrow's nulls": lambda: pa.array(VALUES, mask=HIDDEN),
    "Arrow's scalars": lambda: list(pa.array(VALUES, mask=HIDDEN)),
    "Arrow's codes": lambda: pa.chunked_array([pa.array(VALUES, mask=HIDDEN).dictionary_encode()]),
    "an Arrow table": lambda: pa.table({"a": pa.array(VALUES, mask=HIDDEN)}),
}


@pytest.mark.parametrize("form", GAPS)
def test_a_gap_is_one_in_any_container(be, form):
    def likelihood(y, x):
        model = level(be) + parts.regression(x, coefficients=0.3) + parts.error_bars(x)
        return sk.log_likelihood(model, y)

    expected = be.numpy(likelihood(WITH_GAPS.tolist(), WITH_GAPS.tolist()))
    be.close(likelihood(GAPS[form](), GAPS[form]()), expected)
    with pytest.raises(ValueError, match=r"y\[2, 0\] has no error bar"):
        likelihood(VALUES.tolist(), GAPS[form]())


@pytest.mark.parametrize("dtype", [object, np.int16, np.uint8, np.float32])
def test_a_stream_takes_masked_rows(dtype):
    model = parts.level(0.5) + parts.noise(2.0)
    stream = sk.Stream(model)
    for row in masked(dtype)[:, None]:
        stream = stream.update(row)
    np.testing.assert_allclose(stream.log_likelihood, sk.log_likelihood(model, WITH_GAPS), 1e-5)


@pytest.mark.parametrize("dtype", [object, int, float, "M8[D]", "m8[h]"])
@pytest.mark.parametrize("form", [lambda x: x, list])
def test_a_masked_time_is_missing(dtype, form):
    times = np.ma.array(np.arange(7).astype(dtype), mask=HIDDEN)
    with pytest.raises(ValueError, match=r"times\[2\] is (nan|none)"):
        parts.matern(0.5, form(times), unit="D")
    stream = sk.Stream(parts.matern(0.5, None, unit="D"))
    with pytest.raises(ValueError, match="time"):
        stream.update(1.0, time=times[2])


def test_a_mask_that_hides_nothing_rounds_no_time():
    times = np.ma.array([2**62, 2**62 + 3])
    assert parts.integrated_wiener(1, times).transition.matrix[0, 0, 1] == 3


def test_a_masked_parameter_is_refused():
    with pytest.raises(ValueError, match=r"mean\[2\] is nan"):
        sk.Gaussian(masked(object))


# Columns that hold more than a number

PAIRS = np.stack([noisy_walk(9), noisy_walk(9) ** 2], axis=1)
NESTED = {
    "arrays": (lambda: pl.Series("p", PAIRS), ["p[0]", "p[1]"]),
    "a frame of arrays": (lambda: pl.DataFrame({"p": PAIRS}), ["p[0]", "p[1]"]),
    "lists": (lambda: pl.DataFrame({"p": PAIRS.tolist()}), ["p[0]", "p[1]"]),
    "single entries": (lambda: pl.DataFrame({"u": PAIRS[:, :1], "v": PAIRS[:, 1]}), ["u", "v"]),
    "structs": (lambda: pl.DataFrame(PAIRS, ["u", "v"]).to_struct("p"), ["u", "v"]),
}


@pytest.mark.parametrize("form", NESTED)
def test_a_polars_column_of_vectors_is_a_column_for_each_entry(be, form):
    make, names = NESTED[form]
    sensors = sk.Conditional([[1], [2]], cov=[[1, 0], [0, 3]])
    model = sk.Model(level(be).initial, level(be).transition, sensors)
    found = sk.smooth(model, make())
    be.close(found.mean, be.numpy(sk.smooth(model, PAIRS.tolist()).mean))
    assert list(found.to_frame(of="signal").columns.unique(0)) == names

    def forecast(x):
        model = level(be) + parts.regression(x[:7], coefficients=[1, -2])
        return sk.forecast(model, WITH_GAPS.tolist(), 2, inputs=x[7:]).observations.mean

    be.close(forecast(make()), be.numpy(forecast(PAIRS.tolist())))


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.Series(list(PAIRS)),
        lambda: pd.DataFrame({"p": PAIRS.tolist()}),
        lambda: pd.Series(PAIRS.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.float64()))),
        lambda: pd.Series([{"u": 1.0}] * 3),
        lambda: pl.DataFrame({"p": [[1.0], [2.0, 3.0]]}),
        lambda: pa.array(PAIRS.tolist()),
        lambda: pa.table({"p": [{"u": 1.0}] * 3}),
    ],
)
def test_other_cells_of_several_numbers_are_named(make):
    with pytest.raises(TypeError, match=r"in y.*Each cell must hold one number"):
        sk.log_likelihood(parts.level(1.0), make())


@pytest.mark.parametrize("make", [lambda x: pl.DataFrame(x).to_struct(), pa.table])
def test_a_date_among_the_fields_is_no_number(make):
    with pytest.raises(TypeError, match=r"datetime64.* in 'day'"):
        sk.log_likelihood(parts.level(1.0), make({"day": [datetime.date(2024, 5, 1)], "v": [1.0]}))


def test_columns_labelled_false_and_true_meet_by_name():
    x = pd.DataFrame(PAIRS, columns=[False, True])
    model = parts.level(1.0) + parts.regression(x[:7], coefficients=[1, -2])
    expected = sk.forecast(model, WITH_GAPS, 2, inputs=PAIRS[7:]).observations.mean
    found = sk.forecast(model, WITH_GAPS, 2, inputs=x.iloc[7:, ::-1]).observations.mean
    np.testing.assert_allclose(found, expected)

    sensors = sk.Conditional([[1], [2]], cov=np.eye(2))
    model = sk.Model(sk.Gaussian([0], cov=1), sk.Conditional(1, cov=1), sensors)
    stream = sk.Stream(model).extend(x[:4]).extend(x.iloc[4:, ::-1])
    np.testing.assert_allclose(stream.log_likelihood, sk.log_likelihood(model, PAIRS))


# Times

DAYS = np.array([0, 1, 3, 4, 9, 10, 14, 15, 19])
DATES = pd.DatetimeIndex(np.datetime64("2023-03-20", "us") + DAYS.astype("m8[D]"))
ZONED = DATES.tz_localize("UTC").tz_convert("Europe/Lisbon")


def data_array(values, **options):
    import xarray

    return xarray.DataArray(values, **options)


TIMES = {
    "xarray": lambda: data_array(DATES.as_unit("ns").to_numpy()),
    "a coordinate": lambda: data_array(DAYS, coords={"time": DATES.as_unit("ns")}).time,
    "xarray's durations": lambda: data_array(DAYS.astype("m8[D]").astype("m8[ns]")),
    "xarray's numbers": lambda: data_array(DAYS),
    "timestamps": lambda: pa.array(DATES),
    "timestamps in a zone": lambda: pa.array(ZONED),
    "chunks": lambda: pa.chunked_array([pa.array(ZONED[:4]), pa.array(ZONED[4:])]),
    "date32": lambda: pa.array(DATES.date),
    "date64": lambda: pa.array(DATES.date, pa.date64()),
    "codes": lambda: pa.array(ZONED).dictionary_encode(),
    "Arrow's durations": lambda: pa.array(DATES - DATES[0]),
    "Arrow's numbers": lambda: pa.array(DAYS),
    "Arrow's text": lambda: pa.array(list(DATES.strftime("%Y-%m-%d"))),
    "NumPy's text": lambda: np.array(list(DATES.strftime("%Y-%m-%d"))),
    "Polars' text": lambda: pl.Series(list(DATES.strftime("%Y-%m-%d"))),
    "pandas' array": lambda: ZONED.array,
}


@pytest.mark.parametrize("form", TIMES)
def test_times_come_in_any_container(be, form):
    def model(times, unit):
        return parts.matern(1.5, times, be.array(4.0), unit=unit) + parts.noise(0.2)

    times = TIMES[form]()
    y = WITH_GAPS.tolist()
    expected = sk.forecast(model(DAYS.tolist(), None), y, 2).observations.mean
    stream = sk.Stream(model(None, "D")).extend(y[:5], times=times[:5])
    stream = stream.update(y[5], time=times[5]).update(y[6], time=times[6])
    for found in (
        sk.forecast(model(times[:7], "D"), y, 2, times=times[7:]),
        sk.forecast(model(list(times), "D"), y, 2),
        stream.forecast(2, times=times[7:]),
    ):
        be.close(found.observations.mean, be.numpy(expected))
        assert len(found.to_frame()) == 2


@pytest.mark.parametrize("form", ["xarray", "timestamps in a zone", "chunks", "codes"])
def test_given_times_label_a_forecast_in_the_zone_of_y(form):
    later = TIMES[form]()[7:]
    if form == "xarray":
        later = later.to_numpy()  # NumPy's dates are in UTC.
    bars = pd.Series(1.0 + DAYS, ZONED)
    model = parts.matern(0.5, None, 4.0, unit="D") + parts.error_bars(bars)
    found = sk.forecast(model, pd.Series(WITH_GAPS, ZONED[:7]), 2, times=later)
    assert list(found.to_frame().index) == list(ZONED[7:])
    noise = found.observations.std**2 - found.signal.std**2
    np.testing.assert_allclose(noise[:, 0], bars[7:] ** 2)
