"""JAX's traced arrays: on a CPU one call to the host solves them, and elsewhere XLA does."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest
from support import TESTS
from support.cases import random_case
from support.differences import difference
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._kalman import solver

pytestmark = [pytest.mark.only("jax"), pytest.mark.kernel]

HOST_CALL = "@singular_kalman_host"


def program(function, *arguments):
    import jax

    return jax.jit(function).lower(*arguments).as_text()


def likelihood(case, A, y, **options):
    return sk.log_likelihood(case.but(A=A).model(), y, **options)


def test_jit_vmap_and_grad_each_make_one_call_and_no_loop(be):
    import jax

    case = random_case(flat=1).with_gaps()
    A, y = be.array(case.A), be.array(case.y)
    value = functools.partial(likelihood, case)
    for function, data in [
        (value, y),
        (jax.value_and_grad(value), y),
        (jax.vmap(jax.grad(value), (None, 0)), be.array([case.y] * 2)),
    ]:
        text = program(function, A, data)
        assert text.count(HOST_CALL) == 1
        assert "stablehlo.while" not in text


def test_naming_a_method_stays_in_xla(be):
    case = random_case(T=3)
    function = functools.partial(likelihood, case, method="sequential")
    assert HOST_CALL not in program(function, case.A, case.y)


CASES = {
    "settles": random_case(T=2001),
    "diffuse with gaps": random_case(flat=2, T=300).with_gaps(),
    "diffuse and late": random_case(flat=2, T=40).but(
        y=np.r_[np.full((37, 2), np.nan), np.eye(3, 2)]
    ),
    "varies": random_case(varying=True),
    "repeats": random_case().with_repeat([2.0, 0.0]),
    "many sensors": random_case(n=2, exact=1, noisy=20).but(F=np.eye(21)[:, 1:]).with_gaps(),
    "one step": random_case(T=1),
}


@pytest.mark.parametrize("reduced", ["not", "outside", "inside"])
@pytest.mark.parametrize("name", CASES)
def test_traced_results_are_those_of_numpy(be, name, reduced):
    import jax

    def results(model, y):
        model = sk.reduce(model) if reduced == "inside" else model
        filtered, smoothed = sk.filter(model, y), sk.smooth(model, y)
        gradient = sk.log_likelihood_gradient(model, y)
        return (
            *(filtered.mean, filtered.std, filtered.increments),
            *(smoothed.mean, smoothed.cov, smoothed.cross_cov),
            *(gradient.y, gradient.transition_cov, gradient.observation_offset),
        )

    case = CASES[name]
    model, y = case.ready(be)
    found = jax.jit(results)(sk.reduce(model) if reduced == "outside" else model, y)
    for actual, expected in zip(found, results(case.model(), case.y), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-10)


def test_nested_maps_meet_batch_axes_and_what_is_shared_stays_so(be):
    import jax

    case = random_case()
    A = case.A * np.array([0.5, 1])[:, None, None]
    y = case.y * np.arange(12.0).reshape(3, 4, 1, 1)

    def smooth(A, y):
        return sk.smooth(case.but(A=A).model(), y, gaps=False)

    found = jax.jit(jax.vmap(jax.vmap(lambda *x: smooth(*x).mean, (None, 1)), (0, None)))(A, y)
    be.close(found, smooth(A[:, None, None, None], np.swapaxes(y, 0, 1)).mean)
    assert jax.eval_shape(smooth, case.A, y)._solution.cov.shape == (1, 1, 12, 3, 3)


def test_factors_that_are_never_read_are_never_formed(be):
    model, y = random_case().ready(be)
    text = program(lambda y: sk.smooth(model, y).mean, y)
    (call,) = (line for line in text.splitlines() if HOST_CALL in line)
    assert call.endswith("-> tensor<12x1x3xf64>")


@pytest.mark.parametrize("flat", [0, 2])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_one_bad_member_raises_nothing_and_spoils_no_other(be, flat, bad):
    import jax

    case = random_case(flat=flat, T=60).with_gaps()
    arrays = {name: x for name, x in vars(case).items() if x is not None}

    @jax.jit
    @jax.vmap
    def results(arrays):
        model, y = case.but(**arrays).model(as_cov=True), arrays["y"]
        return sk.smooth(model, y).mean, sk.log_likelihood_gradient(model, y)

    right = sk.smooth(case.model(), case.y).mean, sk.log_likelihood_gradient(case.model(), case.y)
    for name in arrays.keys() - {"y"}:
        pair = {key: np.stack([x, x]) for key, x in arrays.items()}
        pair[name][0].flat[0] = bad
        mean, gradient = results(pair)
        be.close(mean[1], right[0], 1e-9)
        be.close(gradient.transition_cov[1], right[1].transition_cov, 1e-7)
        assert np.isfinite(bad) or not np.isfinite(gradient.log_likelihood[0]), name


def test_an_invalid_covariance_gives_nan(be):
    import jax

    value = jax.jit(lambda v: sk.log_likelihood(parts.level(1.0) + parts.noise(v), np.arange(4.0)))
    assert np.isnan(value(-1.0))
    assert np.isfinite(value(1.0))


def test_a_failed_series_keeps_its_nan_under_a_diffuse_start(be):
    import jax

    @jax.jit
    def smoothed(variance, y):
        return sk.smooth(parts.level(variance) + parts.noise(0.5), y).mean

    y = np.array([[1, 2, 3], [1, np.inf, 3], [np.nan] * 3])[..., None]
    assert np.isnan(smoothed(-1.0, y)[0]).all()
    assert np.isnan(smoothed(1.0, y)[1]).all()
    assert np.isfinite(smoothed(1.0, y)[0]).all()


def test_numbers_below_the_normal_range_count_as_they_do_on_numpy(be, monkeypatch):
    import jax

    seen, real = [], solver.run_task

    def run_task(*arguments):
        seen.append(np.array(sys.float_info.min) / 4 * 2)
        return real(*arguments)

    monkeypatch.setattr(solver, "run_task", run_task)
    jax.jit(sk.log_likelihood)(*random_case().ready(be)).block_until_ready()
    assert seen == [sys.float_info.min / 2]


def test_an_exception_reaches_the_user_and_leaves_no_result(be, monkeypatch):
    import jax

    def fail(*_):
        raise MemoryError("no room")

    case, run = random_case(), jax.jit(lambda model, y: sk.smooth(model, y))
    with monkeypatch.context() as patch:
        patch.setattr(solver, "run_task", fail)
        with pytest.raises((ValueError, RuntimeError), match=r"MemoryError\('no room'\)"):
            jax.block_until_ready(run(*case.ready(be)))
    assert_moments(be, run(*case.ready(be)), exact_answers(case).smoothed)


def test_it_works_with_jit_turned_off(be):
    import jax

    case = random_case()
    with jax.disable_jit():
        found = jax.vmap(likelihood, (None, None, 0))(case, case.A, be.array([case.y]))
    be.close(found, [exact_answers(case).log_likelihood])


def test_an_exported_program_needs_no_python(be):
    import jax.export

    case = random_case(T=4)
    exported = jax.export.export(jax.jit(functools.partial(likelihood, case)))(case.A, case.y)
    assert HOST_CALL not in exported.mlir_module()
    be.close(exported.call(case.A, case.y), exact_answers(case).log_likelihood)


@pytest.mark.parametrize(
    "scenario",
    [
        "ctrl_c_on_the_main_thread",
        "ctrl_c_while_waiting",
        "exit_during_a_call",
        "refused_registration",
        "threads",
        "ctrl_c_during_the_set_up",
        "after_the_main_thread",
    ],
)
def test_in_a_process_of_its_own(scenario):
    in_a_process(scenario)


def in_a_process(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, "-m", "support.host_calls", *arguments],
        cwd=TESTS,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_a_program_comes_back_from_the_persistent_cache(tmp_path):
    first, second = (in_a_process("cached", tmp_path, PYTHONHASHSEED=seed) for seed in "12")
    assert first.split()[0] == "compiled"
    assert second.split() == ["loaded", first.split()[1]]


def test_a_forecast_has_its_derivative_though_the_twin_solves_again(be):
    import jax

    def summary(variance):
        model = parts.level(variance) + parts.noise(0.5)
        ahead = sk.forecast(model, [1.0, 3.0, None, 2.0], 2).observations
        return (ahead.mean * ahead.std).sum()

    expected = difference(lambda step: summary(0.7 + step))
    assert float(jax.jit(jax.grad(summary))(0.7)) == pytest.approx(expected, rel=1e-7)
