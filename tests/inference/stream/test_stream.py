"""Streams, against exact conditioning on the data so far."""

import functools
import pickle

import numpy as np
import pytest
from support.cases import plain_case, random_case, road_case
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


@pytest.mark.parametrize("flat", [0, 1])
def test_single_updates_agree_with_the_sequential_filter_whenever_they_are_read(be, flat):
    case = random_case(T=70, flat=flat)
    case.y[[20, 21, 50], [0, 1, 0]] = np.nan
    model, y = case.but(y=np.stack([case.y, 2 * case.y])).ready(be)
    expected = sk.filter(case.model(), be.numpy(y), method="sequential")
    streams = [sk.Stream(model)]
    for t in range(70):
        streams.append(streams[-1].update(y[:, t, :]))
        streams[-2].update(0 * y[:, 0, :])  # a branch must not disturb the others
    looks_ahead = sk.uses_kernel() and be.on_cpu and be.name in ("numpy", "torch")
    assert sum(stream._running is not None for stream in streams) == (65 if looks_ahead else 0)
    totals = np.cumsum(be.numpy(expected.increments), axis=-1)
    for t, stream in enumerate(streams[1:]):
        be.close(stream.filtered.mean, be.numpy(expected.mean)[:, t])
        be.close(stream.filtered.cov, be.numpy(expected.cov)[:, t])
        be.close(stream.log_likelihood, totals[:, t])


def test_a_stream_that_looks_ahead_can_be_pickled_pinned_and_extended(be):
    case = random_case(T=12)
    (model, y), exact = case.ready(be), exact_answers(case)
    stream = sk.Stream(model)
    for t in range(6):
        stream = stream.update(y[t, :])
    for shown in (stream.filtered.mean, stream.filtered.factor):
        shown *= 0  # they are copies
    copy = pickle.loads(pickle.dumps(stream)).pin().extend(y[6:, :])
    assert_state(be, copy.pinned, exact.smoothed, 5)
    be.close(stream.extend(y[6:, :]).log_likelihood, exact.log_likelihood)
    with pytest.raises(ValueError, match="finite"):
        stream.update(be.array([np.inf, 0]))


def test_an_overflow_is_reported_at_its_own_step(be):
    case, one = plain_case(np.diag([0.5, 1e60]), np.eye(2), [[1, 0]], [[1]]), be.array([1])
    stream = sk.Stream(case.on(be).model())
    for _ in range(3 if be.name == "jax" else 5):  # its checked step squares the spreads
        stream = stream.update(one)
    with pytest.raises(OverflowError):
        stream.update(one).update(one).update(one).update(one)


def test_an_overflow_during_a_gap_is_reported(be):
    stream = sk.Stream(plain_case([[1e100]], [[1]], [[1]], [[1]]).on(be).model())
    with pytest.raises(OverflowError):
        functools.reduce(sk.Stream.update, [be.array([0])] + 8 * [be.array([np.nan])], stream)


def test_a_later_model_may_repeat_what_plain_steps_have_fixed(be):
    case = random_case(T=6)
    model, y = case.ready(be)
    stream = sk.Stream(model)
    for t in range(6):
        stream = stream.update(y[t, :])
    still, exact_part = sk.Conditional(be.array(np.eye(3))), np.linalg.svd(case.F)[0][:, 1:].T
    again = sk.Conditional(be.array(exact_part @ case.C), offset=be.array(exact_part @ case.d))
    noisy = sk.Conditional(be.array(np.ones((1, 3))), cov=1)
    stream = stream.update(be.array([0.5]), transition=still, observation=noisy)
    repeated = stream.update(be.array(exact_part @ case.y[5]), transition=still, observation=again)
    be.close(repeated.log_likelihood, be.numpy(stream.log_likelihood))
    be.close(repeated.filtered.cov, be.numpy(stream.filtered.cov))
    with pytest.raises(ValueError, match="contradict each other at step 7"):
        stream.update(be.array(exact_part @ case.y[5] + 1e-3), transition=still, observation=again)


def test_a_long_stream_from_a_diffuse_start(be):
    """A compiled one takes a new anchor at every step, long after the start is pinned down."""
    model, y = random_case(T=1200, flat=2).ready(be)
    stream = sk.Stream(model).extend(y)
    be.close(stream.log_likelihood, be.numpy(sk.log_likelihood(model, y)), 1e-8)
