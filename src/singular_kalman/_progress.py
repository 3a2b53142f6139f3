"""The progress bar of a long fit, which tqdm draws."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Callable, Iterator

from ._extras import optional
from ._warn import has_stderr

Advance = Callable[[int, str], object]
"""Moves a bar on. It takes the units done since its last call, and a remark to show beside them."""

_DELAY = 2
"""The seconds after which a bar appears unasked, so that a quick fit shows none."""


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, unit: str, total: int | None = None, name: str = "fit"
) -> Iterator[Advance]:
    """Open a bar that counts in `unit`s, and yield the function that advances it.

    If `wanted` is True, the bar appears at once and stays, and tqdm must be installed. If it is
    None, the bar appears after a delay if tqdm is installed, and is cleared at the end. If it is
    False, there is no bar. Nor is there one without a `sys.stderr` to draw it on.
    """
    if wanted is None and importlib.util.find_spec("tqdm") is None:
        wanted = False
    if wanted is False or not has_stderr():
        yield lambda count, remark: None
        return
    tqdm = optional("tqdm", "progress", "A progress bar").tqdm
    delay = 0 if wanted else _DELAY
    # With `miniters=0`, a call that counts nothing may still show its new remark.
    with tqdm(
        desc=name, unit=f" {unit}", total=total, delay=delay, leave=bool(wanted), miniters=0
    ) as bar:

        def advance(count: int, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(count)

        yield advance
