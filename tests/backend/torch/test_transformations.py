"""What belongs to PyTorch: transformations, settings and devices."""

import contextlib
import logging

import numpy as np
import pytest
from support.cases import random_case
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.only("torch")


@pytest.mark.parametrize("method", ["auto", "parallel"])
def test_nothing_needs_values_on_the_meta_device(method):
    import torch
    from support.backends import Backend

    meta = Backend("meta", lambda x: torch.asarray(x, device="meta"), None)
    model, y = random_case(flat=1, T=4).ready(meta, as_cov=True)
    smoothed = sk.smooth(sk.reduce(model), y, method=method)
    outputs = (
        smoothed.cov,
        smoothed.sample(0),
        sk.filter(model, y).innovations,
        sk.log_likelihood_gradient(model, y).y,
    )
    assert [(x.is_meta, *x.shape) for x in outputs] == [
        (True, 4, 3, 3),
        (True, 4, 3),
        (True, 4, 2),
        (True, 4, 2),
    ]
    with pytest.raises(ValueError, match="must be on device meta"):
        sk.filter(model, torch.zeros(4, 2))


def test_a_lazily_negated_tensor_is_read_with_its_sign(be):
    case = random_case().but(d=None)
    model, y = case.ready(be)
    negated = (1j * -y).conj().imag
    assert negated.is_neg()
    be.close(sk.log_likelihood(model, negated), sk.log_likelihood(case.model(), case.y))


def test_torch_vmap(be):
    import torch

    cases = [random_case(), random_case().with_gaps()]
    model = cases[0].ready(be)[0]
    found = torch.vmap(lambda y: sk.log_likelihood(model, y))(be.array([case.y for case in cases]))
    be.close(found, [exact_answers(case).log_likelihood for case in cases])


@contextlib.contextmanager
def lowered(setting, device):
    import torch

    if setting == "autocast":
        with torch.autocast(device):
            yield
        return
    torch.set_float32_matmul_precision(setting)
    try:
        yield
        assert torch.get_float32_matmul_precision() == setting
    finally:
        torch.set_float32_matmul_precision("highest")


def watching(watch):
    """Return a context in which `watch(name, arguments, options)` sees each operator."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            watch(operator.__name__.partition(".")[0], args, kwargs or {})
            return operator(*args, **kwargs or {})

    return Watching()


@pytest.mark.parametrize("setting", ["autocast", "high", "medium"])
def test_settings_for_speed_cost_no_digits(be, setting):
    import torch

    def answers():
        A = be.array(case.A, np.float32).requires_grad_()
        moved = case.on(be, np.float32).but(A=A)
        result = sk.smooth(moved.model(), moved.y)
        found = result.mean, result.cov, result.log_likelihood
        return *found, *(torch.autograd.grad(x.sum(), A)[0] for x in found)

    def watch(name, args, options):  # a CPU need not show what TF32 would do
        if name in ("mm", "bmm", "linalg_solve_triangular"):
            products.add(args[0].dtype)

    case, products = random_case(), set()
    with lowered(setting, be.array(0).device.type), watching(watch):
        inside = answers()
    assert products == {torch.float64}
    for found, expected in zip(inside, answers(), strict=True):
        assert found.dtype == torch.float32
        be.close(found, be.numpy(expected), 2e-5, np.abs(be.numpy(expected)).max())


def test_a_device_without_float64_works_in_float32(be):
    import torch

    def watch(name, args, options):
        if options.get("dtype") == torch.float64:
            raise TypeError("this device has no float64")

    y, model = be.array([3, 1, 4], np.int32), parts.level(1) + parts.noise(2)
    torch.set_default_dtype(torch.float64)
    try:
        with watching(watch), torch.autocast(y.device.type):
            found = sk.smooth(model, y).mean
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.dtype == torch.float32
    be.close(found, sk.smooth(model, [3, 1, 4]).mean, 1e-5)


def test_a_decomposition_that_a_device_lacks_is_named(be):
    def watch(name, args, options):
        if "eigh" in name:
            raise NotImplementedError(name)

    with watching(watch):
        sk.Conditional(be.array(np.eye(2)), cov=[[2, 1], [1, 2]])
        with pytest.raises(NotImplementedError, match=r"linalg\.eigh.*device.*factor="):
            sk.Conditional(be.array(np.eye(2)), cov=[[1, 1], [1, 1]])


def test_compile_steps_over_our_calls(be, recwarn, monkeypatch):
    import torch

    def loss(a, y):
        move = sk.Conditional(torch.tanh(a), cov=1)
        model = sk.Model(sk.stationary(move), move, sk.Conditional(1)) + parts.noise(a * a)
        return sk.smooth(model, y).std.sum() - sk.log_likelihood(model, y)

    def record(graph, _):
        graphs.append(graph)
        return graph.forward

    a, graphs, logged = be.array(0.5).requires_grad_(), [], []
    compiled = torch.compile(loss, backend=record)
    monkeypatch.setattr(logging.Logger, "warning", lambda *a, **k: logged.append(a))
    for T in range(5, 16):
        y = be.array(np.sin(np.arange(T)))
        found, expected = (torch.autograd.grad(f(a, y), a)[0] for f in (compiled, loss))
        be.close(found, be.numpy(expected))
    assert len(graphs) <= 4  # the loss's own arithmetic
    assert not logged
    assert not [w for w in recwarn if "singular_kalman" in f"{w.message} {w.filename}"]
