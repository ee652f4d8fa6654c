"""Packs of four numbers, which compiled code handles with one instruction.

Arithmetic, comparison and bit operators work on packs, and mix with plain numbers. The bodies here say in NumPy what
each primitive means; `translation/primitives.py` gives its machine code.
"""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import NDArray

PACK = 4

Pack = Any  # four doubles, four 64-bit words, or four truth values
_ModelPart = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)


def padded(count: int) -> int:
    """The least whole number of packs that holds `count` numbers, in numbers."""
    return (count + PACK - 1) // PACK * PACK


def packed(values: NDArray[Any]) -> NDArray[Any]:
    """A view whose last axis counts packs."""
    return values.reshape(*values.shape[:-1], -1, PACK)


def one_pack(values: NDArray[Any]) -> NDArray[Any]:
    """A view, as an array of packs, of an array whose last axis is exactly one."""
    return values


def splat(value: float) -> Pack:
    return np.full(PACK, value, dtype=float)


def select(condition: Pack, if_true: Pack, if_false: Pack) -> Pack:
    return np.where(condition, if_true, if_false)


def any_true(condition: Pack) -> bool:
    return bool(condition.any())


def total(pack: Pack) -> float:
    return float(pack.sum())


def as_bits(pack: Pack) -> Pack:
    return pack.view(np.uint64)


def as_floats(bits: Pack) -> Pack:
    return bits.view(np.float64)


def as_float(bits: int) -> float:
    """The double that carries these 64 bits."""
    return float(np.int64(bits).view(np.float64))


def wrapping_sum(a: int, b: int) -> int:
    """Modulo 2^64. Plain arithmetic on ints must not overflow."""
    return (a + b + 2**63) % 2**64 - 2**63


def wrapping_product(a: int, b: int) -> int:
    return wrapping_sum(a * b, 0)


def load(address: int, index: int) -> Pack:
    """The pack at `index` of raw memory."""
    return np.ctypeslib.as_array((ctypes.c_double * PACK).from_address(address + 8 * PACK * index))


def gather(address: int, indices: Pack) -> Pack:
    """For each of `indices`, which are whole floats, the first number of that pack of raw memory."""
    return np.array([load(address, int(index))[0] for index in indices])


def store(address: int, index: int, pack: Pack) -> None:
    load(address, index)[:] = pack


def call_model(
    parts: NDArray[Any], part: int, z: NDArray[Any], parameters: NDArray[Any], out: NDArray[Any], packs: int
) -> None:
    """Call the code at `parts[part]` on the first `packs` packs of each row. `z` and `out` have rows of one length."""
    addresses = z.ctypes.data, parameters.ctypes.data, out.ctypes.data
    _ModelPart(int(parts[part]))(*addresses, z.shape[1] // PACK, packs)


sqrt, absolute, rint = np.sqrt, np.absolute, np.rint

general_power = np.power  # the C library evaluates it, one number at a time
