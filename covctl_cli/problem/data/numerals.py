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
SAY_WHICH = "say which mark is the decimal one, with 'decimal: point' or 'decimal: comma'"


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
_PART = r"\(?[-+]?(?:\d+[.,]?\d*+|[.,]\d++)(?:[eEdD][-+]?\d++)?\)?"
_SUPERSCRIPT = "[⁺⁻]?[⁰¹²³⁴-⁹]++"
_ARITHMETIC = re.compile(rf"=?(?>{_PART})(?: ?(?:[/^±+-]|\*\*?|\+/-|[xX](?= ?10)) ?(?>{_PART})|{_SUPERSCRIPT})++")
_DATE = re.compile(r"[0-9]+/[0-9]+/[0-9]+")
_FUSED = re.compile(r"[.,][0-9]*+(?:[eEdD][-+]?[0-9]++)?[-+][0-9]*+[.,][0-9]")
_FORMULA_WORD = re.compile(r"(?i)(?:\w{1,9}\.)?(?:sqrt|exp|log|ln|sin|cos|tan|u?int|float|fraction|decimal)[0-9]*\(")
_CONSTANT = re.compile(r"(?i)[-+]?(?:(?:pi|π|∞|true|false)(?:[*/^].*)?|[ed][-+][0-9]+|e\^.*)")
_NUMBER_IN_TEXT = re.compile(r"\d[.,/^]\d|\d[eE][-+]?\d|[=~≈] ?[-+]?[.,]?\d|^[OoIl][.,]\d")
_INDICES = re.compile(r"[(\[][0-9, ]+[)\]]$")
_NO_QUANTITY = re.compile(
    r"[(\[]?1 ?/ ?\(?(?!pi|π|sqrt)[^\W\d].*|#[0-9]+|\[[0-9]+,\]|(?:\[,[0-9]+\] ?)+"
)  # 1/s, #1, R's [1,]


def tidy(cell: str) -> str:
    return " ".join(plain(cell).translate(_NARROW).split())


def is_number(cell: str) -> bool:
    return bool(_GRAMMARS["point"].fullmatch(cell) or _GRAMMARS["comma"].fullmatch(cell))


def reads_either_way(cell: str) -> bool:
    return bool(_EITHER_WAY.fullmatch(cell))


def is_meant_as_number(cell: str) -> bool:
    """Also NaN, a spreadsheet's error, or a number with a slip, a unit or a mark on it, or a fraction or a product."""
    if is_number(cell) or _ANNOTATED.fullmatch(cell) or (_ARITHMETIC.fullmatch(cell) and not _DATE.fullmatch(cell)):
        return True
    return bool(_BROKEN.fullmatch(cell)) and (not re.match("[^#]*[0-9]", cell) or len(re.findall("[A-Za-z]", cell)) < 2)


def is_data(cell: str) -> bool:
    """A dash under a heading is the unit of a pure number, or a rule."""
    return is_meant_as_number(cell) and bool(cell.strip("-"))


def holds_number(cell: str) -> bool:
    """In any spelling at all. A name such as x1, r[0] or `run 3` does not, and nor does a sentence."""
    if _CONSTANT.fullmatch(cell):
        return True
    first = next((character for character in _FORMULA_WORD.sub("", cell[:100]) if character.isalnum()), "")
    if first.isnumeric() and not first.isalpha():
        return not _NO_QUANTITY.fullmatch(cell)
    return cell.count(" ") < 4 and bool(_NUMBER_IN_TEXT.search(_INDICES.sub("", cell[:100])))


def not_a_number(cell: str, decimal: Decimal | None = None) -> tuple[str, str]:
    """The cause and the fix."""
    if not cell:
        return "a cell is empty", "fill it in, or remove its row"
    if _FUSED.search(cell):
        return f"{quoted(cell)} is several numbers with nothing between them", "put a space or a comma between them"
    wanted = f" with a decimal {decimal}" if decimal else ""
    fix = "give a plain finite number, such as 0.5 or 2e-6, with no unit and no bracket"
    return f"{quoted(cell)} is not a number{wanted}", fix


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
        self.assumed = ""  # the first cell whose point nothing shows to be a decimal one

    def value(self, cell: str, is_like_its_column: bool) -> float:
        """The flag says that every cell of its column could be read either way. Raises DataError."""
        marks = self._marks(cell)
        if not marks:
            raise DataError(*not_a_number(cell, self._given))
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
            if self._delimiter not in ",;":
                self.assumed = self.assumed or cell
            return own
        raise DataError(f"{quoted(cell)} could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}", SAY_WHICH)
