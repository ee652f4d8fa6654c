"""Expression -> text, which the parser reads back as the same tree."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from covctl_cli.problem.formulas.expression import Expression, Lookup, Name, Number, Operation, is_operation

_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(5)
_BINDING = {"add": _SUM, "mul": _PRODUCT, "div": _PRODUCT, "matmul": _PRODUCT, "neg": _SIGNED, "pow": _POWER}


def format_expression(expression: Expression, *, name_pi: bool = True) -> str:
    """The formula as a user would type it. With `name_pi` off, pi is written in digits."""

    def text(node: Expression, least_binding: int = _SUM) -> str:
        return f"({bare(node)})" if _binding(node) < least_binding else bare(node)

    def bare(node: Expression) -> str:
        if isinstance(node, Name):
            return node.name
        if isinstance(node, Number):
            return "pi" if name_pi and node.value == math.pi else format_number(node.value)
        first, *rest = node.operands
        match node.operator:
            case "add":
                return text(first, _PRODUCT) + "".join(map(later_term, rest))
            case "mul":
                opening = text(
                    first, _PRODUCT if is_operation(first, "div") or is_operation(first, "matmul") else _SIGNED
                )
                return "*".join([opening, *(text(factor, _SIGNED) for factor in rest)])
            case "div":
                return f"{text(first, _PRODUCT)}/{text(rest[0], _SIGNED)}"
            case "neg":
                return f"-{text(first, _POWER)}"
            case "pow":
                return f"{text(first, _ATOM)}^{text(rest[0], _SIGNED)}"
            case "matmul":
                return f"{text(first, _PRODUCT)} @ {text(rest[0], _SIGNED)}"
            case "list":
                return f"[{joined(node.operands)}]"
            case "index":
                return f"{text(first, _ATOM)}[{joined(rest)}]"
            case "slice":
                return ":".join(map(bare, node.operands))
            case "call":
                return f"{bare(first)}({joined(rest)})"
            case "<" | "<=" | ">" | ">=":
                return f"{bare(first)} {node.operator} {bare(rest[0])}"
            case "where":
                return f"if({bare(first)} > 0, {joined(rest)})"
        return f"{node.table.name if isinstance(node, Lookup) else node.operator}({joined(node.operands)})"

    def joined(nodes: Iterable[Expression]) -> str:
        return ", ".join(map(bare, nodes))

    def later_term(node: Expression) -> str:
        if isinstance(node, Operation) and node.operator == "neg":
            return f" - {text(node.operands[0], _PRODUCT)}"
        return f" + {text(node, _PRODUCT)}"

    return bare(expression)


def format_number(value: float) -> str:
    """Short text that reads back as exactly `value`."""
    text = repr(float(value)).removesuffix(".0")
    if "e" in text or text.endswith("00000"):
        return np.format_float_scientific(value, trim="-", exp_digits=1).replace("e+", "e")
    return text


def _binding(node: Expression) -> int:
    if isinstance(node, Operation):
        return _BINDING.get(node.operator, _ATOM)
    return _SIGNED if isinstance(node, Number) and math.copysign(1.0, node.value) < 0 else _ATOM
