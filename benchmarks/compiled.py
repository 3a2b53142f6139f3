"""JAX on a CPU: first and later calls under `jax.jit` beside dynamax, and a real fit."""

import concurrent.futures
import multiprocessing
import time

import numpy as np
from support.backends import load
from support.cases import real_series

import singular_kalman as sk
from singular_kalman import free, parts

from . import peers
from .report import best_times, header, row, run_tables
from .workloads import WORKLOADS, Workload, ours, require_agreement


def started():
    """Return JAX's backend, once XLA and LAPACK have started up."""
    import jax

    be = load("jax")
    be.wait(jax.jit(jax.numpy.linalg.cholesky)(be.array(np.eye(3))))
    return be


def timed(be, function, *arguments):
    start = time.perf_counter()
    found = be.wait(function(*arguments))
    return time.perf_counter() - start, found


def first_call(library, T, gradient=False, method="auto"):
    """Return the seconds and the value of a likelihood whose covariances and data are traced."""
    import jax
    from dynamax.linear_gaussian_ssm import inference

    be, case = started(), Workload(T, (4, 0, 2)).case()
    P0, U, R = (x @ x.T for x in (case.L0, case.Q, case.F))

    def likelihood(arrays, y):
        if library == "dynamax":
            return inference.lgssm_filter(inference.make_lgssm_params(*arrays), y).marginal_loglik
        m0, P0, A, U, C, R = arrays
        start = sk.Gaussian(m0, cov=P0)
        model = sk.Model(start, sk.Conditional(A, cov=U), sk.Conditional(C, cov=R))
        return sk.log_likelihood(model, y, method=method)

    arguments = [be.array(x) for x in (case.m0, P0, case.A, U, case.C, R)], be.array(case.y)
    function = jax.jit(jax.value_and_grad(likelihood) if gradient else likelihood)
    seconds, found = timed(be, function, *arguments)
    return seconds, float(jax.tree.leaves(found)[0])


def first_structural_gradient():
    """Return the seconds for a trend, a monthly season and noise, from their diffuse start."""
    import jax

    be, y = started(), np.random.default_rng(0).normal(size=1000).cumsum()

    def likelihood(v, y):
        model = parts.trend(v[0], v[1]) + parts.seasonal(12, v[2]) + parts.noise(v[3])
        return sk.log_likelihood(model, y)

    function = jax.jit(jax.value_and_grad(likelihood))
    seconds, (value, _) = timed(be, function, be.array(np.ones(4)), be.array(y))
    require_agreement("jax", float(value), likelihood(np.ones(4), y))
    return seconds


def in_a_new_process(function, *arguments):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def least_of_three(function, *arguments):
    return min(in_a_new_process(function, *arguments) for _ in range(3))


def first():
    header("first call", "dynamax, s", "ours, s", "ours over its")
    for label, *setting in (
        ("likelihood, 4 states, T = 1,000", 1000),
        ("the same, T = 100,000", 100_000),
        ("with the gradient, T = 1,000", 1000, True),
    ):
        theirs, expected = least_of_three(first_call, "dynamax", *setting)
        own, found = least_of_three(first_call, "ours", *setting)
        require_agreement("peer dynamax", expected, found)
        row(label, theirs, own, own / theirs)
    own = in_a_new_process(first_call, "ours", 1000, True, "sequential")[0]
    row('the same with `method="sequential"`', theirs, own, own / theirs)
    own = least_of_three(first_structural_gradient)
    row("gradient of trend, season and noise, beside that call", theirs, own, own / theirs)


def exported(function, *arguments):
    """Return a call of the program that `jax.export` makes, which takes the traced route."""
    import jax.export

    program = jax.jit(jax.export.export(jax.jit(function))(*arguments).call)
    return lambda: jax.block_until_ready(program(*arguments))


def ours_exported(case, means_only):
    import jax

    model, y = case.ready(load("jax"))
    arrays, structure = jax.tree.flatten(model)

    def likelihood(arrays, y):
        return sk.log_likelihood(structure.unflatten(arrays), y, gaps=False)

    def smoothing(arrays, y):
        result = sk.smooth(structure.unflatten(arrays), y, gaps=False)
        return result.mean, None if means_only else result.cov

    return exported(likelihood, arrays, y), exported(smoothing, arrays, y)


def later():
    load("jax")
    columns = ("likelihood", "exported", "smoothing", "exported")
    header("later calls, dynamax's time over ours", *columns)
    for name in ("long", "wide", "many", "fleet"):
        case, few, cells = WORKLOADS[name].case(), WORKLOADS[name].means_only, []
        tasks = (
            peers.dynamax(case, few)["dynamax"],
            ours(case, "jax", few),
            ours_exported(case, few),
        )
        for theirs, *own in zip(*tasks, strict=True):
            for function in own:
                require_agreement("peer dynamax", theirs(), function())
            peer, *times = best_times(theirs, *own, rounds=10, budget=3, warm=True)
            cells += [peer / seconds for seconds in times]
        row(name, *cells)


def co2_calls():
    """Return the seconds of the first and of a later call, and of NumPy's, for each job."""
    import jax

    be, y = started(), real_series("co2")["co2"].resample("MS").mean().to_numpy()
    season = {"seasonal_ma": free(), "seasonal_differences": 1, "period": 12}
    family = parts.arima(ma=free(), variance=free(), differences=1, **season)
    params = family.fit(y, progress=False).params
    slope = jax.jit(jax.value_and_grad(lambda params, y: sk.log_likelihood(family(params), y)))

    def fit(params, y):
        return family.fit(y, progress=False).params

    def smooth(params, y):
        result = sk.smooth(family(params), y)
        return result.mean, result.std

    def gradient(params, y):
        if isinstance(y, np.ndarray):
            return sk.log_likelihood_gradient(family(params), y)
        return slope(params, y)

    def times(job):
        on_jax = [timed(be, job, be.array(params), be.array(y))[0] for _ in range(4)]
        return on_jax[0], min(on_jax[1:]), best_times(lambda: job(params, y))[0]

    return {"fit": times(fit), "smooth": times(smooth), "gradient under `jit`": times(gradient)}


def co2():
    header("the airline model on monthly CO₂", "first call, s", "later calls, s", "NumPy, s")
    for name, seconds in in_a_new_process(co2_calls).items():
        row(name, *seconds)


if __name__ == "__main__":
    run_tables(first, later, co2)
