"""Nonlinear models, which are linearised along the data and then handed to the linear estimators.

A *rule* (extended, iterated or unscented) replaces a function by a linear map near a Gaussian.
One pass applies the rules step by step, and uses the linear filter only to learn where to
linearise next. The maps that the pass collects form an ordinary time-varying linear model.

The files, from the bottom up:

- `user_errors`, `calls`, `probes` and `prepared` call and check a user's functions.
- `point`, `differences`, `taylor`, `unscented` and `rules` linearise a function at one step.
- `equations` gives a transition and an observation one form, and `paths` evaluates those at all
  steps at once.
- `filter_state`, `iterated`, `step`, `collected` and `collect` are the pass.
- `diagnostics` checks what the pass has collected, and `covariance_pass` gives it derivatives.
- `linearised`, `simulate` and `mode` are what other packages call.

Throughout, n counts the states, m the sensors and T the steps. Vectors are rows, so a state has
the shape (*batch, 1, n) and a path has the shape (*batch, T, 1, n). x stands for states, and u for
a function's inputs, which are None if it takes none. A *spread* is a standard deviation.
"""
