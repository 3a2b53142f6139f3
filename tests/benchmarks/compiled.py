"""JAX beside dynamax, both under `jax.jit`: the first call, which compiles, and the later ones."""

import concurrent.futures
import multiprocessing
import time

import numpy as np
from support.backends import load

import singular_kalman as sk

from . import peers
from .report import best_times, header, row, run_tables
from .workloads import WORKLOADS, Workload, ours, require_agreement


def first_call(library, T, gradient=False, diffuse=False):
    """Return the seconds and the value of a likelihood whose covariances and data are traced."""
    import jax
    from dynamax.linear_gaussian_ssm import inference

    be, case = load("jax"), Workload(T, (4, 0, 2)).case()
    P0, U, R = (x @ x.T for x in (case.L0, case.Q, case.F))

    def likelihood(arrays, y):
        if library == "dynamax":
            return inference.lgssm_filter(inference.make_lgssm_params(*arrays), y).marginal_loglik
        m0, P0, A, U, C, R = arrays
        start = sk.Gaussian(m0, cov=P0, diffuse=diffuse)
        model = sk.Model(start, sk.Conditional(A, cov=U), sk.Conditional(C, cov=R))
        return sk.log_likelihood(model, y)

    arguments = [be.array(x) for x in (case.m0, P0, case.A, U, case.C, R)], be.array(case.y)
    be.wait(jax.jit(jax.numpy.linalg.cholesky)(be.array(np.eye(3))))  # XLA and LAPACK start up
    function = jax.jit(jax.value_and_grad(likelihood) if gradient else likelihood)
    start = time.perf_counter()
    value = jax.tree.leaves(be.wait(function(*arguments)))[0]
    return time.perf_counter() - start, float(value)


def in_a_new_process(*arguments):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(first_call, *arguments).result()


def first():
    header("first call, 4 states", "dynamax, s", "ours, s", "ours over its")
    for label, *setting in (
        ("likelihood, T = 1,000", 1000),
        ("likelihood, T = 100,000", 100_000),
        ("with the gradient, T = 1,000", 1000, True),
    ):
        runs = [[in_a_new_process(x, *setting) for x in ("dynamax", "ours")] for _ in range(3)]
        (theirs, expected), (own, found) = map(min, zip(*runs, strict=True))
        require_agreement("peer dynamax", expected, found)
        row(label, theirs, own, own / theirs)
    row(
        "likelihood, T = 1,000, diffuse start",
        "",
        in_a_new_process("ours", 1000, False, True)[0],
        "",
    )


def later():
    load("jax")
    header("later calls, dynamax's time over ours", "likelihood", "smoothing")
    for name in ("long", "wide", "many", "fleet"):
        case, few, cells = WORKLOADS[name].case(), WORKLOADS[name].means_only, []
        for own, theirs in zip(
            ours(case, "jax", few), peers.dynamax(case, few)["dynamax"], strict=True
        ):
            require_agreement("peer dynamax", theirs(), own())
            times = best_times(own, theirs, rounds=10, budget=4, warm=True)
            cells.append(times[1] / times[0])
        row(name, *cells)


if __name__ == "__main__":
    run_tables(first, later)
