"""Functions compiled in this process and past the cache, which is quick, and modules made from a text."""

import ctypes
import importlib.util
import itertools
from unittest import mock

from covctl_cli.native import kernel, loader, processor
from covctl_cli.native.compiler import object_code
from covctl_cli.native.faults import FAULT_ARGUMENT, Fault, error_from
from covctl_cli.native.reach import annotations_of
from covctl_cli.native.translation import emitter, operators
from covctl_cli.native.translation.module import translate
from covctl_cli.native.translation.sources import source_of

# On one line, so that a text's first is line 2.
IMPORTS = (
    "import functools, math; from covctl_cli.native.kernel import kernel; "
    "from covctl_cli.native.record import *; from covctl_cli.native.simd import *"
)
# The operators without leave to round a product and a sum once. With these, floats agree with Python's to the bit.
UNFUSED = {
    operation: (in_python, on_floats and on_floats.removesuffix(" contract"), *others)
    for operation, (in_python, on_floats, *others) in operators.BINARY.items()
}

_numbers = itertools.count()


def module_from(text, folder):
    """Its kernels stay apart from the solver's."""
    file = folder / f"written_{next(_numbers)}.py"
    file.write_text(f"{IMPORTS}\n{text}\n", encoding="utf-8")
    spec = importlib.util.spec_from_file_location(file.stem, file)
    module = importlib.util.module_from_spec(spec)
    with mock.patch.object(kernel, "_kernels", []):
        spec.loader.exec_module(module)
    return module


def compiled(function):
    symbol = f"tested_{next(_numbers)}"
    with mock.patch.object(emitter, "ATTRIBUTES", "nounwind"):  # or LLVM prints the frames' sizes
        code = object_code(translate(source_of(function), symbol), processor.target())
    [address] = loader.load({symbol: loader.with_stack_need(code, 0)})
    *kinds, result = (kernel.C_TYPES.get(kind, ctypes.c_void_p) for kind in annotations_of(function).values())

    def call(*arguments):
        value = ctypes.CFUNCTYPE(result, *kinds, FAULT_ARGUMENT)(address)(*arguments, fault := Fault())
        if fault.value:
            raise error_from(fault.value, symbol)
        return value

    return call


def outcome(function, *arguments):
    """Its result, or the class of its error."""
    try:
        return function(*arguments)
    except (ArithmeticError, IndexError, ValueError) as error:
        return type(error)
