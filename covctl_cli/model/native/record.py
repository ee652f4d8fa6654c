"""Bundles of arrays and numbers that compiled code receives as one pointer."""

import array
import ctypes
import math
import struct
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, ClassVar, NamedTuple, dataclass_transform

import numpy as np
from numpy.typing import NDArray


class ArrayKind(NamedTuple):
    dtype: np.dtype[Any]
    ndim: int


FLOAT, INDEX = np.dtype(np.float64), np.dtype(np.int64)
Vector = Annotated[NDArray[np.float64], ArrayKind(FLOAT, 1)]
Matrix = Annotated[NDArray[np.float64], ArrayKind(FLOAT, 2)]
Stack = Annotated[NDArray[np.float64], ArrayKind(FLOAT, 3)]
Stacks = Annotated[NDArray[np.float64], ArrayKind(FLOAT, 4)]
Indices = Annotated[NDArray[np.int64], ArrayKind(INDEX, 1)]
IndexTable = Annotated[NDArray[np.int64], ArrayKind(INDEX, 2)]

CACHE_LINE = 8  # in doubles
WORTH_ALIGNING = 128


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
class Record:
    """A frozen dataclass of C-ordered arrays, ints, floats, bools and other records. Its arrays change in place.

    Each field has slots in a table of 64-bit words: one for a number or a record, and for an array its address
    followed by its shape.
    """

    layout: ClassVar[dict[str, tuple[int, Any]]]  # field -> first slot, kind
    _table: "array.array[int]"
    _as_parameter_: ctypes.c_void_p

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.layout, slot = {}, 0
        for member in fields(cls):  # type: ignore[arg-type]
            kind = getattr(member.type, "__metadata__", (member.type,))[0]
            cls.layout[member.name] = slot, kind
            slot += 1 + kind.ndim if isinstance(kind, ArrayKind) else 1

    def __post_init__(self) -> None:
        words: list[int] = []
        for (name, (_, kind)), value in zip(self.layout.items(), self.__dict__.values(), strict=True):
            if type(kind) is ArrayKind:
                if (value.dtype, value.ndim) != kind:
                    raise TypeError(f"{type(self).__name__}.{name} must be of {kind}")
                words.append(_address(value))
                words += value.shape
            elif kind is float:
                words += struct.unpack("q", struct.pack("d", value))
            else:
                words.append(value._table.buffer_info()[0] if isinstance(value, Record) else int(value))
        table = array.array("q", words)
        self.__dict__.update(_table=table, _as_parameter_=ctypes.c_void_p(table.buffer_info()[0]))


def _address(values: NDArray[Any]) -> int:
    try:  # three times quicker than .ctypes
        return ctypes.addressof(ctypes.c_char.from_buffer(values))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # empty, read-only or strided
        if not values.flags.c_contiguous:
            raise TypeError("a record's arrays must be C-ordered") from None
        return values.ctypes.data


def zeros(*shape: int) -> NDArray[np.float64]:
    """A work array. A large one starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    if size < WORTH_ALIGNING:
        return np.zeros(shape)
    memory = np.zeros(size + CACHE_LINE)
    start = -(_address(memory) // 8) % CACHE_LINE
    return memory[start : start + size].reshape(shape)
