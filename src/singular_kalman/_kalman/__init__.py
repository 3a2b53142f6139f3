"""Estimation in square-root form, as in section III of Krämer and Tronarp, arXiv:2503.10279.

The model, with n states and m sensors, is

    x_t = A x_{t-1} + b + process noise
    y_t = C x_t + d + sensor noise

Arrays are (*batch, time, rows, columns), where a time axis of length 1 means constant. Vectors are
rows. A covariance is held as a left factor L, with cov = L Lᵀ.

A call goes through these files in order:

    solver.py       takes a route to the passes, and checks the outcome
    runs.py         pools the sensors, makes a plan, and picks the schedule for the start
    groups.py       runs the series that need a costly schedule apart from the others
    schedule/       chooses how to run, and cuts the series into stretches of time
    passes/         filters each stretch, and smooths backwards
    tasks.py        collects the stretches into a `Solution`
    failures.py     raises for conflicts, overflows and starts that stay diffuse
    lost_digits.py  measures the rounding error, where `digits.py` suspects much of it

These words are used throughout:

exact entry
    An entry of y, or a combination of entries, that has no sensor noise.
repeat
    A redundant exact entry: the model and the entries before it determine its value.
conflict
    A repeat whose value differs from the determined one by more than rounding.
diffuse direction
    A direction in which x_0 has an infinite variance. The data *pin it down* once they identify
    its coefficient. Until then the direction is *flat*.
anchor
    The step at which the coefficients of the diffuse directions are defined; see `diffuse/`.
reduced state
    What is left of x once the directions that exact entries fix are removed; see `reduction/`.
"""
