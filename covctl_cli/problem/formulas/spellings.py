"""Other names for the functions of `FUNCTIONS`, and functions that can be written with them."""

from __future__ import annotations

import math
from collections.abc import Callable

from covctl_cli.problem.formulas.expression import FUNCTIONS, Expression, Number, Operation

_SYNONYMS = {
    "ln": "log",
    "fabs": "abs",
    "sgn": "sign",
    "minimum": "min",
    "maximum": "max",
    **{"arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
}


def _apply(operator: str, *operands: Expression) -> Operation:
    return Operation(operator, operands)


def _square(x: Expression) -> Operation:
    return _apply("pow", x, Number(2.0))


# Each with its number of arguments, which it uses once each: nesting one cannot double an expression's size.
_REWRITTEN: dict[str, tuple[int | None, Callable[..., Expression]]] = {
    "log10": (1, lambda x: _apply("div", _apply("log", x), _apply("log", Number(10.0)))),
    "log2": (1, lambda x: _apply("div", _apply("log", x), _apply("log", Number(2.0)))),
    "sec": (1, lambda x: _apply("div", Number(1.0), _apply("cos", x))),
    "csc": (1, lambda x: _apply("div", Number(1.0), _apply("sin", x))),
    "cot": (1, lambda x: _apply("div", Number(1.0), _apply("tan", x))),
    "sech": (1, lambda x: _apply("div", Number(1.0), _apply("cosh", x))),
    "hypot": (None, lambda *sides: _apply("sqrt", _apply("add", *map(_square, sides)))),
    "pow": (2, lambda x, y: _apply("pow", x, y)),
    "clip": (3, lambda x, low, high: _apply("min", _apply("max", x, low), high)),
    "radians": (1, lambda x: _apply("div", _apply("mul", x, Number(math.pi)), Number(180.0))),
    "degrees": (1, lambda x: _apply("div", _apply("mul", x, Number(180.0)), Number(math.pi))),
}

# Every spelling, in lower case, with its number of arguments; None is `fewest_arguments` or more.
ARGUMENT_COUNTS: dict[str, int | None] = {
    **FUNCTIONS,
    **{synonym: FUNCTIONS[name] for synonym, name in _SYNONYMS.items()},
    **{name: count for name, (count, _) in _REWRITTEN.items()},
}


def fewest_arguments(spelling: str) -> int:
    """One may be a vector."""
    return ARGUMENT_COUNTS[spelling] or (2 if spelling == "hypot" else 1)


def call(spelling: str, *arguments: Expression) -> Expression:
    if spelling in _REWRITTEN:
        return _REWRITTEN[spelling][1](*arguments)
    return Operation(_SYNONYMS.get(spelling, spelling), arguments)
