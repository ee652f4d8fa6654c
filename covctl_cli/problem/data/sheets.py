"""Finds the numbers in a delimited text file, among titles, headings, units and notes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from covctl_cli.problem.data.delimited import Row, split_rows
from covctl_cli.problem.data.numerals import Decimal, Numerals, is_meant_as_number, is_number, reads_either_way
from covctl_cli.problem.data.points import DataError, on_grid
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import choose_from, counted, listed, quoted
from covctl_cli.problem.formulas.tokens import lookalike

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_WRAPPED_NUMBER = re.compile(r"[\[({]*[-+]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?\.?(?:[\])};]+| \S{1,8})?")
_NAME_THEM = "name the columns, as in {file: ..., x: mach, values: cd}"
_EVEN_ROWS = "give every row the same cells; with decimal commas, put semicolons between them"


class Sheet:
    """Its methods raise DataError."""

    def __init__(self, text: str, decimal: Decimal | None) -> None:
        self._rows, self._delimiter = split_rows(text, decimal)
        self._decimal = decimal
        if not any(is_number(cell) for row in self._rows if not row.is_comment for cell in row.cells):
            raise DataError("the file holds no numbers", "check that this is the right file, saved as CSV")

    def matrix(self) -> Array:
        """All its numbers, but for the labels of its rows and columns."""
        heading, body, columns = self._block()
        _check_none_is_left_out(body, columns)
        if heading is None:
            return self._numbers(body, columns)
        labels = [row.cell(columns[0]) for row in body]
        if not heading.cell(columns[0]) and _width(heading) == columns[-1] + 1 and len(columns) > 1:
            columns = columns[1:]  # the index of pandas or R
            is_labelled = labels == _counting(len(body))
        else:
            is_labelled = any(body[0].cells[: columns[0]])
        if not (is_labelled and [heading.cell(column) for column in columns] == _counting(len(columns))):
            _check_is_no_data(heading, body)
        return self._numbers(body, columns)

    def columns(self, names: Sequence[str]) -> tuple[list[Array], list[int]]:
        """Each by its heading, or by its position from 0; and the line of each point, if it has one."""
        heading = self._heading(names)
        if heading:
            columns = [_column(name, heading)[0] for name in names]
            body = self._below(heading, columns)
        elif all(re.fullmatch("[0-9]{1,5}", name) for name in names):
            _, body, numeric = self._block(complete=False)
            if (columns := list(map(int, names))) and max(columns) > numeric[-1]:
                raise body[0].fault(f"there is no column {max(columns)}", f"count from 0, up to {numeric[-1]}")
        elif rows := self._labelled_rows(names):
            return self._along(rows), []
        else:
            raise self._no_heading(names)
        return list(self._numbers(body, columns).T), [row.line for row in body]

    def table(self, names: Mapping[str, str]) -> dict[str, Array]:
        if names:
            arrays, lines = self.columns(list(names.values()))
            return on_grid(dict(zip(names, arrays, strict=True)), lines)
        heading, body, columns = self._block()
        lines = [row.line for row in body]
        if heading and len(columns) > 2 and all(is_number(heading.cell(column)) for column in columns[1:]):
            numerals = self._numerals([heading, *body], columns)
            y, numbers = self._numbers([heading], columns[1:], numerals)[0], self._numbers(body, columns, numerals)
            return on_grid({"x": numbers[:, 0], "y": y, "values": numbers[:, 1:]}, lines)
        if heading:
            _check_is_no_data(heading, body)
        if heading is None and len(body) == 2 and any(body[0].cells[: columns[0]]):
            return on_grid(dict(zip(("x", "values"), self._along(body), strict=True)))
        if len(columns) != 2:
            raise (heading or body[0]).fault(f"the file has {counted(len(columns), 'column')} of numbers", _NAME_THEM)
        return on_grid(dict(zip(("x", "values"), self._numbers(body, columns).T, strict=True)), lines)

    def _heading(self, names: Sequence[str]) -> Row | None:
        """The first row that has them all, and is not itself a row of numbers."""
        for row in self._rows:
            if all(_column(name, row) for name in names) and not all(is_number(cell) for cell in row.cells if cell):
                for name in names:
                    if len(_column(name, row)) > 1:
                        raise row.fault(f"two columns are called {quoted(name)}", "rename one, or give its position")
                return row
        return None

    def _labelled_rows(self, names: Sequence[str]) -> list[Row]:
        """Of a table that lies on its side, with each heading at the start of a row. Else none."""
        labels = Row(0, "", [next(filter(None, row.cells)) * (not row.is_comment) for row in self._rows], False)
        found = [_column(name, labels) for name in names]
        rows = [self._rows[each[0]] for each in found if len(each) == 1]
        return rows if len(rows) == len(names) and all(any(map(is_number, row.cells)) for row in rows) else []

    def _along(self, rows: Sequence[Row]) -> list[Array]:
        """The numbers of each row, after its label and its unit."""
        first = min(column for row in rows for column, cell in enumerate(row.cells) if _is_data(cell))
        return list(self._numbers(rows, range(first, max(map(_width, rows)))))

    def _no_heading(self, names: Sequence[str]) -> DataError:
        above = []
        for row in self._rows:
            if not row.is_comment and all(is_number(cell) for cell in row.cells if cell):
                break
            above.append(row)
        if not above:
            return self._rows[0].fault("the file has no headings", "add a row of them, or give positions from 0")
        row = max(above[:50], key=lambda row: (sum(bool(_column(name, row)) for name in names), len(row.cells)))
        missing = next((name for name in names if not _column(name, row)), names[0])
        headings = [cell for cell in row.cells if cell]
        if len(headings) > 2 and all(map(is_number, headings[1:])):
            fix = "for a grid with x down its side and y along its top, give only 'file'"
        else:
            fix = choose_from(missing, headings)
        return row.fault(f"there is no column {quoted(missing)} among {listed(headings)}", fix)

    def _below(self, heading: Row, columns: Sequence[int]) -> list[Row]:
        rows = [row for row in self._rows if row.line > heading.line and not row.is_comment]
        rows = [row for row in rows if row.cells != heading.cells and any(row.cells)]
        has_data = [any(_is_data(row.cell(column)) for column in columns) for row in rows]
        if not any(has_data):
            raise heading.fault("there are no numbers under these headings", "check the names of the columns")
        # Above the numbers stand units, and below them notes. A row with a number in another column is neither.
        has_data = [found or any(map(is_number, row.cells)) for found, row in zip(has_data, rows, strict=True)]
        body = rows[has_data.index(True) : len(rows) - has_data[::-1].index(True)]
        width = _width(heading)
        numeric = max(column for row in body for column, cell in enumerate(row.cells) if is_number(cell) or not column)
        for row in body:
            is_longer = len(row.cells) != len(heading.cells) and any(map(is_number, row.cells[width:]))
            if is_longer or len(row.cells) <= min(numeric, width - 1):
                cause = (
                    f"this row has {counted(_width(row), 'cell')}, but the headings on line {heading.line} have {width}"
                )
                raise row.fault(cause, _EVEN_ROWS)
        return [row for row in body if any(row.cell(column) for column in columns)]

    def _block(self, *, complete: bool = True) -> tuple[Row | None, list[Row], list[int]]:
        """The row above the numbers, their rows, and their columns. Unless `complete`, it may have gaps."""
        rows = [row for row in self._rows if not row.is_comment]
        rows = rows[: max(i for i, row in enumerate(rows) if any(map(_is_data, row.cells))) + 1]
        last = rows[-1]
        columns = [column for column, cell in enumerate(last.cells) if is_meant_as_number(cell)]

        def is_above(row: Row) -> bool:
            """A title or headings: they have no number, or lack the label or the first number that the last row has."""
            lacks_label = any(last.cells[: columns[0]]) and not any(row.cells[: columns[0]])
            return lacks_label or not any(map(_is_data, row.cells)) or not is_meant_as_number(row.cell(columns[0]))

        start = next(i for i, row in enumerate(rows) if not is_above(row))
        heading, body = rows[start - 1] if start else None, rows[start:]
        for row in rows[: max(start - 1, 0)]:
            _check_is_no_data(row, body)
        body = [row for row in body if not heading or row.cells != heading.cells]
        columns = sorted({column for row in body for column, cell in enumerate(row.cells) if _is_data(cell)})
        for row in body:
            if len(row.cells) <= columns[-1] and (complete or len(row.cells) != len(body[0].cells)):
                widest = next(each for each in body if len(each.cells) > columns[-1])
                cause = f"this row has {counted(_width(row), 'cell')}, but line {widest.line} has {_width(widest)}"
                raise row.fault(cause, _EVEN_ROWS)
        return heading, body, columns

    def _numerals(self, rows: Sequence[Row], columns: Sequence[int]) -> Numerals:
        return Numerals((row.cell(column) for row in rows for column in columns), self._delimiter, self._decimal)

    def _numbers(self, rows: Sequence[Row], columns: Sequence[int], numerals: Numerals | None = None) -> Array:
        numerals = numerals or self._numerals(rows, range(max(len(row.cells) for row in rows)))
        unclear = [all(reads_either_way(row.cell(column)) for row in rows) for column in columns]
        numbers = []
        for row in rows:
            try:
                numbers.append([numerals.value(row.cell(i), flag) for i, flag in zip(columns, unclear, strict=True)])
            except DataError as error:
                raise row.fault(error.cause, error.fix) from None
        return np.array(numbers)


def _counting(count: int) -> list[str]:
    return list(map(str, range(count)))


def _check_is_no_data(row: Row, body: Sequence[Row]) -> None:
    """A row above the numbers may be their first, with a slip in it."""
    count = sum(map(is_number, row.cells))
    if count and _width(row) == _width(body[0]) and 2 * count >= sum(map(is_number, body[0].cells)):
        raise row.fault(
            "this row has numbers, but also a cell that is empty or is not one", "mend it, or remove the row"
        )


def _check_none_is_left_out(body: Sequence[Row], columns: Sequence[int]) -> None:
    """A column of cells such as `[1` or `2 m` would pass for labels."""
    for column in sorted(set(range(len(body[0].cells))).difference(columns)):
        if all(_WRAPPED_NUMBER.fullmatch(row.cell(column)) for row in body):
            cause = f"{quoted(body[0].cell(column))} is not a number"
            raise body[0].fault(cause, "give a plain number, with no bracket and no unit")


def _is_data(cell: str) -> bool:
    """A dash under a heading is the unit of a pure number, or a rule."""
    return is_meant_as_number(cell) and bool(cell.strip("-"))


def _width(row: Row) -> int:
    return max(column for column, cell in enumerate(row.cells) if cell) + 1


def _column(name: str, row: Row) -> list[int]:
    """Those with this heading; failing that, in another letter case; failing that, with a unit after it."""
    if name in row.cells:
        return [column for column, cell in enumerate(row.cells) if cell == name]
    wanted, cells = lookalike(name).casefold(), [lookalike(cell).casefold() for cell in row.cells]
    for spelled in (cells, [_UNIT.sub("", cell) for cell in cells]):
        if wanted in spelled:
            return [column for column, cell in enumerate(spelled) if cell == wanted]
    return []
