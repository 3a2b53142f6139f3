"""The cost of the gradient, and of a whole fit beside statsmodels."""

import functools
import warnings

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from support.backends import load
from support.cases import real_series

import singular_kalman as sk
from singular_kalman import parts

from .report import best_times, header, row, run_tables
from .workloads import WORKLOADS


def gradient_cost(case, backend):
    """Return the time of value and gradient in every array, over that of the value."""
    moved = case.on(load(backend))
    arrays = {name: getattr(moved, name) for name in ("m0", "L0", "A", "Q", "C", "F", "y")}
    gaps = bool(np.isnan(case.y).any())

    def value(arrays, function=sk.log_likelihood):
        return function(moved.but(**arrays).model(), arrays["y"], gaps=gaps)

    if backend == "jax":
        import jax

        pair = [jax.jit(value), jax.jit(jax.value_and_grad(lambda x: value(x).sum()))]
        pair = [lambda x, f=f: jax.block_until_ready(f(x)) for f in pair]
    elif backend == "torch":
        pair = [
            value,
            lambda x: (
                value({k: v.detach().requires_grad_() for k, v in x.items()}).sum().backward()
            ),
        ]
    else:
        pair = [value, functools.partial(value, function=sk.log_likelihood_gradient)]
    alone, both = best_times(*(functools.partial(f, arrays) for f in pair))
    return both / alone


def gradients():
    header("workload", "numpy", "jax", "torch")
    for name in ("long", "wide", "varying", "gaps", "many", "fleet", "short"):
        row(name, *(gradient_cost(WORKLOADS[name].case(), b) for b in ("numpy", "jax", "torch")))


def fits():
    def airline(p):
        return parts.arima(
            (), p[:1], p[2], differences=1, seasonal_ma=p[1:2], seasonal_differences=1, period=12
        )

    co2 = real_series("co2")["co2"].resample("MS").mean().to_numpy()
    problems = {
        "ARMA(2,1), 10,000 points": (
            (lambda p: parts.arima(p[:2], p[2:3], p[3]), [0.1, 0.0, 0.0, 2.0]),
            sk.simulate(parts.arima([0.5, -0.3], [0.4]), 10_000, 0)[1][:, 0],
            {"order": (2, 0, 1)},
        ),
        "airline model, monthly CO₂ with gaps": (
            (airline, [0.0, -0.5, 1.0]),
            co2,
            {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)},
        ),
    }
    header("fit", "statsmodels, s", "ours, s", "ratio", "our log-likelihood less theirs")
    for name, (family, y, options) in problems.items():

        def theirs(y=y, options=options):
            return SARIMAX(y, use_exact_diffuse=True, **options).fit(disp=False)

        ours = functools.partial(sk.fit, *family, y, progress=False)
        slow, fast = best_times(theirs, ours, rounds=3, budget=20)
        row(name, slow, fast, slow / fast, f"{ours().log_likelihood - theirs().llf:+.1e}")
        assert np.allclose(ours().params, theirs().params, atol=5e-3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_tables(fits, gradients)
