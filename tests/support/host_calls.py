"""What calls to the host do to a whole process. See `tests/backend/jax/test_hosted.py`."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import singular_kalman as sk
from singular_kalman._kalman import solver

jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

Y = np.array([1.0, -2.0])


def value(variance, y=Y):
    """Return the log-density of independent normal numbers."""
    noise = sk.Conditional(0.0, cov=variance)
    return sk.log_likelihood(sk.Model(sk.Gaussian(0.0), sk.Conditional(0.0), noise), y)


def expected(variance):
    return -np.sum(np.log(2 * np.pi * variance) + Y**2 / variance) / 2


def before_the_next_solve(action):
    real = solver.run_task

    def run_task(*arguments):
        solver.run_task = real
        action()
        return real(*arguments)

    solver.run_task = run_task


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.5)


def ctrl_c_on_the_main_thread():
    jax.config.update("jax_cpu_enable_async_dispatch", False)

    def until_finite(v):  # which NaN would never end
        return jax.lax.while_loop(jnp.isnan, lambda x: value(jnp.where(jnp.isnan(x), v, x)), np.nan)

    def several(v):
        return jax.lax.map(value, v * jnp.ones(3))[-1]

    for function in map(jax.jit, (value, several, until_finite)):
        results = [function(2.0)]
        before_the_next_solve(press_ctrl_c)
        with pytest.raises(BaseException, match=r"^$|KeyboardInterrupt") as caught:
            results.append(function(2.0).block_until_ready())
        assert caught.type is KeyboardInterrupt or function.__name__ == "until_finite"
        assert results == [pytest.approx(expected(2.0))]
        assert function(3.0) == pytest.approx(expected(3.0))


def in_the_background(variance):
    """XLA leaves a program to its own threads if that looks like much work."""
    return value(variance) + 0 * jnp.sum(jnp.sin(variance * jnp.arange(1e5)))


def ctrl_c_while_waiting():
    def press_once_it_is_dispatched():
        assert dispatched.wait(30)
        press_ctrl_c()

    before_the_next_solve(press_once_it_is_dispatched)
    function, results, dispatched = jax.jit(in_the_background), [], threading.Event()

    def wait():
        results.append(function(2.0))
        dispatched.set()
        results[0].block_until_ready()
        time.sleep(5)

    with pytest.raises(KeyboardInterrupt):
        wait()
    assert results == [pytest.approx(expected(2.0))]  # the program has run to its end


def exit_during_a_call():
    begun = threading.Event()
    before_the_next_solve(lambda: begun.set() or time.sleep(0.5))
    jax.jit(lambda v: jax.lax.map(in_the_background, v * jnp.ones(1000)))(2.0)
    begun.wait()


def refused_registration():
    def refuse(*_, **__):
        raise RuntimeError("unknown version")

    jax.ffi.register_ffi_target = refuse
    with pytest.warns(RuntimeWarning, match="unknown version.*traced instead") as warned:
        found = jax.jit(value)(2.0), jax.eval_shape(value, np.ones((1, 1)))
    assert len(warned) == 1
    assert found[0] == pytest.approx(expected(2.0))
    assert jax.jit(jnp.sin)(0.0) == 0


def threads():
    function, variances = jax.jit(jax.value_and_grad(in_the_background)), 1 + np.arange(40.0)
    with ThreadPoolExecutor(4) as pool:
        values, slopes = np.array(list(pool.map(function, variances))).T
    np.testing.assert_allclose(values, list(map(expected, variances)))
    np.testing.assert_allclose(slopes, Y @ Y / (2 * variances**2) - 1 / variances, atol=1e-14)


def ctrl_c_during_the_set_up():
    register = jax.ffi.register_ffi_target
    jax.ffi.register_ffi_target = lambda *given: press_ctrl_c() or register(*given)
    with pytest.raises(KeyboardInterrupt):
        jax.jit(value)(2.0)
    assert "singular_kalman_host" in jax.jit(value).lower(2.0).as_text()


def after_the_main_thread():
    def work():
        threading.main_thread().join()
        os._exit(0 if jax.jit(value)(2.0) == pytest.approx(expected(2.0)) else 1)

    threading.excepthook = lambda _: os._exit(1)
    threading.Thread(target=work).start()


def cached(folder):
    def likelihood(a, variance, offset):
        move = sk.Conditional(a, cov=variance, offset=offset)
        return sk.log_likelihood(sk.Model(sk.Gaussian(0, cov=1), move, move), Y)

    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    lowered = jax.jit(jax.grad(likelihood, (0, 1, 2))).lower(0.5, 1.0, 0.0)
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    slope = lowered.compile()(0.5, 1.0, 0.0)[0]
    print("loaded" if any("cache_hits" in x for x in events) else "compiled", float(slope))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
