"""Warnings about numbers that read well, but are likely not the ones that were meant."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from covctl_cli.problem.data.delimited import Row
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.data.selection import Selection
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import quoted

_SUMMARY = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|mean|average|avg):?")
_EMPTY_CELL = re.compile('^ *"" *$', re.MULTILINE)


def totals(selection: Selection, matrix: Array) -> Iterator[DataError]:
    """A spreadsheet's last row or column may sum up the others. In another language only its values show that."""
    heading, last, columns = selection.heading, selection.body[-1], selection.columns
    label = next(filter(None, last.cells[: columns[0]]), "")
    with np.errstate(all="ignore"):
        is_sum = np.allclose(matrix[:-1].sum(axis=0), matrix[-1], atol=0)
    is_sum &= bool((np.count_nonzero(matrix[:-1], axis=0) > 1).any())
    if len(matrix) > 1 and (_SUMMARY.fullmatch(label) or (is_sum and label.isalpha() and len(label) > 1)):
        cause = f"the row {quoted(label)} is read as data, but may only sum up the others"
        yield last.fault(cause, "if it is data, give it another label, such as r3; else remove the line")
    if heading and len(columns) > 1 and _SUMMARY.fullmatch(name := heading.cell(columns[-1])):
        cause = f"the column {quoted(name)} is read as data, but may only sum up the others"
        yield heading.fault(cause, "if it is data, give it another heading; else remove the column")


def empty_columns(selection: Selection) -> Iterator[DataError]:
    """A title is no heading, so this looks only at a row with a cell over every column of numbers."""
    heading, body, columns = selection.heading, selection.body, selection.columns
    if heading and all(map(heading.cell, columns)):
        headed = (i for i in range(min(len(heading.cells), len(body[0].cells))) if heading.cell(i))
        if (i := next((i for i in headed if not any(row.cell(i) for row in body)), None)) is not None:
            cause = f"the column {quoted(heading.cell(i))} is left out, as it is empty"
            yield heading.fault(cause, "fill it in, or remove it")


def empty_cells(text: str) -> Iterator[DataError]:
    """In a file of one column, this is how a missing value is written."""
    if match := _EMPTY_CELL.search(text):
        line = text.count("\n", 0, match.start()) + 1
        yield DataError("this line is left out, as its cell is empty", "fill it in, or remove it", line, match[0])


def swapped(top: Row, columns: Sequence[int], x: Array, values: Array) -> Iterator[DataError]:
    """With no names, the first column is the input. People list their points by a rising one."""
    if (values[1:] > values[:-1]).all() and not (x[1:] >= x[:-1]).all():
        cause = f"column {columns[0]}, counted from 0, is taken as x, but it is column {columns[1]} that rises"
        yield top.fault(cause, f"say which is which, as in 'x: {columns[1]}, values: {columns[0]}', or by heading")
