"""A derivative that cannot be given is NaN, and an eager backward pass says what to do."""

import warnings

import numpy as np
import pytest
from support.cases import plain_case, random_case
from support.differences import along, at_zero, forward, reverse

import singular_kalman as sk

AUTODIFF = pytest.mark.only("jax", "torch")
CASE = random_case(shocks=2, start=1, T=5)
VAGUE = random_case(T=5).but(L0=1e15 * np.eye(3))


def singular_precision(case):
    return sk.Gaussian.from_precision(case.m0, case.L0 @ case.L0.mT)


WITHOUT_DERIVATIVES = {
    "chain": (
        CASE,
        lambda c: sk.smooth(c.model(), c.y).chain.backward.matrix,
        "Differentiate .mean",
    ),
    "factor": (CASE, lambda c: sk.smooth(c.model(), c.y).factor, "Differentiate .cov"),
    "stream": (CASE, lambda c: sk.Stream(c.model()).update(c.y[0]).filtered.mean, "filter"),
    "reduced": (CASE, lambda c: sk.reduce(c.model()).matrix, "model's own"),
    "gradient": (CASE, lambda c: sk.log_likelihood_gradient(c.model(), c.y).y, "twice"),
    "precision": (CASE, lambda c: singular_precision(c).factor, "diffuse="),
    "vague moments": (VAGUE, lambda c: sk.smooth(c.model(), c.y).mean, "diffuse="),
    "vague likelihood": (VAGUE, lambda c: sk.log_likelihood(c.model(), c.y), "diffuse="),
}


def heard_while(call):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        value = call()
    return value, [str(x.message) for x in heard if "derivatives of" in str(x.message)]


@AUTODIFF
@pytest.mark.parametrize("name", WITHOUT_DERIVATIVES)
def test_a_backward_pass_warns_with_the_remedy(be, name):
    case, read, remedy = WITHOUT_DERIVATIVES[name]
    line = along(case, be)
    slope, said = heard_while(lambda: reverse(be, lambda s: read(line(s)).sum())(be.array(0.0)))
    assert np.isnan(be.numpy(slope))
    assert any("are NaN" in message and remedy in message for message in said), said


@AUTODIFF
def test_forward_and_compiled_passes_give_nan_too(be):
    case, read, _ = WITHOUT_DERIVATIVES["stream"]
    line = along(case, be)
    assert np.isnan(at_zero(be, forward(be, lambda step: read(line(step)).sum())))


@AUTODIFF
def test_what_the_loss_does_not_use_draws_no_warning(be):
    line = along(CASE, be)

    def loss(step):
        smoothed = sk.smooth(line(step).model(), line(step).y)
        assert smoothed.chain.readout.matrix.shape == smoothed.factor.shape
        return smoothed.mean.sum() + smoothed.log_likelihood

    slope, said = heard_while(lambda: reverse(be, loss)(be.array(0.0)))
    assert np.isfinite(be.numpy(slope))
    assert not said


@pytest.mark.parametrize(("dtype", "spread"), [(np.float32, 3e3), (np.float64, 1e8)])
def test_a_vague_state_on_an_axis_spoils_the_gradient_too(be, dtype, spread):
    case = plain_case([[1, 1], [0, 1]], 0.3 * np.eye(2), [[1, 0]], [[0.1]], spread * np.eye(2))
    given = case.but(y=np.cos(np.arange(6.0))[:, None]).ready(be, dtype=dtype)
    gradient, said = heard_while(lambda: sk.log_likelihood_gradient(*given))
    assert np.isnan(be.numpy(gradient.transition_matrix)).all()
    assert said


def test_the_explicit_gradient_warns_of_its_nan(be):
    gradient, said = heard_while(lambda: sk.log_likelihood_gradient(*VAGUE.ready(be)))
    assert np.isnan(be.numpy(gradient.transition_matrix)).all()
    assert len(said) == 1
    assert "diffuse=" in said[0]
