"""The notation for vectors and matrices, which reading expands into scalars.

A parsed formula may hold the operators `list`, `index`, `slice`, `matmul`, `call` (of a table), `if` with one of
`RELATIONS`, and those of `ARRAY_FUNCTIONS`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.bounds import MAX_TOKENS
from covctl_cli.problem.formulas.expression import Expression, Name

Shape = tuple[int, ...]  # () for a scalar
Entries = NDArray[Any]  # of scalar expressions

RELATIONS = ("<=", ">=", "<", ">")
OPEN_END = Name("")  # of a slice

# The fewest and the most arguments of each, and how it is written.
ARRAY_FUNCTIONS: dict[str, tuple[int, int, str]] = {
    **{name: (2, 2, f"{name}(a, b)") for name in ("dot", "cross", "outer")},
    **{name: (1, 1, f"{name}(A)") for name in ("transpose", "trace", "inv")},
    **{name: (1, 2, f"{name}(3) or {name}(3, 2)") for name in ("zeros", "ones")},
    "sum": (1, 1, "sum(v), or sum([a, b, c])"),
    "diag": (1, 1, "diag(v), or diag([a, b, c])"),
    "eye": (1, 1, "eye(3)"),
    "solve": (2, 2, "solve(M, b)"),
    "concat": (1, MAX_TOKENS, "concat(a, b)"),
}

_WHOLE = r"\s*(?:-?[0-9]{1,9})?\s*"
_PLACE = rf"{_WHOLE}(?::{_WHOLE}){{0,2}}"
_SELECTION = re.compile(rf"([^\[\]\s]+)\s*\[({_PLACE}(?:,{_PLACE})?)\]")


def entries_of(expressions: Iterable[Expression], shape: Shape = (-1,)) -> Entries:
    return np.fromiter(expressions, dtype=object).reshape(shape)


def component_names(name: str, shape: Shape) -> list[str]:
    """Row by row. A scalar is its own only component."""
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)] if shape else [name]


def declared_name(component: str) -> str:
    """`r` for `r[0]`."""
    return component.partition("[")[0]


def split_selection(text: str) -> tuple[str, list[int | slice]] | None:
    """The name and the places of a text such as `r[0]` or `q[1:4]`."""
    match = _SELECTION.fullmatch(text) if len(text) < 200 else None
    if match is None or not all(place.strip() for place in match[2].split(",")):
        return None
    places = [[int(end) if end.strip() else None for end in place.split(":")] for place in match[2].split(",")]
    return match[1], [slice(*ends) if len(ends) > 1 else ends[0] or 0 for ends in places]


def is_vector(shape: Shape) -> bool:
    """A scalar, and a matrix of one row or one column, serve as vectors too."""
    return len(shape) < 2 or 1 in shape


def described(shape: Shape) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix".replace("a ", "an ", shape[0] in (8, 11, 18, *range(80, 90)))
    return f"a vector of {shape[0]}" if shape else "a scalar"
