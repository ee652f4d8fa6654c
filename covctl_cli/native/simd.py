"""Packs of four numbers, which compiled code handles with one instruction.

Arithmetic, comparison and bit operators work on packs, and mix with plain numbers. The bodies here say in NumPy what
each primitive means; `translation/primitives.py` gives its machine code.
"""

import contextlib
import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covctl_cli.native import stack
from covctl_cli.native.faults import FAULT_ARGUMENT, Fault, error_from
from covctl_cli.native.packs import PackArray, PackValue

PACK = 4

Pack = Any  # four doubles, four 64-bit words, or four truth values
_ModelPart = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5, FAULT_ARGUMENT)

# Parts of a model that run as Python. The one at place i has ~i for its address.
python_parts: list[Callable[..., None]] = []


def padded(count: int) -> int:
    """The least whole number of packs that holds `count` numbers, in numbers."""
    return (count + PACK - 1) // PACK * PACK


def packed(values: NDArray[Any]) -> Any:
    """A view whose last axis counts packs."""
    return PackArray(values.reshape(*values.shape[:-1], values.shape[-1] // PACK, PACK))


def one_pack(values: NDArray[Any]) -> Any:
    """A view, as an array of packs, of an array whose last axis is exactly one."""
    return PackArray(values.reshape(*values.shape[:-1], PACK))


def _pack(value: Any, dtype: type) -> Pack:
    """Of a pack, or of a number, which a variable may hold in place of one."""
    pack = PackValue(PACK, dtype)
    pack[:] = value
    return pack


def splat(value: float) -> Pack:
    return _pack(value, np.float64)


def select(condition: Pack, if_true: Pack, if_false: Pack) -> Pack:
    if not isinstance(condition, np.ndarray):
        return if_true if condition else if_false
    chosen: Any = np.where(condition, if_true, if_false)
    return chosen.view(PackValue)


def any_true(condition: Pack) -> bool:
    return bool(np.any(condition))


def total(pack: Pack) -> float:
    a, b, c, d = splat(pack).tolist()
    return float((a + c) + (b + d))


def as_bits(pack: Pack) -> Pack:
    return splat(pack).view(np.uint64)


def as_floats(bits: Pack) -> Pack:
    return _pack(bits, np.uint64).view(np.float64)


def as_float(bits: int) -> float:
    """The double that carries these 64 bits."""
    return float(np.int64(bits).view(np.float64))


def wrapping_sum(a: int, b: int) -> int:
    """Modulo 2^64. Plain arithmetic on ints must not overflow."""
    return (int(a) + int(b) + 2**63) % 2**64 - 2**63


def wrapping_product(a: int, b: int) -> int:
    return wrapping_sum(int(a) * int(b), 0)


def _memory(address: int, index: int) -> NDArray[Any]:
    return np.frombuffer(memoryview((ctypes.c_double * PACK).from_address(address + 8 * PACK * index)))


def load(address: int, index: int) -> Pack:
    """The pack at `index` of raw memory."""
    return _pack(_memory(address, index), np.float64)


def gather(address: int, indices: Pack) -> Pack:
    """For each of `indices`, which are whole floats, the first number of that pack of raw memory."""
    return _pack([_memory(address, int(index))[0] for index in splat(indices)], np.float64)


def store(address: int, index: int, pack: Pack) -> None:
    _memory(address, index)[:] = pack


def call_model(
    parts: NDArray[Any], part: int, z: NDArray[Any], parameters: NDArray[Any], out: NDArray[Any], packs: int
) -> None:
    """Call the code at `parts[part]` on the first `packs` packs of each row. `z` and `out` have rows of one length."""
    arguments = z.ctypes.data, parameters.ctypes.data, out.ctypes.data, z.shape[1] // PACK, packs
    address, fault = int(parts[part]), Fault()
    if address < 0:
        with np.errstate(all="ignore"):
            python_parts[~address](*arguments)
    else:
        stack.with_room(0, _ModelPart(address), *arguments, fault)
    if fault.value:
        raise error_from(fault.value, "the model")


def sqrt(x: Pack) -> Pack:
    return np.sqrt(splat(x))


def absolute(x: Pack) -> Pack:
    return np.absolute(splat(x))


def rint(x: Pack) -> Pack:
    return np.rint(splat(x))


def general_power(base: Pack, exponent: Pack) -> Pack:
    """The C library evaluates it, one number at a time."""
    base, exponent = splat(base), splat(exponent)
    powers = np.power(base, exponent)
    for lane in range(PACK):
        with contextlib.suppress(ValueError, OverflowError):  # NumPy's own may round otherwise
            powers[lane] = math.pow(base[lane], exponent[lane])
    return powers
