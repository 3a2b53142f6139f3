"""Climbing to a maximum of the likelihood, and the standard errors there.

There are two optimisers. Both work in NumPy on the host, whatever framework runs the filter.

- `fit` takes any function from parameters to a model, and follows one start. `lbfgs.py` climbs the
  objective of `objective.py`, or that of `differenced.py` for a nonlinear model.
- A family's fit follows many starts of many series at once. `newton.py` climbs the objective of
  `batch_objective.py`, with the help of `newton_state.py`, `quadratic.py` and `trust_region.py`.
  `standard_errors.py` reads its last Hessian, and `overlap.py` keeps poles from winning.

In all of these files the *value* is the log-likelihood, the *slope* is its gradient, and the
*information* is minus its Hessian. A *gain* is an increase of the log-likelihood.
"""
