"""Nonlinear models: rules that make conditionals of functions, and the pass that collects those."""
