"""The CUDA kernel's forms, against the chains' definition and against the bits of the SIMD form.

With `--gpu` they run on a real device. Otherwise the same source runs on the CPU, and
`nox -s cuda` also does that under the sanitisers.
"""

import re
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import stand_in
from support.chains import gram, lower, random_lq, random_solve
from support.cuda import in_form
from support.operands import Operands, as_defined
from support.stand_in.driver import Order

from singular_kalman._backend import backend, caller, kernel, leaves, tree_map
from singular_kalman._backend.cuda import compiler, driver, jobs
from singular_kalman._backend.cuda.forms import block_form, thread_form
from singular_kalman._linalg.chains.definition import LqChain
from singular_kalman._linalg.chains.kernels import KERNEL

pytestmark = pytest.mark.cuda

BLOCK_SIZES = st.sampled_from([0, 1, 2, 3, 5, 9, 17, 32])
FEW_BLOCKS = [(), (1,), (3,), (2, 2), (0,)]
SEVERAL_WARPS = [(), (3,), (2, 3), (32,), (70,)]


@pytest.fixture(params=[Order.FORWARDS, Order.BACKWARDS], ids=["forwards", "backwards"])
def fibres(request, monkeypatch):
    """Have the stand-in run all of a block's threads, in turns from barrier to barrier."""
    monkeypatch.setattr(stand_in.driver, "order", request.param)


def in_simd_form(chain):
    with mock.patch.object(kernel, "choose_form", return_value=kernel.Form.DENSE_LANES):
        return KERNEL.lq(chain) if isinstance(chain, LqChain) else KERNEL.solve(chain)


def nears_underflow(chain):
    """Tell whether rounding of rounding, which a singular chain has, gets near the subnormals."""
    limits = np.finfo(chain.start.dtype)
    results = leaves(in_simd_form(chain._replace(states="after")))
    return any(((x != 0) & (np.abs(x) < limits.tiny / limits.eps**2)).any() for x in results)


def require_the_bits_of_the_simd_form(source, chain, found):
    if not kernel.has_lanes():
        return
    if source.unit < 1 or nears_underflow(chain):  # a CPU flushes subnormal numbers
        return
    if getattr(chain, "lift", None) is not None:  # it is applied by the framework's own product
        return
    for a, b in zip(leaves(found), leaves(in_simd_form(chain)), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.usefixtures("fibres")
@settings(max_examples=60)
@given(st.data())
def test_the_lq_chain_in_blocks(gpu, data):
    source = Operands(data.draw, batches=FEW_BLOCKS)
    chain = source.any_lq_chain(BLOCK_SIZES)
    found = in_form(gpu, block_form, chain)
    source.require_as_defined(chain, found)
    require_the_bits_of_the_simd_form(source, chain, found)


@pytest.mark.usefixtures("fibres")
@settings(max_examples=60)
@given(st.data())
def test_the_solve_chain_in_blocks(gpu, data):
    source = Operands(data.draw, batches=FEW_BLOCKS)
    chain = source.any_solve_chain(rows=(0, 1, 1, 3))
    found = in_form(gpu, block_form, chain)
    source.require_as_defined(chain, found)
    require_the_bits_of_the_simd_form(source, chain, found)


@settings(max_examples=100)
@given(st.data())
def test_each_step_rotates_its_rows_at_any_rank(gpu, data):
    source = Operands(data.draw, batches=FEW_BLOCKS)
    chain = source.any_lq_chain(BLOCK_SIZES, regular=False)._replace(states="before")
    source.require_rotated(chain, in_form(gpu, block_form, chain))


@pytest.mark.parametrize(
    ("dtype", "sizes"),
    [
        (np.float64, {"m": 2, "k": 4, "q": 6, "masked": False, "rotations": True}),
        (np.float64, {"m": 2, "k": 3, "q": 5, "masked": True, "rotations": False}),
        (np.float64, {"m": 0, "k": 3, "q": 2, "masked": False, "rotations": False}),
        (np.float64, {"m": 2, "k": 0, "q": 2, "masked": True, "rotations": True}),
        (np.float32, {"m": 1, "k": 6, "q": 7, "masked": True, "rotations": True}),
    ],
)
@settings(max_examples=20)
@given(data=st.data())
def test_the_lq_chain_in_threads(gpu, dtype, sizes, data):
    source = Operands(data.draw, dtypes=[dtype], batches=SEVERAL_WARPS)
    chain = source.lq_chain(**sizes)
    found = in_form(gpu, thread_form, chain)
    source.require_as_defined(chain, found)
    require_the_bits_of_the_simd_form(source, chain, found)


@pytest.mark.parametrize(
    ("dtype", "n", "m"),
    [(np.float64, 4, 3), (np.float64, 2, None), (np.float64, 0, 3), (np.float32, 6, 1)],
)
@settings(max_examples=20)
@given(data=st.data())
def test_the_solve_chain_in_threads(gpu, dtype, n, m, data):
    source = Operands(data.draw, dtypes=[dtype], batches=SEVERAL_WARPS)
    chain = source.solve_chain(n, m, rows=data.draw(st.sampled_from([1, 2, 9])))
    found = in_form(gpu, thread_form, chain)
    source.require_as_defined(chain, found)
    require_the_bits_of_the_simd_form(source, chain, found)


@pytest.mark.usefixtures("fibres")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(3, 4, 9), (2, 1, 9, 4), (1, 1), (32, 70), (2, 3, 0)])
def test_stacks_of_decompositions_and_solves(gpu, dtype, shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape).astype(dtype)
    S = lower(rng.normal(size=(shape[-2], shape[-2])) / shape[-2]).astype(dtype)

    @caller
    def run(x, S):
        cuda = backend(x).cuda_kernel(x, S)
        return cuda.lq(x), cuda.solve_lower(S, x)

    L, solved = map(gpu.numpy, run(gpu.array(x, dtype), gpu.array(S, dtype)))
    tolerance = 1000 * np.finfo(dtype).eps
    assert not np.triu(L, 1).any()
    gpu.close(gram(L), gram(x), tolerance)
    gpu.close(solved, np.linalg.solve(S, x), tolerance)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("states", ["before", "after"])
def test_a_long_chain_is_launched_in_parts_with_the_same_result(gpu, monkeypatch, reverse, states):
    options = {"length": 11, "states": states, "reverse": reverse}
    chains = [random_lq(rotations=True, **options), random_solve(**options)]
    whole = tuple(in_form(gpu, block_form, chain) for chain in chains)
    monkeypatch.setattr(jobs, "_MOST_STEPS", 4)
    in_parts = tuple(in_form(gpu, block_form, chain) for chain in chains)
    for a, b in zip(leaves(in_parts), leaves(whole), strict=True):
        np.testing.assert_array_equal(a, b)


def test_all_batch_axes_are_told_apart(gpu):
    units = np.arange(1.0, 65).reshape(2, 1, 2, 2, 1, 2, 2, 2, 1, 1, 1, 1)
    chain = random_solve()  # whose own batch and right-hand sides are two more axes
    chain = chain._replace(start=units * chain.start)
    found = in_form(gpu, block_form, chain)
    gpu.close(found[2], as_defined(chain)[2])


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["start", "G", "N"])
def test_what_is_not_finite_spreads_within_its_lane_alone(gpu, name, value):
    chain = random_lq(gaps=False)
    chain = tree_map(lambda x: np.broadcast_to(x, (2, *x.shape[-3:])).copy(), chain)
    clean = in_form(gpu, block_form, chain).final
    getattr(chain, name)[0, 0, 1, 0] = value
    found = in_form(gpu, block_form, chain).final
    assert np.isnan(found[0]).any()
    np.testing.assert_array_equal(found[1], clean[1])


def barriers():
    """List the file and the offset of each barrier in the source."""
    for name in ("rotations.h", "lq.h", "solve.h"):
        for number, match in enumerate(re.finditer(rb"barrier\(\);", compiler._text(name))):
            yield pytest.param(name, match.start(), id=f"{name} {number}")


@pytest.mark.only("cupy")
@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize(("name", "offset"), list(barriers()))
def test_the_fibres_notice_each_barrier_that_is_left_out(gpu, monkeypatch, request, name, offset):
    options = {"m": 3, "states": "after"}
    chain = random_solve(**options) if name == "solve.h" else random_lq(rotations=True, **options)
    expected = leaves(in_form(gpu, block_form, chain))

    texts = {name: compiler._text(name)[:offset] + b"//" + compiler._text(name)[offset:]}
    real = compiler._text
    monkeypatch.setattr(compiler, "_text", lambda file: texts.get(file) or real(file))
    driver.gpu.cache_clear()
    request.addfinalizer(driver.gpu.cache_clear)

    def is_right(order):
        monkeypatch.setattr(stand_in.driver, "order", order)
        return all(map(np.array_equal, leaves(in_form(gpu, block_form, chain)), expected))

    assert is_right(Order.ALONE)
    assert not (is_right(Order.FORWARDS) and is_right(Order.BACKWARDS))
