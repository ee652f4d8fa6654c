"""The cells that are taken from a text file, and how to say which they are."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from covctl_cli.problem.data.delimited import Row
from covctl_cli.problem.errors import listed, quoted


class Selection(NamedTuple):
    heading: Row | None
    body: Sequence[Row]
    columns: Sequence[int]
    # Cells that the problem passes over by naming others, or that surely are labels. They earn no warning.
    spared_lines: Collection[int] = ()
    spared_columns: Collection[int] = ()  # in the body

    def lines(self) -> str:
        return spans("line", (row.line for row in self.body))

    def block(self) -> str:
        """Such as: lines 2 to 4, columns 1 to 2 ('a', 'b')."""
        return f"{self.lines()}, {spans('column', self.columns)}{self._headings(self.columns)}"

    def by_key(self, keys: Iterable[str]) -> str:
        """Such as: lines 2 to 4; x from column 0 ('mach'), values from column 2 ('cd')."""
        pairs = zip(keys, self.columns, strict=True)
        return f"{self.lines()}; " + ", ".join(f"{key} from column {i}{self._headings([i])}" for key, i in pairs)

    def _headings(self, columns: Sequence[int]) -> str:
        cells = [self.heading.cell(column) for column in columns] if self.heading else []
        is_heading = self.heading and all(cells) and self.heading.width >= self.body[0].width
        return f" ({listed(map(quoted, cells), 6)})" if is_heading else ""


def spans(noun: str, numbers: Iterable[int]) -> str:
    """Such as: lines 2 to 4, 7."""
    numbers = sorted(numbers)
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    shown = words if len(words) <= 12 else [*words[:10], "...", words[-1]]
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(shown)}"
