"""Functions that run as machine code, and the work of getting that code from the cache or the compiler."""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar, get_type_hints

from covctl_cli.native import cache, loader
from covctl_cli.native.reach import describe, functions_reached, kernels_called

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

C_TYPES: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double, type(None): None}

_kernels: list["Kernel[..., Any]"] = []
_loading = threading.Lock()


class Kernel(Generic[Arguments, Result]):
    """A function that runs compiled. Kernels defined after it can call it too."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        assert isinstance(function, FunctionType)
        self.function: FunctionType = function
        self.symbol = f"covctl_{function.__name__}"
        self.object_code: bytes | None = None
        self.compiled: Any = None
        _kernels.append(self)

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if self.compiled is None:
            load_kernels([self.function.__module__])
        result = self.compiled(*arguments)
        if loader.CHECK_BOUNDS and loader.OUT_OF_BOUNDS.value:
            loader.OUT_OF_BOUNDS.value = 0
            raise IndexError(
                f"an index is out of bounds in the kernel {self.function.__name__}, or in one that it calls"
            )
        return result

    @functools.cached_property
    def key(self) -> str:
        return cache.key_for(self.function.__name__, describe(self.function))

    @functools.cached_property
    def reached(self) -> list[FunctionType]:
        return functions_reached(self.function)

    def install(self, address: int) -> None:
        *arguments, result = (C_TYPES.get(kind, ctypes.c_void_p) for kind in get_type_hints(self.function).values())
        loader.publish(self.symbol, address)
        self.compiled = ctypes.CFUNCTYPE(result, *arguments)(address)


kernel = Kernel


def _wanted(packages: tuple[str, ...]) -> list[Kernel[..., Any]]:
    """Those that are not loaded yet, in order of definition."""
    wanted = {each for each in _kernels if each.function.__module__.startswith(packages)}
    for each in reversed(_kernels):
        if each in wanted and each.compiled is None:
            wanted.update(called for function in each.reached for called in kernels_called(function).values())
    return [each for each in _kernels if each in wanted and each.compiled is None]


def _not_cached(kernels: list[Kernel[..., Any]]) -> list[Kernel[..., Any]]:
    for each in kernels:
        each.object_code = each.object_code or cache.read(each.key)
    return [each for each in kernels if each.object_code is None]


def _compile(kernels: list[Kernel[..., Any]], threads: int | None) -> None:
    from covctl_cli.native.building import builder
    from covctl_cli.native.translation.sources import source_of

    largest_first = sorted(kernels, key=lambda each: -sum(len(f.__code__.co_code) for f in each.reached))
    with builder(len(kernels), threads) as build:
        built = build({each.key: (source_of(each.function), each.symbol) for each in largest_first})
    for each in kernels:
        each.object_code = built[each.key]


def load_kernels(
    packages: Iterable[str] = ("",), before_compiling: Callable[[], None] = lambda: None, threads: int | None = None
) -> None:
    """Make callable the kernels defined so far in these packages or modules, and the kernels that they call."""
    with _loading:
        wanted = _wanted(tuple(packages))
        if _not_cached(wanted):
            before_compiling()
            with cache.only_builder("kernels"):
                _compile(_not_cached(wanted), threads)
        if objects := {each.symbol: each.object_code for each in wanted if each.object_code}:
            for each, address in zip(wanted, loader.load(objects), strict=True):
                each.install(address)
