"""The syntax tree of a function, with the names that it can see."""

import ast
import builtins
import functools
import linecache
from collections.abc import Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any

from covctl_cli.native.translation.values import PLAIN_KINDS, Kind, TranslationError, is_record


@dataclass(frozen=True, eq=False)
class Source:
    tree: ast.FunctionDef
    names: Mapping[str, Any]
    file: str
    seldom_run: bool = False  # then a long one is compiled in haste

    def look_up(self, name: str) -> Any:
        if name not in self.names and not hasattr(builtins, name):
            raise TranslationError(f"{name} has no value here")
        return self.names[name] if name in self.names else getattr(builtins, name)

    def kind_named(self, annotation: ast.expr | None) -> Kind | None:
        """None unless it names a number or a record. Other values keep the kind that they come with."""
        named = self.look_up(annotation.id) if isinstance(annotation, ast.Name) else None
        return named if is_record(named) else PLAIN_KINDS.get(named)

    @property
    def argument_kinds(self) -> list[Any]:
        return [self.kind_named(argument.annotation) for argument in self.tree.args.args]


@functools.cache
def _functions_in(text: str) -> dict[str, ast.FunctionDef]:
    return {node.name: node for node in ast.parse(text).body if isinstance(node, ast.FunctionDef)}


@functools.cache
def source_of(function: FunctionType) -> Source:
    file = function.__code__.co_filename
    linecache.checkcache(file)
    tree = _functions_in("".join(linecache.getlines(file, function.__globals__))).get(function.__qualname__)
    if tree is None:
        raise TranslationError(f"{function.__qualname__} is not at the top level of {file}")
    return Source(tree, function.__globals__, file)


def source_in(text: str, names: Mapping[str, Any], seldom_run: bool = False) -> Source:
    """Of generated text that is one function. It is never run as Python."""
    [tree] = ast.parse(text).body
    assert isinstance(tree, ast.FunctionDef)
    return Source(tree, names, "<generated>", seldom_run)
