"""The rounding error that every search for a maximum allows in a log-likelihood."""

ROUNDINGS_OF_A_VALUE = 16
"""A log-likelihood is taken to be off by this many roundings. The value is empirical."""
