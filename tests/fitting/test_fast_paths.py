"""The shortcuts of a fit, against `method="sequential"`, which takes none of them."""

import numpy as np
import pytest

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._fitting.search import information, lbfgs, members

pytestmark = pytest.mark.filterwarnings("ignore:fit has")

T = 40
RNG = np.random.default_rng(3)
INPUTS = RNG.normal(size=(T, 2))
ROWS = INPUTS.tolist()  # which suit any backend
NOISE = RNG.normal(size=(4, T + 1))
WALKS = (NOISE[:, 1:] + 0.5 * NOISE[:, :-1]).cumsum(axis=1)
SEASON = np.tile([3.0, -1, 0, -2], T // 4)


def spy(monkeypatch, module, name):
    """List the results of a function's calls."""
    results = []
    function = getattr(module, name)

    def noted(*args, **kwargs):
        results.append(function(*args, **kwargs))
        return results[-1]

    monkeypatch.setattr(module, name, noted)
    return results


def assert_same_fit(be, found, plain, y):
    """The value must be the filter's own at the estimates, and those must be the plain search's."""
    at_estimates = sk.log_likelihood(found.model, be.array(y), method="sequential")
    value = be.numpy(found.log_likelihood)
    be.close(be.numpy(at_estimates).sum() if value.ndim == 0 else at_estimates, value, 1e-9)
    be.close(value, plain.log_likelihood, 1e-6)
    errors = np.asarray(plain.standard_errors)
    unit = np.where(np.isnan(errors), 1, errors)
    be.close(found.params, plain.params, 1e-2, unit)
    be.close(found.standard_errors, errors, 1e-2, unit)


def integrated(**options):
    return parts.arima(ma=free(1), variance=free(), differences=1, **options)


DIFFERENCED = {
    "plain": (lambda: integrated(), WALKS[0]),
    "seasonal": (
        lambda: integrated(seasonal_ar=free(1), seasonal_differences=1, period=4),
        WALKS[0] + SEASON,
    ),
    "drift": (lambda: integrated(mean=free()), WALKS[0] + 2 * np.arange(T)),
    "free coefficients": (
        lambda: parts.regression(ROWS, coefficients=free(2)) + integrated(mean=free()),
        WALKS[0] + INPUTS @ [3, 1],
    ),
    "diffuse coefficients": (
        lambda: integrated() + parts.regression(np.c_[INPUTS, np.arange(T) / 7].tolist()),
        WALKS[0] + INPUTS @ [3, 1],
    ),
    "gaps at both ends": (
        lambda: integrated() + parts.regression(ROWS),
        np.r_[[np.nan] * 7, WALKS[0, 7:-3], [np.nan] * 3],
    ),
    "shared by a batch": (lambda: integrated(), WALKS[:2, :, None]),
}


@pytest.mark.parametrize("name", DIFFERENCED)
def test_a_fit_on_differences(be, name, monkeypatch):
    family, y = DIFFERENCED[name]
    plain = family().fit(y, method="sequential")
    differenced = spy(monkeypatch, members, "model_of_differences")
    assert_same_fit(be, family().fit(be.array(y)), plain, y)
    assert differenced


@pytest.mark.parametrize(
    ("other", "gap"),
    [(parts.noise(0.5), []), (parts.regression(ROWS, variance=0.1), []), (None, [20])],
    ids=["noise", "drifting coefficients", "inner gap"],
)
def test_what_cannot_be_differenced_is_not(be, other, gap, monkeypatch):
    family = integrated() if other is None else integrated() + other
    y = WALKS[1].copy()
    y[gap] = np.nan
    plain = family.fit(y, method="sequential")
    monkeypatch.setattr(members, "model_of_differences", None)
    assert_same_fit(be, family.fit(be.array(y)), plain, y)


@pytest.mark.parametrize(
    "family",
    [
        parts.noise(free()) + parts.level(free()) + parts.regression(INPUTS[:, :1].tolist()),
        integrated(),
        parts.noise(free()) + parts.integrated_wiener(0, [t**1.2 for t in range(T)], free()),
    ],
    ids=["shifted", "differenced or not", "not shifted"],
)
def test_series_of_unequal_lengths_get_their_own_fits(be, family, monkeypatch):
    monkeypatch.setattr(members, "_COST_OF_A_PASS", 0)  # so that each length has its own pass
    y = (WALKS + np.random.default_rng(4).normal(size=(4, T)))[..., None]
    y[0, :15] = y[1, -12:] = y[2, [0, 1, 2, 17]] = np.nan
    plain = family.fit(y, separately=True, method="sequential")
    assert_same_fit(be, family.fit(be.array(y), separately=True), plain, y)


def test_a_constant_series_takes_no_iterations_from_the_others(be, monkeypatch):
    family = parts.noise(free()) + parts.trend(free(), free())
    y = np.stack([WALKS[0], np.zeros(T)])[..., None]
    alone = family.fit(y[0], method="sequential")
    passes = spy(monkeypatch, members.FamilyMembers, "build")
    found = family.fit(be.array(y), separately=True)
    assert "no maximum" in found.message[1]
    assert be.numpy(found.log_likelihood)[0] == pytest.approx(alone.log_likelihood, abs=1e-6)
    for member in passes:
        is_constant = (be.numpy(member.y) == 0).all(axis=(-2, -1))
        assert is_constant.all() or not is_constant.any()


@pytest.mark.parametrize(
    ("family", "is_scale_free"),
    [
        (parts.noise(free()) + parts.level(free()) + parts.seasonal(4, free()), True),
        (parts.arima(free(2), free(1), free(), mean=free()), True),
        (parts.arima(free(1), variance=free()) + parts.noise(0.3), False),
    ],
    ids=["variances", "coefficients", "a fixed noise"],
)
def test_derivatives_from_values_are_those_from_gradients(be, family, is_scale_free, monkeypatch):
    calls = []
    from_values = information.from_values

    def both(objective, x, unit, series, central):
        assert objective.is_scale_free == is_scale_free
        central = np.ones(len(x), bool)
        sample, found = from_values(objective, x, unit, series, central)
        plain, expected = information.from_gradients(objective, x, unit, series, central)
        size = np.sqrt(np.abs(np.linalg.diagonal(expected)) + 1 / unit**2)
        np.testing.assert_allclose(sample.value, plain.value, rtol=1e-12)
        # A slope that is off by e standard errors costs e² / 2, and the search stops within 1e-6.
        np.testing.assert_allclose(sample.slope / size, plain.slope / size, atol=1e-3)
        outer = size[:, :, None] * size[:, None, :]
        np.testing.assert_allclose(found / outer, expected / outer, atol=1e-3)
        calls.append(x)
        return sample, found

    monkeypatch.setattr(information, "from_values", both)
    y = WALKS[2] + SEASON + NOISE[3, 1:]
    y[[5, 30]] = np.nan
    found = family.fit(be.array(y), max_iterations=2)
    assert np.isfinite(found.log_likelihood)
    assert calls or be.traces  # Compiled passes have one shape, which includes the gradients.


@pytest.mark.parametrize("batch", [False, True])
def test_newtons_method_for_a_build_function(be, batch, monkeypatch):
    def build(p):
        return parts.arima(p[0], (), p[1], differences=1, mean=p[2])

    y = WALKS[:2, :, None] if batch else WALKS[0]
    plain = sk.fit(build, [0.1, 1, 0.1], y, method="sequential")
    ends = spy(monkeypatch, lbfgs, "try_newton")
    assert_same_fit(be, sk.fit(build, be.array([0.1, 1, 0.1]), be.array(y)), plain, y)
    assert be.name == "jax" or ends[0].cov is not None


def test_data_that_only_pin_down_the_start_leave_the_variances_undetermined(be):
    found = (parts.trend(free(), free()) + parts.noise(free())).fit(be.array([1, 3]))
    assert "do not determine" in found.message
    # Rounding picks among the starts, and each has a variance at its guess, which is 0.05 or more.
    assert be.numpy(found.params).max() > 0.04
