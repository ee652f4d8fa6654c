"""Which row of a text file holds the headings that a problem names. A title or a comment may have the same words."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from covctl_cli.problem.data.delimited import Row
from covctl_cli.problem.data.numerals import is_number
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.errors import choose_from, listed, quoted
from covctl_cli.problem.formulas.tokens import lookalike

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_LINKS = {"vs", "vs.", "versus", "against", "over"}  # as in the title "cd vs mach"


def are_positions(names: Sequence[str]) -> bool:
    return all(re.fullmatch("[0-9]{1,5}", name) for name in names)


def columns_called(name: str, row: Row) -> list[int]:
    """Those with this heading; failing that, in another letter case; failing that, with a unit after it."""
    if name in row.cells:
        return [column for column, cell in enumerate(row.cells) if cell == name]
    wanted, cells = lookalike(name).casefold(), [lookalike(cell).casefold() for cell in row.cells]
    for spelled in (cells, [_UNIT.sub("", cell) for cell in cells]):
        if wanted in spelled:
            return [column for column, cell in enumerate(spelled) if cell == wanted]
    return []


def rows_with(names: Sequence[str], rows: Sequence[Row]) -> list[Row]:
    """Those that could be the headings. Comments count only if no other row does."""
    found = [row for row in rows if all(columns_called(name, row) for name in names)]
    found = [row for row in found if not (_is_all_numbers(row) or _is_title(row, names))]
    last = next(row for row in reversed(rows) if row.has_numbers)
    found = [row for row in found if row.line < last.line] or found
    if are_positions(names):  # which many a comment mentions
        found = [row for row in found if not row.is_comment or row.width == last.width]
    return [row for row in found if not row.is_comment] or found


def nearest_to_numbers(candidates: Sequence[Row], rows: Sequence[Row], names: Sequence[str]) -> Row:
    start = next((row.line for row in rows if row.line > candidates[0].line and row.has_numbers), 0)
    heading = next((row for row in reversed(candidates) if row.line < start), candidates[0])
    for name in names:
        if len(columns_called(name, heading)) > 1:
            raise heading.fault(f"two columns are called {quoted(name)}", "rename one, or give its position")
    return heading


def heading_doubts(
    heading: Row, candidates: Sequence[Row], names: Sequence[str], *, is_spaced: bool, is_next_to_numbers: bool
) -> Iterator[DataError]:
    """A sentence splits at its spaces just as headings do, and a title names the values before the input."""

    def columns(row: Row) -> list[int]:
        return [columns_called(name, row)[0] for name in names]

    taken = columns(heading)
    is_reversed, has_other_words = taken[-1] < taken[0], len(heading.cells) > len(names)
    so = " and ".join(f"{quoted(name)} is column {column}" for name, column in zip(names, taken, strict=True))
    opening = f"this {'comment' if heading.is_comment else 'line'} is taken as the headings, so {so}, counted from 0"
    if rival := next((row for row in candidates if columns(row) != taken), None):
        yield heading.fault(f"{opening}; line {rival.line} has them in other places", "remove the line that is wrong")
    elif heading.is_comment and are_positions(names):
        yield heading.fault(opening, "if the numbers are meant as positions, remove this line")
    elif heading.is_comment and (is_reversed or not is_next_to_numbers or (is_spaced and has_other_words)):
        yield heading.fault(opening, "if that is right, remove its comment mark; if not, give the columns' positions")
    elif is_spaced and is_reversed and not is_next_to_numbers:
        yield heading.fault(opening, "if it is a title, remove it; if not, give the columns' positions")


def missing_heading(names: Sequence[str], rows: Sequence[Row]) -> DataError:
    above = []
    for row in rows:
        if not row.is_comment and _is_all_numbers(row):
            break
        if not _is_title(row, names):
            above.append(row)
    if not above:
        return rows[0].fault("the file has no headings", "add a row of them, or give positions from 0")
    row = max(above[:50], key=lambda row: (sum(bool(columns_called(name, row)) for name in names), len(row.cells)))
    missing = next((name for name in names if not columns_called(name, row)), names[0])
    headings = [cell for cell in row.cells if cell]
    if len(headings) > 2 and all(map(is_number, headings[1:])):
        fix = "for a grid with x down its side and y along its top, give only 'file'"
    else:
        fix = choose_from(missing, headings)
    return row.fault(f"there is no column {quoted(missing)} among {listed(headings)}", fix)


def _is_all_numbers(row: Row) -> bool:
    return all(is_number(cell) for cell in row.cells if cell)


def _is_title(row: Row, names: Sequence[str]) -> bool:
    """Between commas or tabs, `vs` is a heading like any other, such as a vertical speed."""
    links = _LINKS.difference(name.casefold() for name in names).intersection(row.cells[1:-1])
    return any(f" {link} " in row.text and not re.search(f"[,;|\t] *{link} ", row.text) for link in links)
