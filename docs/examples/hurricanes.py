"""Forecast the number of Atlantic hurricanes in each month: rare counts with a strong season.

A storm counts in the month in which it first became a hurricane. The data are public domain, from
the best tracks (HURDAT2) of NOAA's National Hurricane Center, as R's dplyr ships them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import singular_kalman as sk
from singular_kalman import free, parts

YEARS = """
000001052300 000000232110 000000201000 000000025210 000000032210 000000025100 000000004230
000000004000 000000223000 000000053100 000000325401 000000014000 000000014010 000000213110
000000011010 000001024500 000000014200 000001043200 000000002000 000000121200 000000021010
100000022110 000000044200 000000203300 000000113100 000000224420 000000133000 000000104130
"""  # a digit for each month, from 1995 to 2022
counts = [int(digit) for digit in "".join(YEARS.split())]
y = pd.Series(counts, pd.date_range("1995", periods=len(counts), freq="MS"), name="hurricanes")

# No spring has had one, so a state for each month would have no mode. Two waves do.
log_rate = parts.level(free()) + parts.seasonal(12, 0.0, harmonics=2)
fit = parts.poisson(log_rate).fit(y)
ahead = sk.forecast(fit.model, y, 24)
print(ahead.to_frame(0.9).iloc[4:12].round(2))

next_year = ahead.sample(rng=0, shape=10_000)[:, :12].sum(axis=(1, 2))
print("hurricanes in 2023, with a probability of 90%:", np.quantile(next_year, [0.05, 0.95]))

_, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
sk.plot.forecast(ahead, history=72, level=[0.5, 0.9], ax=ax)
ax.set_title("New Atlantic hurricanes in each month")
plt.savefig("hurricanes.png")
