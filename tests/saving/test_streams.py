"""A stream that is saved and loaded goes on as if nothing had happened."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.backends import load
from support.cases import noisy_walk, random_case
from support.stored import again, assert_same_arrays

import singular_kalman as sk
from singular_kalman import parts

DAYS = pd.date_range("2024-01-01", periods=24)
PRICE = pd.DataFrame({"price": np.cos(np.arange(24.0) ** 2)}, DAYS)
SALES = pd.Series(noisy_walk(24), DAYS, name="sales")


def readings(stream, is_pinned=False):
    states = [stream.filtered, stream.lagged]
    if is_pinned:
        states.append(stream.pinned)
    return [stream.log_likelihood, *(x.mean for x in states), *(x.cov for x in states)]


def assert_same_stream(be, found, expected):
    assert (repr(found), found.steps) == (repr(expected), expected.steps)
    assert_same_arrays(be, found.distance, expected.distance)
    for pair in zip(readings(found), readings(expected), strict=True):
        assert_same_arrays(be, *pair)


@pytest.mark.parametrize("saved_on", ["the backend", "NumPy"])
def test_a_stream_may_be_saved_at_any_step_and_go_on_elsewhere(be, saved_on):
    first, second = (be, load("numpy")) if saved_on == "the backend" else (load("numpy"), be)

    @settings(max_examples=1 if be.name == "jax" else 20)  # each kind costs JAX compilations
    @given(
        seed=st.integers(0, 1000),
        flat=st.sampled_from([4, 2, 0]),
        varying=st.booleans(),
        has_repeat=st.booleans(),
        batch=st.sampled_from([(3,), ()]),
        lag=st.sampled_from([2, 0]),
        is_pinned=st.booleans(),
        saved_at=st.sampled_from([1, 2, 5, 0]),
    )
    def check(seed, flat, varying, has_repeat, batch, lag, is_pinned, saved_at):
        case = random_case(n=4, T=8, varying=varying, flat=flat, seed=seed)
        if has_repeat:
            case = case.with_repeat(np.ones(case.y.shape[-1]))
        if seed % 2:
            case = case.with_gaps()
        y = np.broadcast_to(case.y, (*batch, *case.y.shape))
        is_pinned = is_pinned and saved_at > 0

        def begun(backend):
            stream = sk.Stream(case.ready(backend)[0], lag=lag)
            if saved_at > 0:
                stream = stream.extend(backend.array(y[..., :saved_at, :]))
            return stream.pin() if is_pinned else stream

        with tempfile.TemporaryDirectory() as folder:
            loaded = again(begun(first), Path(folder), second.array(0.0))
        loaded = loaded.extend(second.array(y[..., saved_at:, :]))
        expected = begun(load("numpy")).extend(y[..., saved_at:, :])
        assert type(loaded.filtered.mean) is type(second.array(0.0))
        for found, wanted in zip(
            readings(loaded, is_pinned), readings(expected, is_pinned), strict=True
        ):
            second.close(found, wanted, 1e-8, unit=1 + np.abs(wanted).max())

    check()


def test_a_stream_keeps_its_dates_its_columns_and_its_inputs(be, tmp_path):
    model = parts.level(be.array(0.1)) + parts.regression(PRICE) + parts.noise(1.0)
    stream = sk.Stream(model, lag=1).extend(SALES[:18]).update(0.5)
    loaded = again(stream, tmp_path, be.array(0.0))
    assert_same_stream(be, loaded, stream)
    found = loaded.update(1.5).forecast(3).to_frame()
    pd.testing.assert_frame_equal(found, stream.update(1.5).forecast(3).to_frame())
    assert list(found.index) == list(DAYS[20:23])


def test_a_stream_keeps_the_order_of_its_columns(tmp_path):
    table = pd.DataFrame({"a": SALES, "b": 10 * PRICE["price"]})
    stream = sk.Stream(parts.var(np.eye(2) / 2, np.diag([1, 100]))).extend(table[:9])
    found = again(stream, tmp_path).extend(table[["b", "a"]][9:])
    assert found.log_likelihood == pytest.approx(stream.extend(table[9:]).log_likelihood)


@pytest.mark.parametrize(
    ("times", "unit"),
    [(DAYS.tz_localize("Asia/Tokyo"), "h"), (1_700_000_000 + np.arange(24) ** 2, None)],
    ids=["dates", "epoch seconds"],
)
def test_a_stream_keeps_its_latest_time(be, tmp_path, times, unit):
    model = parts.matern(1.5, None, be.array(30.0, np.float32), unit=unit) + parts.noise(1.0)
    stream = sk.Stream(model).update(1.0, time=times[3])
    loaded = again(stream, tmp_path, be.array(0.0))
    assert_same_stream(be, loaded.update(2, time=times[5]), stream.update(2, time=times[5]))
    with pytest.raises(ValueError, match="must not go backwards"):
        loaded.update(2, time=times[2])


def test_a_stream_goes_on_in_another_process(tmp_path):
    model = parts.level(0.1) + parts.seasonal(7) + parts.regression(PRICE) + parts.noise(1.0)
    stream = sk.Stream(model, lag=2).extend(SALES[:20])
    sk.save(tmp_path / "stream.npz", stream)
    code = "import singular_kalman as sk; sk.save('later.npz', sk.load('stream.npz').update(1.5))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    found = sk.load(tmp_path / "later.npz").forecast(3).to_frame()
    pd.testing.assert_frame_equal(found, stream.update(1.5).forecast(3).to_frame())


@pytest.mark.only("jax")
def test_a_loaded_stream_can_be_carried_through_a_compiled_loop(be, tmp_path):
    import jax

    y = be.array(SALES)
    model = parts.trend(be.array(0.1), 0.1) + parts.noise(1.0)
    loaded = again(sk.Stream(model, lag=1).update(y[0]), tmp_path, y)
    found, _ = jax.lax.scan(lambda stream, row: (stream.update(row), None), loaded, y[1:])
    be.close(found.log_likelihood, be.numpy(sk.log_likelihood(model, y)))


def test_labels_that_are_plain_numbers_go_on_where_pandas_is_not_yet_imported(tmp_path):
    years = pd.Series([1.0, 2.0, 3.0], [2001, 2002, 2003])
    sk.save(tmp_path / "stream.npz", sk.Stream(parts.level(1.0)).extend(years))
    code = "import singular_kalman as sk; sk.load('stream.npz').forecast(2)"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_stream_whose_data_were_impossible_survives(tmp_path):
    stream = sk.Stream(parts.level(1.0) + parts.noise(1.0)).update(0.0).update(1e200)
    assert again(stream, tmp_path).log_likelihood == -np.inf
