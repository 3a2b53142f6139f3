"""The most probable path of a nonlinear model, by Gauss–Newton steps that each smooth once.

- `residuals` evaluates and linearises the model's equations along a path.
- `gauss_newton` finds the step from a path, and `merit` decides how far to go along it.
- `descent` repeats those until the path is at rest, from the path that `first_path` gives.
- `bounds` reads the bounds on the states. `linear` is the shorter way of a linear model that has
  bounds, counts or heavy tails.
- `mode` is the public function.

A path has the shape (*batch, T, 1, n). The series of a batch take their steps together, and a
number that each series has for itself has the shape (*batch, 1, 1, 1).
"""
