"""Expression -> sympy, in a time that no formula can blow up.

Left to itself sympy works out 9^9^9 exactly, also where that appears only once x/x has cancelled, and asks costly
questions about nested arguments. So numbers are combined as floats, and sympy tidies only the smallest parts.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import sympy

from covctl_cli.problem.formulas.evaluation import apply_operator
from covctl_cli.problem.formulas.expression import Expression, Name, Number

_LARGEST_EXACT = 1000  # numerator or denominator
_DIGITS = 17  # so that a printed Float reads back as the same double
_RATIONAL_OPERATORS = ("add", "mul", "neg", "div")
_FUNCTION_NAMES = {"abs": "Abs", "min": "Min", "max": "Max"}


def to_sympy(expression: Expression, names: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """`names` gives every name's value. Small whole numbers and their ratios are exact; outside a domain, nan."""
    if isinstance(expression, Number):
        return _number(expression.value)
    if isinstance(expression, Name):
        return sympy.sympify(names[expression.name], strict=True)
    return _applied(expression.operator, [to_sympy(operand, names) for operand in expression.operands])


def _applied(operator: str, operands: list[sympy.Expr]) -> sympy.Expr:
    if any(operand is sympy.nan for operand in operands):
        return sympy.nan
    if all(operand.is_Number for operand in operands):
        return _folded(operator, operands)
    if operator == "norm":
        squares = [_applied("pow", [operand, sympy.Integer(2)]) for operand in operands]
        return _applied("sqrt", [_applied("add", squares)])
    is_arithmetic = operator in (*_RATIONAL_OPERATORS, "pow", "sqrt")
    hides_nan = operator == "pow" and (operands[0] is sympy.S.One or operands[1] is sympy.S.Zero)
    if is_arithmetic and not hides_nan and all(argument.is_Atom for operand in operands for argument in operand.args):
        tidied = _build(operator, operands, evaluate=True)
        if all(map(_is_modest, tidied.atoms())):
            return tidied
    return _build(operator, operands, evaluate=False)


def _build(operator: str, operands: list[sympy.Expr], *, evaluate: bool) -> sympy.Expr:
    first, last = operands[0], operands[-1]
    match operator:
        case "add":
            return sympy.Add(*operands, evaluate=evaluate)
        case "mul":
            return sympy.Mul(*operands, evaluate=evaluate)
        case "neg":
            return sympy.Mul(-1, first, evaluate=evaluate)
        case "div" if last is sympy.S.Zero:
            return sympy.nan
        case "div":
            return sympy.Mul(first, sympy.Pow(last, -1, evaluate=evaluate), evaluate=evaluate)
        case "pow":
            return sympy.Pow(first, last, evaluate=evaluate)
    return getattr(sympy, _FUNCTION_NAMES.get(operator, operator))(*operands, evaluate=evaluate)


def _folded(operator: str, numbers: list[sympy.Expr]) -> sympy.Expr:
    if operator in _RATIONAL_OPERATORS and len(numbers) < 10 and all(number.is_Rational for number in numbers):
        exact = _build(operator, numbers, evaluate=True)
        if _is_modest(exact):
            return exact
    with np.errstate(all="ignore"):
        return _number(float(apply_operator(operator, [float(number) for number in numbers])))


def _is_modest(atom: sympy.Expr) -> bool:
    if atom.is_Rational:
        return bool(max(abs(atom.p), atom.q) <= _LARGEST_EXACT)
    return bool(atom.is_Symbol or (atom.is_Float and 0 < abs(float(atom)) < math.inf))


def _number(value: float) -> sympy.Expr:
    if not math.isfinite(value):
        return sympy.nan
    is_exact = float(value).is_integer() and abs(value) <= _LARGEST_EXACT
    return sympy.Integer(int(value)) if is_exact else sympy.Float(value, _DIGITS)
