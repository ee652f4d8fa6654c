"""Figures and tables as the terminal shows them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from rich.table import Table
from rich.text import Text

from covctl_cli.cli import terminal

WIDTH_IN_A_PIPE = 200


def figure(value: float, digits: int = 4) -> str:
    return f"{value + 0.0:.{digits}g}" if math.isfinite(value) else "-"


def show_table(header: Sequence[str], rows: Iterable[Sequence[str | Text]], *, words: Sequence[int] = (0,)) -> None:
    """The columns in `words` are set to the left, and the others, which hold figures, to the right."""
    table = Table(box=None, pad_edge=False, padding=(0, 1), header_style="bold")
    for i, title in enumerate(header):
        table.add_column(title, justify="left" if i in words else "right", overflow="fold")
    for row in rows:
        table.add_row(*(terminal.text(cell) if isinstance(cell, str) else cell for cell in row))
    console = terminal.out
    options = console.options if console.is_terminal else console.options.update(width=WIDTH_IN_A_PIPE)
    for line in console.render_lines(table, options, pad=False):
        row_text = Text.assemble(*((segment.text, segment.style or "") for segment in line))
        row_text.rstrip()
        terminal.say(row_text)
    terminal.say()
