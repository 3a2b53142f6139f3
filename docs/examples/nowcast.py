"""Nowcast US GDP growth from a panel whose series are published at different times.

When a quarter ends, its unemployment, prices, money and interest rate are known within days, and
its national accounts are not. A factor model is learned by EM from the panel as it stood at the end
of 1999. Each later quarter is then estimated from what was known at its own end. The data are
public domain, from the Federal Reserve Bank of St. Louis and the US Bureau of Labor Statistics, as
statsmodels ships them. They are the revised figures, with the latest ones hidden.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import singular_kalman as sk
from singular_kalman import parts

ACCOUNTS = ["realgdp", "realcons", "realinv", "realgovt", "realdpi"]

data = macrodata.load_pandas().data
data.index = pd.period_range("1959Q1", periods=len(data), freq="Q")
growth = 400 * np.log(data[[*ACCOUNTS, "cpi", "m1"]]).diff()  # in percent a year
panel = growth.join(data[["unemp", "tbilrate"]].diff())[1:]


def known_at_the_end_of(quarter):
    y = panel[:quarter].copy()
    y.loc[quarter, ACCOUNTS] = np.nan
    return y


y = known_at_the_end_of(pd.Period("1999Q4"))
learn = {"transition_matrix": True, "transition_cov": True, "observation_matrix": True}
learn["observation_cov"] = "diagonal"
# GDP's own noise creeps towards zero, and a small tolerance would wait for that.
found = sk.em(parts.factors(y, 2), y, learn=learn, tolerance=0.5)
print(found, found.to_frame().round(2), sep="\n")

quarters = panel["2000Q1":].index
results = (sk.smooth(found.model, known_at_the_end_of(quarter)) for quarter in quarters)
nowcasts = pd.concat(x.to_frame(0.9, of="observations")["realgdp"][-1:] for x in results)
actual = panel.loc[quarters, "realgdp"]
for name, guess in (
    ("the nowcast", nowcasts["mean"]),
    ("the mean up to 1999", y["realgdp"].mean()),
):
    print(f"root mean square error of {name}: {np.sqrt(((actual - guess) ** 2).mean()):.2f}")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
times = quarters.to_timestamp()
ax.plot(times, nowcasts["mean"], linewidth=1.2, label="nowcast at the quarter's end")
ax.fill_between(times, nowcasts["lower"], nowcasts["upper"], alpha=0.25, label="90% interval")
ax.plot(times, actual, ".", color="0.15", label="published later")
ax.set(title="US real GDP growth, nowcast from nine series", ylabel="percent a year")
ax.legend(loc="lower left", ncols=3)
figure.savefig("nowcast.png")
