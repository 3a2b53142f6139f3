"""Track a runner who keeps to an oval lane, beside a filter that does not know of the lane."""

import matplotlib.pyplot as plt
import numpy as np

import singular_kalman as sk

AXES = np.array([60.0, 35.0])


def lane(x):
    """This is 1 on the oval. The states are east, north, and their velocities."""
    return np.linalg.norm(x[..., :2] / AXES, axis=-1, keepdims=True)


def gps_and_lane(x):
    return np.concatenate([x[..., :2], lane(x)], axis=-1)


angle = np.linspace(0, 6, 60)
truth = AXES * np.c_[np.cos(angle), np.sin(angle)]
fixes = truth + 5 * np.random.default_rng(0).normal(size=truth.shape)

start = sk.Gaussian([60, 0, 0, 3], cov=np.diag([25, 25, 4, 4]))
run = sk.Conditional(
    np.kron([[1, 1], [0, 1]], np.eye(2)), factor=np.kron([[0.3], [0.6]], np.eye(2))
)
free = sk.Model(start, run, sk.Conditional(np.eye(2, 4), cov=25 * np.eye(2)))
held = sk.Model(start, run, sk.Nonlinear(gps_and_lane, cov=np.diag([25, 25, 0]), rule="iterated"))
y = np.c_[fixes, np.ones(len(fixes))]  # the last column is the constraint's value

paths = {
    "filter without the lane": sk.filter(free, fixes).mean,
    "filter with it": sk.filter(held, y).mean,
    "most probable path": sk.mode(held, y).smoothed.mean,
}
for name, x in paths.items():
    error, miss = np.linalg.norm(x[:, :2] - truth, axis=1).mean(), np.abs(lane(x) - 1).max()
    print(f"{name}: typical error {error:.1f} m, largest miss of the constraint {miss:.1g}")

_, ax = plt.subplots(figsize=(8, 5), layout="constrained")
around = np.linspace(0, 2 * np.pi, 200)
ax.plot(AXES[0] * np.cos(around), AXES[1] * np.sin(around), color="0.88", linewidth=8, label="lane")
ax.plot(*fixes.T, "x", color="0.5", markersize=4, label="GPS")
for name, colour in (("filter without the lane", "C1"), ("filter with it", "C0")):
    ax.plot(*paths[name][:, :2].T, ".-", color=colour, linewidth=0.8, label=name)
ax.set(title="A runner held to a track", xlabel="east, m", ylabel="north, m", aspect="equal")
ax.legend(loc="center")
plt.savefig("track.png")
