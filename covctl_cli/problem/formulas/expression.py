"""The tree that holds a piece of the user's mathematics. It needs no sympy, which is slow to import."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A state, a control, a parameter, a definition, or `t`."""

    name: str


@dataclass(frozen=True)
class Operation:
    """`add` and `mul` (two or more operands), `neg`, `div`, `pow`, or one of `FUNCTIONS`."""

    operator: str
    operands: tuple[Expression, ...]


Expression = Number | Name | Operation

ZERO = Number(0.0)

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
