"""JAX on two host devices, which must be chosen before it starts. See `test_two_devices`."""

import functools
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import singular_kalman as sk
from singular_kalman import parts

from .backends import load
from .cases import random_case

be, SERIES, SHARED = load("jax"), PartitionSpec("series"), PartitionSpec()


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("series",), axis_types=(kind,))


def batch(case):
    return np.stack([case.y * k for k in range(4)])


def assert_sharded_and_right(result, expected):
    for name in ("mean", "std", "log_likelihood"):
        found = getattr(result, name)
        assert [s.data.shape[0] for s in found.addressable_shards] == [2, 2], name
        steps = expected.mean.shape[-2] if name == "log_likelihood" else 1  # which it sums
        be.close(found, getattr(expected, name), 1e-10, steps)


def sharded():
    case = random_case(flat=1).with_gaps()
    for kind in (AxisType.Auto, AxisType.Explicit):
        y = jax.device_put(batch(case), NamedSharding(mesh(kind), SERIES))
        assert_sharded_and_right(
            sk.smooth(case.ready(be)[0], y), sk.smooth(case.model(), batch(case))
        )


def under_a_mesh():
    case = random_case(T=6000)
    with jax.set_mesh(mesh()):
        found = sk.smooth(case.model(), jax.device_put(batch(case), SERIES))
        assert_sharded_and_right(found, sk.smooth(case.model(), batch(case)))


def mapped():
    case = random_case()

    @functools.partial(jax.shard_map, in_specs=(SHARED, SERIES), out_specs=SHARED)
    def total(A, y):
        return jax.lax.psum(sk.log_likelihood(case.but(A=A).model(), y).sum(), "series")

    expected = sk.log_likelihood_gradient(case.model(), batch(case))
    with jax.set_mesh(mesh()):
        arguments = case.A, jax.device_put(batch(case), SERIES)
        lowered = jax.jit(jax.value_and_grad(total)).lower(*arguments)
        value, slope = lowered.compile()(*arguments)
    assert ("@singular_kalman_host" in lowered.as_text()) == sk.uses_kernel()
    be.close(value, expected.log_likelihood.sum(), 1e-9)
    be.close(slope, expected.transition_matrix, 1e-9)


def second_derivatives():
    y = np.random.default_rng(0).normal(size=(4, 3, 1))

    def total(variance, y):
        model = sk.Model(
            sk.Gaussian(0, factor=1), sk.Conditional(0, factor=1), sk.Conditional(0, cov=variance)
        )
        return sk.log_likelihood(model, y).sum()

    @functools.partial(jax.shard_map, in_specs=(SHARED, SERIES), out_specs=SHARED)
    def by_device(variance, y):
        return jax.lax.psum(total(variance, y), "series")

    def by_series(variance, y):
        return jax.vmap(total, (None, 0))(variance, y).sum()

    # Older releases of JAX cannot `vmap` their own functions over an explicitly sharded axis.
    functions = (by_device, by_series) if jax.__version_info__ >= (0, 9, 2) else (by_device,)
    with jax.set_mesh(mesh()):
        for function in functions:
            found = jax.jit(jax.hessian(function))(0.5, jax.device_put(y, SERIES))
            be.close(found, np.sum(1 / (2 * 0.5**2) - y**2 / 0.5**3), 1e-9)


def all_calls():
    """Types are checked while tracing, so nothing needs to be compiled."""

    def calls(a, y):
        model = parts.arima(ar=a) + parts.level(a) + parts.noise(1.0)
        move = sk.Conditional(jax.numpy.tanh(y[:, :1, :, None]), cov=1)
        fleet = sk.Model(sk.stationary(move), move, sk.Conditional(1, cov=y[:, 1:2, :, None] ** 2))
        return (
            sk.smooth(model, y).observations.std,
            sk.smooth(fleet, y, method="parallel").sample(0),
            sk.filter(fleet, y).innovations,
            sk.forecast(fleet, y, 3).observations.mean,
            sk.Stream(parts.arima(ar=a), lag=2).extend(y[:, :5]).update(y[:, 5]).lagged.std,
            jax.grad(lambda y: sk.smooth(parts.arima(ar=a), y).mean.sum())(y),
        )

    with jax.set_mesh(mesh()):
        y = jax.device_put(np.ones((4, 9000, 1)), SERIES)
        for function in (calls, jax.shard_map(calls, in_specs=(SHARED, SERIES), out_specs=SERIES)):
            assert all(x.sharding.spec[0] == "series" for x in jax.eval_shape(function, 0.5, y))


def faults():
    """A message names the entry at fault, on whichever device it is."""

    def ones_but(value):
        y = np.ones((4, 2, 1))
        y[2, 1] = value
        return jax.device_put(y, NamedSharding(mesh(), SERIES))

    fixed = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(1), sk.Conditional(1))
    with pytest.raises(ValueError, match=r"y\[2, 1, 0\] is inf"):
        sk.filter(fixed, ones_but(np.inf))
    with pytest.raises(ValueError, match=r"y\[2, 1, 0\] is determined .* by 2\."):
        sk.filter(fixed, ones_but(3))
    with pytest.warns(RuntimeWarning, match=r"y\[2\] leaves 1 of"), jax.set_mesh(mesh()):
        found = sk.log_likelihood(parts.level(1.0), ones_but(np.nan)[:, 1:])
    assert np.isnan(be.numpy(found)).tolist() == [False, False, True, False]


if __name__ == "__main__":
    globals()[sys.argv[1]]()
