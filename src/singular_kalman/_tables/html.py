"""The small tables that a notebook shows."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

MOST_ROWS = 12


def _row(tag: str, cells: Iterable[object]) -> str:
    texts = (f"{x:.6g}" if isinstance(x, float) else html.escape(str(x)) for x in cells)
    return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"


def html_table(caption: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    body = [_row("td", cells) for cells in rows[:MOST_ROWS]]
    body += [_row("td", ["…"] * len(header))] * (len(rows) > MOST_ROWS)
    return (
        f"<table><caption>{html.escape(caption)}</caption>"
        f"<thead>{_row('th', header)}</thead><tbody>{''.join(body)}</tbody></table>"
    )
