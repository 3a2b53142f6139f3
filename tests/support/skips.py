"""A test that needs a missing optional package skips. With `--no-skips`, any skip fails the run."""

import pytest

OPTIONAL = {
    "array_api_strict",
    "dask",
    "distributed",
    "hypothesis",
    "matplotlib",
    "mpmath",
    "pandas",
    "polars",
    "pyarrow",
    "xarray",
    "statsmodels",
    "tqdm",
}


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")


def missing_package(error):
    """Return the optional package whose absence has caused an error, or None."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError):
            package = (error.name or "").partition(".")[0]
            return package if package in OPTIONAL else None
        error = error.__cause__
    return None


def skip_for(error):
    if package := missing_package(error):
        pytest.skip(f"needs {package}, which is not installed", allow_module_level=True)


class Module(pytest.Module):
    """A file of tests that is skipped as a whole if it cannot import an optional package."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            skip_for(error)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ImportError as error:
        skip_for(error)
        raise


pytest_runtest_setup = pytest_runtest_call


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.option.no_skips and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nFAILED: --no-skips was given, but tests were skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
