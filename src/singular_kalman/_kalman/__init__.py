"""Estimation in square-root form, the paper's section III: factors, means, backward pass."""
