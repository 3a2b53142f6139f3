"""The progress bar of a long search."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Callable, Iterator

from ._extras import optional

Advance = Callable[[int, str], object]
"""Takes how much has been done since the last call, and a remark."""


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, unit: str, total: int | None = None, name: str = "fit"
) -> Iterator[Advance]:
    """Unless it is asked for, a bar needs tqdm to be installed, and appears after two seconds."""
    if wanted is False or (wanted is None and importlib.util.find_spec("tqdm") is None):
        yield lambda count, remark: None
        return
    tqdm = optional("tqdm", "progress", "A progress bar").tqdm
    options = {"delay": 0 if wanted else 2, "leave": bool(wanted), "miniters": 0}
    with tqdm(desc=name, unit=f" {unit}", total=total, **options) as bar:

        def advance(count: int, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(count)

        yield advance
