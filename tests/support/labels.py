"""Indexes and labels of every type that a file can hold. A stored file has them: only append."""

import datetime
import decimal

import numpy as np
import pandas as pd

DAYS = pd.date_range("2024-03-29", periods=4, name="day")
INDEXES = {
    "rows": pd.RangeIndex(4),
    "a range": pd.RangeIndex(1990, 2030, 10, name="year"),
    "integers": pd.Index([3, 5, 2**60, 2**61]),
    "numbers": pd.Index([0.5, 1.0, 1.5, 2.0], dtype="float32"),
    "days": DAYS,
    "seconds": DAYS.as_unit("s"),
    "month ends": pd.date_range("2024-01-31", periods=4, freq="ME"),
    "a zone": pd.date_range("2024-03-29", periods=4, tz="Europe/Berlin"),
    "UTC": DAYS.tz_localize("UTC"),
    "an offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "quarters": pd.period_range("2024Q1", periods=4, freq="Q-MAR"),
    "durations": pd.timedelta_range(0, periods=4, freq="15min"),
    "text": pd.Index(["Jan 2024", "Feb 2024", "Mär 2024", "=1+1"]),
    "dates": pd.Index(DAYS.date),
    "levels": pd.MultiIndex.from_product([[2023, 2024], ["H1", "H2"]], names=["year", None]),
    "categories": pd.CategoricalIndex(["a", "b", "c", "d"]),
    "intervals": pd.interval_range(0, 4),
    "Arrow": DAYS.astype("timestamp[us][pyarrow]"),
}
LABELS = [
    ("sales", 2),
    1.5,
    2**70,
    True,
    np.int32(3),
    "€ \u0000 \n",
    pd.Timestamp("2024-01-01", tz="UTC"),
    pd.Period("2024-01"),
    datetime.datetime(2024, 1, 1, 12),
    datetime.time(9, 30),
    datetime.timedelta(days=1, microseconds=1),
    decimal.Decimal("0.10"),
    np.inf,
    np.datetime64("2024-01-01"),
    pd.NaT,
]
