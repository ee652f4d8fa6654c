"""The syntax tree of a function, with the names that it can see.

A key describes the function in memory. So a tree is taken only from a text that compiles to that very function, and
its annotations and globals come from memory too.
"""

import ast
import builtins
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from inspect import CO_ASYNC_GENERATOR, CO_COROUTINE
from types import CodeType, FunctionType
from typing import Any

from covctl_cli.native.errors import TranslationError, changed_on_disk
from covctl_cli.native.reach import annotations_of
from covctl_cli.native.texts import texts_of, without_positions
from covctl_cli.native.translation.values import PLAIN_KINDS, Kind, is_record


@dataclass(frozen=True, eq=False)
class Source:
    tree: ast.FunctionDef
    names: Mapping[str, Any]
    annotations: Mapping[str, Any]
    file: str
    seldom_run: bool = False  # then a long one is compiled in haste

    def __post_init__(self) -> None:
        arguments = self.tree.args
        if arguments.kwonlyargs or arguments.posonlyargs or arguments.vararg or arguments.kwarg:
            raise self.refusal(f"{self.tree.name} may have only plain parameters, with no * or /")

    def refusal(self, cause: str, line: int | None = None) -> TranslationError:
        return TranslationError(cause).at(self.file, line or self.tree.lineno)

    def look_up(self, name: str) -> Any:
        if name not in self.names and not hasattr(builtins, name):
            raise TranslationError(f"{name} has no value here")
        return self.names[name] if name in self.names else getattr(builtins, name)

    def kind_of(self, name: str) -> Kind | None:
        """None unless it is annotated as a number or a record. Other values keep the kind that they come with."""
        named = self.annotations.get(name)
        return named if is_record(named) else PLAIN_KINDS.get(named) if isinstance(named, type) else None

    @property
    def argument_kinds(self) -> list[Any]:
        return [self.kind_of(argument.arg) for argument in self.tree.args.args]

    @property
    def returns_nothing(self) -> bool:
        return self.annotations.get("return", True) is None


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _codes_in(constant)


@functools.cache
def _functions_in(text: bytes | str) -> dict[CodeType, ast.FunctionDef]:
    try:
        module = ast.parse(text)
        codes = _codes_in(without_positions(compile(module, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):  # it is being edited
        return {}
    trees = {
        (node.name, min([node.lineno, *(each.lineno for each in node.decorator_list)])): node
        for node in ast.walk(module)
        if isinstance(node, ast.FunctionDef)
    }
    return {code: tree for code in codes if (tree := trees.get((code.co_name, code.co_firstlineno)))}


def tree_of(function: FunctionType) -> ast.FunctionDef:
    code, texts = function.__code__, texts_of(function)
    if code.co_freevars:
        cause = f"{code.co_name} uses {code.co_freevars[0]} of the function around it, as a decorator's wrapper does"
    elif code.co_name == "<lambda>" or code.co_flags & (CO_COROUTINE | CO_ASYNC_GENERATOR):
        cause = "only a function made by a plain def can be compiled"
    elif not texts:
        cause = f"the source of {code.co_name} cannot be read"
    else:
        for text in texts:
            if tree := _functions_in(text).get(without_positions(code)):
                return tree
        raise changed_on_disk(code.co_filename)
    raise TranslationError(cause).at(code.co_filename, code.co_firstlineno)


def source_of(function: FunctionType) -> Source:
    return Source(tree_of(function), function.__globals__, annotations_of(function), function.__code__.co_filename)


def source_in(text: str, names: Mapping[str, Any], seldom_run: bool = False) -> Source:
    """Of generated text that is one function."""
    [tree] = ast.parse(text).body
    assert isinstance(tree, ast.FunctionDef)
    written = {argument.arg: argument.annotation for argument in tree.args.args} | {"return": tree.returns}
    annotations = {name: eval(ast.unparse(node), dict(names)) for name, node in written.items() if node}
    return Source(tree, names, annotations, "<generated>", seldom_run)
