"""Climbing to a maximum of the likelihood, and the standard errors there.

The optimisers work in NumPy on the host, whatever framework runs the filter.

Newton's method follows many starts of many series at once. It fits all families.

    newton.py            the loop, with `newton_state.py`, `quadratic.py` and `trust_region.py`
    information.py       slopes and Hessians, from values (`stencil.py`) or from gradients
    common_scale.py      the derivatives in a common factor of all noises, which need no pass
    batch_objective.py   the values and gradients of many parameter vectors
    members.py           a family's models and data for those, in their cheapest form
    overlap.py           keeping poles of the likelihood from winning
    standard_errors.py   reading the last Hessian

`fit` takes any function from parameters to a model, and follows one start. It tries Newton's method
first, through `stacked.py`. L-BFGS-B takes over for many parameters, for float32, for a nonlinear
model, and wherever that has found no plain maximum.

    lbfgs.py             the loop, with `line_search.py`
    objective.py         the value and the gradient of one linear model
    differenced.py       the same for a nonlinear model

In all of these files the *value* is the log-likelihood, the *slope* is its gradient, and the
*information* is minus its Hessian. A *gain* is an increase of the log-likelihood.
"""
