"""Calls leave the warning filters alone, which all threads share, and need no `sys.stderr`."""

import io
import pathlib
import re
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import _progress, free, parts

Y = noisy_walk(20)
DAYS = pd.date_range("2022-03-14", periods=23)
LEVEL = parts.level(0.3) + parts.noise(1.0)


def test_no_source_file_sets_a_filter():
    setters = re.compile(r"catch_warnings|simplefilter|filterwarnings|resetwarnings")
    files = list(pathlib.Path(sk.__file__).parent.rglob("*.py"))
    assert files
    assert [file.name for file in files if setters.search(file.read_text("utf-8"))] == []


PLAIN_INDEXES = {
    "rows": pd.RangeIndex(23),
    "years": pd.Index(np.arange(1990, 2013)),
    "numbers": pd.Index(np.arange(23) / 4),
    "days": DAYS,
    "days in a zone": pd.DatetimeIndex(list(DAYS.tz_localize("Europe/Vienna"))),
    "business days": pd.DatetimeIndex(list(pd.bdate_range("2022-03-14", periods=23))),
    "periods": DAYS.to_period("D"),
}
OTHER_INDEXES = {
    "Python's dates": pd.Index(DAYS.date),
    "ISO text": DAYS.strftime("%Y-%m-%d"),
    "text with the day first": DAYS.strftime("%d/%m/%Y"),
    "integers": DAYS.strftime("%Y%m%d").astype(int),
}


@pytest.mark.parametrize("name", PLAIN_INDEXES)
def test_pandas_is_not_made_to_set_one_for_a_plain_index(name, monkeypatch):
    index = PLAIN_INDEXES[name]
    y = pd.Series(Y, index[:20])
    model = LEVEL + parts.regression(pd.Series(np.cos(np.arange(23)), index))
    expected = sk.smooth(model, y).mean  # A library may add filters as it is first imported.
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        found = sk.smooth(model, y).mean
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ["business days", *OTHER_INDEXES])
def test_threads_take_turns_where_pandas_sets_one(name, monkeypatch):
    index = (PLAIN_INDEXES | OTHER_INDEXES)[name]
    y = pd.Series(Y, index[:20])
    model = LEVEL + parts.regression(pd.Series(np.cos(np.arange(23)), index))
    sk.forecast(model, y, 3)
    inside = []
    overlaps = []

    class Slowly(warnings.catch_warnings):
        def __enter__(self):
            overlaps.extend(set(inside) - {threading.get_ident()})
            inside.append(threading.get_ident())
            time.sleep(1e-4)  # which lets another thread run
            return super().__enter__()

        def __exit__(self, *error):
            super().__exit__(*error)
            inside.remove(threading.get_ident())

    def calls(_):
        sk.forecast(model, y, 3)
        sk.log_likelihood(LEVEL, y)

    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(3) as pool:
        patch.setattr(warnings, "catch_warnings", Slowly)
        list(pool.map(calls, range(3)))
    assert (overlaps, warnings.filters) == ([], before)


@pytest.fixture(params=["absent", "closed"])
def no_stderr(request, monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(_progress, "_DELAY", 0)
    return None if request.param == "absent" else closed


@pytest.mark.parametrize("progress", [None, True])
def test_a_fit_needs_no_stderr(no_stderr, progress, monkeypatch):
    family = parts.level(free()) + parts.noise(free())
    expected = family.fit(Y, progress=False).params
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", no_stderr)
        found = family.fit(Y, progress=progress).params
        learned = sk.em(LEVEL, Y, progress=progress, max_iterations=500)
    np.testing.assert_array_equal(found, expected)
    assert learned.converged


def test_a_warning_needs_no_stderr(no_stderr, monkeypatch):
    y = pd.Series(Y, DAYS.delete([3, 4, 5]))
    with monkeypatch.context() as patch, warnings.catch_warnings(action="always"):
        patch.setattr(sys, "stderr", no_stderr)
        # pytest has replaced this, Python's own way to show a warning, with one that records it.
        patch.setattr(warnings, "_showwarnmsg_impl", lambda x: sys.stderr and sys.stderr.write(""))
        found = sk.log_likelihood(LEVEL, y)
    assert found == sk.log_likelihood(LEVEL, Y)
