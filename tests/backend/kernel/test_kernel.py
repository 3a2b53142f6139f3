"""The compiled kernel against the definitions of the chains, and what it refuses.

`nox -s sanitised` runs these tests under AddressSanitizer.
"""

import _thread
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cases import random_case
from support.chains import gram, lower, random_lq, random_solve, widened
from support.operands import SIZES, Operands, as_defined

import singular_kalman as sk
from singular_kalman._backend import backend, kernel, leaves, tree_map
from singular_kalman._backend.kernel.operands import LqOperands, SolveOperands
from singular_kalman._linalg.chains.definition import STEPWISE, LqChain, SolveChain
from singular_kalman._linalg.chains.kernels import KERNEL

pytestmark = pytest.mark.kernel


@pytest.fixture(params=[False, True], ids=["one series at a time", "in lanes"])
def in_lanes(request, monkeypatch):
    """Take one form of the kernel for all sizes."""
    monkeypatch.setattr(kernel, "takes_lanes", lambda *_: request.param)
    return request.param


both_forms = pytest.mark.usefixtures("in_lanes")


@both_forms
@settings(max_examples=300)
@given(st.data())
def test_the_lq_chain_agrees_with_its_definition(data):
    source = Operands(data.draw)
    chain = source.any_lq_chain()
    source.require_as_defined(chain, KERNEL.lq(chain))


@both_forms
@settings(max_examples=60)
@given(st.data())
def test_steps_repeated_from_a_fixed_point_equal_steps_that_are_worked_out(data):
    chain = Operands(data.draw).any_lq_chain()
    G, N, kept = tree_map(lambda x: x[..., :1, :, :], (chain.G, chain.N, chain.kept))
    length = data.draw(st.sampled_from([30, 31]))
    constant = chain._replace(G=G / 64, N=N, kept=kept, length=length)
    varying = constant._replace(N=np.repeat(N, length, axis=-3))
    for a, b in zip(leaves(KERNEL.lq(constant)), leaves(KERNEL.lq(varying)), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("left", [(40, 9, 2, 3), (40, 1, 2, 3), (9, 2, 3), (5, 1, 9, 1, 3)])
@pytest.mark.parametrize("right", [(40, 1, 3, 4), (40, 9, 3, 1), (5, 40, 1, 3, 1), (9, 3, 1)])
def test_products_folded_over_time_equal_plain_ones(left, right):
    rng = np.random.default_rng(0)
    a, b = (rng.integers(-9, 9, shape).astype(float) for shape in (left, right))
    np.testing.assert_array_equal(backend(a).matmul(a, b), a @ b, strict=True)


@pytest.mark.parametrize("keepdims", [True, False])
@pytest.mark.parametrize("name", ["min", "max"])
@pytest.mark.parametrize("shape", [(2000, 1, 1), (40, 30, 1, 2), (3, 9, 20, 2, 4)])
def test_extremes_over_time_equal_plain_ones(shape, name, keepdims):
    x = np.random.default_rng(0).normal(size=shape)
    x.flat[-1] = np.nan if x.ndim > 3 else np.inf
    found, expected = (
        getattr(xp, name)(x, axis=-3, keepdims=keepdims) for xp in (backend(x).xp, np)
    )
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(
    ("models", "n", "in_lanes"),
    [(21, 3, True), (3, 3, False), (21, 12, False)],
    ids=["many small", "few", "large"],
)
def test_a_batch_of_small_models_takes_the_simd_form(monkeypatch, models, n, in_lanes):
    case = random_case(n=n, T=30).with_gaps()
    transitions = np.linspace(0.5, 1, models)[:, None, None, None] * case.A
    expected = [sk.smooth(case.but(A=A[0]).model(), case.y) for A in transitions]
    taken = set()
    real = kernel.takes_lanes

    def noting(operands, *others):
        choice = real(operands, *others)
        if choice and operands.start is not None:
            taken.add(type(operands))
        return choice

    monkeypatch.setattr(kernel, "takes_lanes", noting)
    found = sk.smooth(case.but(A=transitions).model(), case.y)
    assert taken == ({LqOperands, SolveOperands} if in_lanes else set())
    np.testing.assert_allclose(found.mean, [x.mean for x in expected], atol=1e-10)
    np.testing.assert_allclose(found.cov, [x.cov for x in expected], atol=1e-10)


@pytest.mark.parametrize("shape", [(300, 7, 4, 4), (2000, 1, 5), (900, 5, 1), (2, 900, 3, 2)])
def test_a_stack_of_small_gram_matrices_equals_the_plain_products(shape):
    x = np.random.default_rng(0).integers(-9, 9, shape).astype(float)
    np.testing.assert_array_equal(backend(x).gram(x), x @ x.mT, strict=True)


@both_forms
@settings(max_examples=300)
@given(st.data())
def test_each_step_rotates_its_rows_at_any_rank(data):
    source = Operands(data.draw)
    chain = source.any_lq_chain(regular=False)._replace(states="before")
    source.require_rotated(chain, KERNEL.lq(chain))


@both_forms
@settings(max_examples=400)
@given(st.data())
def test_the_solve_chain_agrees_with_its_definition(data):
    source = Operands(data.draw)
    chain = source.any_solve_chain()
    source.require_as_defined(chain, KERNEL.solve(chain))


@both_forms
@settings(max_examples=200)
@given(st.data())
def test_single_steps_agree_with_numpy(data):
    source, rows, columns = Operands(data.draw), data.draw(SIZES), data.draw(SIZES)
    x, S = source.in_units(rows, columns), source.array(rows, rows, lower)
    exact_x, exact_S = widened(x) / source.unit, widened(S)
    L, solved, applied = (
        widened(found) / source.unit
        for found in (kernel.lq(x), kernel.solve_lower(S, x), kernel.apply(S, x.mT))
    )
    assert np.array_equal(L, np.tril(L))
    assert (np.linalg.diagonal(L) >= 0).all()
    pairs = (gram(L), gram(exact_x)), (exact_S @ solved, exact_x), (applied.mT, exact_S @ exact_x)
    for found, expected in pairs:
        assert np.abs(found - expected).max(initial=0) < source.tolerance


@both_forms
@pytest.mark.parametrize("rows", [1, 2])
def test_skipping_zeros_hides_no_overflow(rows):
    grows = np.diag([1e200, 0.5])[None]
    with np.errstate(all="ignore"):
        for chains in (STEPWISE, KERNEL):
            assert np.isnan(
                chains.solve(SolveChain(start=np.ones((1, rows, 2)), A=grows, length=4))[2]
            ).all()
            final = chains.lq(
                LqChain(start=np.eye(2)[None], G=grows, N=np.eye(2)[None], length=4)
            ).final
            assert np.isnan(final[0, 1]).any()


def test_the_processors_treatment_of_subnormal_numbers_is_restored():
    KERNEL.lq(random_lq(length=5000))
    assert np.finfo(float).smallest_normal / 4 * 2 > 0


def with_each_axis_too_long(chain):
    for name, x in vars(chain).items():
        for axis in range(getattr(x, "ndim", 0)):
            longer = np.concat([x, np.take(x, [0, 0, 0], axis)], axis)
            yield chain._replace(**{name: longer})


@both_forms
@pytest.mark.parametrize(
    ("way", "chain"),
    [
        (KERNEL.lq, random_lq(states="after", rotations=True)),
        (KERNEL.solve, random_solve(states="after")),
    ],
    ids=["lq", "solve"],
)
def test_operands_that_do_not_fit_are_refused(way, chain):
    for misshapen in with_each_axis_too_long(chain):
        with pytest.raises(ValueError, match=r"must have|broadcast|negative dimensions"):
            way(misshapen)
    for dtype in (np.float32, np.int64, np.complex128, ">f8"):
        with pytest.raises(ValueError, match="dtype"):
            way(chain._replace(start=chain.start.astype(dtype)))


def read_only(x):
    return np.broadcast_to(x, x.shape)


@pytest.mark.parametrize(
    "changes",
    [
        {"x": np.zeros((3, 4, 1, 2))},
        {"x": np.zeros((1, 5, 1, 2))},
        {"x": np.zeros((3, 5, 1, 4))[..., ::2]},
        {"x": read_only(np.zeros((3, 5, 1, 2)))},
        {"A": np.zeros(2)},
        {"A": np.zeros((1, 1, 1, 2, 2))},
        {"A": [[1.0]]},
        {"shape": ()},
        {"shape": (3, -5)},
        {"shape": (2**40, 2**40, 5)},
        {"shape": (1,) * 70},
        {"series": (-1, 3)},
        {"series": (0, 4)},
        {"series": (2, 1)},
        {"cancel": b""},
        {"count": 9},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_the_compiled_code_trusts_no_argument(changes, in_lanes):
    def call(shape=(3, 5), series=(0, 3), cancel=b"\0", count=10, **arrays):
        arrays = {"start": np.ones((1, 2)), "A": np.eye(2), "x": np.zeros((3, 5, 1, 2))} | arrays
        operands = SolveOperands(**arrays)
        reverse = before = False
        kernel._compiled.solve_chain(
            operands[:count], shape, reverse, before, in_lanes, *series, cancel
        )
        return operands.x

    assert (call() == 1).all()
    with pytest.raises((ValueError, TypeError, BufferError)):
        call(**changes)


@pytest.mark.parametrize(
    ("operands", "words"),
    [
        ({"N": np.broadcast_to(0.0, (1, 2**20))}, "small matrices"),
        ({"G": np.ones((2, 1)), "N": np.ones((2, 1))}, "square N"),
        ({"N": np.eye(2)}, "a G"),
    ],
)
def test_the_simd_form_refuses_what_it_cannot_take(operands, words):
    operands = LqOperands(**operands, final=np.zeros((1, 1, 1)))
    with pytest.raises(ValueError, match=words):
        kernel._compiled.lq_chain(operands, (1,), False, False, True, 0, 1, b"\0")


def test_work_space_that_cannot_be_had_is_an_error():
    huge = np.broadcast_to(0.0, (2**29, 2**29))
    with pytest.raises(MemoryError):
        kernel.run(SolveOperands(start=huge[:1], A=huge), (1,), 1)


@both_forms
def test_calls_from_several_threads_do_not_disturb_each_other():
    def both(seed):
        lq, solve = random_lq(length=3000, seed=seed), random_solve(length=3000, seed=seed)
        return leaves((KERNEL.lq(lq), KERNEL.solve(solve)))

    with ThreadPoolExecutor(4) as pool:
        for seed, found in enumerate(pool.map(both, range(12))):
            assert all(map(np.array_equal, found, both(seed)))


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(kernel, "threads", lambda: 3)
    monkeypatch.setattr(kernel, "_ENTRIES_PER_THREAD", 1)


@pytest.mark.usefixtures("three_threads", "in_lanes")
def test_a_batch_is_shared_out_to_threads(monkeypatch):
    shares, real = [], kernel._compiled.solve_chain
    monkeypatch.setattr(
        kernel._compiled, "solve_chain", lambda *a: shares.append(a[5:7]) or real(*a)
    )
    units = np.arange(1.0, 6)[:, None, None, None, None]
    solve, lq = (c._replace(start=units * c.start) for c in (random_solve(), random_lq()))
    for found, expected in zip(KERNEL.solve(solve)[1:], as_defined(solve)[1:], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-13)
    np.testing.assert_allclose(gram(KERNEL.lq(lq).final), gram(as_defined(lq).final), atol=1e-12)
    assert sorted(shares) == [(0, 3), (3, 6), (6, 10)]


@pytest.mark.usefixtures("three_threads")
def test_a_batch_runs_where_no_thread_may_start(monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)  # as once the main thread ends
    chain = random_solve()
    np.testing.assert_allclose(KERNEL.solve(chain)[2], as_defined(chain)[2], atol=1e-13)


@pytest.mark.parametrize(("asked", "used"), [("1", 1), ("3,2", 3), ("64", 4), ("", 4), ("0", 4)])
def test_threads_follow_the_environment(monkeypatch, asked, used):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert kernel.threads() == used


@pytest.mark.usefixtures("three_threads", "in_lanes")
@pytest.mark.parametrize("series", [1, 3])
@pytest.mark.parametrize(("way", "kind"), [(KERNEL.lq, LqChain), (KERNEL.solve, SolveChain)])
def test_ctrl_c_stops_a_chain_that_would_run_for_years(request, way, kind, series):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives Ctrl-C")
    half = np.full((series, 1, 1, 1), 0.5)
    chain = kind(*[half] * (3 if kind is LqChain else 2), 10**15)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        way(chain)


def test_the_environment_turns_the_kernel_off():
    code = "import singular_kalman as sk; print(sk.uses_kernel())"
    environment = os.environ | {"SINGULAR_KALMAN_KERNEL": "0"}
    said = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert said.stdout.strip() == b"False"
