"""Expression -> sympy, in a time that no formula can blow up.

Left to itself sympy works out 9^9^9 exactly, also where that appears only once x/x has cancelled, and asks costly
questions about the argument of every function. So numbers are combined as floats, and functions are left as written.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import sympy

from covctl_cli.problem.evaluation import apply_operator
from covctl_cli.problem.expression import Expression, Name, Number

_LARGEST_EXACT = 1000  # numerator or denominator
_DIGITS = 17  # so that a printed Float reads back as the same double
_FUNCTION_NAMES = {"abs": "Abs", "min": "Min", "max": "Max"}


def to_sympy(expression: Expression, names: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """`names` gives every name's value. Small whole numbers and ratios are exact; one outside a domain is nan."""
    tamed: dict[sympy.Expr, sympy.Expr] = {}

    def convert(node: Expression) -> sympy.Expr:
        if isinstance(node, Number):
            return _number(node.value)
        if isinstance(node, Name):
            return sympy.sympify(names[node.name], strict=True)
        return tame(_operation(node.operator, [convert(operand) for operand in node.operands]))

    def tame(value: sympy.Expr) -> sympy.Expr:
        """`value` with the numbers that sympy's own arithmetic made brought back into the range of a double."""
        if value not in tamed:
            arguments = [tame(argument) for argument in value.args]
            if value.is_Rational and max(abs(value.p), value.q) <= _LARGEST_EXACT:
                tamed[value] = value
            elif value.is_Number:
                tamed[value] = _float(float(value))
            elif value is sympy.I or value is sympy.zoo or sympy.nan in arguments:
                tamed[value] = sympy.nan
            elif all(new is old for new, old in zip(arguments, value.args, strict=True)):
                tamed[value] = value
            else:
                tamed[value] = value.func(*arguments, evaluate=not isinstance(value, sympy.core.function.Application))
        return tamed[value]

    return convert(expression)


def _operation(operator: str, operands: list[sympy.Expr]) -> sympy.Expr:
    if sympy.nan in operands:
        return sympy.nan
    match operator:
        case "add":
            return sympy.Add(*operands)
        case "mul":
            return sympy.Mul(*operands)
        case "neg":
            return -operands[0]
        case "div" if not all(operand.is_Number for operand in operands) or all(o.is_Rational for o in operands):
            return operands[0] * _power(operands[1], sympy.S.NegativeOne)
    if all(operand.is_Number for operand in operands):
        with np.errstate(all="ignore"):
            return _number(float(apply_operator(operator, [float(operand) for operand in operands])))
    if operator in ("pow", "sqrt"):
        return _power(operands[0], operands[1] if operator == "pow" else sympy.S.Half)
    return getattr(sympy, _FUNCTION_NAMES.get(operator, operator))(*operands, evaluate=False)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    return sympy.Pow(base, exponent)


def _number(value: float) -> sympy.Expr:
    is_exact = float(value).is_integer() and abs(value) <= _LARGEST_EXACT
    return sympy.Integer(int(value)) if is_exact else _float(value)


def _float(value: float) -> sympy.Expr:
    return sympy.Float(value, _DIGITS) if math.isfinite(value) else sympy.nan
