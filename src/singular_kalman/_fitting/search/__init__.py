"""Climbing to a maximum of the likelihood, and the standard errors there."""
