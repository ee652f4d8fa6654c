"""Finds the numbers in a delimited text file, among titles, headings, units and notes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from covctl_cli.problem.data import headings, numbering, slips
from covctl_cli.problem.data.delimited import NO_DELIMITER, Row, split_rows
from covctl_cli.problem.data.leftovers import check_labels, left_out, no_numbers
from covctl_cli.problem.data.numerals import (
    SAY_WHICH,
    Decimal,
    Numerals,
    is_data,
    is_meant_as_number,
    is_number,
    not_a_number,
    reads_either_way,
)
from covctl_cli.problem.data.points import DataError, on_grid
from covctl_cli.problem.data.selection import Selection, spans
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import counted, quoted

_NAME_THEM = "name the columns, as in {file: ..., x: mach, values: cd}"
_EVEN_ROWS = "give every row the same cells; with decimal commas, put semicolons between them"


class Taken(NamedTuple):
    arrays: dict[str, Array]  # a table's inputs and values, or only the values
    where: str  # which lines and columns they are
    doubts: Sequence[DataError] = ()  # to warn of


class Sheet:
    """Its methods raise DataError."""

    def __init__(self, text: str, decimal: Decimal | None) -> None:
        rows, self._delimiter = split_rows(text, decimal)
        if not any(row.has_numbers for row in rows):
            raise no_numbers(rows)
        self._rows, self._decimal = numbering.with_corner(rows), decimal
        self._doubts = list(slips.empty_cells(text)) if self._delimiter == NO_DELIMITER else []

    def matrix(self) -> Taken:
        """All its numbers, but for the labels of its rows and columns."""
        selection = heading, body, columns, *_ = self._block()
        check_labels(selection)
        if heading:
            is_labelled = any(body[0].cells[: columns[0]])
            if not heading.cell(columns[0]) and heading.width == columns[-1] + 1 and len(columns) > 1:
                index, *columns = columns  # of pandas or R
                labels = [row.cell(index) for row in body]
                is_labelled = numbering.counts(labels, [0])
                is_sure = numbering.counts(labels) or numbering.has_row_names(body)
                selection = selection._replace(columns=columns, spared_columns=[index] * is_sure)
            if is_labelled and numbering.counts([heading.cell(column) for column in columns], [0]):
                selection = selection._replace(spared_lines=[heading.line])
            else:
                _check_is_no_data(heading, body)
        doubts = [*numbering.row_numbers(selection, self._rows, is_input=False), *numbering.column_numbers(selection)]
        matrix = self._numbers(body, columns)
        doubts += [*slips.totals(selection, matrix), *slips.empty_columns(selection)]
        return self._taken({"values": matrix}, selection, selection.block(), doubts)

    def column(self, name: str) -> Taken:
        return self._named({"values": name})[0]

    def table(self, names: Mapping[str, str]) -> Taken:
        taken, lines = self._named(names) if names else self._unnamed()
        return taken._replace(arrays=on_grid(taken.arrays, lines))

    def _named(self, names: Mapping[str, str]) -> tuple[Taken, list[int]]:
        """Columns by heading or by position from 0, or rows by label; and the line of each point, if it has one."""
        wanted = list(names.values())
        if candidates := headings.rows_with(wanted, self._rows):
            selection, doubts = self._headed(candidates, wanted)
        elif headings.are_positions(wanted):
            selection = self._at(list(map(int, wanted)))
            doubts = [
                *numbering.row_numbers(selection, self._rows, is_input=True),
                *numbering.column_numbers(selection),
            ]
        elif rows := self._labelled_rows(wanted):
            return self._along(dict(zip(names, rows, strict=True))), []
        else:
            raise headings.missing_heading(wanted, self._rows)
        others = range(max(len(row.cells) for row in selection.body))
        return self._by_column(names, selection._replace(spared_columns=others), doubts)

    def _unnamed(self) -> tuple[Taken, list[int]]:
        selection = heading, body, columns, *_ = self._block()
        if heading and len(columns) > 2 and all(is_number(heading.cell(column)) for column in columns[1:]):
            return self._grid(heading, selection), [row.line for row in body]
        if heading:
            _check_is_no_data(heading, body)
        if heading is None and len(body) == 2 and any(body[0].cells[: columns[0]]):
            return self._along({"x": body[0], "values": body[1]}), []
        if len(columns) != 2:
            self._numbers(body, columns)  # a faulty cell is the likelier cause
            raise (heading or body[0]).fault(f"the file has {counted(len(columns), 'column')} of numbers", _NAME_THEM)
        doubts = [*numbering.row_numbers(selection, self._rows, is_input=True), *numbering.column_numbers(selection)]
        taken, lines = self._by_column(["x", "values"], selection, doubts)
        swapped = slips.swapped(heading or body[0], columns, *taken.arrays.values())
        return taken._replace(doubts=[*taken.doubts, *swapped]), lines

    def _taken(
        self, arrays: dict[str, Array], selection: Selection, where: str, doubts: Iterable[DataError] = ()
    ) -> Taken:
        """Every reading ends here, so that none skips the account of what it leaves out."""
        rest = left_out(self._rows, selection, is_spaced=self._delimiter == " ")
        return Taken(arrays, where, [*rest, *doubts, *self._doubts])

    def _by_column(
        self, keys: Collection[str], selection: Selection, doubts: Iterable[DataError]
    ) -> tuple[Taken, list[int]]:
        arrays = dict(zip(keys, self._numbers(selection.body, selection.columns).T, strict=True))
        return self._taken(arrays, selection, selection.by_key(keys), doubts), [row.line for row in selection.body]

    def _grid(self, top: Row, selection: Selection) -> Taken:
        body, (side, *columns) = selection.body, selection.columns
        numerals = self._numerals([top, *body], selection.columns)
        y, numbers = self._numbers([top], columns, numerals)[0], self._numbers(body, selection.columns, numerals)
        arrays = {"x": numbers[:, 0], "y": y, "values": numbers[:, 1:]}
        where = f"{selection.lines()}; x from column {side}, y from line {top.line}"
        where += f", values from {spans('column', columns)}"
        is_numbered = numbering.counts([top.cell(column) for column in columns], [0])
        doubts = numbering.row_numbers(selection, self._rows, is_input=True) if is_numbered else ()
        return self._taken(arrays, selection._replace(spared_lines=[top.line]), where, doubts)

    def _headed(self, candidates: Sequence[Row], names: Sequence[str]) -> tuple[Selection, list[DataError]]:
        heading = headings.nearest_to_numbers(candidates, self._rows, names)
        columns = [headings.columns_called(name, heading)[0] for name in names]
        below = self._below(heading, columns)
        body = [row for row in below if any(row.cell(column) for column in columns)]
        spared = {row.line for row in below}  # where other columns are longer
        if heading.is_comment or not headings.are_positions(names):  # or else it may be a row of data
            spared.update(row.line for row in self._rows if row.cells == heading.cells)
        is_next = all(row.is_comment for row in self._rows if heading.line < row.line < below[0].line)
        doubts = headings.heading_doubts(
            heading, candidates, names, is_spaced=self._delimiter == " ", is_next_to_numbers=is_next
        )
        return Selection(heading, body, columns, spared), list(doubts)

    def _at(self, columns: Sequence[int]) -> Selection:
        block = self._block(complete=False)
        if max(columns) > (last := block.columns[-1]):
            raise block.body[0].fault(f"there is no column {max(columns)}", f"count from 0, up to {last}")
        return block._replace(columns=columns)

    def _labelled_rows(self, names: Sequence[str]) -> list[Row]:
        """Of a table that lies on its side, with each heading at the start of a row. Else none."""
        labels = Row(0, "", [next(filter(None, row.cells)) * (not row.is_comment) for row in self._rows], False)
        found = [headings.columns_called(name, labels) for name in names]
        rows = [self._rows[each[0]] for each in found if len(each) == 1]
        return rows if len(rows) == len(names) and all(row.has_numbers for row in rows) else []

    def _along(self, rows: Mapping[str, Row]) -> Taken:
        """The numbers of each row, after its label and its unit."""
        body = list(rows.values())
        first = min(column for row in body for column, cell in enumerate(row.cells) if is_data(cell))
        columns = range(first, max(row.width for row in body))
        others = [row.line for row in self._rows if any(row.cells[:first]) and is_number(row.cell(first))]
        where = f"{spans('column', columns)}; " + ", ".join(f"{key} from line {row.line}" for key, row in rows.items())
        arrays = dict(zip(rows, self._numbers(body, columns), strict=True))
        return self._taken(arrays, Selection(None, body, columns, others), where)

    def _below(self, heading: Row, columns: Sequence[int]) -> list[Row]:
        rows = [row for row in self._rows if row.line > heading.line and not row.is_comment]
        rows = [row for row in rows if row.cells != heading.cells and any(row.cells)]
        has_data = [any(is_data(row.cell(column)) for column in columns) for row in rows]
        if not any(has_data):
            raise heading.fault("there are no numbers under these headings", "check the names of the columns")
        # Above the numbers stand units, and below them notes. A row with a number in another column is neither.
        has_data = [found or any(map(is_number, row.cells)) for found, row in zip(has_data, rows, strict=True)]
        body = rows[has_data.index(True) : len(rows) - has_data[::-1].index(True)]
        width = heading.width
        numeric = max(column for row in body for column, cell in enumerate(row.cells) if is_number(cell) or not column)
        for row in body:
            is_longer = len(row.cells) != len(heading.cells) and any(map(is_number, row.cells[width:]))
            if is_longer or len(row.cells) <= min(numeric, width - 1):
                cause = (
                    f"this row has {counted(row.width, 'cell')}, but the headings on line {heading.line} have {width}"
                )
                raise row.fault(cause, _EVEN_ROWS + "; a column of row numbers needs a heading too" * is_longer)
        return body

    def _block(self, *, complete: bool = True) -> Selection:
        """The row above the numbers, their rows, and their columns. Unless `complete`, it may have gaps."""
        rows = [row for row in self._rows if not row.is_comment]
        rows = rows[: max(i for i, row in enumerate(rows) if any(map(is_data, row.cells))) + 1]
        last = rows[-1]
        columns = [column for column, cell in enumerate(last.cells) if is_meant_as_number(cell)]

        def is_above(row: Row) -> bool:
            """A title or headings: they have no number, or lack the label or the first number that the last row has."""
            lacks_label = any(last.cells[: columns[0]]) and not any(row.cells[: columns[0]])
            return lacks_label or not any(map(is_data, row.cells)) or not is_meant_as_number(row.cell(columns[0]))

        start = next(i for i, row in enumerate(rows) if not is_above(row))
        heading, body = rows[start - 1] if start else None, rows[start:]
        for row in rows[: max(start - 1, 0)]:
            _check_is_no_data(row, body)
        body = [row for row in body if not heading or row.cells != heading.cells]
        columns = sorted({column for row in body for column, cell in enumerate(row.cells) if is_data(cell)})
        for row in body:
            if len(row.cells) <= columns[-1] and (complete or len(row.cells) != len(body[0].cells)):
                widest = next(each for each in body if len(each.cells) > columns[-1])
                cause = f"this row has {counted(row.width, 'cell')}, but line {widest.line} has {widest.width}"
                raise row.fault(cause, _EVEN_ROWS)
        return Selection(heading, body, columns)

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
            if (cell := numerals.assumed) and not any(doubt.fix == SAY_WHICH for doubt in self._doubts):
                cause = f"{quoted(cell)} is read with a decimal point, but could be {cell.replace('.', '')}"
                self._doubts.append(row.fault(cause, SAY_WHICH))
        return np.array(numbers)


def _check_is_no_data(row: Row, body: Sequence[Row]) -> None:
    """A row above the numbers may be their first, with a slip in it."""
    count = sum(map(is_number, row.cells))
    if count and row.width == body[0].width and 2 * count >= sum(map(is_number, body[0].cells)):
        cells = (row.cell(column) for column, cell in enumerate(body[0].cells) if is_number(cell))
        odd = next((cell for cell in cells if not is_number(cell)), None)
        slip = "it lacks the label that the others have" if odd is None else not_a_number(odd)[0]
        raise row.fault(f"this row has numbers, but {slip}", "mend it, or remove the row")
