"""Track a vehicle on a straight road, one GPS fix at a time, when the GPS error is coloured."""

import matplotlib.pyplot as plt
import numpy as np

import singular_kalman as sk
from singular_kalman import parts

# The states are east, north, and their velocities. The road is north = east / 2.
along = np.array([[2.0], [1.0]]) / np.sqrt(5)
vehicle = sk.Model(
    sk.Gaussian(np.append([0, 0], 5 * along), factor=np.kron(np.diag([20, 1]), along)),
    sk.Conditional(np.kron([[1, 1], [0, 1]], np.eye(2)), factor=np.kron([[0.1], [0.2]], along)),
    sk.Conditional(np.eye(2, 4)),
)
for sensor in (0, 1):
    vehicle = parts.coloured_noise(vehicle, ar=0.9, variance=16.0, sensor=sensor)
truth, fixes = sk.simulate(vehicle, 80, rng=3)

# The tracker allows any acceleration, and is told instead that the vehicle is on the road.
free = sk.Model(
    sk.Gaussian(np.zeros(4), diffuse=True),
    sk.Conditional(np.kron([[1, 1], [0, 1]], np.eye(2)), factor=np.kron([[0.1], [0.2]], np.eye(2))),
    sk.Conditional(np.eye(2, 4)),
)
for sensor in (0, 1):
    free = parts.coloured_noise(free, ar=0.9, variance=16.0, sensor=sensor)
stream = sk.Stream(parts.constrain(free, [[1, -2, 0, 0, 0, 0]]), lag=5)

track = []
for fix in fixes:
    stream = stream.update([*fix, 0.0])  # the last entry is the constraint's value
    track.append(stream.lagged.mean[:2])
track = np.array(track[5:])
print("largest distance from the road:", np.abs(track @ [1, -2]).max())
for name, path in (("GPS", fixes[:-5]), ("estimate", track)):
    print(f"{name}: typical error {np.linalg.norm(path - truth[:-5, :2], axis=1).mean():.1f} m")

_, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
ax.axline((0, 0), slope=0.5, color="0.85", linewidth=8, label="road")
ax.plot(*fixes.T, ".-", color="0.3", linewidth=0.5, label="GPS")
ax.plot(*track.T, ".", label="estimate, 5 steps behind")
ax.set(title="A vehicle held to a road", xlabel="east, m", ylabel="north, m", aspect="equal")
ax.legend()
plt.savefig("road.png")
