"""Entries that follow from others of their own step: they take the plain chain, exactly."""

import numpy as np
import pytest
from support.cases import plain_case, random_case, road_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman._kalman.passes import forward


def accounts(T=14, **options):
    """Three parts, and their total."""
    C = np.vstack([np.eye(3), np.ones(3)])
    return plain_case(np.diag([0.9, 0.5, 1.0]), np.diag([1, 2, 0.1]), C, **options).simulated(T)


CASES = {
    "total": accounts(),
    "total with gaps": accounts().with_gaps(0.3),
    "known start": accounts(L0=np.zeros((3, 0))).with_gaps(0.3),
    "diffuse": accounts(D=np.eye(3)).with_gaps(0.3),
    "shared sensor noise": random_case(exact=0, noisy=2).with_repeat([2.0, 0.0]).with_gaps(),
    "varying": random_case(varying=True).with_repeat([0.0, -0.5]).with_gaps(),
}


@pytest.fixture
def checked_lengths(be, monkeypatch, traced_anew):
    """The lengths of the stretches that took the checked step."""
    lengths, real = [], forward.checked_factors
    monkeypatch.setattr(forward, "checked_factors", be.noting(lengths, lambda *a: a[4], real))
    return lengths


@pytest.mark.parametrize("name", CASES)
def test_only_the_first_step_is_checked(be, name, checked_lengths):
    exact, result = exact_answers(CASES[name]), sk.smooth(*CASES[name].ready(be))
    be.close(result.log_likelihood, exact.log_likelihood)
    assert_moments(be, result, exact.smoothed)
    assert checked_lengths == [1]


def test_units_do_not_matter(be, checked_lengths):
    case, units = accounts().with_gaps(0.3), np.array([1e-9, 3.0, 1e7])
    result = sk.smooth(*case.in_units(units, np.array([1e8, 0.1, 1e-6, 7.0])).ready(be))
    assert_moments(be, result, exact_answers(case).smoothed, units=units)
    assert checked_lengths == [1]


def test_each_series_has_its_own_repeats(be):
    cases = [accounts().with_gaps(0.3, seed) for seed in range(3)]
    found = sk.log_likelihood(*cases[0].but(y=np.stack([case.y for case in cases])).ready(be))
    be.close(found, [exact_answers(case).log_likelihood for case in cases])


def test_a_conflict_is_reported_only_where_all_parts_are_there(be):
    case = accounts()
    case.y[[5, 9], 3] += 1e-4
    case.y[5, 1] = np.nan
    with pytest.raises(ValueError, match="at step 9, entry 3"):
        sk.filter(*case.ready(be))
    assert float(sk.log_likelihood(*case.ready(be))) == -np.inf
    case.y[9, 0] = np.nan
    be.close(sk.log_likelihood(*case.ready(be)), exact_answers(case).log_likelihood)


def test_repeats_of_earlier_steps_are_still_checked(be, checked_lengths):
    sk.log_likelihood(*road_case(6).ready(be))
    assert sum(checked_lengths) == 6
