"""A journal of the tests that have ended, so that a run which was cut short can be taken up.

With `--journal=FILE`, pytest leaves out the tests in that file, and adds a line for each other.
"""

import json
import pathlib


def read(path):
    """Return the latest entry for each test: its `outcome`, and what it has `said`."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {entry["test"]: entry for entry in map(json.loads, lines)}


def write(path, test, outcome, said=""):
    with path.open("a") as file:
        print(json.dumps({"test": test, "outcome": outcome, "said": said}), file=file)


class Writer:
    def __init__(self, path):
        self.path = path

    def pytest_runtest_logstart(self, nodeid):
        write(self.path, nodeid, "started")

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.add(report)

    def pytest_collectreport(self, report):
        if not report.passed:
            self.add(report)

    def add(self, report):
        said = report.longreprtext if report.failed else ""
        if report.skipped:
            said = report.longrepr[2]
        write(self.path, report.nodeid, report.outcome, said)


def pytest_addoption(parser):
    parser.addoption("--journal", type=pathlib.Path, help="take up the run that this file records")


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")  # of xdist, whose controller hears every report
    if config.option.journal and not is_worker:
        config.pluginmanager.register(Writer(config.option.journal))


def pytest_collection_modifyitems(config, items):
    if config.option.journal:
        entries = read(config.option.journal)
        ended = {test for test, entry in entries.items() if entry["outcome"] != "started"}
        items[:] = [item for item in items if item.nodeid not in ended]
