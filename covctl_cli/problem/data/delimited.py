"""Text -> rows of cells, whichever sign stands between them."""

from __future__ import annotations

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from covctl_cli.problem.bounds import MAX_TEXT_CELLS
from covctl_cli.problem.data.numerals import Decimal, is_number, tidy
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.errors import quoted

DELIMITERS = ("\t", ";", ",", "|", " ")  # the first wins a tie
NO_DELIMITER = "\x1f"

_DECLARED = re.compile(r'"?sep=(.)"?[,;]*', re.IGNORECASE)  # Excel's
_COMMENT = re.compile(r'[ \t]*"?(?:#(?![A-Z/0]+[!?]|N/A)|%|//)+')
_NAME_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?: +[(\[][^)\]]*[)\]])*')
_FILLED_LINE = re.compile(r"^[ \t,;]*+[^\n]", re.MULTILINE)
_NEARLY = 0.85
_SAMPLE = 200  # lines from which the delimiter is told


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    is_comment: bool  # numpy writes its header as one

    @property
    def width(self) -> int:
        return max((column + 1 for column, cell in enumerate(self.cells) if cell), default=0)

    @property
    def has_numbers(self) -> bool:
        return not self.is_comment and any(map(is_number, self.cells))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def fault(self, cause: str, fix: str) -> DataError:
        return DataError(cause, fix, self.line, self.text)


def split_rows(text: str, decimal: Decimal | None) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter. `text` has one kind of line end and of space."""
    if "\0" in text:
        raise DataError("the file is not text", "save it as CSV; a spreadsheet's own format cannot be read")
    _check_size(len(list(islice(_FILLED_LINE.finditer(text), MAX_TEXT_CELLS + 1))))
    lines = _logical_lines(text)
    if lines and (declared := _DECLARED.fullmatch(lines[0][1].strip(" "))):
        delimiter, lines = declared[1], lines[1:]
    else:
        delimiter = _delimiter([each for each in lines if not _COMMENT.match(each[1])], decimal)
    rows, count = [], 0
    for number, line in lines:
        comment = _COMMENT.match(line)
        content = re.sub(r'^[ \t]*("?)[#%/]+', r"\1", line) if comment else line
        try:
            cells = _cells(content, delimiter)
        except csv.Error as error:
            raise DataError(f"the line cannot be read: {error}", "save the file as CSV again", number, line) from None
        _check_size(count := count + len(cells))
        if any(cells):
            rows.append(Row(number, line, cells, bool(comment)))
    return rows, delimiter


def _check_size(cells: int) -> None:
    if cells > MAX_TEXT_CELLS:
        raise DataError(
            f"the file has more cells than the limit of {MAX_TEXT_CELLS:,}", "save only what the problem needs"
        )


def _logical_lines(text: str) -> list[tuple[int, str]]:
    """Those that are not empty. A quoted cell may go on over a few, as a heading with its unit below it does."""
    lines, joined, index = text.split("\n"), [], 0
    while index < len(lines):
        count = 1
        if lines[index].count('"') % 2 and re.search(r'(?:^|[,;\t|])"[^"]*$', lines[index]):
            count = next((i + 1 for i, line in enumerate(lines[index : index + 5]) if i and line.count('"') % 2), 1)
        if lines[index].strip(" \t,;"):
            joined.append((index + 1, " ".join(lines[index : index + count])))
        index += count
    return joined


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [tidy(cell.strip('"')) for cell in _NAME_WITH_UNIT.findall(line.rstrip("; \t"))]  # MATLAB ends a row so
    return [tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _delimiter(lines: list[tuple[int, str]], decimal: Decimal | None) -> str:
    """The one that leaves the most digits in cells that are numbers, in rows of one length."""
    sample = [line[:10_000] for _, line in lines[:: len(lines) // _SAMPLE + 1]]

    def digits(delimiter: str) -> int:
        by_length: Counter[int] = Counter()
        for cells in (_cells(line, delimiter) for line in sample):
            if len(cells) > 1 or delimiter == NO_DELIMITER:
                numbers = "".join(cell for cell in cells if is_number(cell) and not (delimiter == "," and " " in cell))
                by_length[len(list(filter(None, cells)))] += sum(map(str.isdigit, numbers))
        return max(by_length.values(), default=-1)

    best = max((*DELIMITERS, NO_DELIMITER), key=digits)
    if best == " " and digits(other := max(DELIMITERS[:-1], key=digits)) > _NEARLY * digits(" "):
        best = other  # spaces also find the numbers in a title
    if best in (",", NO_DELIMITER) and digits(NO_DELIMITER) >= digits(","):
        return NO_DELIMITER if _is_one_column(lines, decimal) else ","
    return best


def _is_one_column(lines: list[tuple[int, str]], decimal: Decimal | None) -> bool:
    """Whether lines such as 1,5 hold one number each, and not two."""
    numbers = [(index, cell) for index, (_, line) in enumerate(lines) if is_number(cell := tidy(line).strip('"'))]
    if decimal:
        return decimal == "comma" or not any("," in cell for _, cell in numbers)
    if not numbers or any(re.search(",0[0-9]", cell) or "," not in cell or '"' in lines[i][1] for i, cell in numbers):
        return True
    first, cell = numbers[0]
    if first and "," not in lines[first - 1][1] and "." not in cell:  # a heading of one column, or a title of two
        fix = "add 'decimal: comma' for one column, or 'decimal: point' for two"
        raise DataError(f"{quoted(cell)} could be one number or two", fix, *lines[first])
    return False
