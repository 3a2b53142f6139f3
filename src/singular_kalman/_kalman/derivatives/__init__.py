"""Derivatives of the estimators.

The square-root estimators are constants to autodiff, since a QR decomposition has no right
derivative at deficient rank. Their derivatives come from two other computations:

- The *adjoint* is a backward recursion that gives the log-likelihood's gradient, or score.
- A *twin* recomputes a result in covariance form, which is smooth at any rank, for autodiff to
  differentiate. Twins supply all other derivatives.

Files:

    costate.py               what the adjoint carries backwards, also across a change of anchor
    adjoint_recursion.py     the adjoint's equations, on one stretch of steps
    adjoint.py               the task that runs them over a series, and adds up the gradient
    covariance_filter.py     the twin of the filter and the smoother
    covariance_evidence.py   the twin of the posterior of a diffuse start's coefficients
    whitening.py             the coordinates in which the twin keeps its digits
    attach.py                giving computed values these derivatives
"""
