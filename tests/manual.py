"""Run the examples, and the Python blocks of the README and the manual. See `nox -s docs`."""

import pathlib
import re
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = [p for p in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")) if BLOCK.search(p.read_text())]


def run(script, directory):
    done = subprocess.run([sys.executable, script], cwd=directory, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.stem)
def test_an_example_makes_its_figure(script, tmp_path):
    run(script, tmp_path)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda p: p.stem)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text())))
    run(script, tmp_path)
