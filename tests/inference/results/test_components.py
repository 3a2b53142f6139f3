"""Components and disturbances, against exact answers for models whose states hold them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from support.cases import Case, case_of, noisy_walk, random_case
from support.differences import along, at_zero, difference, reverse
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman import parts

T = 14
Y = pd.Series(noisy_walk(T), pd.period_range("2020Q1", periods=T, freq="Q"), name="sales")
PRICE = np.cos(np.arange(T + 2.0))


def structural(variance, steps=T):
    return (
        parts.trend(variance, 0.01)
        + parts.seasonal(5, 0.02, harmonics=2)
        + parts.seasonal(2, 0.03)
        + parts.arima(0.5, mean=3.0)
        + parts.regression(PRICE[:steps].tolist(), coefficients=2.0)
        + parts.noise(0.4)
    )


ROWS = {
    "trend": ([0], 0),
    "seasonal": ([2, 4], 0),
    "seasonal'": ([6], 0),
    "arima": ([7], 3.0),
    "regression": ([], 2 * PRICE),
}


@pytest.mark.parametrize("which", ["filtered", "smoothed", "forecast"])
def test_each_part_has_its_share_of_the_signal(be, which):
    y, model = be.array(Y), structural(be.array(0.1))
    exact = exact_answers(case_of(structural(0.1, T + 2), np.append(Y, [np.nan] * 2)))
    if which == "forecast":
        result, steps = sk.forecast(model, y, 2, inputs=PRICE[T:].tolist()), np.arange(T, T + 2)
    else:
        result, steps = (sk.filter if which == "filtered" else sk.smooth)(model, y), np.arange(T)
    states = exact.filtered if which == "filtered" else exact.smoothed
    assert list(result.components) == list(ROWS)
    for name, (columns, offset) in ROWS.items():
        row, found = np.eye(8)[columns].sum(axis=0), result.components[name]
        mean, std = (states.mean @ row + offset)[steps], np.sqrt(row @ states.cov @ row)[steps]
        finite = (states.std[steps] < 1e10).all(axis=1)
        assert np.isinf(be.numpy(found.std)[0, 0]) == (std[0] > 1e10)
        be.close(be.numpy(found.mean)[finite, 0], mean[finite], 1e-8)
        be.close(be.numpy(found.std)[finite, 0], std[finite], 1e-8)


def test_components_pass_through_the_operations_and_a_new_start(be):
    model = parts.coloured_noise(parts.level(be.array(0.1)) + parts.arima(0.5, mean=2.0), 0.3, 1)
    model = parts.constrain(parts.aggregate(model + parts.noise(0.2), 2), [[1, 0, 0, 0, 1]])
    start = sk.Gaussian([0] * 5, cov=np.eye(5).tolist())
    y = np.column_stack([np.where(np.arange(T) % 2, Y, np.nan), np.full(T, np.nan)])
    result = sk.smooth(sk.Model(start, model.transition, model.observation), be.array(y))
    shares, mean = result.components, be.numpy(result.mean)
    assert list(shares) == ["level", "arima", "coloured_noise", "aggregate"]
    be.close(sum(x.mean for x in shares.values()), be.numpy(result.signal.mean))
    be.close(shares["level"].mean, mean[:, [0, 0]])
    be.close(shares["arima"].mean[:, 0], mean[:, 1] + 2)


def test_a_model_of_ones_own_is_named_after_its_first_state():
    own = sk.Model(
        sk.Gaussian(0, cov=1), sk.Conditional(0.5, cov=1), sk.Conditional(1), names=["gap"]
    )
    assert list(sk.smooth(parts.level(1) + own, Y).components) == ["level", "gap"]


def with_noises_as_states(case):
    """The states are x_t, the process noise that led to it, and the sensors' noise."""
    (steps, m), n = case.y.shape, len(case.m0)

    def over_time(name, count, lay_out):
        return np.stack([lay_out(case.at(name, t), t) for t in range(count)])

    def shocks(Q, t):
        return scipy.linalg.block_diag(np.vstack([Q, Q]), case.at("F", t + 1))

    return Case(
        np.pad(case.m0, (0, n + m)),
        scipy.linalg.block_diag(np.pad(case.L0, ((0, n), (0, 0))), case.at("F", 0)),
        over_time("A", steps - 1, lambda A, t: np.pad(A, (0, n + m))),
        over_time("b", steps - 1, lambda b, t: np.pad(b, (0, n + m))),
        over_time("Q", steps - 1, shocks),
        over_time("C", steps, lambda C, t: np.hstack([C, np.zeros((m, n)), np.eye(m)])),
        case.d,
        np.zeros((m, 0)),
        case.y,
        None if case.D is None else np.pad(case.D, ((0, n + m), (0, 0))),
    )


def exact_noises(case):
    found, n = exact_answers(with_noises_as_states(case)).smoothed, len(case.m0)
    return [
        type(found)(mean=found.mean[t, i], cov=found.cov[t, i, i], std=found.std[t, i])
        for t, i in ((slice(1, None), slice(n, 2 * n)), (slice(None), slice(2 * n, None)))
    ]


def late_and_unseen():
    """One flat direction is first seen late, and another never."""
    model = parts.trend(0.1, 0.0) + parts.level(0.3) + parts.noise(0.5)
    return case_of(model, np.append([np.nan] * 3, Y[:6]))


@pytest.mark.filterwarnings("ignore:The data do not pin down")
@pytest.mark.parametrize(
    "case",
    [
        random_case(3, 1, 2, T=7, shocks=2, varying=True).with_gaps(),
        random_case(3, 1, 1, T=7, flat=2).with_repeat([0, 2]).with_gaps(),
        late_and_unseen(),
    ],
    ids=["correlated sensors", "diffuse with repeats", "undetermined"],
)
def test_disturbances_are_the_noises_given_all_data(be, case):
    found, (process, sensor) = sk.smooth(*case.ready(be)).disturbances, exact_noises(case)
    assert_moments(be, found.process, process, 1e-9)
    assert_moments(be, found.sensor, sensor, 1e-9)


def test_what_has_no_noise_has_no_disturbance():
    found = sk.smooth(parts.trend(0.0, 0.1) + parts.seasonal(3, 0.1), 1e6 + Y).disturbances
    for x in (found.sensor.mean, found.sensor.std, found.process.mean[:, [0, 3]]):
        assert not x.any()


@pytest.mark.only("torch")
def test_disturbances_are_differentiable(be):
    case = random_case(2, 0, 2, T=5, flat=1).with_gaps()

    def total(noises):
        return sum((x.mean**2).sum() + (x.cov**2).sum() for x in noises)

    def ours(step):
        moved = along(case, be)(step)
        found = sk.smooth(moved.model(), moved.y).disturbances
        return total([found.process, found.sensor])

    expected = difference(lambda step: total(exact_noises(along(case)(step))))
    assert at_zero(be, reverse(be, ours)) == pytest.approx(expected, rel=1e-7)


def test_one_series_of_a_batch_is_its_own_result(be):
    y = np.stack([Y, np.where(np.arange(T) % 4, 2 * Y, np.nan)])[..., None]
    batch = (parts.level(sk.free()) + parts.arima(0.5, mean=1.0))(be.array([[0.1], [0.2]]))
    alone = parts.level(0.2) + parts.arima(0.5, mean=1.0)
    for call in (sk.smooth, lambda *given: sk.forecast(*given, 2)):
        whole, expected = call(batch, be.array(y)), call(alone, y[1]).to_frame(of="components")
        pd.testing.assert_frame_equal(whole[-1].to_frame(of="components"), expected)
        assert whole[1:].signal.mean.shape == (1, len(expected), 1)
        with pytest.raises(IndexError, match="among the 2"):
            whole[2]
        with pytest.raises(IndexError, match=r"shape \(\)"):
            whole[0][0]


def test_tables_plots_and_notebooks(be):
    model = structural(be.array(0.1))
    result, ahead = sk.smooth(model, Y), sk.forecast(model, Y, 2, inputs=[0.5, 1])
    table = result.to_frame(of="components")
    assert table.index.equals(Y.index)
    be.close(result.components["seasonal"].std[:, 0], table["seasonal", "std"], 0)
    be.close(result.signal.mean[:, 0], result.to_frame(of="signal")["sales", "mean"], 0)
    assert ahead.to_frame(of="states").equals(ahead.to_frame(states=True))
    with pytest.raises(ValueError, match="of must be"):
        result.to_frame(of="parts")
    axes = sk.plot.components(ahead, axes=sk.plot.components(result))
    assert [ax.get_ylabel() for ax in axes] == list(ROWS)
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), table["seasonal", "mean"])
    np.testing.assert_allclose(axes[4].lines[1].get_ydata(), [1, 2])
    plt.close("all")
    assert "<td>seasonal</td><td>4</td>" in model._repr_html_()
    assert f"<td>slope</td><td>{float(result.mean[-1, 1]):.6g}" in result._repr_html_()
    assert "sales, 2023Q3" in ahead._repr_html_()


def test_components_of_several_sensors_make_three_levels():
    y = pd.DataFrame({"a": Y, "b": -Y})
    table = sk.smooth(parts.var(0.5 * np.eye(2), np.eye(2)), y).to_frame(of="components")
    np.testing.assert_allclose(table["var", "b", "mean"], -Y)
