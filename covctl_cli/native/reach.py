"""Everything that a function's machine code depends on, as it is in this process's memory."""

import functools
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from covctl_cli.native import simd
from covctl_cli.native.record import Bundle


class Linked:
    """A function that is compiled apart from its callers, and linked to them when they are loaded."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    @property
    def symbol(self) -> str:
        raise NotImplementedError


def is_primitive(function: FunctionType) -> bool:
    return function.__globals__ is vars(simd) and function is not simd.padded


def annotations_of(function: FunctionType) -> dict[str, Any]:
    return inspect.get_annotations(function, eval_str=True)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@functools.cache
def _describe_class(kind: type) -> str:
    if not issubclass(kind, Bundle):
        return f"{kind.__module__}.{kind.__qualname__}"
    fields = [
        f"{name} {slot} ({_describe_class(held) if isinstance(held, type) else held})"
        for name, slot, held, _ in kind.layout.values()
    ]
    # A layout can be long, and many functions name it.
    return hashlib.sha256(repr(([base.__qualname__ for base in kind.__mro__], fields)).encode()).hexdigest()


class _Description:
    """Of one function or value. What it calls is listed, and stands in the digest only as a place in that list."""

    def __init__(self, root: Any) -> None:
        self.calls: list[FunctionType | Linked] = []
        parts = self._function(root) if isinstance(root, FunctionType) else self._value(root)
        self.digest = hashlib.sha256(repr(parts).encode()).hexdigest()

    def _function(self, function: FunctionType) -> Any:
        names = tuple(_names_in(function.__code__))
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        # Only these annotations are read by the translator.
        kinds = {
            name: kind for name, kind in annotations_of(function).items() if kind is None or isinstance(kind, type)
        }
        own = function.__code__, kinds, function.__defaults__, function.__kwdefaults__, cells
        return self._value(own), self._members(function.__globals__, names, ())

    def _members(self, space: dict[str, Any], names: tuple[str, ...], within: tuple[ModuleType, ...]) -> Any:
        return [(name, self._value(space[name], names, within)) for name in names if name in space]

    def _value(self, value: Any, names: tuple[str, ...] = (), within: tuple[ModuleType, ...] = ()) -> Any:
        """`names` are all that the function may look up in a module, and `within` the modules that led here."""
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, type):
            return _describe_class(value)
        if isinstance(value, Linked) or (isinstance(value, FunctionType) and not is_primitive(value)):
            self.calls.append(value)
            return ...
        if isinstance(value, tuple | list):
            return type(value).__name__, [self._value(each, names, within) for each in value]
        if isinstance(value, dict):
            return self._value(list(value.items()), names, within)
        if isinstance(value, CodeType):
            # Without its lines, so that a comment compiles nothing.
            signature = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount, value.co_flags
            variables = value.co_varnames, value.co_names
            return value.co_name, signature, variables, value.co_code.hex(), self._value(value.co_consts)
        if isinstance(value, ModuleType):
            return value.__name__, value in within or self._members(vars(value), names, (*within, value))
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return type(value).__name__, getattr(value, "__module__", None), getattr(value, "__name__", None)


class Reach:
    """The functions, constants and record layouts behind a value. `text` changes whenever one of them does.

    Those that are made together can share `described`, so that each helper is looked at once.
    """

    def __init__(self, root: Any, described: dict[FunctionType, Any] | None = None) -> None:
        described = {} if described is None else described
        self.functions: dict[FunctionType, int] = {}  # each with its number
        self.linked: list[Any] = []
        self._parts: list[Any] = []
        waiting = [_Description((root,))]
        for description in waiting:
            self._parts.append(description.digest)
            for called in description.calls:
                if isinstance(called, Linked):
                    self.linked.append(called)
                    self._parts.append("linked")
                    continue
                if called not in self.functions:
                    self.functions[called] = len(self.functions)
                    waiting.append(described.get(called) or described.setdefault(called, _Description(called)))
                self._parts.append(self.functions[called])

    @property
    def text(self) -> str:
        return repr((self._parts, [each.symbol for each in self.linked]))
