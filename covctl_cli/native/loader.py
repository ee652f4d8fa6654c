"""Object code into this process's memory."""

import sys
from collections.abc import Mapping
from typing import Any

import llvmlite.binding as llvm

from covctl_cli.native import processor
from covctl_cli.native.compiler import target_machine

NEED_BYTES = 8

_engines: list[Any] = []  # each owns the memory of its code


def with_stack_need(object_code: bytes, need: int) -> bytes:
    """The form in which compiled code is kept and loaded."""
    return need.to_bytes(NEED_BYTES, "little") + object_code


def stack_need(code: bytes) -> int:
    """In bytes, without that of the kernels or the model that it calls."""
    return int.from_bytes(code[:NEED_BYTES], "little")


def load(objects: Mapping[str, bytes]) -> list[int]:
    """The address of each object's one public function, which has this symbol."""
    if sys.platform == "win32" and not _engines:
        llvm.load_library_permanently("ucrtbase.dll")  # elsewhere Python has the C maths library loaded
    machine = target_machine(processor.host())  # it only links
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    for code in objects.values():
        engine.add_object_file(llvm.ObjectFileRef.from_data(code[NEED_BYTES:]))
    engine.finalize_object()
    _engines.append(engine)
    return [int(engine.get_function_address(symbol)) for symbol in objects]


def publish(symbol: str, address: int) -> None:
    """Objects that are loaded later can use it."""
    llvm.add_symbol(symbol, address)
