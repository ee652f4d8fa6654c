"""Bundles of arrays and numbers that compiled code receives as one pointer."""

import array
import ctypes
import inspect
import math
import struct
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, dataclass_transform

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

CACHE_LINE = 64  # bytes. Blank arrays start on one, so that no vector load straddles two.


def blank(*shape: int) -> Any:
    """In a record's arguments, an array of zeros that the record allocates itself."""
    return shape


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """Annotated fields of C-ordered arrays, ints, floats, bools and other records. Only the arrays' entries may change.

    Each field has slots in a table of 64-bit words: one for a number or a record, and for an array its address
    followed by its shape. A small solve spends more time making arrays than using them, so all blank fields share one
    allocation, and become NumPy arrays only if Python asks for them.
    """

    layout: ClassVar[dict[str, tuple[int, Any]]]  # field -> first slot, kind
    _members: ClassVar[list[tuple[str, int, Any, int]]]  # the same, with the dimensions of an array

    def __init_subclass__(cls) -> None:
        cls.layout, cls._members, slot = {}, [], 0
        for name, annotation in inspect.get_annotations(cls).items():
            kind = getattr(annotation, "__metadata__", (annotation,))[0]
            cls.layout[name] = slot, kind
            ndim = kind.ndim if isinstance(kind, ArrayKind) else 0
            cls._members.append((name, slot, kind, ndim))
            slot += 1 + ndim

    def __init__(self, *values: Any, **named: Any) -> None:
        if named:
            values += tuple(named[name] for name in list(self.layout)[len(values) :])
        fields, blanks, size = self.__dict__, {}, 0
        words: list[int] = []
        for (name, slot, kind, ndim), value in zip(self._members, values, strict=True):
            if not ndim:
                fields[name] = value
                words.append(_bits(value) if kind is float else getattr(value, "address", value))
            elif type(value) is tuple and len(value) == ndim:
                blanks[name] = slot, size, value
                words.append(0)
                words += value
                size += (8 * math.prod(value) + CACHE_LINE - 1) & -CACHE_LINE
            elif (value.dtype, value.ndim) == kind:
                fields[name] = value
                words.append(_address(value))
                words += value.shape
            else:
                raise TypeError(f"{type(self).__name__}.{name} must be of {kind}")
        if blanks:
            memory = np.zeros(size + CACHE_LINE, dtype=np.uint8)
            address = _address(memory)
            fields["_memory"] = memory[-address % CACHE_LINE :]
            for slot, offset, _ in blanks.values():
                words[slot] = address + -address % CACHE_LINE + offset
        table = array.array("q", words)
        address = table.buffer_info()[0]
        fields.update(_blanks=blanks, _table=table, address=address, _as_parameter_=ctypes.c_void_p(address))

    if not TYPE_CHECKING:  # a type checker would take any misspelt field for a blank one

        def __getattr__(self, name: str) -> NDArray[Any]:
            if name not in self.layout:
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            _, offset, shape = self._blanks[name]
            view = self.__dict__[name] = np.ndarray(shape, self.layout[name][1].dtype, self._memory, offset)
            return view

        def __setattr__(self, name: str, value: Any) -> None:
            raise AttributeError(f"{type(self).__name__}.{name} cannot be replaced, since compiled code holds it")


def _address(values: NDArray[Any]) -> int:
    try:  # three times quicker than .ctypes
        return ctypes.addressof(ctypes.c_char.from_buffer(values))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # empty, read-only or strided
        if not values.flags.c_contiguous:
            raise TypeError("a record's arrays must be C-ordered") from None
        return values.ctypes.data


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])
