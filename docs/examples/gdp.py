"""Split US real GDP and unemployment into trend and cycle, with Clark's (1989) model.

GDP is exactly its trend plus the cycle. Unemployment is its own trend, plus a response to the
cycle, plus noise. The data are public domain, from the Federal Reserve Bank of St. Louis and
the US Bureau of Labor Statistics, as statsmodels ships them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import singular_kalman as sk

data = macrodata.load_pandas().data
data.index = pd.period_range("1959Q1", periods=len(data), freq="Q")
y = pd.DataFrame({"gdp": 100 * np.log(data["realgdp"]), "unemployment": data["unemp"]})

NOISE_SD = 0.1 / np.sqrt(12)  # unemployment is published to the nearest 0.1
START = {"ar 1": 1.4, "ar 2": -0.5, "cycle sd": 0.6, "trend sd": 0.5, "growth sd": 0.02}
START |= {"natural rate sd": 0.15, "okun 0": -0.3, "okun 1": -0.15, "okun 2": -0.05}


def clark(params):
    ar1, ar2, cycle_sd, trend_sd, growth_sd, natural_sd, *okun = params
    cycle = sk.Conditional([[ar1, ar2, 0], [1, 0, 0], [0, 1, 0]], factor=[[cycle_sd], [0], [0]])
    cycles = sk.Model(
        sk.stationary(cycle),
        cycle,
        sk.Conditional([[1, 0, 0], okun], factor=[[0], [NOISE_SD]]),  # no noise on GDP
        names=["cycle", "cycle lag 1", "cycle lag 2"],
    )
    trends = sk.Model(
        sk.Gaussian(np.zeros(3), diffuse=True),
        sk.Conditional(
            [[1, 1, 0], [0, 1, 0], [0, 0, 1]], factor=np.diag([trend_sd, growth_sd, natural_sd])
        ),
        sk.Conditional([[1, 0, 0], [0, 0, 1]]),
        names=["trend", "growth", "natural rate"],
    )
    return trends + cycles


fit = sk.fit(clark, list(START.values()), y, names=list(START))
smoothed = sk.smooth(sk.reduce(fit.model), y)
print(fit, "\n\nThe cycle, in percent of GDP, with its 95% interval:", sep="")
print(smoothed.to_frame()["cycle"].tail(8).round(2))

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
top.plot(y.index.to_timestamp(), y["gdp"], color="0.15", linewidth=1, label="GDP, observed exactly")
sk.plot.estimates(smoothed, state="trend", ax=top)
top.set(title="US real GDP: trend and cycle", ylabel="100 × log GDP")
sk.plot.estimates(smoothed, state="cycle", ax=bottom)
bottom.axhline(0, color="0.5", linewidth=0.5)
bottom.set(ylabel="cycle, % of GDP")
figure.savefig("gdp.png")
