"""Object code into this process's memory."""

import ctypes
import functools
import os
import sys
from collections.abc import Mapping
from typing import Any

import llvmlite.binding as llvm

# The debug mode. Code compiled in it checks every index, and sets this flag in place of raising.
CHECK_BOUNDS = os.environ.get("COVCTL_CHECK_BOUNDS", "0") not in ("", "0")
OUT_OF_BOUNDS = ctypes.c_int32(0)
OUT_OF_BOUNDS_SYMBOL = "covctl_out_of_bounds"

_engines: list[Any] = []  # each owns the memory of its code


@functools.cache
def host() -> tuple[str, str, str]:
    """The triple, the processor and its features: code is compiled for exactly this."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not known on every platform
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine(effort: int = 2) -> llvm.TargetMachine:
    triple, processor, features = host()
    relocation = "static" if triple.startswith("x86") else "default"
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(
        processor, features, opt=effort, reloc=relocation, codemodel="jitdefault", jit=True
    )


def load(objects: Mapping[str, bytes]) -> list[int]:
    """The address of each object's one public function, which has this symbol."""
    if sys.platform == "win32" and not _engines:
        llvm.load_library_permanently("ucrtbase.dll")  # elsewhere Python has the C maths library loaded
    publish(OUT_OF_BOUNDS_SYMBOL, ctypes.addressof(OUT_OF_BOUNDS))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    for object_code in objects.values():
        engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
    engine.finalize_object()
    _engines.append(engine)
    return [int(engine.get_function_address(symbol)) for symbol in objects]


def publish(symbol: str, address: int) -> None:
    """Objects that are loaded later can use it."""
    llvm.add_symbol(symbol, address)
