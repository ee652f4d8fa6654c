"""Everything that a function's machine code depends on."""

import functools
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Any, get_type_hints

from covctl_cli.native import simd
from covctl_cli.native.record import Bundle


def _names_used(function: FunctionType) -> Iterator[tuple[str, Any]]:
    for name in function.__code__.co_names:
        if name in function.__globals__:
            yield name, function.__globals__[name]


def kernels_called(function: FunctionType) -> dict[str, Any]:
    """By name. They are compiled apart, and linked when loaded."""
    return {name: value for name, value in _names_used(function) if hasattr(value, "symbol")}


def is_primitive(function: FunctionType) -> bool:
    return function.__module__ == simd.__name__ and function is not simd.padded


def functions_reached(root: Callable[..., Any]) -> list[FunctionType]:
    """`root`, and the plain Python functions that it calls, directly or not."""
    assert isinstance(root, FunctionType)
    reached = [root]
    for function in reached:
        for _, value in _names_used(function):
            if isinstance(value, FunctionType) and not is_primitive(value) and value not in reached:
                reached.append(value)
    return reached


@functools.cache
def _describe_kind(kind: Any) -> str:
    if isinstance(kind, type) and issubclass(kind, Bundle):
        fields = ", ".join(f"{field.name}: {_describe_kind(field.kind)}" for field in kind.layout.values())
        return f"{kind.__base__}({fields})"
    return repr(kind)


def describe(root: Callable[..., Any]) -> str:
    """A text that changes whenever the code, a constant or a record's layout behind `root` does."""
    parts: list[Any] = [_describe_kind(kind) for kind in get_type_hints(root).values()]
    for function in functions_reached(root):
        code = function.__code__
        constants = [value for value in code.co_consts if not isinstance(value, CodeType | str)]
        numbers = [pair for pair in _names_used(function) if isinstance(pair[1], int | float | tuple)]
        called = [(each.symbol, each.function.__annotations__) for each in kernels_called(function).values()]
        parts.append((code.co_name, code.co_code, code.co_names, constants, function.__defaults__, numbers, called))
    return repr(parts)
