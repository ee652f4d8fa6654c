"""Which indices may count from the end.

Testing the sign of every index slows the sampler by about a tenth. So it is tested only where the function shows that
it may be negative: by a minus sign before a value, or by a negative constant.
"""

import ast
from collections.abc import Iterable
from typing import Any

from covctl_cli.native.translation.flow import local_names
from covctl_cli.native.translation.sources import Source


def _holds_negative(known: Any) -> bool:
    return any(map(_holds_negative, known)) if type(known) is tuple else isinstance(known, int) and known < 0


def _names_set(target: ast.expr, value: ast.expr) -> list[tuple[str, ast.expr]]:
    if isinstance(target, ast.Tuple):
        values = value.elts if isinstance(value, ast.Tuple) else [value] * len(target.elts)
        return [pair for each in zip(target.elts, values, strict=False) for pair in _names_set(*each)]
    return [(target.id, value)] if isinstance(target, ast.Name) else []


class Signs:
    def __init__(self, source: Source, negative_parameters: Iterable[str]) -> None:
        self._globals, self._local, self._negative = source.names, local_names(source.tree), set(negative_parameters)
        settings: list[tuple[str, ast.expr]] = []
        for node in ast.walk(source.tree):
            if isinstance(node, ast.Assign):
                settings += [pair for target in node.targets for pair in _names_set(target, node.value)]
            elif isinstance(node, ast.AugAssign):
                settings += _names_set(node.target, ast.BinOp(node.target, node.op, node.value))
            elif isinstance(node, ast.For):
                settings += _names_set(node.target, node.iter)
        while more := {name for name, value in settings if name not in self._negative and self.may_be_negative(value)}:
            self._negative |= more

    def may_be_negative(self, node: ast.expr | None) -> bool:
        match node:
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return not (isinstance(operand, ast.Constant) and isinstance(operand.value, float))
            case ast.Name(id=name):
                return name in self._negative if name in self._local else _holds_negative(self._globals.get(name))
            case ast.BinOp(op=ast.Mod(), right=part) | ast.Subscript(value=part) | ast.Slice(lower=part):
                return self.may_be_negative(part)
            case ast.BinOp():
                return self.may_be_negative(node.left) or self.may_be_negative(node.right)
            case ast.IfExp():
                return self.may_be_negative(node.body) or self.may_be_negative(node.orelse)
            case ast.Call(func=ast.Name(id="range"), args=[start, stop, _]):  # going down to -1 ends at 0
                return self.may_be_negative(start) or (self.may_be_negative(stop) and ast.unparse(stop) != "-1")
            case ast.Tuple(elts=parts) | ast.BoolOp(values=parts) | ast.Call(args=parts):
                return any(map(self.may_be_negative, parts))
        return False
