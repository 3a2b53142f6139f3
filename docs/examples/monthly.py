"""Estimate monthly US GDP from quarterly figures, which are exact means of three months."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import singular_kalman as sk
from singular_kalman import free, parts

quarterly = macrodata.load_pandas().data["realgdp"].to_numpy()[-16:]
y = pd.Series(np.nan, pd.period_range("2005-10", periods=48, freq="M"), name="GDP")
y.iloc[2::3] = quarterly  # each figure stands at the last month of its quarter

fit = parts.aggregate(parts.trend(free(), free()), 3, how="mean").fit(y)
smoothed = sk.smooth(fit.model, y)
months = smoothed.to_frame()["level", "mean"]
print("largest miss of a quarterly figure:", np.abs(months.rolling(3).mean() - y).max())

ax = sk.plot.estimates(smoothed, state="level")
ax.step(
    y.index.to_timestamp(), y.bfill(), where="mid", color="0.15", linewidth=1, label="quarterly"
)
ax.set(title="Monthly GDP from exact quarterly means", ylabel="billions of 2005 dollars a year")
ax.legend()
plt.savefig("monthly.png")
