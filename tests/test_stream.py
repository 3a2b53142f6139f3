"""Streams, against exact conditioning on the data so far."""

import numpy as np
import pytest
from support.cases import random_case, road_case
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman._backend import leaves


def assert_state(be, found, moments, t):
    be.close(found.mean, moments.mean[t])
    be.close(found.cov, moments.cov[t])


@pytest.mark.parametrize(
    "case",
    [random_case(T=7, varying=True, flat=1).with_gaps(0.1), road_case(7)],
    ids=["varying diffuse", "road"],
)
def test_filtered_lagged_and_pinned_states(be, case):
    model, y = case.ready(be)
    stream = sk.Stream(model, lag=2)
    for t in range(7):
        stream = stream.update(y[t, :])
        stream = stream.pin() if t == 0 else stream
        exact = exact_answers(case.but(y=case.y[: t + 1]))
        assert stream.steps == t + 1
        be.close(stream.log_likelihood, exact.log_likelihood)
        assert_state(be, stream.filtered, exact.smoothed, t)
        assert_state(be, stream.lagged, exact.smoothed, max(0, t - 2))
        assert_state(be, stream.pinned, exact.smoothed, 0)


def test_blocks_agree_with_the_batch_result_in_constant_memory(be):
    model, y = random_case(T=301).ready(be)
    first = sk.Stream(model, lag=3).extend(y[:151, :])
    stream, smoothed = first.extend(y[151:, :]), sk.smooth(model, y)
    be.close(stream.log_likelihood, be.numpy(smoothed.log_likelihood))
    be.close(stream.lagged.mean, be.numpy(smoothed.mean)[-4])
    be.close(stream.lagged.cov, be.numpy(smoothed.cov)[-4])
    assert [x.shape for x in leaves(first)] == [x.shape for x in leaves(stream)]


def test_the_model_may_change_from_call_to_call(be):
    case = random_case(T=3, varying=True)
    stream = sk.Stream(random_case().but(m0=case.m0, L0=case.L0).ready(be)[0])
    for t in range(3):
        rows = slice(1 if t == 1 else 2)  # one sensor drops out
        C, d, F, y = (be.array(x[t, rows]) for x in (case.C, case.d, case.F, case.y))
        A, b, Q = (be.array(x[t - 1]) for x in (case.A, case.b, case.Q))
        stream = stream.update(
            y,
            transition=sk.Conditional(A, offset=b, factor=Q),
            observation=sk.Conditional(C, offset=d, factor=F),
        )
    case.y[1, 1] = np.nan
    assert_state(be, stream.filtered, exact_answers(case).filtered, 2)


def test_a_rejected_observation_leaves_the_stream_usable(be):
    case = road_case(3)
    model, y = case.ready(be)
    stream = sk.Stream(model).update(y[0, :]).update(y[1, :])
    for bad, message in (
        ([0, 0, 1, 0], "step 2, entry 2"),
        ([np.inf, 0, 0, 0], "finite"),
        ([0], "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            stream.update(be.array(bad))
    assert_state(be, stream.update(y[2, :]).filtered, exact_answers(case).filtered, 2)
    with pytest.raises(ValueError, match="Call update first"):
        _ = sk.Stream(model).filtered
    with pytest.raises(ValueError, match=r"pin\(\)"):
        _ = stream.pinned
