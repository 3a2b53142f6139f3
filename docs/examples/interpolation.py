"""Interpolate 100,000 irregular, noise-free points with a Gaussian process, without jitter."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import singular_kalman as sk
from singular_kalman import parts


def truth(t):
    return np.sin(t) + np.sin(0.37 * t + 1)


known = np.random.default_rng(0).uniform(0, 100_000, 100_000)
wanted = np.linspace(50_000, 50_030, 600)
# Points to predict are gaps in the series.
y = pd.concat([pd.Series(truth(known), known), pd.Series(np.nan, wanted)]).sort_index()

smoothed = sk.smooth(parts.matern(2.5, None, lengthscale=3.0, variance=1.0), y)
table = smoothed.to_frame()["matern"]
print("largest miss of a known point:", (table["mean"] - y).abs().max())

shown = table.loc[wanted[0] : wanted[-1]]
_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.fill_between(shown.index, shown["lower"], shown["upper"], alpha=0.25, label="95% interval")
ax.plot(shown["mean"], label="interpolant")
ax.plot(wanted, truth(wanted), "--", color="0.5", linewidth=1, label="truth")
ax.plot(y.loc[wanted[0] : wanted[-1]], ".", color="0.15", label="known")
ax.set(title="A window on 100,000 exact points", xlabel="time")
ax.legend(ncols=4)
plt.savefig("interpolation.png")
