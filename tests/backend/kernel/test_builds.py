"""The kernel as other platforms build it: ARM keeps subnormal numbers, and MSVC has plainer C."""

import importlib.util
import shlex
import subprocess
import sysconfig

import numpy as np
import pytest
from support import TESTS
from support.cases import plain_case, random_case
from support.chains import gram
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman._backend import kernel
from singular_kalman._linalg.chains.definition import SolveChain
from singular_kalman._linalg.chains.kernels import KERNEL

pytestmark = pytest.mark.kernel

FOLDER = TESTS.parent / "src/singular_kalman/_backend/kernel"
BUILDS = {
    "without the flush": ["-DKEEP_SUBNORMALS"],
    # Unless it is asked for C11, MSVC does not know the word `restrict`.
    "in plain C": ["-DKEEP_SUBNORMALS", "-DPLAIN_C", "-Drestrict=@"],
}


@pytest.fixture(scope="module", params=BUILDS, autouse=True)
def other_build(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("build") / "_compiled.so"
    command = shlex.split(sysconfig.get_config_var("LDSHARED"))
    command += ["-fPIC", f"-I{sysconfig.get_path('include')}", *BUILDS[request.param]]
    subprocess.run([*command, *FOLDER.rglob("*.c"), "-o", path], check=True)
    spec = importlib.util.spec_from_file_location("_compiled", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "_compiled", module)
        yield


def test_the_build_keeps_subnormal_numbers():
    half = np.full((1, 1, 1), 0.5)
    assert KERNEL.solve(SolveChain(start=half, A=half, length=1049))[2] == 2.0**-1050


def test_the_build_is_right():
    case = random_case(n=9, exact=2, noisy=2, T=6).with_gaps()
    found, exact = sk.smooth(case.model(), case.y), exact_answers(case)
    np.testing.assert_allclose(found.mean, exact.smoothed.mean, atol=1e-10)
    np.testing.assert_allclose(found.cov, exact.smoothed.cov, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("columns", [3, 8], ids=["rotations", "a reflection"])
@pytest.mark.parametrize("units", [1, 1000, 2**22])
def test_a_subnormal_row_does_no_harm_to_the_others(dtype, columns, units):
    x = np.random.default_rng(0).normal(size=(3, columns)).astype(dtype)
    x[0] = np.sign(x[0]) * units * np.finfo(dtype).smallest_subnormal
    np.testing.assert_allclose(gram(kernel.lq(x)), gram(x), atol=100 * np.finfo(dtype).eps)


def test_dense_states_decay_without_noise_through_the_subnormal_numbers():
    rng = np.random.default_rng(0)
    A = 0.5 * np.linalg.qr(rng.normal(size=(8, 8)))[0]
    case = plain_case(A, np.zeros((8, 0)), rng.normal(size=(1, 8)), [[1.0]]).simulated(1500)
    case.y[::7] = np.nan  # so that no factors are frozen
    found = sk.smooth(case.model(), case.y)
    # y = H x_0 + noise, which is a regression.
    H = np.concat([case.C @ np.linalg.matrix_power(A, t) for t in range(1500)])
    seen = ~np.isnan(case.y[:, 0])
    cov = np.linalg.inv(np.linalg.inv(gram(case.L0)) + gram(H[seen].T))
    mean = case.m0 + cov @ H[seen].T @ (case.y[seen, 0] - H[seen] @ case.m0)
    np.testing.assert_allclose(found.cov[0], cov, atol=1e-12)
    np.testing.assert_allclose(found.mean[0], mean, atol=1e-12)
