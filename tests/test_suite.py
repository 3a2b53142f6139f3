"""The suite's own plugins, on a small suite in a process of its own."""

import os
import pathlib
import subprocess
import sys

import pytest
from support import journal

FILES = {
    "conftest.py": """
import sys, pytest
pytest_plugins = ["support.journal", "support.selection", "support.skips"]
sys.modules["polars"] = None  # as if it were not installed
be = pytest.fixture(lambda: None, name="be")
""",
    "test_many.py": """
import pytest
@pytest.mark.parametrize("i", range(40))
def test_with_a_backend(be, i): pass
""",
    "test_few.py": """
def test_with_a_backend(be): pass
def test_without_one(): pass
""",
    "test_optional.py": """
def test_inside(): import polars
""",
    "test_optional_file.py": "import polars",
}


@pytest.fixture
def run(tmp_path):
    """Return what runs the small suite, and gives its exit status and each test's entry."""
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    paths = [str(pathlib.Path(__file__).parent), *sys.path]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "PYTEST_ADDOPTS": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }

    def run(*options, name="journal"):
        command = [sys.executable, "-m", "pytest", f"--journal={name}", *options]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        return done.returncode, journal.read(tmp_path / name)

    return run


def test_a_missing_package_skips_with_its_reason_unless_skips_are_refused(run):
    status, entries = run()
    skipped = {test: x["said"] for test, x in entries.items() if x["outcome"] == "skipped"}
    assert status == 0
    assert skipped.keys() == {"test_optional.py::test_inside", "test_optional_file.py"}
    assert all("needs polars" in reason for reason in skipped.values())
    assert run("--no-skips", name="other")[0] == 1


def test_a_sample_has_a_test_of_each_file_and_changes_with_the_commit(run):
    def drawn(commit):
        entries = run("--backend=jax", "--one-in=10", f"--draw={commit}", name=commit)[1]
        return {test for test, entry in entries.items() if entry["outcome"] == "passed"}

    first, second = drawn("a"), drawn("b")
    assert len(first) == len(second) == 5
    assert "test_few.py::test_with_a_backend" in first & second
    assert first != second


def test_a_journal_is_taken_up_where_it_ends(run, tmp_path):
    journal.write(tmp_path / "journal", "test_few.py::test_with_a_backend", "failed")
    journal.write(tmp_path / "journal", "test_few.py::test_without_one", "started")
    entries = run("test_few.py")[1]
    assert [entry["outcome"] for entry in entries.values()] == ["failed", "passed"]
