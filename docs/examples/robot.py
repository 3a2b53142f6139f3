"""Fuse a robot's odometry with GPS fixes that have outliers, as they arrive.

The wheels slip in proportion to the speed, and along the heading. So the noise of the motion
depends on the inputs and on the state.
"""

import matplotlib.pyplot as plt
import numpy as np

import singular_kalman as sk

SLIP = 0.1  # a share of the distance
TURN_ERROR = 0.02  # in radians
GPS_ERROR = 1.5  # in metres


def drive(x, u):
    """The states are east, north and heading. The inputs are a distance and a turn."""
    heading, distance = x[..., 2], u[..., 0]
    return x + np.stack([distance * np.cos(heading), distance * np.sin(heading), u[..., 1]], -1)


def slip(x, u):
    """Return a column for each shock: one to the distance, and one to the turn."""
    along = SLIP * (drive(x, u) - x) * [1, 1, 0]
    turn = np.broadcast_to([0, 0, TURN_ERROR], x.shape)
    return np.stack([along, turn], axis=-1)


steps = np.arange(199)
odometry = np.c_[1 + 0.5 * np.sin(steps / 15), 0.06 * np.sin(steps / 32)]
robot = sk.Model(
    sk.Gaussian([0, 0, 0], cov=np.diag([1, 1, 0.01])),
    sk.Nonlinear(drive, factor=slip, inputs=odometry, angles=[2]),
    sk.Conditional(np.eye(2, 3), cov=GPS_ERROR**2 * np.eye(2)),
)
rng = np.random.default_rng(0)
truth, fixes = sk.simulate(robot, 200, rng)
is_outlier = rng.random(200) < 0.1
fixes[is_outlier] += rng.normal([12, 8], 10, (is_outlier.sum(), 2))  # as by reflections


def follow(gate):
    """Return the filtered positions, and which fixes were rejected."""
    stream = sk.Stream(robot)
    positions, rejected = [], []
    for fix in fixes:
        stream = stream.update(fix, gate=gate)
        positions.append(stream.filtered.mean[:2])
        rejected.append(stream.rejected)
    return np.array(positions), np.array(rejected)


plain, _ = follow(gate=None)
gated, rejected = follow(gate=3.5)
print(f"{rejected.sum()} fixes rejected, {(rejected & is_outlier).sum()} of them rightly")

_, ax = plt.subplots(figsize=(8, 5.5), layout="constrained")
ax.plot(*truth[:, :2].T, color="0.85", linewidth=7, label="true path")
ax.plot(*fixes[~rejected].T, ".", color="0.5", markersize=3, label="GPS")
ax.plot(*fixes[rejected].T, "x", color="C3", label="rejected")
for name, path, colour in (("without a gate", plain, "C1"), ("with a gate", gated, "C0")):
    error = np.linalg.norm(path - truth[:, :2], axis=1).mean()
    print(f"{name}: typical error {error:.1f} m")
    ax.plot(*path.T, color=colour, linewidth=1.2, label=name)
ax.set(title="Odometry and GPS with outliers", xlabel="east, m", ylabel="north, m", aspect="equal")
ax.legend()
plt.savefig("robot.png")
