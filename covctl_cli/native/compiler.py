"""The child process that turns Python functions into object code.

It reads a pickled list of jobs on standard input, and writes a pickled list of object files on standard output. A job
is (module, function name, None), or (None, function name, source) for generated code.
"""

import importlib
import pickle
import sys
from collections.abc import Callable
from typing import Any, get_type_hints

import llvmlite.binding as llvm
import numba
from numba import types
from numba.extending import register_jitable, typeof_impl

from covctl_cli.native import loader, lowering
from covctl_cli.native.kernel import Kernel
from covctl_cli.native.reach import functions_reached

# No reference counts and no exceptions, so that the code needs nothing of numba's at run time.
OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "boundscheck": loader.CHECK_BOUNDS}

# Helpers are small and take arrays, which are costly to pass. Loops are short, so unrolling them only adds overhead.
llvm.set_option("", "--inline-threshold=1000")
llvm.set_option("", "--unroll-runtime=false")

_registered: set[Callable[..., Any]] = set()


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(lowering.numba_type, get_type_hints(function).values())
    return result(*arguments)


@typeof_impl.register(Kernel)
def _type_kernel(called: Kernel[..., Any], _: Any) -> types.Type:
    llvm.add_symbol(called.symbol, 1)  # numba links what it compiles, although nothing is run here
    return types.ExternalFunction(called.symbol, _signature(called.function))


def compile_function(function: Callable[..., Any]) -> bytes:
    for callee in functions_reached(function):
        if callee not in _registered:
            register_jitable(**OPTIONS)(callee)
            _registered.add(callee)
    signature = _signature(function)
    compiled = numba.cfunc(signature, **OPTIONS)(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.link_in(_entry(module.get_function(compiled.native_name.removeprefix("cfunc.")), signature.return_type))
    return _object_code(module)


def _entry(inner: llvm.ValueRef, result: types.Type) -> llvm.ModuleRef:
    """A C function around numba's, which takes slots for the result and for an exception before its arguments.

    numba's own wrapper would report an exception through its runtime, which a cached run does not load.
    """
    kind = "double" if result == types.float64 else "i64"
    arguments = ", ".join(f"{argument.type} %a{i}" for i, argument in enumerate(list(inner.arguments)[2:]))
    report = f"%before = atomicrmw or ptr @{loader.OUT_OF_BOUNDS_SYMBOL}, i32 %raised monotonic"
    return llvm.parse_assembly(f"""
        @{loader.OUT_OF_BOUNDS_SYMBOL} = external global i32
        declare i32 @"{inner.name}"(ptr, ptr, {arguments})
        define {kind} @{loader.ENTRY}({arguments}) {{
            %result = alloca {kind}
            %exception = alloca ptr
            %status = call i32 @"{inner.name}"(ptr %result, ptr %exception, {arguments})
            %failed = icmp sgt i32 %status, 0
            %raised = zext i1 %failed to i32
            {report if loader.CHECK_BOUNDS else ""}
            %value = load {kind}, ptr %result
            ret {kind} %value
        }}""")


def _object_code(module: llvm.ModuleRef) -> bytes:
    """Optimise the whole module once; numba's own passes, which would repeat for every callee, are turned off."""
    for symbol in (*module.functions, *module.global_variables):
        if not (symbol.is_declaration or symbol.name == loader.ENTRY or symbol.name.startswith("llvm.")):
            symbol.linkage = llvm.Linkage.internal
    machine = loader.target_machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_interleaving = tuning.slp_vectorization = False  # packs do that by hand
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    foreign = [f.name for f in module.functions if f.is_declaration and f.name.startswith(("numba", "Py", "NRT"))]
    if foreign:
        raise RuntimeError(f"a kernel may not use numba's runtime, but this one needs {foreign}")
    return bytes(machine.emit_object(module))


def _find(module: str | None, name: str, source: str | None) -> Any:
    if module is not None:
        return getattr(importlib.import_module(module), name).__wrapped__
    namespace: dict[str, Any] = {"__name__": "generated"}
    exec(compile(source or "", "<generated>", "exec"), namespace)  # codegen.py's output: it holds no text of the user's
    return namespace[name]


if __name__ == "__main__":
    sys.setrecursionlimit(10_000)
    pickle.dump([compile_function(_find(*job)) for job in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
