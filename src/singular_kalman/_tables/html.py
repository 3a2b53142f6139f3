"""The small tables that a notebook shows for a model, a fit or a result."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

MOST_ROWS = 12
"""A longer table is cut here, and ends in a row of dots."""


_NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
"""The classes that keep a notebook's MathJax, of version 2 or 3, from text between dollar signs."""


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.6g}"
    return html.escape(str(cell))


def _row(tag: str, cells: Iterable[object]) -> str:
    content = "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells)
    return f"<tr>{content}</tr>"


def html_table(caption: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Write a table in HTML, with all text escaped and floats shown to six digits."""
    body = [_row("td", cells) for cells in rows[:MOST_ROWS]]
    if len(rows) > MOST_ROWS:
        body.append(_row("td", ["…" for _ in header]))
    return (
        f'<table class="{_NOT_MATHEMATICS}"><caption>{html.escape(caption)}</caption>'
        f"<thead>{_row('th', header)}</thead><tbody>{''.join(body)}</tbody></table>"
    )
