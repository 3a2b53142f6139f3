"""What belongs to one framework: transformations, sharding, and the stand-ins for a GPU."""

import ast
import inspect
import os
import pathlib
import subprocess
import sys

import numpy as np
import pytest
from support.cases import random_case
from support.exact import exact_answers

import singular_kalman as sk

JAX, TORCH = pytest.mark.only("jax"), pytest.mark.only("torch")


@JAX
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


@JAX
def test_vmap_over_models_and_series_returns_a_whole_result(be):
    import jax

    cases = [random_case(seed=0), random_case(seed=1).with_gaps()]
    stacked = jax.tree.map(
        lambda *xs: jax.numpy.stack(xs), *(case.ready(be, as_cov=True) for case in cases)
    )
    result = jax.jit(jax.vmap(sk.filter))(*stacked)
    for i, exact in enumerate(map(exact_answers, cases)):
        be.close(result.cov[i], exact.filtered.cov)
        be.close(result.predicted_observations.mean[i], exact.predicted_observations.mean)


@JAX
def test_a_model_is_a_pytree_that_can_be_differentiated_under_vmap(be):
    import jax

    model, y = random_case().ready(be, as_cov=True)
    slope = jax.grad(lambda model, y: sk.log_likelihood(model, y, gaps=False))
    found = jax.vmap(slope, (None, 0))(model, jax.numpy.stack([y, 2 * y]))
    expected = sk.log_likelihood_gradient(random_case().model(), 2 * random_case().y)
    be.close(found.transition.matrix[1], expected.transition_matrix, 1e-9)
    be.close(found.observation.cov[1], expected.observation_cov, 1e-9)


@JAX
def test_the_compiled_program_does_not_grow_with_the_series(be):
    import jax

    def size(T):
        traced = jax.jit(lambda m, y: sk.smooth(m, y).mean).trace(
            model, jax.ShapeDtypeStruct((T, 2), float)
        )
        return len(traced.lower().as_text().splitlines())

    model = random_case().ready(be)[0]
    assert size(100_003) <= 1.05 * size(103)


@JAX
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


@JAX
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


SHARDED = """
import jax, numpy as np, singular_kalman as sk
from support.cases import random_case
from support.backends import load

be, case = load("jax"), random_case(flat=1).with_gaps()
y = np.stack([case.y * k for k in range(4)])
expected = sk.smooth(case.model(), y)
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("series",), axis_types=(kind,))
    spread = jax.device_put(y, jax.NamedSharding(mesh, jax.P("series")))
    result = sk.smooth(case.ready(be)[0], spread)
    for name in ("mean", "std", "log_likelihood"):
        found = getattr(result, name)
        assert [s.data.shape[0] for s in found.addressable_shards] == [2, 2], (kind, name)
        be.close(found, getattr(expected, name))
"""


@JAX
def test_a_sharded_batch_stays_sharded():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    here = pathlib.Path(__file__).parent
    done = subprocess.run(
        [sys.executable, "-c", SHARDED], cwd=here, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


@TORCH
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


@TORCH
def test_a_lazily_negated_tensor_is_read_with_its_sign(be):
    case = random_case().but(d=None)
    model, y = case.ready(be)
    negated = (1j * -y).conj().imag
    assert negated.is_neg()
    be.close(sk.log_likelihood(model, negated), sk.log_likelihood(case.model(), case.y))


@TORCH
def test_torch_vmap(be):
    import torch

    cases = [random_case(), random_case().with_gaps()]
    model = cases[0].ready(be)[0]
    found = torch.vmap(lambda y: sk.log_likelihood(model, y))(be.array([case.y for case in cases]))
    be.close(found, [exact_answers(case).log_likelihood for case in cases])


@TORCH
def test_a_model_follows_its_parameters_as_they_are_trained(be):
    import torch

    variance, y = torch.nn.Parameter(be.array([[1.0]])), [1.0, 3.0, 2.0]
    model = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(1, cov=variance), sk.Conditional(1))
    sk.log_likelihood(model, y).backward()
    be.close(variance.grad, [[1.5]])
    with torch.no_grad():
        variance += 1.5
    be.close(sk.log_likelihood_gradient(model, y).transition_cov, [[0.0]])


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


@pytest.mark.only("cupy")
def test_our_cupy_calls_fit_the_installed_cupy():
    """This needs no GPU, and says nothing about the numbers."""
    import cupy

    from singular_kalman._backend import cupy_backend

    solver = pathlib.Path(cupy.__file__).parents[1] / "cupyx/scipy/linalg/_solve_triangular.py"
    (definition,) = [
        n
        for n in ast.parse(solver.read_text()).body
        if getattr(n, "name", "") == "solve_triangular"
    ]
    checked = set()
    for call in ast.walk(ast.parse(inspect.getsource(cupy_backend))):
        name = ast.unparse(call.func) if isinstance(call, ast.Call) else ""
        if name == "solve_triangular":  # importing it needs cuBLAS, so read its source
            assert {k.arg for k in call.keywords} <= {
                a.arg for a in definition.args.args[len(call.args) :]
            }
        elif name.startswith("cupy."):
            inspect.signature(eval(name)).bind(*call.args, **{k.arg: None for k in call.keywords})
        else:
            continue
        checked.add(name)
    assert {"solve_triangular", "cupy.linalg.qr", "cupy.asnumpy"} <= checked


@pytest.mark.only("cupy")
def test_every_array_function_that_we_use_exists_for_cupy():
    import array_api_compat.cupy as xp

    used = set()
    for path in pathlib.Path(sk.__file__).parent.rglob("*.py"):
        names = (
            ast.unparse(n)
            for n in ast.walk(ast.parse(path.read_text()))
            if isinstance(n, ast.Attribute)
        )
        used |= {name for name in names if name.startswith("xp.") and "(" not in name}
    assert len(used) > 30
    assert all(eval(name, {"xp": xp}) is not None for name in used)
