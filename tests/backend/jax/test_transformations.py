"""What belongs to JAX: transformations, constants and meshes."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest
from support import TESTS
from support.cases import random_case
from support.differences import difference
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman._linalg.chains import parallel
from singular_kalman._linalg.chains.definition import STEPWISE

pytestmark = pytest.mark.only("jax")


def test_one_compiled_program_takes_gaps_repeats_and_conflicts(be):
    import jax

    regular = random_case(exact=2, noisy=1)
    repeated = random_case().with_repeat([2.0, 0.0])
    run = jax.jit(lambda model, y: sk.smooth(sk.reduce(model), y))
    for case in (regular, regular.with_gaps(), repeated):
        exact, result = exact_answers(case), run(*case.ready(be))
        be.close(result.log_likelihood, exact.log_likelihood)
        be.close(result.mean, exact.smoothed.mean)
        be.close(result.cross_cov, exact.cross_cov)
    assert run(*repeated.but(y=regular.y).ready(be)).log_likelihood == -np.inf


def test_vmap_over_models_and_series_returns_a_whole_result(be):
    import jax

    cases = [random_case(seed=0), random_case(seed=1).with_gaps()]
    stacked = jax.tree.map(
        lambda *xs: jax.numpy.stack(xs), *(case.ready(be, as_cov=True) for case in cases)
    )
    result = jax.jit(jax.vmap(sk.filter))(*stacked)
    smoothed = jax.jit(jax.vmap(lambda *given: sk.smooth(*given).cov))(*stacked)
    for i, exact in enumerate(map(exact_answers, cases)):
        be.close(result.cov[i], exact.filtered.cov)
        be.close(smoothed[i], exact.smoothed.cov)
        be.close(result.predicted_observations.mean[i], exact.predicted_observations.mean)


def test_a_model_is_a_pytree_that_can_be_differentiated_under_vmap(be):
    import jax

    model, y = random_case().ready(be, as_cov=True)
    slope = jax.grad(lambda model, y: sk.log_likelihood(model, y, gaps=False))
    found = jax.vmap(slope, (None, 0))(model, jax.numpy.stack([y, 2 * y]))
    expected = sk.log_likelihood_gradient(random_case().model(), 2 * random_case().y)
    be.close(found.transition.matrix[1], expected.transition_matrix, 1e-9)
    be.close(found.observation.cov[1], expected.observation_cov, 1e-9)


def test_the_compiled_program_does_not_grow_with_the_series(be, in_xla):
    import jax

    def size(T):
        traced = jax.jit(lambda m, y: sk.smooth(m, y).mean).trace(
            model, jax.ShapeDtypeStruct((T, 2), float)
        )
        return len(traced.lower().as_text().splitlines())

    model = random_case().ready(be)[0]
    assert size(100_000_003) <= 1.05 * size(1_000_003)
    assert size(103) < size(1_000_003)  # a short series is spared some shortcuts


@pytest.mark.kernel
def test_a_program_for_a_gpu_takes_few_steps_in_a_row(be, monkeypatch, traced_anew):
    """It is lowered for one, and never run. Each step of a loop would launch kernels."""
    import jax.export

    lengths = {"cpu": [], "cuda": []}
    model = random_case(n=2).ready(be)[0]
    for platform, seen in lengths.items():
        spy = functools.partial(lambda seen, c: seen.append(c.length) or STEPWISE.solve(c), seen)
        monkeypatch.setattr(parallel, "solve", spy)
        function = jax.jit(lambda y: sk.log_likelihood(model, y, gaps=False))
        jax.export.export(function, platforms=[platform])(np.ones((4097, 2)))
    assert lengths["cpu"] == []
    assert lengths["cuda"][0] == 8


def test_large_stacks_reach_lapack_in_small_batches(be):
    """Two large batches at once deadlock jaxlib's thread pool on a machine with few cores."""
    import jax

    roots = np.random.default_rng(0).normal(size=(3, 67, 4, 4))
    covs = roots @ roots.mT
    factor = jax.jit(lambda cov: sk.Conditional(cov, cov=cov).factor)
    found = be.numpy(factor(be.array(covs)))
    be.close(found @ found.mT, covs)
    calls = [x for x in factor.lower(be.array(covs)).as_text().splitlines() if "@lapack" in x]
    assert all("tensor<64x4x4xf64>" in call for call in calls)
    assert calls or jax.default_backend() != "cpu"


def test_a_stream_is_the_carry_of_a_scan(be):
    import jax

    case = random_case().with_gaps()
    model, y = case.ready(be)

    def step(stream, y):
        stream = stream.update(y)
        return stream, stream.filtered.mean

    stream, means = jax.lax.scan(step, sk.Stream(model).update(y[0]), y[1:])
    be.close(means, exact_answers(case).filtered.mean[1:])
    assert stream.steps == 12


def test_numpy_constants_mix_with_traced_arrays(be):
    import jax

    case = random_case()

    def value(A):
        return sk.log_likelihood(case.but(A=A).model(), case.y)

    found, slope = jax.jit(jax.value_and_grad(value))(be.array(case.A))
    be.close(found, exact_answers(case).log_likelihood)
    be.close(slope, sk.log_likelihood_gradient(case.model(), case.y).transition_matrix, 1e-9)
    assert isinstance(sk.Stream(case.model()).update(be.array(case.y[0])).filtered.mean, jax.Array)


@pytest.mark.filterwarnings("error")
def test_numpy_constants_are_promoted_as_jax_promotes_them(be):
    import jax

    def dtypes():
        single = jax.numpy.ones((1, 1), np.float32)
        constants = (np.ones((1, 1), dtype) for dtype in (np.float32, np.float64, np.int64))
        return [(sk.Conditional(x, cov=single).matrix.dtype, (x * single).dtype) for x in constants]

    pairs = dtypes()
    jax.config.update("jax_enable_x64", False)
    try:
        pairs += dtypes()
    finally:
        jax.config.update("jax_enable_x64", True)
    assert all(ours == theirs for ours, theirs in pairs)


def test_a_diffuse_start_takes_traced_repeats(be):
    import jax

    case = random_case(flat=1).with_repeat([2.0, 0.0])
    be.close(jax.jit(sk.log_likelihood)(*case.ready(be)), exact_answers(case).log_likelihood)


def test_derivatives_follow_the_offsets_of_a_simulated_batch(be):
    import jax

    def total(offsets):
        walk = sk.Conditional(1, offset=offsets)
        return sk.simulate(sk.Model(sk.Gaussian(0), walk, sk.Conditional(1)), 5, 0)[1].sum()

    be.close(jax.grad(total)(be.array(np.ones((2, 4, 1))))[..., 0], [[4, 3, 2, 1]] * 2)


@pytest.mark.parametrize("loop", ["lax.map", "vmap"])
def test_second_derivatives_pass_through_the_users_own_loop(be, loop):
    import jax

    series = np.array([[1.0, 2, 0], [-1, 3, 2]])

    def summary(a, y):
        model = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(a, cov=1), sk.Conditional(1, cov=1))
        result = sk.filter(model, y, gaps=False)
        return sk.log_likelihood(model, y, gaps=False) + result.cov.sum() * result.mean.sum()

    def total(a):
        each = functools.partial(summary, a)
        return (jax.vmap(each)(series) if loop == "vmap" else jax.lax.map(each, series)).sum()

    expected = difference(lambda step: sum(summary(0.5 + step, y) for y in series), 2)
    assert float(jax.jit(jax.hessian(total))(0.5)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "scenario", ["sharded", "under_a_mesh", "mapped", "second_derivatives", "all_calls", "faults"]
)
def test_two_devices(scenario):
    done = subprocess.run(
        [sys.executable, "-m", "support.meshes", scenario],
        cwd=TESTS,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
