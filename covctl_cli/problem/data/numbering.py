"""The numbers with which pandas, R and people label rows and columns, and which look like data."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from covctl_cli.problem.data.delimited import Row
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.data.selection import Selection
from covctl_cli.problem.errors import listed

_WHOLE = re.compile("[0-9]{1,9}")
_INDEX_HEADING = re.compile(r"(?i)|index|idx|id|row|no\.?|nr\.?|unnamed: ?[0-9]+")
_ALL_QUOTED = re.compile(r'(?:[ \t,;|]*+"[^"]*+")++[ \t,;|]*')
_QUOTED_LABEL = re.compile(r' *"(?:[0-9]+|[^"0-9][^"]*)"')


def counts(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    return any(list(cells) == [str(start + i) for i in range(len(cells))] for start in starts)


def has_row_names(body: Sequence[Row]) -> bool:
    """R puts quotes around the name of each row, even if it is a number, and none around the data."""
    return all(_QUOTED_LABEL.match(row.text) and not _ALL_QUOTED.fullmatch(row.text) for row in body)


def with_corner(rows: list[Row]) -> list[Row]:
    """R's write.table leaves out the empty cell above the names of the rows."""
    start = next(i for i, row in enumerate(rows) if row.has_numbers)
    heading, body = rows[start - 1], [row for row in rows[start:] if row.has_numbers]
    is_short = start and all(len(row.cells) == len(heading.cells) + 1 for row in body)
    if is_short and _ALL_QUOTED.fullmatch(heading.text) and has_row_names(body):
        return [*rows[: start - 1], heading._replace(cells=["", *heading.cells]), *rows[start:]]
    return rows


def row_numbers(selection: Selection, rows: Sequence[Row], *, is_input: bool) -> Iterator[DataError]:
    """A warning if the first column may only number the rows. A table's input often counts, so that needs more."""
    body, (first, *others) = selection.body, sorted(selection.columns)
    cells = [row.cell(first) for row in body]
    if not (others and all(map(_WHOLE.fullmatch, cells))):
        return
    above = next((row for row in reversed(rows) if row.line < body[0].line), Row(0, "", [], False))
    is_unnamed = bool(_INDEX_HEADING.fullmatch(above.cell(first))) and all(map(above.cell, others))
    if is_input:
        is_likely = is_unnamed and counts(cells)
    else:
        is_short = not above.is_comment and len(above.cells) == len(body[0].cells) - 1 and not first
        rises = sorted(set(cells), key=int) == cells and (len(others) > 1 or above.text[:1].isspace())
        rest = [[row.cell(column) for row in body] for column in others]
        is_likely = is_unnamed or (is_short and rises) or _stands_out(cells, rest)
    if is_likely:
        cause = f"column {first}, counted from 0, is read as data, but may only number the rows: {listed(cells, 3)}"
        yield body[0].fault(cause, f"if it is data, write its first cell as {cells[0]}.0; else remove the column")


def column_numbers(selection: Selection) -> Iterator[DataError]:
    """A warning if the first row may only number the columns."""
    top, columns = selection.body[0], sorted(selection.columns)
    cells, *rest = ([row.cell(column) for column in columns] for row in selection.body)
    heading = selection.heading
    is_headed = heading and heading.width == top.width
    if rest and not is_headed and _stands_out(cells, rest):
        cause = f"this line is read as data, but may only number the columns: {listed(cells, 3)}"
        yield top.fault(cause, f"if it is data, write its first number as {cells[0]}.0; else remove the line")


def _stands_out(cells: Sequence[str], rest: Sequence[Sequence[str]]) -> bool:
    """Many a small matrix begins with 0, 1. So two such cells count only beside a block with no whole number."""
    if len(cells) == 2 and len(rest) > 1:
        return counts(cells) and not any(_WHOLE.fullmatch(cell.lstrip("+-")) for each in rest for cell in each)
    return len(cells) > 2 and counts(cells)
