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
from singular_kalman._backend.kernel import Form
from singular_kalman._backend.kernel.operands import LqOperands, SolveOperands
from singular_kalman._linalg.chains.definition import STEPWISE, LqChain, SolveChain
from singular_kalman._linalg.chains.kernels import KERNEL

pytestmark = pytest.mark.kernel


@pytest.fixture(params=list(Form), ids=lambda form: form.name.lower())
def form(request, monkeypatch):
    """Take one form of the kernel for all sizes, wherever that can run the chain."""

    def choose(operands, *_):
        if request.param is Form.SPARSE_LANES and isinstance(operands, LqOperands):
            can_run = operands.G is not None and operands.J is None
            return Form.SPARSE_LANES if can_run else Form.ONE_BY_ONE
        return request.param

    monkeypatch.setattr(kernel, "choose_form", choose)
    return request.param


all_forms = pytest.mark.usefixtures("form")


@all_forms
@settings(max_examples=300)
@given(st.data())
def test_the_lq_chain_agrees_with_its_definition(data):
    source = Operands(data.draw)
    chain = source.any_lq_chain()
    source.require_as_defined(chain, KERNEL.lq(chain))


@all_forms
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
    ("models", "n", "lq_forms", "solve_forms"),
    [
        (21, 3, {Form.DENSE_LANES, Form.SPARSE_LANES}, {Form.DENSE_LANES, Form.SPARSE_LANES}),
        (2, 3, set(), set()),
        (21, 12, {Form.SPARSE_LANES}, {Form.SPARSE_LANES}),
    ],
    ids=["many small", "few", "large"],
)
def test_a_batch_of_models_takes_the_simd_forms(monkeypatch, models, n, lq_forms, solve_forms):
    case = random_case(n=n, T=30).with_gaps()
    transitions = np.linspace(0.5, 1, models)[:, None, None, None] * case.A
    expected = [sk.smooth(case.but(A=A[0]).model(), case.y) for A in transitions]
    taken = {LqOperands: set(), SolveOperands: set()}
    real = kernel.choose_form

    def noting(operands, *others):
        choice = real(operands, *others)
        if choice is not Form.ONE_BY_ONE and operands.start is not None:
            taken[type(operands)].add(choice)
        return choice

    monkeypatch.setattr(kernel, "choose_form", noting)
    found = sk.smooth(case.but(A=transitions).model(), case.y)
    assert taken == {LqOperands: lq_forms, SolveOperands: solve_forms}
    np.testing.assert_allclose(found.mean, [x.mean for x in expected], atol=1e-10)
    np.testing.assert_allclose(found.cov, [x.cov for x in expected], atol=1e-10)


def seasonal_chain(rng, series, k, dtype):
    """Return a chain whose series differ in their zeros, their masks and their units."""
    A = np.eye(k, k=-1) - np.eye(k, 1)
    A = A + (rng.random((series, 1, k, k)) < 0.03) * rng.normal(size=(series, 1, k, k)) / k
    noise = rng.normal(size=(series, 1, k + 1, 2)) * (rng.random((series, 1, 1, 2)) < 0.7)
    noise[..., 0, 0] = 1
    units = np.finfo(dtype).eps ** rng.integers(-2, 3, (series, 1, 1, 1)).astype(float)
    chain = LqChain(
        start=units * rng.normal(size=(series, 1, k, k)),
        G=np.concat([A[..., :1, :], A], axis=-2),
        N=units * kernel.lq(noise),
        length=3 * k,
        states="after",
        kept=rng.random((series, 3 * k, 1, 1)) < 0.8,
    )
    return tree_map(lambda x: x.astype(dtype), chain), units


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k", [2, 7, 24])
def test_lanes_skip_only_the_zeros_that_they_all_have(monkeypatch, k, dtype):
    chain, units = seasonal_chain(np.random.default_rng(k), 11, k, dtype)
    expected = as_defined(chain)
    monkeypatch.setattr(kernel, "choose_form", lambda *_: Form.SPARSE_LANES)
    found = KERNEL.lq(chain)
    tolerance = 1000 * k * np.finfo(dtype).eps
    cov = gram(expected.L / units)
    np.testing.assert_allclose(gram(found.L / units), cov, atol=tolerance * cov.max())
    np.testing.assert_allclose(found.S, np.abs(expected.S), rtol=tolerance)


def test_an_overflow_stays_in_its_own_lane(monkeypatch):
    monkeypatch.setattr(kernel, "choose_form", lambda *_: Form.SPARSE_LANES)
    A = np.array([0.5, 1e200, 0.5])[:, None, None, None] * np.eye(2)
    L = KERNEL.lq(LqChain(start=np.eye(2)[None], G=A, N=0 * A, length=4)).final
    *_, x = KERNEL.solve(SolveChain(start=np.ones((1, 1, 2)), A=A, length=4))
    assert np.isnan(L[1]).any()
    assert np.isnan(x[1]).all()
    np.testing.assert_allclose(L[::2, 0], [np.eye(2) / 16] * 2, atol=1e-16)
    np.testing.assert_array_equal(x[::2], 1 / 16)


@pytest.mark.parametrize("shape", [(300, 7, 4, 4), (2000, 1, 5), (900, 5, 1), (2, 900, 3, 2)])
def test_a_stack_of_small_gram_matrices_equals_the_plain_products(shape):
    x = np.random.default_rng(0).integers(-9, 9, shape).astype(float)
    np.testing.assert_array_equal(backend(x).gram(x), x @ x.mT, strict=True)


@all_forms
@settings(max_examples=300)
@given(st.data())
def test_each_step_rotates_its_rows_at_any_rank(data):
    source = Operands(data.draw)
    chain = source.any_lq_chain(regular=False)._replace(states="before")
    source.require_rotated(chain, KERNEL.lq(chain))


@all_forms
@settings(max_examples=400)
@given(st.data())
def test_the_solve_chain_agrees_with_its_definition(data):
    source = Operands(data.draw)
    chain = source.any_solve_chain()
    source.require_as_defined(chain, KERNEL.solve(chain))


@all_forms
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


@all_forms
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


@all_forms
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
def test_the_compiled_code_trusts_no_argument(changes, form):
    def call(shape=(3, 5), series=(0, 3), cancel=b"\0", count=10, **arrays):
        arrays = {"start": np.ones((1, 2)), "A": np.eye(2), "x": np.zeros((3, 5, 1, 2))} | arrays
        operands = SolveOperands(**arrays)
        reverse = before = False
        kernel._compiled.solve_chain(
            operands[:count], shape, reverse, before, form, *series, cancel
        )
        return operands.x

    assert (call() == 1).all()
    with pytest.raises((ValueError, TypeError, BufferError)):
        call(**changes)


@pytest.mark.parametrize(
    ("operands", "form", "words"),
    [
        ({"N": np.broadcast_to(0.0, (1, 2**20))}, Form.DENSE_LANES, "small matrices"),
        ({"G": np.ones((2, 1)), "N": np.ones((2, 1))}, Form.DENSE_LANES, "square N"),
        ({"N": np.eye(2)}, Form.DENSE_LANES, "a G"),
        ({"N": np.eye(2)}, Form.SPARSE_LANES, "a G"),
        ({"G": np.eye(1), "N": np.eye(1), "J": np.eye(1)}, Form.SPARSE_LANES, "no rotations"),
    ],
)
def test_the_simd_forms_refuse_what_they_cannot_take(operands, form, words):
    operands = LqOperands(**operands, final=np.zeros((1, 1, 1)))
    with pytest.raises(ValueError, match=words):
        kernel._compiled.lq_chain(operands, (1,), False, False, form, 0, 1, b"\0")


def test_work_space_that_cannot_be_had_is_an_error():
    huge = np.broadcast_to(0.0, (2**29, 2**29))
    with pytest.raises(MemoryError):
        kernel.run(SolveOperands(start=huge[:1], A=huge), (1,), 1)


@all_forms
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


@pytest.mark.usefixtures("three_threads", "form")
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


@pytest.mark.usefixtures("three_threads", "form")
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
