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
    dtype: str
    ndim: int


Vector = Annotated[NDArray[np.float64], ArrayKind("float64", 1)]
Matrix = Annotated[NDArray[np.float64], ArrayKind("float64", 2)]
Stack = Annotated[NDArray[np.float64], ArrayKind("float64", 3)]
Stacks = Annotated[NDArray[np.float64], ArrayKind("float64", 4)]
Indices = Annotated[NDArray[np.int64], ArrayKind("int64", 1)]
IndexTable = Annotated[NDArray[np.int64], ArrayKind("int64", 2)]

CACHE_LINE = 8  # in doubles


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
        for name, (_, kind) in self.layout.items():
            value = getattr(self, name)
            if isinstance(kind, ArrayKind):
                if value.ndim != kind.ndim or value.dtype != kind.dtype or not value.flags.c_contiguous:
                    raise TypeError(f"{type(self).__name__}.{name} must be a C-ordered array of {kind}")
                words += (_address(value), *value.shape)
            elif kind is float:
                words += struct.unpack("q", struct.pack("d", value))
            else:
                words.append(value._as_parameter_.value if isinstance(value, Record) else int(value))
        table = array.array("q", words)
        self.__dict__.update(_table=table, _as_parameter_=ctypes.c_void_p(table.buffer_info()[0]))


def _address(values: NDArray[Any]) -> int:
    if values.size and values.flags.writeable:  # three times quicker than .ctypes
        return ctypes.addressof(ctypes.c_char.from_buffer(values.data))
    return values.ctypes.data


def zeros(*shape: int) -> NDArray[np.float64]:
    """A work array. A large one starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    if size < 8 * CACHE_LINE:
        return np.zeros(shape)
    memory = np.zeros(size + CACHE_LINE)
    start = -(_address(memory) // 8) % CACHE_LINE
    return memory[start : start + size].reshape(shape)
