"""Backends, random models and exact answers for the tests and benchmarks."""

import pathlib

TESTS = pathlib.Path(__file__).parents[1]
