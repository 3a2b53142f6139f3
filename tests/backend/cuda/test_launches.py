"""Which calls reach the CUDA kernel, on which device and stream, and in how many launches."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import stand_in
from support.cases import random_case
from support.chains import gram, random_lq, random_solve
from support.cuda import in_form
from support.exact import exact_answers
from support.operands import as_defined

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._backend import backend, caller, tree_map
from singular_kalman._backend.cuda import forms
from singular_kalman._backend.cuda.forms import block_form
from singular_kalman._linalg.chains.kernels import CUDA_OR_STEPWISE

pytestmark = pytest.mark.cuda

launches = stand_in.driver.launches


def test_the_kernel_passes_its_trial_in_silence(gpu, first_use):
    with warnings.catch_warnings(action="error"):
        assert sk.uses_kernel(gpu.array([1.0])) is True
        assert sk.uses_kernel(gpu.array([[1.0]], np.float32)) is True
        assert sk.uses_kernel(gpu.array(1, np.int64)) is True


@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize("n", [3, 32])
def test_a_call_takes_the_kernel_unasked(gpu, n):
    case = random_case(n=n, T=6).with_gaps()
    model, y = case.ready(gpu)
    sk.uses_kernel(y)
    launches.clear()
    found = sk.smooth(model, y, method="auto")
    expected = sk.smooth(case.model(), case.y, method="sequential")
    gpu.close(found.mean, expected.mean, 1e-9)
    gpu.close(found.cov, expected.cov, 1e-9)
    assert launches
    assert not stand_in.driver.contexts.devices


@pytest.mark.parametrize("form", [forms.block_form, forms.thread_form])
def test_a_model_is_right_in_each_form(gpu, monkeypatch, form):
    monkeypatch.setattr(forms, "choose_form", lambda *_: form)
    case = random_case(n=2, exact=1, noisy=1, T=6).with_gaps()
    gpu.close(sk.log_likelihood(*case.ready(gpu)), exact_answers(case).log_likelihood)


@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize(
    ("series", "k", "blocks"),
    [(3000, 3, 94), (30, 3, 30), (3000, 9, 3000)],
    ids=["many small", "too few to compile for", "too large for registers"],
)
def test_many_small_models_get_a_thread_each_and_others_a_block(gpu, series, k, blocks):
    chain = random_lq(k=k, gaps=False)
    start = np.broadcast_to(chain.start[0], (series, 1, k, k))
    in_form(gpu, None, chain._replace(start=start))
    assert launches[-1].blocks == blocks


@pytest.mark.parametrize(
    "chain",
    [
        random_lq(k=90, length=2),
        random_lq()._replace(start=np.ones((2,) * 9 + (1, 3, 3))),
    ],
    ids=["too large for a block", "too many axes"],
)
def test_what_the_kernel_cannot_take_is_left_to_the_definition(gpu, chain):
    found = caller(CUDA_OR_STEPWISE.lq)(tree_map(gpu.array, chain))
    gpu.close(gram(gpu.numpy(found.final)), gram(as_defined(chain).final))
    assert sk.uses_kernel(found.final)


def test_arrays_of_mixed_or_other_dtypes_never_reach_the_kernel(gpu):
    double, single, whole = (gpu.array([1], dtype) for dtype in (float, np.float32, np.int64))
    assert backend(double).cuda_kernel(double, single) is None
    assert backend(whole).cuda_kernel(whole) is None


@pytest.mark.parametrize("name", ["start", "A", "b", "r", "C", "S", "K"])
@pytest.mark.parametrize("axis", [-1, -2, -3])
def test_no_operand_of_a_wrong_shape_is_launched(gpu, name, axis):
    chain = random_solve()
    x = getattr(chain, name)
    longer = np.concat([x, x, x], axis)
    with pytest.raises(ValueError, match="must have the shape"):
        in_form(gpu, block_form, chain._replace(**{name: longer}))


def test_calls_from_several_threads_do_not_disturb_each_other(gpu, first_use):
    cases = [random_case(T=30, seed=seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda case: sk.log_likelihood(*case.ready(gpu)), cases))
    for value, case in zip(found, cases, strict=True):
        gpu.close(value, sk.log_likelihood(case.model(), case.y), 1e-8)


@pytest.mark.only("cupy")
@pytest.mark.usefixtures("stand_ins")
def test_launches_go_to_the_arrays_device_and_its_current_stream(gpu):
    cupy = sys.modules["cupy"]
    with cupy.cuda.Device(1):
        own = cupy.cuda.Stream()
    other = cupy.cuda.Stream()

    def places(y):
        launches.clear()
        sk.smooth(parts.level(1.0), y)
        return {(launch.device, launch.stream) for launch in launches}

    y = gpu.array([1, 2, 3])
    assert places(y) == {(1, 0)}
    with own, other:
        assert places(y) == {(1, own.ptr)}
        assert places(cupy.ones(3)) == {(0, other.ptr)}


def test_a_stream_of_the_users_own_gets_the_same_answer(gpu, request):
    """On a real device, a launch on any other stream would not wait for its operands."""
    framework = sys.modules[gpu.name]
    case = random_case(T=300).with_gaps()
    if gpu.name == "cupy":
        context = framework.cuda.Stream(non_blocking=True)
    elif request.config.option.gpu:
        context = framework.cuda.stream(framework.cuda.Stream())
    else:
        context = framework.no_grad()  # a build for the CPU has no streams
    with context:
        found = gpu.numpy(sk.smooth(*case.ready(gpu)).mean)
    gpu.close(found, sk.smooth(case.model(), case.y).mean, 1e-8)


@pytest.mark.only("torch")
def test_derivatives_are_not_lost_in_the_kernel(gpu):
    y = np.sin(np.arange(12.0))

    def loss(variance, y):
        model = parts.level(variance) + parts.arima(0.5)
        return sk.log_likelihood(model, y) + (sk.smooth(model, y).mean ** 2).sum()

    variance = gpu.array(0.7).requires_grad_()
    loss(variance, gpu.array(y)).backward()
    gpu.close(variance.grad, (loss(0.7 + 1e-6, y) - loss(0.7 - 1e-6, y)) / 2e-6, 1e-6)


@pytest.mark.only("torch")
def test_a_lazily_negated_tensor_is_not_read_as_it_is_stored(gpu):
    torch = sys.modules["torch"]
    x = gpu.array([[1.0], [2.0]])
    negated = torch.complex(x, x).conj().imag
    assert negated.is_neg()
    gpu.close(backend(x).solve_lower(gpu.array(np.eye(2)), negated), [[-1.0], [-2.0]])


def counted(task, model, y):
    sk.uses_kernel(y)
    stand_in.counts.clear()
    task(model, y)
    return stand_in.counts.copy()


@pytest.mark.only("cupy")
@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize("task", [sk.log_likelihood, sk.smooth])
@pytest.mark.parametrize(
    ("shape", "missing", "most"),
    [((300, 40), 0, 200), ((300, 40), 0.05, 250), ((3000,), 0, 1000), ((3000,), 0.05, 1000)],
)
def test_a_call_is_a_few_hundred_launches(gpu, monkeypatch, task, shape, missing, most):
    monkeypatch.setattr(forms, "choose_form", lambda *_: block_form)  # which is compiled already
    rng = np.random.default_rng(0)
    y = np.where(rng.random((*shape, 2)) < missing, np.nan, rng.normal(size=(*shape, 2)))
    model, _ = random_case(n=4, exact=1, noisy=1).ready(gpu)
    assert counted(task, model, gpu.array(y))["calls"] <= most


def streamed(model, y):
    stream = sk.Stream(model)
    for t in range(y.shape[0]):
        stream = stream.update(y[t])


@pytest.mark.only("cupy")
@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize("task", [sk.log_likelihood, sk.smooth, streamed])
@pytest.mark.parametrize("kind", ["plain", "varying", "diffuse", "repeats", "panel"])
def test_cusolver_is_not_called_once_for_each_step(gpu, task, kind):
    def solver_calls(T):
        case = random_case(T=T, flat=2 if kind == "diffuse" else 0, varying=kind == "varying")
        if kind == "repeats":
            case = case.but(C=case.C[[0, 1, 0]], F=case.F[[0, 1, 0]], d=np.zeros(3)).simulated(T)
        if kind == "panel":
            case = random_case(n=4, exact=0, noisy=20, T=T).but(F=np.eye(20))
        return counted(task, *case.with_gaps().ready(gpu))["solver"]

    assert solver_calls(60) <= solver_calls(30) + 3
