"""What can be known of an expression without expanding its definitions: its size, and any constant value."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from covctl_cli.problem.bounds import MAX_DEPTH, MAX_EXPANDED_DEPTH, MAX_EXPANDED_SIZE, MAX_EXPONENT
from covctl_cli.problem.errors import excerpt, listed
from covctl_cli.problem.formulas.evaluation import apply_operation, names_in, walk
from covctl_cli.problem.formulas.expression import Expression, Name, Number, Operation
from covctl_cli.problem.formulas.formatting import format_expression, format_number
from covctl_cli.problem.formulas.parser import TOO_DEEP, FormulaError

# What a formula can vary with. The last two are kinds of parameter.
Variable = Literal["state", "control", "time", "uncertain", "free"]


class Measure(NamedTuple):
    size: int = 1
    depth: int = 1
    value: float | None = None  # None if it varies; uncertain parameters count at their means


def measure(expression: Expression, known: Mapping[str, Measure]) -> Measure:
    """Raises FormulaError past a limit, and for a constant part that is not a finite real number."""

    def visit(node: Expression, level: int) -> Measure:
        if level > MAX_DEPTH:
            raise FormulaError(TOO_DEEP, "write it with fewer operations inside each other")
        if isinstance(node, Number):
            return Measure(1, 1, node.value)
        if isinstance(node, Name):
            return known[node.name]
        if node.operator == "where" and (condition := visit(node.operands[0], level + 1)).value is not None:
            # The other branch need not be a number, as in if(m > 0, 1/m, 0).
            taken, other = node.operands[1:] if condition.value > 0 else node.operands[:0:-1]
            size, depth, value = visit(taken, level + 1)
            return Measure(1 + condition.size + size + len(list(walk(other))), 1 + max(condition.depth, depth), value)
        if node.operator == "where":
            sizes, depths, _ = zip(condition, *(visit(branch, level + 1) for branch in node.operands[1:]), strict=True)
            return Measure(1 + sum(sizes), 1 + max(depths))
        sizes, depths, values = zip(*[visit(operand, level + 1) for operand in node.operands], strict=True)
        return Measure(1 + sum(sizes), 1 + max(depths), _value(node, values, known))

    with np.errstate(all="ignore"):
        result = visit(expression, 1)
    if result.depth > MAX_EXPANDED_DEPTH:
        cause = f"with its definitions expanded, it is nested deeper than the limit of {MAX_EXPANDED_DEPTH} levels"
        raise FormulaError(cause, "use a shorter chain of definitions")
    if result.size > MAX_EXPANDED_SIZE:
        cause = f"with its definitions expanded, the expression is larger than the limit of {MAX_EXPANDED_SIZE:,} terms"
        raise FormulaError(cause, "simplify it; a definition counts in full each time that it is used")
    return result


def _value(node: Operation, values: tuple[float | None, ...], known: Mapping[str, Measure]) -> float | None:
    if node.operator == "div" and values[1] == 0:
        raise _bad_constant(node, "divides by zero, so it is not finite", "make the divisor non-zero", known)
    if None in values:
        if node.operator == "pow" and values[1] is not None and abs(values[1]) > MAX_EXPONENT:
            cause = f"has a power beyond the limit of {MAX_EXPONENT:,}"
            raise _bad_constant(node, cause, "use a smaller power", known)
        return 0.0 if node.operator in ("mul", "div") and 0 in values else None
    value = float(apply_operation(node, values))
    if math.isnan(value) and node.operator not in ("add", "mul"):
        raise _bad_constant(node, "is not a real number", "keep the argument inside the function's domain", known)
    if not math.isfinite(value):
        fix = "keep every value within the limit of a float, 1e308, and away from poles such as log(0)"
        raise _bad_constant(node, "is not finite", fix, known)
    return value


def _bad_constant(node: Operation, cause: str, fix: str, known: Mapping[str, Measure]) -> FormulaError:
    values = ((name, known[name].value) for name in sorted(names_in(node)))
    constants = listed((f"{name} = {format_number(value)}" for name, value in values if value is not None), 6)
    return FormulaError(f"{excerpt(format_expression(node))} {cause}" + (f" ({constants})" if constants else ""), fix)
