"""A problem's expressions as statements of another language. No name of the user's enters them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from covctl_cli.problem import Problem, names_in
from covctl_cli.problem.formulas.evaluation import apply_operation, apply_operator
from covctl_cli.problem.formulas.expression import FUNCTIONS, Expression, Lookup, Name, Number
from covctl_cli.runs.export.tables import TableCode

_SUM, _PRODUCT, _SIGNED, _ATOM = range(4)
_INFIX = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)}
# Longer code goes into a variable of its own. MATLAB allows 32 levels of brackets, and Python's compiler recurses.
_LONGEST, _DEEPEST = 90, 20


@dataclass(frozen=True)
class Language:
    functions: Mapping[str, str]  # for `pow`, `where` and each of FUNCTIONS; those of many arguments take two
    table: str  # a template for the call of a table, from its number and its inputs
    tables: TableCode
    element: Callable[[str, int], str]  # of a vector, counted from 0
    variable: str  # a template that gives a new variable its value
    assignment: str
    infinity: str
    nan: str

    def number(self, value: float) -> str:
        if math.isfinite(value):
            return repr(float(value))
        return self.nan if math.isnan(value) else self.infinity if value > 0 else f"-{self.infinity}"


def calls(prefix: str = "", **others: str) -> dict[str, str]:
    """Templates for a language that knows each function by our name for it, but for `others`."""
    usual = {name: f"{prefix}{name}({{}}{'' if count == 1 else ', {}'})" for name, count in FUNCTIONS.items()}
    return usual | others


class _Code(NamedTuple):
    text: str
    binding: int = _ATOM
    value: float | None = None  # of a constant

    def within(self, least_binding: int) -> str:
        return self.text if self.binding >= least_binding else f"({self.text})"


def statements(problem: Problem, expressions: Sequence[Expression], language: Language, indent: int) -> str:
    """Lines that fill the vector `out` from the vectors `x` and `u` and the time `t`."""
    printer = _Printer(problem, language)
    needed = set().union(*(names_in(expression, problem.definitions) for expression in expressions))
    for name, formula in problem.definitions.items():
        if name in needed:
            printer.names[name] = printer.stored(printer.code(formula))
    for i, expression in enumerate(expressions):
        value = printer.code(expression).text
        printer.lines.append(language.assignment.format(language.element("out", i), value))
    return "\n".join(" " * indent + line for line in printer.lines)


class _Printer:
    def __init__(self, problem: Problem, language: Language) -> None:
        self._language, self._tables = language, list(problem.tables)
        self.lines: list[str] = []
        self.names = {name: self._constant(value) for name, value in problem.parameters.items()} | {"t": _Code("t")}
        for vector, names in (("x", problem.states), ("u", problem.controls)):
            self.names |= {name: _Code(language.element(vector, i)) for i, name in enumerate(names)}

    def code(self, node: Expression) -> _Code:
        if isinstance(node, Number):
            return self._constant(node.value)
        if isinstance(node, Name):
            return self.names[node.name]
        operator, operands = node.operator, [self.code(operand) for operand in node.operands]
        if all(operand.value is not None for operand in operands):
            with np.errstate(all="ignore"):
                return self._constant(float(apply_operation(node, [operand.value for operand in operands])))
        if isinstance(node, Lookup):
            inputs = ", ".join(operand.text for operand in operands)
            return self.stored(_Code(self._language.table.format(self._tables.index(node.table.name), inputs)))
        if operator == "norm" and len(operands) == 1:
            operator = "abs"
        if operator in ("add", "mul") or FUNCTIONS.get(operator, 0) is None:
            return reduce(lambda first, second: self._applied(operator, [first, second]), operands)
        return self._applied(operator, operands)

    def stored(self, code: _Code) -> _Code:
        if code.value is not None:
            return code
        name = f"v{len(self.lines)}"
        self.lines.append(self._language.variable.format(name, code.text))
        return _Code(name)

    def _constant(self, value: float) -> _Code:
        text = self._language.number(value)
        return _Code(text, _SIGNED if text.startswith("-") else _ATOM, value)

    def _applied(self, operator: str, operands: list[_Code]) -> _Code:
        if all(operand.value is not None for operand in operands):
            with np.errstate(all="ignore"):
                return self._constant(float(apply_operator(operator, [operand.value for operand in operands])))
        if operator == "neg":
            code = _Code(f"-{operands[0].within(_ATOM)}", _SIGNED)
        elif operator in _INFIX:
            first, second = operands
            if operator == "add" and second.binding == _SIGNED:
                operator, second = "sub", _Code(second.text[1:])
            sign, binding = _INFIX[operator]
            code = _Code(f"{first.within(binding)} {sign} {second.within(binding + 1)}", binding)
        elif operator == "pow" and operands[1].value in range(2, 9) and "whole_power" in self._language.functions:
            code = _Code(self._language.functions["whole_power"].format(operands[0].text, int(operands[1].value or 0)))
        else:
            code = _Code(self._language.functions[operator].format(*(operand.text for operand in operands)))
        return self.stored(code) if len(code.text) > _LONGEST or code.text.count("(") > _DEEPEST else code
