"""Each shortcut against `method="sequential"` on NumPy, on inputs that really take it."""

import numpy as np
import pytest
from support.cases import arma_case, hilbert_case, plain_case, random_case, road_case

import singular_kalman as sk
from singular_kalman._backend import backend
from singular_kalman._kalman.passes import forward
from singular_kalman._kalman.schedule import compiled_loop, costs, strategy
from singular_kalman._kalman.schedule import stretches as schedule
from singular_kalman._linalg.chains import parallel
from singular_kalman._linalg.chains.definition import STEPWISE


@pytest.fixture
def spy(be, monkeypatch, traced_anew):
    """Return what makes a list that gains `note(*arguments)` at each call of a function."""

    def watch(module, name, note):
        notes = []
        monkeypatch.setattr(module, name, be.noting(notes, note, getattr(module, name)))
        return notes

    return watch


@pytest.fixture
def frozen(spy):
    """The lengths of the stretches that took factors from before them."""

    def length(state, steps, y, strategy, factors=None):
        return 0 if factors is None else y.shape[-3]

    lists = [spy(module, "take_steps", length) for module in (schedule, compiled_loop)]
    return lambda: sum(map(sum, lists))


def one_gap(case, step):
    y = case.y.copy()
    y[step, 0] = np.nan
    return case.but(y=y)


def regression_case(T):
    inputs = np.random.default_rng(0).normal(size=(T, 1, 2))
    return plain_case(np.eye(2), np.zeros((2, 0)), inputs, [[1.0]]).simulated(T)


def assert_like_sequential(be, case, method, tolerance=1e-10):
    found = sk.smooth(*case.ready(be), method=method)
    plain = sk.smooth(case.model(), case.y, method="sequential")
    unit = be.numpy(plain.std).max(axis=-2) + 1e-4 * np.abs(be.numpy(plain.mean)).max(axis=-2)
    be.close(found.log_likelihood, be.numpy(plain.log_likelihood), tolerance, len(case.y))
    be.close(found.mean, be.numpy(plain.mean), tolerance, unit)
    be.close(found.cov, be.numpy(plain.cov), tolerance, np.outer(unit, unit))
    be.close(found.cross_cov, be.numpy(plain.cross_cov), tolerance, np.outer(unit, unit))
    return found


SETTLING = {
    "mixed": random_case(T=401),
    "arma, whose spread vanishes": arma_case(401),
    "arma that is not invertible": arma_case(401, ma=2.0),
    "singular factor": random_case(n=4, exact=1, noisy=1, shocks=2, T=401),
    "unstable": random_case(T=401, radius=1.02),
    "diffuse": random_case(T=401, flat=2),
    "repeats": random_case(T=401).with_repeat([1.0, 0.0]),
    "more exact than shocks": random_case(exact=2, noisy=0, shocks=1, T=401),
    "one gap": one_gap(random_case(T=401), 200),
}


@pytest.mark.parametrize("name", SETTLING)
def test_frozen_factors(be, name, impatient, frozen):
    assert_like_sequential(be, SETTLING[name], "auto")
    if be.traces and name == "arma that is not invertible":
        # A compiled loop compares factors by their signs alone. Whether that suffices for this
        # singular factor depends on the rounding of the BLAS.
        assert frozen() == 0 or frozen() > 200
    elif be.traces and name in ("repeats", "more exact than shocks"):
        assert frozen() == 0  # it keeps checking for repeats
    else:
        assert frozen() > 200


def test_a_long_series_is_frozen_unasked(be, frozen):
    assert_like_sequential(be, random_case(n=14, T=4001), "auto")
    assert frozen() > 2000


@pytest.mark.only("jax")
def test_a_compiled_loop_freezes_again_after_a_gap(be, spy, impatient, in_xla):
    tries = spy(compiled_loop, "find_steady_factors", lambda *_: 1)
    assert_like_sequential(be, one_gap(random_case(T=481), 240), "auto")
    assert 2 <= len(tries) <= 8  # of 15 chunks


@pytest.mark.parametrize(
    "case",
    [
        plain_case(np.eye(2), [[1, 0], [0, 1e-7]], np.eye(2), [[0], [1]]).simulated(401),
        road_case(401),
    ],
    ids=["slow to settle", "road"],
)
def test_factors_that_still_move_are_not_frozen_early(be, case, impatient):
    assert_like_sequential(be, case, "auto")


@pytest.mark.parametrize("T", [193, 198, 4001])
def test_frozen_factors_meet_offsets_that_vary(be, T, impatient, frozen):
    offsets = np.random.default_rng(1).normal(size=(T - 1, 3))
    case = random_case(T=2).but(b=offsets).simulated(T)
    found = assert_like_sequential(be, case, "auto")
    assert frozen() > T / 2
    be.close(sk.log_likelihood(*case.ready(be)), be.numpy(found.log_likelihood), 1e-12, T)


PARALLEL = {
    "varying gaps": (random_case(T=211, varying=True).with_gaps(), 1e-10),
    "never forgets": (regression_case(211), 1e-10),
    "unstable": (random_case(T=211, radius=1.03).with_gaps(), 1e-10),
    "arma gaps": (arma_case(211).with_gaps(), 1e-10),
    "ill-conditioned": (hilbert_case(8, 211), 1e-9),
    "diffuse": (random_case(T=211, flat=2), 1e-10),
    "repeats": (road_case(53), 1e-10),
}


@pytest.mark.parametrize("name", PARALLEL)
def test_parallel_in_time(be, name, spy):
    lengths = spy(parallel, "lq", lambda chain: chain.length)
    assert_like_sequential(be, PARALLEL[name][0], "parallel", PARALLEL[name][1])
    # Compiled code joins chunks by signs alone, which singular factors are not unique up to.
    left_to_rounding = name == "arma gaps" and be.name == "jax"
    if name != "repeats" and not left_to_rounding:  # it did not fall back on single steps
        assert 0 < max(lengths) < 40


def test_without_the_kernel_a_long_varying_series_goes_parallel(be, monkeypatch, spy):
    monkeypatch.setattr(strategy, "kernel_takes", lambda *_: False)
    lengths = spy(parallel, "lq", lambda chain: chain.length)
    assert_like_sequential(be, random_case(n=2, T=1103, varying=True), "auto")
    if be.traces and be.on_cpu:  # a compiled loop costs no calls there
        assert not lengths
    else:
        assert 0 < max(lengths) < 100


@pytest.mark.parametrize("name", ["varying gaps", "diffuse", "ill-conditioned"])
def test_host_arrays_go_through_the_kernel_if_it_is_there(be, name, spy):
    chosen = spy(forward, "mean_pass", lambda *a: a[4])
    assert_like_sequential(be, PARALLEL[name][0], "auto", PARALLEL[name][1])
    on_host = be.on_cpu and be.name != "strict"  # whose arrays are on a device of its own
    assert (chosen[0] is strategy.KERNEL) == (sk.uses_kernel() and on_host)
    assert chosen[-1] is STEPWISE


def test_stretches_do_not_change_the_answer(be, monkeypatch, impatient, traced_anew):
    monkeypatch.setattr(costs, "_NUMBERS_PER_STRETCH", 1)
    case = one_gap(random_case(T=250, flat=1), 110)
    found = assert_like_sequential(be, case, "auto")
    pieces = len(found._solution.pieces)
    if be.traces:  # the first step and one compiled loop, which a call may join
        assert pieces <= 2
    else:
        assert pieces > 5
    be.close(sk.log_likelihood(*case.ready(be)), be.numpy(found.log_likelihood))


def test_many_tiny_matrices(be):
    cases = [random_case(seed=seed) for seed in range(3)]
    A = np.stack([case.A for case in cases] * 200)[:, None]
    found = sk.smooth(*cases[0].but(A=A).ready(be))
    for i, case in enumerate(cases):
        single = sk.smooth(cases[0].but(A=case.A).model(), cases[0].y, method="sequential")
        be.close(found.mean[597 + i, ...], be.numpy(single.mean))
        be.close(found.cov[597 + i, ...], be.numpy(single.cov))


def test_series_with_the_same_gaps_share_their_factors(be):
    case = random_case().with_gaps()
    result = sk.smooth(*case.but(y=np.stack([case.y, 2 * case.y])).ready(be))
    assert all(piece.L.shape[0] == 1 for piece in result._solution.pieces)
    single = sk.smooth(case.model(), 2 * case.y, method="sequential")
    be.close(result.mean[1, ...], be.numpy(single.mean))
    be.close(result.std[1, ...], be.numpy(single.std))


@pytest.mark.parametrize("name", PARALLEL)
def test_the_route_for_a_gpu(be, name, monkeypatch, spy):
    monkeypatch.setattr(type(backend(be.array(0.0))), "on_host", lambda *_: False)
    summaries = spy(parallel, "_starts_by_summaries", lambda *a: a[-1])
    assert_like_sequential(be, PARALLEL[name][0], "parallel", PARALLEL[name][1])
    assert any(summaries)


def test_many_series_of_one_model(be):
    case = random_case(T=70)
    y = case.y * np.linspace(-1, 1, 150)[:, None, None]
    found = sk.smooth(*case.but(y=y).ready(be))
    for i in (0, 149):
        single = sk.smooth(case.model(), y[i], method="sequential")
        be.close(found.mean[i, ...], single.mean)
        be.close(found.log_likelihood[i], single.log_likelihood)


@pytest.mark.parametrize("flat", [0, 1])
def test_the_likelihood_of_many_series(be, flat):
    case = random_case(T=30, flat=flat)
    case = case.but(y=case.y * np.linspace(-1, 1, 150)[:, None, None])
    expected = sk.log_likelihood(case.model(), case.y, method="sequential")
    be.close(sk.log_likelihood(*case.ready(be)), expected)


@pytest.mark.only("jax")
def test_a_compiled_call_on_a_gpu_goes_parallel_unasked(be, monkeypatch, spy, in_xla):
    monkeypatch.setattr(type(backend(be.array(0.0))), "on_host", lambda *_: False)
    monkeypatch.setattr(strategy, "_LONG_LOOP", 200)
    lengths = spy(parallel, "lq", lambda chain: chain.length)
    case = PARALLEL["varying gaps"][0]
    expected = sk.log_likelihood(case.model(), case.y, method="sequential")
    be.close(sk.log_likelihood(*case.ready(be)), expected, 1e-10, len(case.y))
    assert 0 < max(lengths) < 20
