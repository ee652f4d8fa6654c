"""Fields -> parsed formulas, and lists of them. A name is only looked up here, so it need not have a value yet."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import chain, starmap
from typing import NamedTuple

import numpy as np

from covctl_cli.problem.bounds import MAX_TOKENS
from covctl_cli.problem.definition import Array
from covctl_cli.problem.document.nodes import Items, Scalar
from covctl_cli.problem.errors import Fault, excerpt, listed, nearest, quoted
from covctl_cli.problem.formulas.habits import foreign_notation, lost_comma
from covctl_cli.problem.formulas.parser import Formula, FormulaError, Parser, TooManyTokens
from covctl_cli.problem.formulas.tokens import SIGNED_NUMBER, plain
from covctl_cli.problem.sections.fields import Field

NOT_FINITE = re.compile(r"[-+]?(\.?(inf|nan)|infinity|oo|∞)", re.IGNORECASE)
_NAME_FIXES = {
    **dict.fromkeys(("e", "E"), "write exp(1) for Euler's number and exp(x) for e^x, or declare it as a parameter"),
    **dict.fromkeys(("i", "j", "I"), "declare it as a parameter; a value that is not real cannot be used"),
    **dict.fromkeys(("true", "false", "True", "False", "yes", "no"), "give a number"),
    **dict.fromkeys(("dt", "horizon", "steps"), "declare it as a parameter, and use that under 'time' as well"),
    "dW": "leave out dW: its factor goes under 'diffusion'",
    "time": "write t for the time",
}


class Parsed(NamedTuple):
    """A formula, a list of others, or plain numbers."""

    field: Field
    content: Formula | list[Parsed] | Array

    def formulas(self) -> Iterator[Formula]:
        if isinstance(self.content, Formula):
            yield self.content
        elif isinstance(self.content, list):
            for item in self.content:
                yield from item.formulas()


class FieldParser:
    """A method returns None for a field with a fault, which is then already reported."""

    def __init__(self, kinds: Mapping[str, str], arrays: Collection[str], *, complete: bool) -> None:
        """`kinds` says what each declared name is. Unless that is `complete`, unknown names are not reported."""
        self.kinds, self._complete = kinds, complete
        self.used: set[str] = set()
        declared = [name for name in kinds if name != "t"]
        self._parser = Parser(declared, {name for name in kinds if kinds[name] == "table"}, arrays)

    def nested(self, field: Field) -> Parsed | None:
        if not isinstance(field.node, Items):
            formula = self.parse(field)
            return formula and Parsed(field, formula)
        if fault := _fault_of_list(field.node):
            field.fail(*fault)
            return None
        if _has_decimal_comma(field):
            return None
        texts = [item.text if isinstance(item, Scalar) else "" for item in field.node.items]
        if all(map(SIGNED_NUMBER.fullmatch, texts)) and np.isfinite(numbers := np.array(list(map(float, texts)))).all():
            return Parsed(field, numbers)
        items = [parsed for item in field.items() if (parsed := self.nested(item))]
        return Parsed(field, items) if len(items) == len(texts) else None

    def has_names(self, text: str) -> bool:
        return bool(self._parser.parse(text).names)

    def parse(self, field: Field, *, inequality: bool = False) -> Formula | None:
        """Reports syntax errors and unknown names. The formula has no sides after one of those."""
        text = field.text("an inequality" if inequality else "a number or a formula")
        if text is None:
            return None
        if not text.strip() or (not field.given and text not in self.kinds):
            field.fail("the value is missing", "give a number or a formula")
            return None
        if NOT_FINITE.fullmatch(plain(text).strip()) and text.strip().lstrip("+-") not in self.kinds:
            field.fail(f"{quoted(text)} is not finite", "give a finite number")
            return None
        try:
            parsed = self._parser.parse(text, inequality=inequality)
        except TooManyTokens:
            cause = f"the problem's formulas are longer than the limit of {MAX_TOKENS:,} numbers, names and signs"
            raise field.faults.stop(field.fault(cause, "name repeated parts under 'definitions'")) from None
        self.used.update(parsed.names)
        unknown = {name: position for name, position in parsed.names.items() if name not in self.kinds}
        if unknown:
            parsed.sides.clear()
        for error in chain(starmap(self._unknown_name, unknown.items() if self._complete else ()), parsed.errors):
            foreign = foreign_notation(text, error.position)
            report(field, FormulaError(*foreign) if foreign else error)
        return parsed

    def _unknown_name(self, name: str, position: int) -> FormulaError:
        if NOT_FINITE.fullmatch(name):
            return FormulaError(f"'{name}' is not finite", "use a finite number", position)
        splits = [(name[:i], name[i:]) for i in range(1, min(len(name), 30))]
        product = next((f"{a}*{b}" for a, b in splits if a in self.kinds and b in self.kinds), None)
        match = nearest(name, [*self.kinds, "pi"])
        if name in _NAME_FIXES and not (match and match.casefold() == name.casefold()):
            fix = _NAME_FIXES[name]
        elif match or product:
            fix = "did you mean " + " or ".join(f"'{each}'" for each in (match, product) if each) + "?"
        else:
            fix = f"declare it under 'parameters', or use one of: {listed(self.kinds)}"
        return FormulaError(f"unknown name {quoted(name)}", fix, position)


def report(field: Field, error: FormulaError) -> None:
    assert isinstance(field.node, Scalar)
    place = field.node.place_of(error.position) if field.node.line_lengths else field.place
    field.faults.add(Fault(place, field.path, error.cause, error.fix, excerpt(field.node.text, error.position)))


def _fault_of_list(node: Items) -> tuple[str, str] | None:
    if not node.items:
        return "the list is empty", "give at least one entry"
    if all(isinstance(row, Items) and row.items and all(isinstance(i, Items) for i in row.items) for row in node.items):
        return "this array has three or more dimensions", "give a vector or a matrix; name each block of a larger one"
    return lost_comma(only.text) if len(node.items) == 1 and isinstance(only := node.items[0], Scalar) else None


def _has_decimal_comma(field: Field) -> bool:
    """No length is known in advance here. Tight commas throughout are a style, unless a zero leads, as in [0,05]."""
    assert isinstance(field.node, Items)
    is_all_tight = all(isinstance(item, Scalar) and item.follows_comma_tightly for item in field.node.items[1:])
    has_leading_zero = any(len(fraction) > 1 and fraction[0] == "0" for _, fraction in field.decimal_commas())
    return (has_leading_zero or not is_all_tight) and field.fail_on_decimal_comma(allow_style=False)
