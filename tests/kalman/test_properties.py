"""Sizes, ranks, repeats, gaps and units drawn together, against exact conditioning."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support.cases import random_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk


@st.composite
def cases(draw, lengths):
    n, exact = draw(st.integers(1, 4)), draw(st.integers(0, 2))
    noisy, T = draw(st.integers(0 if exact else 1, 2)), draw(lengths)
    # Over many steps, noise-free dynamics shrink variances below what any float can resolve.
    shocks = draw(st.integers(0 if T < 5 else min(n, max(1, exact)), n))
    sizes = {
        "shocks": shocks,
        "start": draw(st.integers(0, n)),
        "flat": draw(st.integers(0, min(n, 2))),
    }
    seed, varying = draw(st.integers(0, 10**6)), T > 1 and draw(st.booleans())
    case = random_case(n, exact, noisy, T, **sizes, varying=varying, seed=seed)
    if draw(st.booleans()):
        case = case.with_repeat(draw(st.sampled_from([1.0, -2.0])) * np.eye(exact + noisy)[0])
    return case.with_gaps(draw(st.sampled_from([0.0, 0.0, 0.3])), seed)


@pytest.mark.parametrize(
    "lengths", [st.integers(1, 9), st.integers(100, 110)], ids=["short", "long"]
)
def test_answers_are_exact_in_any_units(be, lengths, request):
    examples = {"short": 60, "long": 5}[request.node.callspec.id]

    # Each new shape costs JAX a compilation.
    @settings(max_examples=max(3, examples // 10) if be.traces else examples)
    @given(cases(lengths), st.integers(0, 10**6), st.booleans(), st.booleans())
    def check(case, seed, as_cov, reduce):
        exact = exact_answers(case)
        assume(exact.smoothed.std.max() < 1e10)  # the data pin the start down
        rng = np.random.default_rng(seed)
        state, sensor = (10.0 ** rng.integers(-9, 10, size) for size in case.C.shape[:-3:-1])
        model, y = case.in_units(state, sensor).ready(be, as_cov)
        model = sk.reduce(model) if reduce else model
        result = sk.smooth(model, y)
        assert_moments(be, result, exact.smoothed, 1e-8, state)
        assert_moments(be, sk.filter(model, y), exact.filtered, 1e-8, state)
        jacobian = np.sum(exact.used * np.log(sensor))
        be.close(result.log_likelihood, exact.log_likelihood - jacobian, 1e-8, len(case.y))

    check()
