"""Fits of real series with no start given, beside statsmodels' fits of the same models.

Both maximise the same exact likelihood, which the run checks near statsmodels' start. Arguments
narrow the run to the pairs whose description holds one of them.
"""

import collections
import math
import sys
import time
import warnings

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support.cases import real_series

import singular_kalman as sk
from singular_kalman import free, parts

from .report import header, row, state_threads

TIE = 1e-3


def data():
    macro, months = real_series("macrodata"), real_series("co2")["co2"].resample("MS").mean()
    series = {name: 100 * np.log(macro[name]) for name in ("realgdp", "realcons", "realinv", "m1")}
    series |= {name: macro[name] for name in ("unemp", "infl", "tbilrate", "realint")}
    series |= {
        "nile": real_series("nile")["volume"],
        "sunspots": real_series("sunspots")["SUNACTIVITY"],
        "co2": months,
        "elnino": real_series("elnino").drop(columns="YEAR").stack()[-360:],
        "equipment": real_series("elec_equip").iloc[:, 0],
    }
    series = {name: x.to_numpy(float) for name, x in series.items()}
    inputs = {
        "unemp": macro[["infl", "tbilrate"]],
        "realcons": 100 * np.log(macro[["realdpi"]]),
        "realinv": pd.DataFrame({"gdp": series["realgdp"], "rate": macro["realint"]}),
        "tbilrate": macro[["infl", "unemp"]],
        "nile": pd.DataFrame({"dam": real_series("nile")["year"] > 1898}),
    }
    for name, column in (("longley", "TOTEMP"), ("copper", "WORLDCONSUMPTION")):
        table = real_series(name)
        series[name], inputs[name] = table[column].to_numpy(float), table.drop(columns=column)
    return series, {name: x.to_numpy(float) for name, x in inputs.items()}


SERIES, INPUTS = data()


def arima(name, order, season=(0, 0, 0, 0), mean=False, inputs=False):
    """A mean is one of the differences, which to statsmodels is the effect of a power of time."""
    (p, d, q), (P, D, Q, s), y = order, season, SERIES[name]
    seasonal = {"seasonal_ar": free(P), "seasonal_ma": free(Q), "seasonal_differences": D}
    family = parts.arima(
        free(p), free(q), free(), differences=d, period=s, mean=free() if mean else None, **seasonal
    )
    columns = [np.arange(len(y))[:, None] ** d] * mean + ([INPUTS[name]] if inputs else [])
    if inputs:
        family += parts.regression(INPUTS[name], coefficients=free(INPUTS[name].shape[1]))
    exog = np.hstack(columns) if columns else None
    peer = SARIMAX(y, exog, order, season, use_exact_diffuse=True)

    def ours(theirs):
        means, ar, ma, seasonals, variance = np.split(theirs, np.cumsum([peer.k_exog, p, q, P + Q]))
        return np.concatenate([ar, ma, variance, seasonals, means])

    kind = "regression" if inputs else "seasonal ARIMA" if s else "ARIMA"
    text = f"ARIMA{order}{season if s else ''}".replace(" ", "")
    return kind, name, text + " + mean" * mean + " + inputs" * inputs, family, peer, ours


def structural(name, trend, season=None, harmonics=None, cycle=False, ar=0, inputs=False):
    y, level = SERIES[name], 0.0 if trend == "smooth trend" else free()
    family = parts.level(level) if trend == "local level" else parts.trend(level, free())
    family, options = parts.noise(free()) + family, {}
    if season:
        family += parts.seasonal(season, free(), harmonics=harmonics)
        waves = {"freq_seasonal": [{"period": season, "harmonics": harmonics}]}
        options |= waves if harmonics else {"seasonal": season}
    if cycle:
        family += parts.cycle(free(), free(), damping=free())
        options |= {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    if ar:
        family += parts.arima(free(ar), variance=free())
    if inputs:
        family += parts.regression(INPUTS[name], coefficients=free(INPUTS[name].shape[1]))
    exog = INPUTS[name] if inputs else None
    peer = UnobservedComponents(
        y, trend, autoregressive=ar, exog=exog, use_exact_diffuse=True, **options
    )
    if cycle:  # which statsmodels starts diffuse even if it is damped
        peer.ssm.initialization = Initialization(n := peer.k_states)
        peer.ssm.initialization.set((0, n - 2), "diffuse")
        peer.ssm.initialization.set((n - 2, n), "stationary")

    def ours(theirs):
        *noises, variance = theirs[: len(theirs) - 2 * cycle - ar - peer.k_exog]
        rest = theirs[len(noises) + 1 :]
        if cycle:
            return [*noises, 2 * np.pi / rest[0], variance, *rest[1:]]
        return [*noises, *rest[:ar], variance, *rest[ar:]]

    added = {f"season {season}": season, f"{harmonics} harmonics": harmonics, "cycle": cycle}
    added |= {f"AR({ar})": ar, "inputs": inputs}
    text = " + ".join([trend, *(word for word, present in added.items() if present)])
    return "regression" if inputs else "structural", name, text, family, peer, ours


def pairs():
    yield arima("nile", (1, 1, 1))
    yield arima("nile", (1, 0, 1), mean=True)
    yield arima("nile", (2, 1, 2))
    for order in ((2, 0, 0), (2, 0, 1), (9, 0, 0), (3, 0, 3)):
        yield arima("sunspots", order, mean=True)
    for name in ("realgdp", "realcons", "realinv"):
        yield arima(name, (1, 1, 1), mean=True)
        yield arima(name, (2, 1, 2), mean=True)
    yield arima("m1", (1, 2, 1))
    yield arima("unemp", (2, 0, 1), mean=True)
    yield arima("infl", (0, 1, 2))
    yield arima("infl", (3, 0, 2), mean=True)
    yield arima("tbilrate", (3, 1, 2))
    yield arima("realint", (1, 0, 1), mean=True)
    for name in ("co2", "equipment"):
        yield arima(name, (0, 1, 1), (0, 1, 1, 12))
        yield arima(name, (1, 1, 1), (1, 1, 1, 12))
    yield arima("equipment", (3, 1, 0), (0, 1, 1, 12))
    yield arima("elnino", (2, 0, 0), (0, 1, 1, 12))
    yield arima("elnino", (1, 0, 1), (1, 0, 1, 12), mean=True)
    yield arima("m1", (1, 1, 0), (1, 0, 1, 4), mean=True)
    yield arima("unemp", (1, 1, 1), (2, 0, 0, 4))
    for name in ("nile", "infl", "realint"):
        yield structural(name, "local level")
    for name in ("nile", "realgdp", "m1"):
        yield structural(name, "local linear trend")
    for name in ("co2", "equipment"):
        yield structural(name, "local linear trend", 12)
    yield structural("co2", "smooth trend", 12, 3)
    yield structural("elnino", "local level", 12, 2, ar=1)
    yield structural("realgdp", "local linear trend", ar=2)
    yield structural("realgdp", "smooth trend", cycle=True)
    yield structural("realinv", "local linear trend", cycle=True)
    yield structural("unemp", "local level", cycle=True)
    yield structural("sunspots", "local level", cycle=True)
    yield arima("unemp", (1, 1, 0), inputs=True)
    yield arima("unemp", (2, 0, 1), mean=True, inputs=True)
    yield arima("realcons", (1, 0, 1), mean=True, inputs=True)
    yield arima("realinv", (1, 1, 1), inputs=True)
    yield arima("nile", (1, 0, 0), mean=True, inputs=True)
    yield arima("longley", (1, 0, 0), mean=True, inputs=True)
    yield arima("copper", (0, 0, 1), mean=True, inputs=True)
    yield structural("nile", "local level", inputs=True)
    yield structural("tbilrate", "local level", ar=1, inputs=True)
    yield structural("realcons", "local linear trend", inputs=True)


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def compare(name, family, peer, ours):
    """Return by how much our maximum is higher, both times, and our fit."""
    y = SERIES[name]
    theirs, its = timed(lambda: peer.fit(disp=False, maxiter=1000, cov_type="approx"))
    found, our = timed(lambda: family.fit(y, progress=False))
    peer.ssm.tolerance = 0  # or its filter takes the covariances for settled
    point = peer.transform_params(0.8 * peer.untransform_params(peer.start_params))
    same, expected = sk.log_likelihood(family(ours(point)), y), peer.loglike(point)
    if abs(same / expected - 1) > 1e-6:
        raise AssertionError(f"At one point {family} gives {same}, and statsmodels {expected}")
    try:
        family(ours(theirs.params))
    except ValueError:  # its estimate is not stationary, and its likelihood there means nothing
        return math.nan, its, our, found
    return found.log_likelihood - peer.loglike(theirs.params), its, our, found


def main(arguments):
    warnings.simplefilter("ignore")
    state_threads()
    counts = collections.defaultdict(collections.Counter)
    header("series", "model", "our log-likelihood less its", "its s", "our s", "our message")
    for kind, name, text, *pair in pairs():
        if any(word in f"{name} {text}" for word in arguments or [""]):
            lead, its, our, found = compare(name, *pair)
            row(name, text, f"{lead:+.4f}", its, our, found.message)
            verdict = "higher" if lead > TIE else "lower" if lead < -TIE else "equal"
            verdict = "it fails" if math.isnan(lead) else verdict
            for key in (kind, "all"):
                counts[key].update({"pairs": 1, verdict: 1, "its s": its, "our s": our})
    columns = ["pairs", "equal", "higher", "lower", "it fails", "its s", "our s"]
    header("models", *columns)
    for kind in sorted(counts, key=lambda kind: kind == "all"):
        row(kind, *(counts[kind][column] for column in columns))


if __name__ == "__main__":
    main(sys.argv[1:])
