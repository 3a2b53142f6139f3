"""Derivatives of the estimators: the adjoint, the twins in covariance form, and attaching them."""
