"""Devices, as far as they can be tested without a GPU."""

import math
import sys

import numpy as np
import pytest
from support import stand_in
from support.cases import random_case
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._backend import backend, caller, tree_map
from singular_kalman._backend.cuda import switch


@pytest.mark.only("strict")
def test_float32_needs_no_float64_and_devices_do_not_mix(be):
    import array_api_strict as xp
    from support.backends import Backend

    single = Backend("strict", lambda x: xp.asarray(x, device=xp.Device("no_float64")), be.get)
    case = random_case(flat=1).with_gaps()
    model, y = case.ready(single, as_cov=True, dtype=np.float32)
    be.close(sk.smooth(sk.reduce(model), y).mean, exact_answers(case).smoothed.mean, 1e-3)
    with pytest.raises(ValueError, match="must be on device"):
        sk.filter(model, be.array(case.y))


def test_stacks_of_matrices_are_decomposed_as_single_ones_are(be):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 3, 3)) * np.array([[1e-9], [1], [1e9]])
    x[:100, 0], x[100:200, 1] = 0, 1e9 * x[100:200, 0]
    ops, unit = backend(be.array(0)), np.outer([1e-9, 1, 1e9], [1e-9, 1, 1e9])
    for dtype, tolerance in ((np.float64, 1e-13), (np.float32, 3e-5)):
        for function in (ops.lq, ops.compress):
            lower = be.numpy(caller(function)(be.array(x, dtype))).astype(float)
            assert not np.triu(lower, 1).any()
            be.close(lower @ lower.mT, x @ x.mT, tolerance, unit)
    Q, R = map(be.numpy, caller(ops.decompose)("qr", be.array(x.mT)))
    be.close(Q @ Q.mT, np.broadcast_to(np.eye(3), x.shape), 1e-14)
    be.close(Q @ R, x.mT, 1e-14, np.array([1e-9, 1, 1e9]))


@pytest.mark.only("numpy", "jax", "torch", "strict")
def test_uses_kernel_tells_for_the_device_of_an_array(be):
    if be.on_cpu:
        expected = sk.uses_kernel() and be.name != "strict"
    else:
        expected = be.name == "torch" and switch.is_on()
    assert sk.uses_kernel(be.array([1.0])) is expected


@pytest.mark.parametrize("given", ["cuda", [1.0], 0])
def test_uses_kernel_refuses_what_is_no_array(given):
    with pytest.raises(TypeError, match=f"array must be .* but got {type(given).__name__}"):
        sk.uses_kernel(given)


@pytest.fixture
def cupy(be):
    module = sys.modules["cupy"]
    if module.ndarray is not stand_in.ndarray:
        pytest.skip("this looks into the stand-in")
    return module


@pytest.mark.only("cupy")
def test_the_stand_in_enforces_the_rules_of_cupy(be, cupy):
    x, solve = be.array([[1, 2], [2, 1]]), sys.modules["cupyx.scipy.linalg"].solve_triangular
    for call, error, words in [
        (lambda: np.asarray(x), TypeError, "Implicit"),
        (lambda: np.eye(2) + x, TypeError, "Unsupported"),
        (lambda: cupy.eye(2) + x, ValueError, "different devices"),
        (lambda: backend(x).matmul(x, x), ValueError, "current device"),
        (lambda: solve(x, x[None], lower=True), ValueError, "incompatible"),
        (lambda: cupy.linalg.qr(x, hermitian=True), TypeError, "unexpected"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert np.isfinite(be.numpy(cupy.linalg.cholesky(x))).all()


@pytest.mark.only("cupy")
def test_results_are_on_the_device_of_their_arrays(be, cupy):
    y = be.array(np.sin(np.arange(30)))
    model = parts.arima(0.5) + parts.level(1.0)
    found = sk.filter(model, y).whiteness().p_value, sk.Stream(model).update(y[0]).filtered.std
    assert [x.device.id for x in found] == [1, 1]
    assert cupy.cuda.Device().id == 0
    with pytest.raises(ValueError, match="must be on device"):
        sk.filter(parts.level(be.array(1.0)), cupy.zeros(3))


@pytest.mark.only("cupy")
@pytest.mark.parametrize(
    "build",
    [
        lambda: random_case().model(),
        lambda: random_case(n=14).model(),
        lambda: parts.arima(0.5, 0.4, differences=1),
    ],
    ids=["3 states", "14 states", "lags of exact data"],
)
@pytest.mark.parametrize("with_kernel", [True, False], ids=["as it comes", "without the kernel"])
def test_calls_and_reads_grow_no_faster_than_the_root_of_the_length(
    be, cupy, monkeypatch, build, with_kernel
):
    if not with_kernel:
        monkeypatch.setattr(switch, "_on", False)
    T = 1500 if switch.is_on() else 1000  # the kernel takes fewer than 1,024 steps without chunks

    def counted(T):
        model, rng = tree_map(be.array, build()), np.random.default_rng(0)
        y = rng.normal(size=(T, model.observation.matrix.shape[0]))
        y = be.array(np.where(rng.random(y.shape) < 0.05, np.nan, y))
        stand_in.counts.clear()
        sk.smooth(model, y)
        return np.array([stand_in.counts["calls"], stand_in.counts["reads"]])

    sk.uses_kernel(be.array(0.0))  # so that the kernel's trial is not counted
    short, long = counted(T), counted(9 * T)
    assert short[0] < 8000
    assert (long < 3 * short).all()


@pytest.fixture
def off_the_host(be, monkeypatch):
    """Treat the backend's arrays as a GPU's. Gives the name and the number of matrices of each
    decomposition that reaches the framework."""
    ops, native = type(backend(be.array(0.0))), []
    real = ops.decompose_natively

    def decompose(self, name, x, **options):
        native.append((name, math.prod(x.shape[:-2])))
        return real(self, name, x, **options)

    monkeypatch.setattr(ops, "on_host", lambda *_: False)
    monkeypatch.setattr(ops, "decompose_natively", decompose)
    return native


@pytest.mark.only("torch", "cupy")
@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.parametrize("shape", [(9, 3), (3, 3), (2, 5), (1, 1)])
def test_a_gpu_forms_q_for_a_whole_stack_at_once(be, off_the_host, mode, shape):
    units = 1e150 ** np.linspace(-1.5, 1.5, shape[1])
    x = np.random.default_rng(0).normal(size=(2, 50, *shape))
    x[0, :10, :, 0], x[0, 10:20, :, -1] = 0, x[0, 10:20, :, 0]
    decompose = caller(backend(be.array(0)).decompose)
    Q, R = map(be.numpy, decompose("qr", be.array(x * units), mode=mode))
    assert [Q.shape, R.shape] == [a.shape for a in np.linalg.qr(x, mode)]
    be.close(Q.mT @ Q - np.eye(Q.shape[-1]), 0 * Q.mT @ Q, 1e-14)
    be.close(Q @ R, x * units, 1e-14, units)
    assert not np.tril(R, -1).any()
    assert off_the_host == []


@pytest.mark.only("torch", "cupy")
def test_a_gpu_forms_few_q_one_by_one(be, off_the_host):
    """Chunks are aligned for each series, and sensors with gaps are summarised at each step."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(50, 200, 1))
    y[rng.random(y.shape) < 0.05] = np.nan
    ar = rng.uniform(-0.9, 0.9, (50, 1, 1, 2)) / 2
    found = sk.log_likelihood(parts.arima(be.array(ar), 0.4), be.array(y))
    be.close(found, sk.log_likelihood(parts.arima(ar, 0.4), y), 1e-9)
    panel = random_case(n=2, exact=0, noisy=20, T=200).but(F=np.eye(20)).with_gaps()
    be.close(sk.log_likelihood(*panel.ready(be)), sk.log_likelihood(panel.model(), panel.y), 1e-8)
    assert sum(count for name, count in off_the_host if name == "qr") < 100


@pytest.mark.only("torch", "cupy")
def test_a_gpu_takes_a_long_stack_of_eigenvalue_problems_in_parts(be, off_the_host):
    root = np.random.default_rng(0).normal(size=(2, 20_000, 2, 1))
    found = be.numpy(sk.Conditional(be.array(np.eye(2)), cov=be.array(root @ root.mT)).factor)
    be.close(found @ found.mT, root @ root.mT, 1e-12)
    counts = [count for name, count in off_the_host if name == "eigh"]
    assert sum(counts) == 40_000
    assert max(counts) < 32_000
