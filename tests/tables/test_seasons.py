"""The usual period of an index."""

import pandas as pd
import pytest

from singular_kalman._tables.seasons import usual_period


def dates(step, count=400, **options):
    return pd.date_range("2021-01-04", periods=count, freq=step, **options)


HOURS = dates("h")


@pytest.mark.parametrize(
    ("index", "period"),
    [
        (dates("YS", 20), 1),
        (dates("6MS", 20), 2),
        (dates("QE"), 4),
        (dates("MS").delete([3, 9]), 12),
        (dates("MS").to_period("M"), 12),
        (dates("MS", 30).strftime("%b %Y"), 12),
        (pd.Index(dates("MS", 30).strftime("%Y%m").astype(int)), 12),
        (dates("SMS"), 24),
        (dates("4W"), 13),
        (dates("W"), 52),
        (dates("D", tz="Europe/Paris"), 7),
        (dates("B"), 5),
        (dates("B").insert(5, pd.Timestamp("2021-01-09")), 5),
        (dates("D")[dates("D").day_of_week.isin([0, 2, 4])], 3),
        (dates("5W"), 10),
        (HOURS - HOURS[0], 24),
        (dates("3D"), 1),
        (HOURS, 24),
        (HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)], 8),
        (dates("30min"), 48),
        (dates("min"), 60),
        (pd.Index([20203, 20204, 20211, 20212]), 4),
        (pd.MultiIndex.from_product([[2020, 2021], range(1, 13)]), 12),
        (pd.Index([2001, 2002, 2003]), 1),
        (pd.Index(["2001", "2002", "2003"]), 1),
        (pd.Index(["2019/20", "2020/21", "2021/22"]), 1),
        (pd.RangeIndex(30), 1),
        (pd.Index([0.5, 1.0, 1.5]), 1),
        (pd.Index([*"abc"]), 1),
        (dates("D", 1), 1),
        (None, 1),
    ],
)
def test_the_usual_period(index, period):
    assert usual_period(index) == period
