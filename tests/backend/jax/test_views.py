"""JAX's arrays with values, on one CPU: calls run on NumPy's views of them, and compile nothing."""

import contextlib

import numpy as np
import pytest
from support.cases import noisy_walk, random_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._backend import kernel, leaves

pytestmark = [pytest.mark.only("jax"), pytest.mark.kernel]

Y = noisy_walk(40)


@pytest.fixture
def compiled_calls(monkeypatch):
    """The names of the functions that are handed to XLA."""
    from singular_kalman._backend.jax import backend as jax_backend

    names, real = [], jax_backend._jitted
    monkeypatch.setattr(
        jax_backend, "_jitted", lambda f, *x: names.append(f.__name__) or real(f, *x)
    )
    return names


@pytest.fixture
def chains(monkeypatch):
    """The dtypes of the chains that the kernel runs."""
    dtypes, real = [], kernel.run

    def run(operands, *others):
        dtypes.append(leaves(operands)[0].dtype)
        real(operands, *others)

    monkeypatch.setattr(kernel, "run", run)
    return dtypes


@contextlib.contextmanager
def without_x64():
    import jax

    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


def every_result(y):
    """Make each kind of call, beside lists and NumPy's float64."""
    inputs = np.cos(np.arange(40.0))
    fit = (parts.level(free()) + parts.regression(inputs) + parts.noise(free())).fit(y)
    smoothed = sk.smooth(fit.model, y)
    stationary = parts.arima(ar=y[0] * 0 + 0.5) + parts.noise(1.0)
    return (
        fit,
        smoothed,
        smoothed.std,
        smoothed.sample(0),
        smoothed.disturbances.process,
        *smoothed.components.values(),
        sk.filter(fit.model, Y.tolist()).whiteness().p_value,
        sk.forecast(fit.model, Y, 2, inputs=[1, 2]),
        sk.log_likelihood_gradient(sk.reduce(stationary), y),
        sk.em(stationary, y, max_iterations=2, tolerance=0),
        sk.simulate(stationary, 5, 0),
    )


def test_every_call_goes_through_the_kernel_and_returns_jax_arrays(be, compiled_calls, chains):
    import jax

    found, expected = every_result(be.array(Y)), every_result(Y)
    assert all(isinstance(x, jax.Array) and x.dtype == np.float64 for x in leaves(found))
    assert chains
    assert compiled_calls == []
    be.close(found[1].mean, expected[1].mean, 0)
    assert "JAX float64" in found[1]._repr_html_()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_without_x64_all_is_computed_in_float32(be, chains, dtype):
    y = np.round(10 * Y)
    model = parts.level(np.array(9.0)) + parts.noise(100.0)
    exact = sk.smooth(model, y)
    with without_x64():
        chains.clear()
        found = sk.smooth(model, be.array(y, dtype))
        be.close(found.mean, exact.mean, 1e-4)
        assert set(chains) == {np.dtype(np.float32)}
        assert {x.dtype for x in leaves(every_result(be.array(y, dtype)))} == {np.dtype(np.float32)}


@pytest.mark.parametrize("method", ["sequential", "parallel"])
def test_naming_a_method_stays_in_xla(be, method, compiled_calls, chains):
    case = random_case(T=3)
    model, y = case.ready(be)
    be.close(sk.log_likelihood(model, y, method=method), exact_answers(case).log_likelihood)
    assert "_run_usual_schedule" in compiled_calls
    assert chains == []


def test_draws_are_those_of_a_traced_call(be):
    import jax

    model = random_case().ready(be)[0]
    traced = jax.jit(lambda key: sk.simulate(model, 4, key)[1])(jax.random.key(7))
    for rng in (7, jax.random.key(7), jax.random.PRNGKey(7)):
        be.close(sk.simulate(model, 4, rng)[1], traced, 1e-12)


def test_grad_alone_goes_through_the_kernel_and_can_raise(be, compiled_calls, chains):
    import jax

    def value(variance, y):
        return sk.log_likelihood(parts.level(variance), y)

    be.close(jax.grad(value)(2.0, be.array([0, 3])), -1 / 4 + 9 / 8)
    assert chains
    assert "_run" not in compiled_calls
    with pytest.raises(ValueError, match="pin down"):
        jax.grad(value)(2.0, be.array([np.nan, np.nan]))


def test_a_model_keeps_its_framework_when_it_is_built_again(be):
    import jax

    model = parts.regression(be.array([1, 2, 4]), variance=1.0) + parts.noise(1.0)
    ahead = sk.forecast(model, [1, 2, 3], 1, inputs=[5], method="sequential")
    assert isinstance(ahead.observations.mean, jax.Array)
    family = parts.regression(be.array([1, 2, 4]), coefficients=free(1)) + parts.level(1.0)
    assert isinstance(family([1.0]).observation.matrix, jax.Array)
    assert isinstance(family.fit([1, 2, 5]).params, jax.Array)


def test_a_result_passes_through_transformations(be):
    import jax

    case = random_case(flat=1).with_gaps()
    result = sk.smooth(*case.ready(be))
    assert_moments(be, jax.jit(lambda result: result)(result), exact_answers(case).smoothed)


def test_donating_an_argument_leaves_models_and_results_as_they_were(be):
    import jax

    y, variance = be.array(Y) + 0, be.array([[2.0]]) + 0
    model = parts.level(variance) + parts.noise(1.0)
    result = sk.smooth(model, y)
    mean = np.array(result.mean)
    jax.jit(lambda *arrays: [0 * x for x in arrays], donate_argnums=(0, 1, 2))(
        y, variance, result.mean
    )
    be.close(result.mean, mean, 0)
    be.close(sk.smooth(model, Y).mean, mean, 0)


def test_results_are_committed_to_a_device_if_an_argument_is(be):
    import jax

    model = parts.level(1.0)
    assert not sk.log_likelihood(model, be.array(Y)).committed
    assert sk.log_likelihood(model, jax.device_put(Y, jax.devices()[0])).committed
    mesh = jax.sharding.Mesh(jax.devices()[:1], "steps")
    on_a_mesh = jax.device_put(Y, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("steps")))
    be.close(sk.log_likelihood(model, on_a_mesh), sk.log_likelihood(model, Y), 0)
