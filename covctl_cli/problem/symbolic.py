"""Expression -> sympy."""

from __future__ import annotations

from collections.abc import Mapping

import sympy

from covctl_cli.problem.expression import Expression, Name, Number

_SPECIAL = {
    "add": sympy.Add, "mul": sympy.Mul, "neg": lambda a: -a, "div": lambda a, b: a / b, "pow": sympy.Pow,
    "abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max,
}  # fmt: skip


def to_sympy(expression: Expression, names: Mapping[str, sympy.Expr]) -> sympy.Expr:
    if isinstance(expression, Number):
        value = float(expression.value)
        return sympy.Integer(int(value)) if value.is_integer() and abs(value) <= 1000 else sympy.Float(value, 17)
    if isinstance(expression, Name):
        return names[expression.name]
    function = _SPECIAL.get(expression.operator) or getattr(sympy, expression.operator)
    return function(*(to_sympy(operand, names) for operand in expression.operands))
