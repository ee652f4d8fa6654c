"""Functions that run as machine code, and the work of getting that code from the cache or the compiler."""

import ctypes
import functools
import inspect
import threading
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar

from covctl_cli.native import TOOLCHAIN, cache, loader, stack, switches, texts
from covctl_cli.native.errors import TranslationError
from covctl_cli.native.faults import FAULT_ARGUMENT, Fault, error_from
from covctl_cli.native.reach import Linked, Reach, annotations_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

C_TYPES: dict[type | None, Any] = {int: ctypes.c_int64, float: ctypes.c_double, None: None}

_kernels: list["Kernel[..., Any]"] = []
_loading = threading.Lock()


class Kernel(Linked, Generic[Arguments, Result]):
    """A function that runs compiled. Other kernels can call it too."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        assert isinstance(function, FunctionType)
        super().__init__(function)
        self.compiled: Any = None
        self.stack_need = 0
        texts.keep(function.__globals__)
        TOOLCHAIN.check_imported()
        _kernels.append(self)

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        given: tuple[Any, ...] = arguments
        if named or len(given) != self.function.__code__.co_argcount:
            bound = inspect.signature(self.function).bind(*arguments, **named)
            bound.apply_defaults()
            given = bound.args
        if switches.CHECK_BOUNDS or switches.PLAIN_PYTHON:
            self._check(given)
        if switches.PLAIN_PYTHON:
            from covctl_cli.native.plain import run_as_python

            return run_as_python(self.function, *given)
        if self.compiled is None:
            _load([self, *(each for each in _kernels if each.function.__globals__ is self.function.__globals__)])
        fault = Fault()
        result = stack.with_room(self.stack_need, self.compiled, *given, fault)
        if fault.value:
            raise error_from(fault.value, f"the kernel {self.function.__name__}")
        return result

    def _check(self, arguments: tuple[Any, ...]) -> None:
        """ctypes would take any record for any other, and drop the high bits of an int."""
        for (name, kind), value in zip(annotations_of(self.function).items(), arguments, strict=False):
            if not (-(2**63) <= value < 2**63 if kind is int else kind is float or type(value) is kind):
                raise TypeError(f"the kernel {self.function.__name__} cannot take {value!r} as its {name}")

    @functools.cached_property
    def reach(self) -> Reach:
        return Reach(self.function)

    @functools.cached_property
    def key(self) -> str:
        return cache.key_for(self.function.__name__, self.reach.text)

    @property
    def symbol(self) -> str:
        """It holds the key, so that a caller is never linked to another kernel of the same name."""
        return f"covctl_{self.key.rpartition('-')[2]}"

    def install(self, address: int, own_stack: int) -> None:
        *arguments, result = (C_TYPES.get(kind, ctypes.c_void_p) for kind in annotations_of(self.function).values())
        loader.publish(self.symbol, address)
        self.stack_need = own_stack + max((callee.stack_need for callee in self.reach.linked), default=0)
        self.compiled = ctypes.CFUNCTYPE(result, *arguments, FAULT_ARGUMENT)(address)


kernel = Kernel
AnyKernel = Kernel[..., Any]


def _not_loaded(kernels: Iterable[AnyKernel]) -> list[AnyKernel]:
    """Those of them and of their callees, each after the ones that it calls."""
    ordered: dict[AnyKernel, None] = {}
    described: dict[FunctionType, Any] = {}

    def visit(each: AnyKernel, callers: tuple[AnyKernel, ...]) -> None:
        if each in callers:
            code = each.function.__code__
            raise TranslationError(f"{code.co_name} calls itself").at(code.co_filename, code.co_firstlineno)
        if each.compiled is None and each not in ordered:
            each.reach = Reach(each.function, described)  # anew, for a constant or a helper may have been replaced
            vars(each).pop("key", None)
            for callee in each.reach.linked:
                visit(callee, (*callers, each))
            ordered[each] = None

    for each in kernels:
        visit(each, ())
    return list(ordered)


def _compile(kernels: list[AnyKernel], threads: int | None) -> dict[str, bytes]:
    TOOLCHAIN.import_all()
    from covctl_cli.native.building import builder
    from covctl_cli.native.translation.sources import source_of

    largest_first = sorted(kernels, key=lambda each: -sum(len(f.__code__.co_code) for f in each.reach.functions))
    with builder(len(kernels), threads) as build:
        return build({each.key: (source_of(each.function), each.symbol) for each in largest_first})


def _cached(kernels: list[AnyKernel]) -> dict[str, bytes]:
    return {each.key: code for each in kernels if (code := cache.read(each.key))}


def _load(
    kernels: list[AnyKernel], before_compiling: Callable[[], None] = lambda: None, threads: int | None = None
) -> None:
    with _loading:
        wanted = _not_loaded(kernels)
        codes = _cached(wanted)
        if any(each.key not in codes for each in wanted):
            before_compiling()
            with cache.only_builder("kernels"):
                wanted = _not_loaded(kernels)  # the wait may have been long
                codes = _cached(wanted)
                missing = [each for each in wanted if each.key not in codes]
                codes |= stack.with_room_to_translate(_compile, missing, threads) if missing else {}
        if objects := {each.symbol: codes[each.key] for each in wanted}:
            addresses = dict(zip(objects, loader.load(objects), strict=True))
            for each in wanted:
                each.install(addresses[each.symbol], loader.stack_need(codes[each.key]))


def load_kernels(
    packages: Iterable[str] = ("",), before_compiling: Callable[[], None] = lambda: None, threads: int | None = None
) -> None:
    """Make callable the kernels defined so far in these packages or modules, and the kernels that they call."""
    if not switches.PLAIN_PYTHON:
        prefixes = tuple(packages)
        _load([each for each in _kernels if each.function.__module__.startswith(prefixes)], before_compiling, threads)
