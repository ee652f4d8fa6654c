"""Functions that run as machine code, and the work of getting that code from the cache or the compiler."""

import contextlib
import ctypes
import functools
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, get_type_hints

from covctl_cli.native import cache, loader
from covctl_cli.native.reach import describe, functions_reached

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Job = tuple[str | None, str, str | None]
Compiler = subprocess.Popen[bytes]

C_TYPES: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool, type(None): None}
MOST_COMPILERS = 4

_kernels: list["Kernel[..., Any]"] = []
_loading = threading.Lock()


class CompileError(RuntimeError):
    """The compiler process failed."""


class Kernel(Generic[Arguments, Result]):
    """A function that runs compiled. Kernels defined after it can call it too."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.symbol = f"covctl_{function.__name__}"
        self.object_code: bytes | None = None
        self.compiled: Any = None
        _kernels.append(self)

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if self.compiled is None:
            load_kernels()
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

    def install(self) -> None:
        assert self.object_code is not None
        *arguments, result = (C_TYPES.get(kind, ctypes.c_void_p) for kind in get_type_hints(self.function).values())
        self.compiled = ctypes.CFUNCTYPE(result, *arguments)(loader.load(self.object_code, self.symbol))


kernel = Kernel


@contextlib.contextmanager
def _compiler() -> Iterator[Compiler]:
    """A process that waits for its jobs. It ends with the block, so an interrupt need not wait for it."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    search_path = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    environment.update(NUMBA_OPT="0", OPENBLAS_NUM_THREADS="1", PYTHONPATH=os.pathsep.join(search_path))
    command = [sys.executable, "-P", "-m", f"{__package__}.compiler"]
    pipe = subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def _run(compiler: Compiler, jobs: Sequence[Job]) -> list[bytes]:
    with compiler:
        output, errors = compiler.communicate(pickle.dumps(jobs))
    if compiler.returncode:
        raise CompileError(f"the compiler ended with status {compiler.returncode}:\n{errors.decode(errors='replace')}")
    return list(pickle.loads(output))


def run_compiler(jobs: Sequence[Job]) -> list[bytes]:
    with _compiler() as compiler:
        return _run(compiler, jobs)


def _not_cached() -> list[Kernel[..., Any]]:
    for each in _kernels:
        each.object_code = each.object_code or cache.read(each.key)
    return [each for each in _kernels if each.object_code is None]


def _compile(compiler: Compiler, kernels: list[Kernel[..., Any]]) -> None:
    jobs = [(each.function.__module__, each.function.__name__, None) for each in kernels]
    for each, object_code in zip(kernels, _run(compiler, jobs), strict=True):
        cache.write(each.key, object_code)
        each.object_code = object_code


def _share_out(kernels: list[Kernel[..., Any]], workers: int) -> list[list[Kernel[..., Any]]]:
    """Shares of about equal work. A process compiles a callee once, however many of its kernels use it."""

    def work(share: list[Kernel[..., Any]]) -> int:
        return sum(len(f.__code__.co_code) for f in {f for each in share for f in functions_reached(each.function)})

    shares: list[list[Kernel[..., Any]]] = [[] for _ in range(workers)]
    for each in sorted(kernels, key=lambda each: -work([each])):
        shares[min(range(workers), key=lambda i: work([*shares[i], each]))].append(each)
    return [share for share in shares if share]


def load_kernels(before_compiling: Callable[[], None] = lambda: None) -> None:
    """Make every kernel defined so far callable."""
    with _loading:
        if _not_cached():
            before_compiling()
            with (
                cache.only_builder("kernels"),
                ThreadPoolExecutor(MOST_COMPILERS) as pool,
                contextlib.ExitStack() as stack,
            ):
                shares = _share_out(_not_cached(), min(os.cpu_count() or 1, MOST_COMPILERS))
                list(pool.map(_compile, [stack.enter_context(_compiler()) for _ in shares], shares))
        for each in _kernels:  # in order of definition, so each finds those that it calls
            if each.compiled is None:
                each.install()
