"""The value of an expression, and the names that it depends on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.expression import Expression, Lookup, Name, Number, Operation


def _keeping_nan(function: np.ufunc) -> Callable[[Any, Any], Any]:
    """NumPy takes NaN^0 and 1^NaN for 1, and the length of (inf, NaN) for inf."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, function(a, b))[()]


_FOLDED: dict[str, np.ufunc] = {"add": np.add, "mul": np.multiply, "min": np.minimum, "max": np.maximum}
_APPLIED: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "div": np.divide,
    "pow": _keeping_nan(np.power),
    "norm": lambda *components: reduce(_keeping_nan(np.hypot), components, 0.0),
    "where": lambda c, a, b: np.where(np.isnan(c), np.nan, np.where(c > 0, a, b))[()],
    "erf": lambda x: np.vectorize(math.erf, otypes=[float])(x)[()],
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "sign")},
}


def apply_operator(operator: str, operands: Sequence[Any]) -> Any:
    """One operation on floats or arrays. The caller silences numpy's warnings."""
    return reduce(_FOLDED[operator], operands) if operator in _FOLDED else _APPLIED[operator](*operands)


def apply_operation(node: Operation, operands: Sequence[Any]) -> Any:
    """As `apply_operator`, for any operation, a table's included."""
    return node.table(*operands) if isinstance(node, Lookup) else apply_operator(node.operator, operands)


def evaluate(
    expression: Expression,
    values: Mapping[str, float | Array],
    definitions: Mapping[str, Expression] | None = None,
) -> Any:
    """A float, or an array as numpy broadcasts the values used. Outside a domain it is NaN, with no warning."""
    known: dict[str, Any] = {}

    def value_of(node: Expression) -> Any:
        if isinstance(node, Number):
            return np.float64(node.value)
        if isinstance(node, Name):
            return known[node.name] if node.name in known else np.asarray(values[node.name], dtype=float)[()]
        return apply_operation(node, [value_of(operand) for operand in node.operands])

    with np.errstate(all="ignore"):
        if definitions:
            needed = names_in(expression, definitions)
            for name, definition in definitions.items():
                if name in needed and name not in values:
                    known[name] = value_of(definition)
        return value_of(expression)


def names_in(expression: Expression, definitions: Mapping[str, Expression] | None = None) -> set[str]:
    """Every name in `expression` and in the definitions that it reaches, those definitions' own names included."""
    found: set[str] = set()
    pending = [expression]
    while pending:
        for node in walk(pending.pop()):
            if isinstance(node, Name) and node.name not in found:
                found.add(node.name)
                if definitions and node.name in definitions:
                    pending.append(definitions[node.name])
    return found


def walk(expression: Expression) -> Iterator[Expression]:
    pending = [expression]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Operation):
            pending.extend(node.operands)
