"""Models on PyTorch's parameters, into which an optimiser writes."""

import copy

import numpy as np
import pytest

import singular_kalman as sk
from singular_kalman import parts

pytestmark = [pytest.mark.only("torch"), pytest.mark.filterwarnings("error")]

Y = np.sin(np.arange(12.0)).tolist()


def ar1(a):
    return sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(a, cov=1), sk.Conditional(1, cov=1))


def started(a):
    move = sk.Conditional(a, cov=1)
    return sk.Model(sk.stationary(move), move, sk.Conditional(1))


def at(value, build):
    """Return the likelihood on NumPy."""
    return sk.log_likelihood(build(np.array([[value]])), Y)


@pytest.fixture
def a(be):
    return be.array([[0.5]]).requires_grad_()


@pytest.fixture(params=["in place", "through .data", "by Adam"])
def step(request, a):
    """Return what moves `a` to 0.75."""
    import torch

    def move():
        if request.param == "by Adam":
            a.grad = -torch.ones_like(a)
            torch.optim.Adam([a], lr=0.25, eps=0, fused=True).step()
        else:
            (a.detach() if request.param == "in place" else a.data).add_(0.25)

    return move


def test_a_model_follows_its_parameters_as_they_are_trained(be):
    import torch

    variance, y = torch.nn.Parameter(be.array([[1.0]])), [1.0, 3.0, 2.0]
    model = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(1, cov=variance), sk.Conditional(1))
    sk.log_likelihood(model, y).backward()
    be.close(variance.grad, [[1.5]])
    with torch.no_grad():
        variance += 1.5
    be.close(sk.log_likelihood_gradient(model, y).transition_cov, [[0.0]])


HOLDING = {
    "matrix": ar1,
    "view": lambda a: ar1(a[0, 0]),
    "cov": lambda a: sk.Model(sk.Gaussian(0, cov=a), sk.Conditional(a, cov=a), sk.Conditional(1)),
    "mean": lambda a: parts.arima(0.3, mean=a),
}


@pytest.mark.parametrize("name", HOLDING)
def test_nothing_is_kept_from_before_a_step(be, a, step, name):
    model = HOLDING[name](a)
    a.requires_grad_(False)
    stream = sk.Stream(model)
    be.close(sk.log_likelihood(model, Y), at(0.5, HOLDING[name]))
    a.requires_grad_(True)
    step()
    be.close(sk.log_likelihood(model, Y), at(0.75, HOLDING[name]))
    be.close(stream.extend(Y).log_likelihood, at(0.75, HOLDING[name]))


DERIVED = {
    "part": lambda a: parts.arima(a[0]),
    "integrated mean": lambda a: parts.arima(differences=1, mean=a),
    "sum": lambda a: ar1(a) + parts.noise(1),
    "reduced": lambda a: sk.reduce(ar1(a)),
    "in a list": lambda a: ar1([a[0]]),
}


@pytest.mark.parametrize("grad", [True, False])
@pytest.mark.parametrize("name", DERIVED)
def test_a_derived_model_stays_old_and_says_so(be, a, step, name, grad):
    import torch

    with torch.set_grad_enabled(grad):
        model = DERIVED[name](a)
    sk.log_likelihood(model, Y)
    step()
    with pytest.warns(RuntimeWarning, match=r"old values. Build it again"):
        be.close(sk.log_likelihood(model, Y), at(0.5, DERIVED[name]))


def test_a_model_that_would_be_partly_old_is_refused(be, a, step):
    model = started(a)
    stream = sk.Stream(model).update(Y[0])
    step()
    for call in (sk.smooth, lambda *_: stream.update(Y[1]), lambda *_: model + parts.noise(1)):
        with pytest.raises(ValueError, match=r"part old, part new. Build it again"):
            call(model, Y)
    renewed = sk.Model(sk.stationary(model.transition), model.transition, model.observation)
    be.close(sk.log_likelihood(renewed, Y), at(0.75, started))
    be.close(stream.filtered.mean, Y[:1])


def test_what_the_user_derived_counts_too(a, step):
    model = sk.Model(sk.Gaussian(0, cov=a.exp()), sk.Conditional(a, cov=1), sk.Conditional(1))
    step()
    with pytest.raises(ValueError, match="Build it again"):
        sk.log_likelihood(model, Y)


def test_a_parameter_that_is_not_trained_stops_nothing(be, a, step):
    def build(a, b):
        return sk.Model(sk.Gaussian(0, cov=b * 2), sk.Conditional(a, cov=1), sk.Conditional(1))

    model = build(a, be.array(1.0).requires_grad_())
    step()
    be.close(sk.log_likelihood(model, Y), at(0.75, lambda a: build(a, 1.0)))


def test_a_parameter_that_starts_frozen_is_held_too(be):
    import torch

    a = torch.nn.Parameter(be.array([[0.5]]), requires_grad=False)
    model = ar1(a)
    assert not sk.smooth(model, Y).log_likelihood.requires_grad
    a.add_(0.25).requires_grad_()
    sk.log_likelihood(model, Y).backward()
    be.close(a.grad, sk.log_likelihood_gradient(ar1(0.75), Y).transition_matrix)


def test_a_parameter_that_gets_new_memory(be):
    def build(mean):
        return sk.Model(sk.Gaussian(mean, cov=1), sk.Conditional(0.5, cov=1), sk.Conditional(1))

    mean = be.array([0.5], np.float32).requires_grad_()
    whole, viewing = build(mean), build(mean[0])
    mean.data = be.array([0.75])  # as Module.double does
    be.close(sk.log_likelihood(whole, Y), sk.log_likelihood(build(0.75), Y))
    with pytest.raises(ValueError, match="Build it again"):
        sk.log_likelihood(viewing, Y)


def test_a_covariance_that_training_has_spoilt_is_named(a):
    model = HOLDING["cov"](a)
    a.data.sub_(1)
    with pytest.raises(ValueError, match=r"cov must be .* negative eigenvalue"):
        sk.log_likelihood(model, Y)


def test_a_copy_follows_its_own_parameters(be, a, step):
    model = copy.deepcopy(ar1(a))
    sk.log_likelihood(model, Y)
    step()
    be.close(sk.log_likelihood(model, Y), at(0.5, ar1))


def test_a_result_never_moves(be, a, step):
    import torch

    def results(a, y):
        model = ar1(a)
        filtered, smoothed, ahead = (
            sk.filter(model, y),
            sk.smooth(model, y),
            sk.forecast(model, y, 2),
        )
        fitted = sk.fit(lambda p: noisy(a, p), [1.0], y, progress=False)
        return lambda: (
            filtered.predicted.mean,
            filtered.innovations,
            smoothed.observations.mean,
            smoothed.log_likelihood,
            ahead.observations.std,
            fitted.model.transition.matrix,
        )

    def noisy(a, p):
        return sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(a, cov=p[0]), sk.Conditional(1))

    y = be.array(Y).requires_grad_()
    read, expected = results(a, y), results(np.array([[0.5]]), Y)()
    step()
    y.data.zero_()
    for found, right in zip(read(), expected, strict=True):
        be.close(found, right)
    slope = sk.log_likelihood_gradient(ar1(0.5), Y).transition_matrix
    be.close(torch.autograd.grad(read()[3], a)[0], slope)


@pytest.mark.parametrize("own_steps", [False, True])
def test_a_stream_keeps_no_growing_graph(be, a, own_steps):
    def size(x):
        seen, waiting = set(), [x.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [parent for parent, _ in node.next_functions]
        return len(seen)

    early = be.array(1.0).requires_grad_()
    stream, sizes = sk.Stream(started(a)).update(early), []
    for t, reading in enumerate(Y):
        move = sk.Conditional(a ** (1 + t), cov=1) if own_steps else None
        stream = stream.update(reading, transition=move)
        sizes.append(size(stream.filtered.mean))
    assert max(sizes) == sizes[1]
    with pytest.warns(RuntimeWarning, match="derivatives of a Stream are NaN"):
        stream.log_likelihood.backward()
    assert a.grad.isnan().all()
    assert early.grad.isnan()
