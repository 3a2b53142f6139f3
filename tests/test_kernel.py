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
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.chains import gram, lower, lq_defect, random_lq, random_solve, widened

from singular_kalman._backend import (
    KERNEL,
    STEPWISE,
    LqChain,
    SolveChain,
    backend,
    kernel,
    leaves,
    tree_map,
)

pytestmark = pytest.mark.kernel


def as_defined(chain):
    """Run the definition in float64, with no help from the kernel."""
    with mock.patch.object(kernel, "_compiled", None):
        way = STEPWISE.lq if isinstance(chain, LqChain) else STEPWISE.solve
        return way(tree_map(widened, chain))


def unaligned(x):
    memory = np.zeros(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    memory[...] = x
    return memory


LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    lambda x: np.flip(np.flip(x).copy()),  # negative strides
    lambda x: np.stack([x, x * np.nan], axis=-1)[..., 0],  # between entries that must not be read
    lambda x: np.frombuffer(x.tobytes(), x.dtype).reshape(x.shape),  # read-only
    unaligned,
]
PATTERNS = [
    lambda x, rng: x,
    lambda x, rng: x * (rng.random(x.shape) < 0.3),
    lambda x, rng: x * (rng.random(x.shape[-1]) < 0.5),
    lambda x, rng: x * np.eye(*x.shape[-2:], k=-1),
    lambda x, rng: x[..., :1] * x[..., :1, :],  # of rank one
    lambda x, rng: 0 * x,
]
SIZES = st.sampled_from([0, 1, 2, 3, 5, 8, 9, 17, 40])
STATES = st.sampled_from([None, "before", "after"])


class Operands:
    """Draws arrays that broadcast to one batch and length, in any layout, unit and precision."""

    def __init__(self, draw):
        self.draw, self.rng = draw, np.random.default_rng(draw(st.integers(0, 1000)))
        self.dtype = draw(st.sampled_from([np.float64, np.float32]))
        self.batch = draw(st.sampled_from([(), (1,), (3,), (2, 3), (19,), (0,)]))
        self.length = draw(st.integers(1, 6))
        self.unit = float(np.finfo(self.dtype).max) ** draw(st.sampled_from([0, 0.6, -0.5]))
        self.tolerance = 1000 * np.finfo(self.dtype).eps

    def array(self, rows, columns, shaped=lambda x: x, varies=True):
        draw, whole = self.draw, (*self.batch, self.length if varies else 1)
        axes = [size if draw(st.booleans()) else 1 for size in whole]
        axes = axes[draw(st.integers(0, len(self.batch))) :]
        x = self.rng.normal(size=(*axes, rows, columns)) / np.sqrt(4 * columns + 1)
        x = shaped(draw(st.sampled_from(PATTERNS))(x, self.rng)).astype(self.dtype)
        x = draw(st.sampled_from(LAYOUTS))(x)
        return np.broadcast_to(x, (*whole, rows, columns)) if draw(st.booleans()) else x

    def in_units(self, rows, columns, shaped=lambda x: x, varies=True):
        return self.array(rows, columns, lambda x: self.unit * shaped(x), varies)

    def maybe(self, *arguments):
        return self.array(*arguments) if self.draw(st.booleans()) else None


def lq_operands(draw, noise):
    source, m, k, rotations = Operands(draw), draw(SIZES), draw(SIZES), draw(st.booleans())
    start, G = source.in_units(k, k, varies=False), source.array(m + k, k)
    if m == 0 and not rotations:
        N, kept = source.in_units(k, draw(SIZES)), None
    else:
        N = source.in_units(m + k, m + k, lambda x: noise(x, m))
        kept = source.maybe(1, m, lambda x: 1.0 * (x >= 0))
    options = {"kept": kept, "rotations": rotations, "reverse": draw(st.booleans())}
    return source, LqChain(start, G, N, source.length, draw(STATES), **options)


def regular_pivots(x, m):
    return np.tril(x, -1) + np.eye(x.shape[-1]) * (np.abs(x) + (np.arange(x.shape[-1]) < m))


@settings(max_examples=300)
@given(st.data())
def test_the_lq_chain_agrees_with_its_definition(data):
    source, chain = lq_operands(data.draw, regular_pivots)
    found, unit = KERNEL.lq(chain), source.unit
    start, N = (widened(x) / unit for x in (chain.start, chain.N))
    expected = as_defined(chain._replace(start=start, N=N))
    assert [(x.shape[:-1], x.dtype) for x in leaves(found)] == [
        (x.shape[:-1], source.dtype) for x in leaves(expected)
    ]

    def invariants(f, unit):
        S = f.S if chain.kept is None else f.S * chain.kept
        S, K, *states = (widened(x) / unit for x in leaves((S, f.K, f.L, f.final)))
        return gram(S), K @ S.mT, *map(gram, states)

    for a, b in zip(invariants(found, unit), invariants(expected, 1), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=source.tolerance)


@settings(max_examples=60)
@given(st.data())
def test_steps_repeated_from_a_fixed_point_equal_steps_that_are_worked_out(data):
    chain = lq_operands(data.draw, regular_pivots)[1]
    G, N, kept = tree_map(lambda x: x[..., :1, :, :], (chain.G, chain.N, chain.kept))
    constant = chain._replace(G=G / 64, N=N, kept=kept, length=30)
    varying = constant._replace(N=np.repeat(N, 30, axis=-3))
    for a, b in zip(leaves(KERNEL.lq(constant)), leaves(KERNEL.lq(varying)), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("left", [(40, 9, 2, 3), (40, 1, 2, 3), (9, 2, 3), (5, 1, 9, 1, 3)])
@pytest.mark.parametrize("right", [(40, 1, 3, 4), (40, 9, 3, 1), (5, 40, 1, 3, 1), (9, 3, 1)])
def test_products_folded_over_time_equal_plain_ones(left, right):
    rng = np.random.default_rng(0)
    a, b = (rng.integers(-9, 9, shape).astype(float) for shape in (left, right))
    np.testing.assert_array_equal(backend(a).matmul(a, b), a @ b, strict=True)


@settings(max_examples=300)
@given(st.data())
def test_each_step_rotates_its_rows_at_any_rank(data):
    source, chain = lq_operands(data.draw, lambda x, m: regular_pivots(x, 0))
    chain = chain._replace(states="before")
    found = KERNEL.lq(chain)
    assert not np.triu(found.S, 1).any()
    assert not np.triu(found.final, 1).any()
    if source.unit >= 1:  # below that, rounding of rounding underflows
        assert lq_defect(chain, found) < source.tolerance


@settings(max_examples=400)
@given(st.data())
def test_the_solve_chain_agrees_with_its_definition(data):
    draw, source = data.draw, Operands(data.draw)
    c, m, n = draw(st.sampled_from([0, 1, 1, 2, 9, 70])), draw(SIZES), draw(SIZES)
    start, A = source.in_units(c, n, varies=False), source.array(n, n)
    chain = SolveChain(start, A, source.length, draw(STATES), reverse=draw(st.booleans()))
    if draw(st.booleans()):
        chain = chain._replace(b=source.in_units(c, n))
    if draw(st.booleans()):
        C, S, K = source.maybe(m, n), source.maybe(m, m, lower), source.maybe(n, m)
        lift = None if K is None else source.maybe(n, n)
        chain = chain._replace(r=source.in_units(c, m), C=C, S=S, K=K, lift=lift)
    found, expected = KERNEL.solve(chain), as_defined(chain)
    for a, b in zip(leaves(found), leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, source.dtype)
        np.testing.assert_allclose(a, b, rtol=0, atol=source.tolerance * source.unit)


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


@pytest.mark.parametrize("rows", [1, 2])
def test_skipping_zeros_hides_no_overflow(rows):
    grows = np.diag([1e200, 0.5])[None]
    with np.errstate(all="ignore"):
        for chains in (STEPWISE, KERNEL):
            assert np.isnan(chains.solve(SolveChain(np.ones((1, rows, 2)), grows, 4))[2]).all()
            final = chains.lq(LqChain(np.eye(2)[None], grows, np.eye(2)[None], 4)).final
            assert np.isnan(final[0, 1]).any()


def test_the_processors_treatment_of_subnormal_numbers_is_restored():
    KERNEL.lq(random_lq(length=5000))
    assert np.finfo(float).smallest_normal / 4 * 2 > 0


def with_each_axis_too_long(chain):
    for name, x in vars(chain).items():
        for axis in range(getattr(x, "ndim", 0)):
            longer = np.concat([x, np.take(x, [0, 0, 0], axis)], axis)
            yield chain._replace(**{name: longer})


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
        {"rest": ()},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_the_compiled_code_trusts_no_argument(changes):
    def call(shape=(3, 5), series=(0, 3), cancel=b"\0", rest=(None, None), **arrays):
        A, x = ({"A": np.eye(2), "x": np.zeros((3, 5, 1, 2))} | arrays).values()
        operands = (np.ones((1, 2)), A, *(None,) * 5, x, *rest)
        kernel._compiled.solve_chain(shape, operands, False, False, *series, cancel)
        return x

    assert (call() == 1).all()
    with pytest.raises((ValueError, TypeError, BufferError)):
        call(**changes)


def test_work_space_that_cannot_be_had_is_an_error():
    huge = np.broadcast_to(0.0, (2**29, 2**29))
    operands = (huge[:1], huge, *(None,) * 8)
    with pytest.raises(MemoryError):
        kernel.run("solve_chain", (1,), operands, 1)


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


@pytest.mark.usefixtures("three_threads")
def test_a_batch_is_shared_out_to_threads(monkeypatch):
    shares, real = [], kernel._compiled.solve_chain
    monkeypatch.setattr(
        kernel._compiled, "solve_chain", lambda *a: shares.append(a[4:6]) or real(*a)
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


@pytest.mark.usefixtures("three_threads")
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
