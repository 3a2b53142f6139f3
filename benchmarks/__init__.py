"""Speed, memory and accuracy. Run one with `nox -s benchmark -- NAME`."""

import pathlib
import sys

# The models and the exact answers are those of the tests, in `tests/support`.
sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))
