"""The tree that holds a piece of the user's mathematics. It needs no sympy, which is slow to import."""

from __future__ import annotations

from dataclasses import dataclass

from covctl_cli.problem.formulas.interpolation import LookupTable


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A state, a control, a parameter, a definition, a component of one such as `r[0]`, or `t`."""

    name: str


@dataclass(frozen=True)
class Operation:
    """`add` and `mul` (two or more operands), `neg`, `div`, `pow`, `where`, or one of `FUNCTIONS`.

    `where(c, a, b)` is a if c > 0, and else b. A formula as it is parsed may also hold the operators of `notation.py`,
    but none of those reaches a Problem.
    """

    operator: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class Lookup(Operation):
    """The value of a table at its operands. Its operator is `lookup`."""

    table: LookupTable


Expression = Number | Name | Operation

ZERO, ONE = Number(0.0), Number(1.0)

# Each function with its number of arguments; None is two or more, or for `norm` one or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1),
    **dict.fromkeys(("exp", "log", "sqrt", "erf", "abs", "sign"), 1),
    "atan2": 2,
    "min": None,
    "max": None,
    "norm": None,  # Euclidean
}


def is_operation(node: Expression, operator: str) -> bool:
    return isinstance(node, Operation) and node.operator == operator
