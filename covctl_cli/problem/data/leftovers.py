"""Accounts for every cell that is not taken. Whatever the layout seemed to be, no number is dropped in silence."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from covctl_cli.problem.data.delimited import Row
from covctl_cli.problem.data.numerals import holds_number, is_data, is_meant_as_number, is_number, not_a_number
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.data.selection import Selection, spans
from covctl_cli.problem.errors import quoted

_WRAPPED_NUMBER = re.compile(r"[\[({]*[-+]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?\.?(?:[\])};]+| \S{1,8})?")
_NUMBERED = re.compile(r'[ \t]*"?#[0-9]+(?![0-9.])')
_SIGNS = frozenset("-+±*/^%‰")  # which a space may have cut off a number


def left_out(rows: Sequence[Row], selection: Selection, *, is_spaced: bool) -> Iterator[DataError]:
    """Yields the warnings. Raises DataError for what is surely data."""
    known = {row.line for row in selection.body}.union(selection.spared_lines)
    others = [row for row in rows if row.line not in known]
    yield from _columns(selection, is_spaced)
    yield from _rows([row for row in others if not row.is_comment], selection)
    yield from _comments([row for row in others if row.is_comment], selection)


def check_labels(selection: Selection) -> None:
    """In a matrix, a column of cells such as `[1` or `2 m` would pass for labels."""
    body = selection.body
    for column in sorted(set(range(len(body[0].cells))).difference(selection.columns)):
        if all(_WRAPPED_NUMBER.fullmatch(row.cell(column)) for row in body):
            raise body[0].fault(*not_a_number(body[0].cell(column)))


def no_numbers(rows: Sequence[Row]) -> DataError:
    """Why a file has no plain number outside its comments."""
    for row in rows:
        if _NUMBERED.match(row.text):
            return _label_or_comment(row)
        parts = (part for cell in row.cells for part in re.split("[,;| ]", cell))  # no number shows the delimiter
        if not row.is_comment and (cell := next((part for part in parts if is_data(part) or holds_number(part)), None)):
            return row.fault(*not_a_number(cell))
    return DataError("the file holds no numbers", "check that this is the right file, saved as CSV")


def _columns(selection: Selection, is_spaced: bool) -> Iterator[DataError]:
    body, first, last = selection.body, min(selection.columns), max(selection.columns)
    known = {*selection.columns, *selection.spared_columns}
    found: dict[int, list[Row]] = {}
    for row in body:
        for column, cell in enumerate(row.cells):
            is_other = cell and column not in known
            if is_other and (first < column < last or holds_number(cell) or (is_spaced and cell in _SIGNS)):
                found.setdefault(column, []).append(row)
    if found:
        column, (row, *_) = min(found.items())
        cause = f"column {column}, counted from 0, is left out as labels, but holds {quoted(row.cells[column])}"
        cause += f"; also left out: {spans('column', found.keys() - {column})}" if len(found) > 1 else ""
        yield row.fault(cause, "if it is data, give it plain numbers, and a heading if others have one; else remove it")


def _rows(rows: Sequence[Row], selection: Selection) -> Iterator[DataError]:
    found = [(row, cell) for row in rows if (cell := next(filter(holds_number, row.cells), None))]
    for row, _ in found:
        cells = [row.cell(column) for column in selection.columns]
        is_last_row = row.line > selection.body[-1].line and len(cells) > 1 and all(map(holds_number, cells))
        if is_last_row and not is_number(cells[0]):
            raise row.fault(*not_a_number(cells[0]))
    if found:
        row, cell = found[0]
        cause = f"this line is left out as a title, headings or a note, but holds {quoted(cell)}"
        fix = "if it is data, give it plain numbers in the same columns as the other rows; else start it with '#'"
        yield row.fault(cause + _also([row for row, _ in found[1:]]), fix)


def _comments(rows: Sequence[Row], selection: Selection) -> Iterator[DataError]:
    found = [row for row in rows if _is_numbered(row) or all(is_data(row.cell(i)) for i in selection.columns)]
    # A row that was commented out would begin with a word, as its neighbours do.
    is_labelled = all(row.cell(0) and not is_meant_as_number(row.cell(0)) for row in selection.body)
    alike = (row for row in found if row.width == selection.body[0].width)
    if is_labelled and (row := next(filter(_is_numbered, alike), None)):
        raise _label_or_comment(row)
    if found:
        cause = "this line is left out as a comment, but looks like a row of data"
        yield found[0].fault(cause + _also(found[1:]), "if it is data, remove its comment mark; else remove the line")


def _is_numbered(row: Row) -> bool:
    return bool(_NUMBERED.match(row.text)) and any(map(is_data, row.cells[1:]))


def _label_or_comment(row: Row) -> DataError:
    label = re.findall("#[0-9]+", row.text)[0]
    cause = f"{quoted(label)} could be the label of a row, or the start of a comment"
    return row.fault(cause, "start the label with a letter, or remove the line")


def _also(rows: Sequence[Row]) -> str:
    return f"; also left out: {spans('line', (row.line for row in rows))}" if rows else ""
