"""The messages with which parts refuse unstable parameters, and sizes that cannot fit in memory."""

import re

import numpy as np
import pytest

from singular_kalman import free, parts

HAS_A_ROOT = "has a root on or inside the unit circle, to within rounding."
DIFFERENCE = "For a series that wanders, pass differences=1."
SEASONAL_DIFFERENCE = "For a season that wanders, pass seasonal_differences=1."
ADD_A_LEVEL = "For a noise that wanders, add parts.level instead."


def refusal(function, *args, **kwargs):
    """Return the message of the `ValueError` that a call raises."""
    with pytest.raises(ValueError, match="stable") as caught:
        function(*args, **kwargs)
    return str(caught.value)


@pytest.mark.parametrize(("ar", "shown"), [(1.2, "1.2"), ([1.0], "1"), ([0.5, 0.6], "[0.5, 0.6]")])
def test_arima_blames_ar(be, ar, shown):
    message = refusal(parts.arima, be.array(ar), seasonal_ar=0.9, period=4)
    assert message == f"ar must be stable, but {shown} {HAS_A_ROOT} {DIFFERENCE}"


@pytest.mark.parametrize("ar", [(), [0.9]])
def test_arima_blames_seasonal_ar(be, ar):
    message = refusal(parts.arima, ar, seasonal_ar=be.array([-1.1]), period=4)
    assert message == f"seasonal_ar must be stable, but -1.1 {HAS_A_ROOT} {SEASONAL_DIFFERENCE}"


@pytest.mark.parametrize("batch", [(4,), (2, 2)])
@pytest.mark.parametrize(
    ("unstable", "expected"),
    [
        ([0.5, 0.6, 0.3], f"ar must be stable, but [0.5, 0.6] {HAS_A_ROOT} {DIFFERENCE}"),
        (
            [0.5, 0.1, 1.5],
            f"seasonal_ar must be stable, but 1.5 {HAS_A_ROOT} {SEASONAL_DIFFERENCE}",
        ),
    ],
    ids=["ar", "seasonal_ar"],
)
def test_arima_shows_the_unstable_series_of_a_batch(be, batch, unstable, expected):
    family = parts.arima(free(2), seasonal_ar=free(1), period=4)
    params = np.array([[0.1, 0.2, 0.3], [0.2, 0.1, 0.4], unstable, [0.3, 0.3, 0.5]])
    assert refusal(family, be.array(params.reshape(*batch, 3))) == expected


def test_arima_compares_the_unstable_series_with_a_polynomial_that_all_share(be):
    family = parts.arima([0.9], seasonal_ar=free(1), period=4)
    message = refusal(family, be.array([[0.3], [1.5], [0.5]]))
    assert message == f"seasonal_ar must be stable, but 1.5 {HAS_A_ROOT} {SEASONAL_DIFFERENCE}"


def test_coloured_noise_blames_ar_with_its_own_remedy(be):
    expected = f"ar must be stable, but [0.5, 0.6] {HAS_A_ROOT} {ADD_A_LEVEL}"
    level = parts.level(1.0)
    assert refusal(parts.coloured_noise, level, be.array([0.5, 0.6]), 1.0, ma=0.3) == expected

    family = parts.coloured_noise(level, free(2), 1.0)
    assert refusal(family, be.array([[0.1, 0.2], [0.5, 0.6], [0.2, 0.1]])) == expected


def test_var_blames_its_coefficients(be):
    expected = (
        "coefficients must be stable, but {} has an eigenvalue of modulus 1 or more, to within "
        "rounding. For series that wander, model their differences."
    )
    message = refusal(parts.var, be.array([0.5 * np.eye(2), 0.6 * np.eye(2)]), be.array(np.eye(2)))
    assert message == expected.format("their companion matrix")

    family = parts.var(free((1, 1, 1)), [[1.0]])
    message = refusal(family, be.array([[0.5], [1.5], [0.2]]))
    assert message == expected.format("their companion matrix[1]")


@pytest.mark.parametrize("damping", [1, -1.5])
def test_cycle_blames_its_damping(be, damping):
    expected = (
        f"damping must lie between -1 and 1 for a stable cycle, but got {damping}. For one that "
        "never fades, pass damping=None."
    )
    assert refusal(parts.cycle, 8, 1.0, damping=be.array(float(damping))) == expected

    family = parts.cycle(8, 1.0, damping=free())
    assert refusal(family, be.array([[0.5], [damping], [0.2]])) == expected


HUGE = 10**8
"""A square matrix of so many rows fits on no machine."""

TOO_LARGE = {
    "seasonal period": (
        lambda: parts.seasonal(HUGE),
        "period=100000000 gives a model of 99,999,999 states, which",
        "Pass harmonics= for a smooth season with few states.",
    ),
    "seasonal harmonics": (
        lambda: parts.seasonal(10 * HUGE, harmonics=HUGE),
        "harmonics=100000000 gives a model of 200,000,000 states, which",
        "Most seasons need fewer than 20.",
    ),
    "arima period": (
        lambda: parts.arima(seasonal_ar=[0.5, 0.1], seasonal_differences=1, period=HUGE),
        "period=100000000 gives a model of 300,000,000 states, which",
        "For a long season, add parts.seasonal(period, harmonics=...) instead.",
    ),
    "arima differences": (
        lambda: parts.arima(differences=HUGE),
        "differences=100000000 gives a model of 100,000,000 states, which",
        "Most series need 1 or 2.",
    ),
    "arima differences of a family": (
        lambda: parts.arima(free(1), differences=HUGE),
        "differences=100000000 gives a model of 100,000,000 states, which",
        "Most series need 1 or 2.",
    ),
    "arima seasonal differences": (
        lambda: parts.arima(seasonal_differences=HUGE, period=4),
        "seasonal_differences=100000000 gives a model of 100,000,000 states, which",
        "Most series need no more than 1.",
    ),
    "integrated_wiener order": (
        lambda: parts.integrated_wiener(HUGE, [0, 1]),
        "order=100000000 gives a model of 100,000,001 states, which",
        "Order 1 gives cubic splines.",
    ),
    "matern nu": (
        lambda: parts.matern(HUGE + 0.5, [0, 1]),
        "nu=100000000.5 gives a model of 100,000,001 states, which",
        "The usual values are 0.5, 1.5 and 2.5.",
    ),
    "aggregate steps as a number": (
        lambda: parts.aggregate(parts.level(1.0), HUGE),
        "steps=100000000 gives a model of 100,000,001 states, which",
        "Give steps as a list of the periods' lengths, which needs one state for each sensor.",
    ),
    "aggregate steps as a list": (
        lambda: parts.aggregate(parts.level(1.0), [10**15, 3]),
        "steps adds up to 1,000,000,000,000,003, and a model for so many",
        "Give the number of steps in each period.",
    ),
    "free size": (
        lambda: free(HUGE),
        "size=100000000 gives 100,000,000 parameters, whose covariance",
        "size is the number of unknowns, and not their value.",
    ),
}


@pytest.mark.parametrize(("call", "cause", "remedy"), TOO_LARGE.values(), ids=list(TOO_LARGE))
def test_an_argument_that_is_too_large_is_named_with_a_remedy(call, cause, remedy):
    sizes = r"needs at least [\d,.]+ TiB, but the limit is [\d,.]+ \w+\."
    with pytest.raises(MemoryError, match=f"^{re.escape(cause)} {sizes} {re.escape(remedy)}$"):
        call()


def test_so_many_differences_that_their_coefficients_overflow():
    with pytest.raises(ValueError, match=r"differences must be few.*1200 overflow"):
        parts.arima(differences=1200)
