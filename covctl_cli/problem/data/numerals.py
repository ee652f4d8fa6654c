"""Numbers as spreadsheets write them, with a decimal point or a decimal comma, and perhaps a mark between thousands."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Literal

from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.errors import quoted
from covctl_cli.problem.formulas.tokens import plain

Decimal = Literal["point", "comma"]


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+"
    fraction = r"\.[0-9]*" if decimal == "." else ",[0-9]+"
    return re.compile(rf"[-+]? ?(?:(?:[0-9]+|{grouped})(?:{fraction})?|[{decimal}][0-9]+)(?:[eEdD][-+]?[0-9]+)?")


_GRAMMARS: dict[Decimal, re.Pattern[str]] = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}
_TO_PYTHON = {
    "point": str.maketrans("dD", "ee", ", '’"),
    "comma": str.maketrans(",dD", ".ee", ". '’"),
}
_NARROW = str.maketrans("０１２３４５６７８９．", "0123456789.")
_ANNOTATED = re.compile(r"[~≈<>(]? ?[-+]?[0-9]*[.,][0-9]+ ?\S{0,6}")
_EITHER_WAY = re.compile(r"[-+]? ?[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNGROUPED = re.compile(r"[-+]? ?[0-9]{4}")
_BROKEN = re.compile(r"(?i)[-+]?(nan|na|n/a|inf|infinity|null|none|#.*[!?]|#n/a|#+|-+|\?+)|[-+]?[.,]?[0-9][\w.,%+-]*")


def tidy(cell: str) -> str:
    return " ".join(plain(cell).translate(_NARROW).split())


def is_number(cell: str) -> bool:
    return bool(_GRAMMARS["point"].fullmatch(cell) or _GRAMMARS["comma"].fullmatch(cell))


def reads_either_way(cell: str) -> bool:
    return bool(_EITHER_WAY.fullmatch(cell))


def is_meant_as_number(cell: str) -> bool:
    """Also NaN, a spreadsheet's error, or a number with a slip, a unit or a mark on it."""
    if is_number(cell) or _ANNOTATED.fullmatch(cell):
        return True
    return bool(_BROKEN.fullmatch(cell)) and (not re.search("[0-9]", cell) or len(re.findall("[A-Za-z]", cell)) < 2)


class Numerals:
    """Reads the cells of one file. Only one such as 1,234 needs the others to tell what it means."""

    def __init__(self, cells: Iterable[str], delimiter: str, given: Decimal | None) -> None:
        self._given = given
        cells = set(cells)
        shown = {marks[0] for cell in cells if len(marks := self._marks(cell)) == 1}
        self._decimal = shown.pop() if len(shown) == 1 else None
        self._is_mixed = len(shown) > 1
        self._has_no_groups = any(_UNGROUPED.match(cell) for cell in cells)
        self._delimiter = delimiter

    def value(self, cell: str, is_like_its_column: bool) -> float:
        """The flag says that every cell of its column could be read either way. Raises DataError."""
        marks = self._marks(cell)
        if not marks:
            if not cell:
                raise DataError("a cell is empty", "fill it in, or remove its row")
            wanted = f" with a decimal {self._given}" if self._given else ""
            raise DataError(f"{quoted(cell)} is not a number{wanted}", "give a plain finite number, with no unit")
        mark = self._settled(cell, is_like_its_column) if len(marks) == 2 and reads_either_way(cell) else marks[0]
        value = float(cell.translate(_TO_PYTHON[mark]))
        if not math.isfinite(value):
            raise DataError(f"{quoted(cell)} is not finite as a float", "use a number below 1e308")
        return value

    def _marks(self, cell: str) -> list[Decimal]:
        """The decimal marks with which it is a number."""
        return [mark for mark, grammar in _GRAMMARS.items() if self._given in (None, mark) and grammar.fullmatch(cell)]

    def _settled(self, cell: str, is_like_its_column: bool) -> Decimal:
        own: Decimal = "comma" if "," in cell else "point"
        if self._decimal == own or (self._has_no_groups and self._decimal is None):
            return own
        if self._decimal and not (self._has_no_groups or is_like_its_column):  # which may come from another source
            return self._decimal
        # Semicolons stand between the cells where the comma is the decimal mark.
        if not (self._decimal or self._is_mixed) and (own == "comma") == (self._delimiter == ";"):
            return own
        cause = f"{quoted(cell)} could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}"
        raise DataError(cause, "say which mark is the decimal one, with 'decimal: point' or 'decimal: comma'")
