"""What `em` refuses, and why."""

import numpy as np
import pytest
from support.cases import plain_case, random_case

import singular_kalman as sk
from singular_kalman import parts

T, F = True, False
CASE = plain_case(np.eye(2) / 2, [[1], [0.5]], np.ones((3, 2)), np.diag([1.0, 0, 2])).simulated(9)


@pytest.mark.parametrize(
    ("learn", "error", "message"),
    [
        (["transition_covariance"], ValueError, "fields among.*but got 'transition_covariance'"),
        ([], ValueError, "must name a field"),
        (True, TypeError, "must list fields"),
        ({"transition_matrix": "diagonal"}, ValueError, "for a covariance"),
        ({"observation_cov": "full"}, ValueError, "but got 'full'"),
        ({"observation_matrix": np.ones((2, 3), bool)}, ValueError, r"\(3, 2\).*\(2, 3\)"),
        ({"observation_offset": [0, 2]}, TypeError, r"booleans, but got \[0, 2\]"),
        ({"observation_offset": [[T], [T, F]]}, TypeError, "array of booleans"),
        ({"observation_matrix": [T, F]}, ValueError, "cannot move.*'y1'.*use fit"),
        ({"observation_cov": np.eye(3, dtype=bool)}, ValueError, "cannot move.*'y1'"),
        ({"observation_cov": [T, F, T]}, ValueError, "whole blocks"),
        ({"transition_cov": "diagonal"}, ValueError, "correlated.*'x0' and 'x1'"),
        ({"transition_matrix": np.eye(2, dtype=bool)}, ValueError, "correlated.*one mask, or use"),
        ({"observation_offset": [T, F, F], "observation_cov": T}, ValueError, "correlates them"),
    ],
)
def test_a_bad_learn_is_refused(be, learn, error, message):
    with pytest.raises(error, match=message):
        sk.em(*CASE.ready(be), learn=learn)


def test_fields_must_be_shared_by_all_steps_and_series(be):
    case = random_case(2, 0, 2, 8, varying=True)
    with pytest.raises(ValueError, match=r"transition_cov varies in time, with shape \(7, 2, 2\)"):
        sk.em(*case.ready(be))
    with pytest.raises(ValueError, match=r"observation_matrix only beside.*observation_cov varies"):
        sk.em(*case.but(C=case.C[0]).ready(be), learn="observation_matrix")
    with pytest.raises(ValueError, match="initial_mean differs between series"):
        sk.em(*case.but(m0=np.eye(2)).ready(be), learn="initial_mean")


@pytest.mark.parametrize(("value", "message"), [(np.nan, "is empty"), (3.0, "is constant")])
def test_a_column_without_information_is_refused_where_it_is_learned(be, value, message):
    case = CASE.but(y=np.where([F, F, T], value, CASE.y))
    with pytest.raises(ValueError, match=f"column 2 {message}"):
        sk.em(*case.ready(be))
    learn = {"observation_cov": np.diag([T, F, F])}
    assert sk.em(*case.ready(be), learn=learn, max_iterations=1, tolerance=0).iterations == 1


def test_data_without_any_value_are_refused(be):
    with pytest.raises(ValueError, match="all of it is NaN"):
        sk.em(*CASE.but(y=CASE.y + np.nan).ready(be), learn="transition_cov")


def test_it_warns_where_nothing_can_move(be):
    model, y = parts.arima(0.5), be.array(CASE.y[:, 0])
    with pytest.warns(RuntimeWarning, match="nothing to learn.*use fit"):
        found = sk.em(model, y, learn=["observation_matrix", "observation_cov"])
    assert found.log_likelihood == float(sk.log_likelihood(model, y))


def test_a_start_without_a_likelihood_or_a_gradient_is_refused(be):
    y = be.array(CASE.y[:, 0])
    with pytest.raises(ValueError, match="pin down"):
        sk.em(parts.level(1.0) + parts.level(1.0) + parts.noise(1.0), y)
    with pytest.raises(ValueError, match="contradict each other"):
        sk.em(*CASE.but(F=np.zeros((3, 0))).ready(be))
    with pytest.raises(ValueError, match="diffuse= for a vague prior"):
        sk.em(*CASE.but(L0=1e9 * np.eye(2)).ready(be), learn="transition_matrix")


def test_other_arguments_are_checked(be):
    model, y = CASE.ready(be)
    for options, message in (
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": None}, "tolerance must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"method": "fast"}, "method must be"),
    ):
        with pytest.raises(ValueError, match=message):
            sk.em(model, y, **options)
    with pytest.raises(ValueError, match="two steps or more"):
        sk.em(model, y[:1, :], learn="transition_cov")
    with pytest.raises(TypeError, match="em needs a linear model"):
        sk.em(sk.Model(model.initial, model.transition, sk.Nonlinear(lambda x: x)), y)
    with pytest.raises(TypeError, match=r"Pass its \.model"):
        sk.smooth(sk.em(sk.reduce(model), y, max_iterations=1, tolerance=0), y)
