"""Solve u'' = 1.5 u² with u(0) = 4 and u(1) = 1, with error bars. The solution is 4 / (1 + t)²."""

import matplotlib.pyplot as plt
import numpy as np

import singular_kalman as sk
from singular_kalman import parts

times = np.linspace(0, 1, 161)


def equations(x):
    """The states are u and its first three derivatives."""
    return np.stack([x[..., 0], x[..., 2] - 1.5 * x[..., 0] ** 2], axis=-1)


def solve(y, variance):
    prior = parts.integrated_wiener(3, times, variance)
    return sk.mode(sk.Model(prior.initial, prior.transition, sk.Nonlinear(equations)), y).smoothed


_, panels = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
for ax, points in zip(panels, (6, 11, 21), strict=True):
    y = np.full((len(times), 2), np.nan)
    y[[0, -1], 0] = 4, 1
    y[:: 160 // (points - 1), 1] = 0  # the equation is imposed at these points alone

    # The prior's variance scales the error bars and leaves the path alone. With c equations beyond
    # the 4 that pin the start down, the log-likelihood is −(c log v + misfit / v) / 2 + const.
    c = points + 2 - 4
    one, two = (solve(y, v).log_likelihood for v in (1.0, 2.0))
    found = solve(y, (4 * (two - one) + 2 * c * np.log(2)) / c)

    error, band = found.mean[:, 0] - 4 / (1 + times) ** 2, 1.96 * found.std[:, 0]
    print(f"{points} points: largest error {np.abs(error).max():.1e}, band {band.max():.1e}")
    ax.fill_between(times, -band, band, color="C0", alpha=0.25, linewidth=0, label="95% band")
    ax.plot(times, error, label="true error")
    ax.ticklabel_format(axis="y", scilimits=(0, 0))
    ax.set(title=f"{points} points", xlabel="t")
panels[0].set_ylabel("estimate less solution")
panels[0].legend(loc="lower center")
plt.suptitle("u'' = 1.5 u², with u(0) = 4 and u(1) = 1")
plt.savefig("boundary.png")
