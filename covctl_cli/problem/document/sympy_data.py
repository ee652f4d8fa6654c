"""A caller's sympy expression -> formula text, which is then checked like any other."""

from __future__ import annotations

import math
import re
from typing import Any

from covctl_cli.problem.bounds import MAX_DEPTH, MAX_TOKENS
from covctl_cli.problem.errors import quoted
from covctl_cli.problem.formulas.expression import Expression, Name, Number, Operation
from covctl_cli.problem.formulas.formatting import format_expression
from covctl_cli.problem.formulas.notation import RELATIONS
from covctl_cli.problem.formulas.parser import TOO_DEEP, FormulaError
from covctl_cli.problem.formulas.spellings import ARGUMENT_COUNTS, call
from covctl_cli.problem.formulas.tokens import is_name


def formula_text(value: Any) -> str:
    if value.is_Symbol:
        return str(value.name)
    if value.is_Integer and abs(value.p) < 2**64:
        return str(value.p)
    if getattr(value, "rel_op", None) in RELATIONS:
        return f"{_side_text(value.lhs)} {value.rel_op} {_side_text(value.rhs)}"
    return _side_text(value)


def _side_text(value: Any) -> str:
    return format_expression(_Converter().convert(value, 1), name_pi=False)


class _Converter:
    def __init__(self) -> None:
        self._size = 0

    def convert(self, value: Any, depth: int) -> Expression:
        self._size += 1
        if depth > MAX_DEPTH:
            raise FormulaError(TOO_DEEP, "write it with fewer operations inside each other")
        if self._size > MAX_TOKENS // 2:
            cause = f"the expression is larger than the limit of {MAX_TOKENS // 2:,} terms"
            raise FormulaError(cause, "shorten it with sympy.cse, and give the parts as definitions")
        if not value.args or _is_function_of_time(value):
            return _atom(value)
        kind = type(value).__name__.lower()
        is_known = kind in ("add", "mul") or ARGUMENT_COUNTS.get(kind, 0) in (len(value.args), None)
        if not is_known or not type(value).__module__ or not type(value).__module__.startswith("sympy."):
            cause = f"sympy's {quoted(type(value).__name__)} is not supported"
            raise FormulaError(cause, "write it with + - * / ** and the functions that a problem file may use")
        operands = [self.convert(argument, depth + 1) for argument in value.args]
        if kind == "mul" and operands[0] == Number(-1.0):
            rest = operands[1] if len(operands) == 2 else Operation("mul", tuple(operands[1:]))
            return Operation("neg", (rest,))
        if kind == "pow" and operands[1] == Number(0.5):
            return Operation("sqrt", (operands[0],))
        return call(kind, *operands)


def _is_function_of_time(value: Any) -> bool:
    """As sympy's mechanics module writes a state: x(t)."""
    is_undefined = any(base.__name__ == "AppliedUndef" for base in type(value).__mro__)
    return is_undefined and [getattr(argument, "name", None) for argument in value.args] == ["t"]


def _atom(value: Any) -> Expression:
    if value.is_Symbol or value.is_Function:
        if not is_name(re.sub(r"\[[0-9, ]+\]$", "", value.name)):  # r[0] is a component
            raise FormulaError(f"{quoted(value.name)} is not a valid name", "use letters, digits and underscores")
        return Name(value.name)
    if not (value.is_Number or value.is_NumberSymbol):
        raise FormulaError(f"sympy's {quoted(type(value).__name__)} is not a real number", "use real numbers")
    number = float(value)
    # Infinity is left as a name, since it is a valid limit, and the reader refuses it anywhere else.
    return Number(number) if math.isfinite(number) else Name(str(number))
