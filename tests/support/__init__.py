"""Backends, random models and exact answers for the tests and benchmarks."""
