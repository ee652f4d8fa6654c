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


class Field(NamedTuple):
    name: str
    slot: int  # the first, in its record's table
    kind: Any
    ndim: int  # 0 unless it is an array


class Bundle:
    """What compiled code receives as the address of a table of 64-bit words."""

    layout: ClassVar[dict[str, Field]]
    address: int

    def __init_subclass__(cls) -> None:
        cls.layout, slot = {}, 0
        for name, annotation in inspect.get_annotations(cls).items():
            kind = getattr(annotation, "__metadata__", (annotation,))[0]
            cls.layout[name] = Field(name, slot, kind, kind.ndim if isinstance(kind, ArrayKind) else 0)
            slot += 1 + cls.layout[name].ndim


@dataclass_transform(kw_only_default=True, eq_default=False)
class Figures(Bundle):
    """Named floats that both Python and compiled code may change. Each field has a default."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._defaults = array.array("d", [getattr(cls, name) for name in cls.layout])  # type: ignore[attr-defined]
        for field in cls.layout.values():
            setattr(cls, field.name, _entry(field.slot))

    def __init__(self, **values: float) -> None:
        self._table = self._defaults[:]  # type: ignore[attr-defined]
        self.address = self._table.buffer_info()[0]
        for name, value in values.items():
            self._table[self.layout[name].slot] = value


def _entry(slot: int) -> property:
    return property(lambda self: self._table[slot], lambda self, value: self._table.__setitem__(slot, value))


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
class Record(Bundle):
    """Annotated fields of C-ordered arrays, ints, floats, bools and other bundles. Only the arrays' entries may change.

    A number or a bundle has one slot in the table, and an array has its address followed by its shape. A small solve
    spends more time making arrays than using them, so all blank fields share one allocation, and become NumPy arrays
    only if Python asks for them.
    """

    def __init__(self, **values: Any) -> None:
        if len(values) != len(self.layout):
            raise TypeError(f"{type(self).__name__} takes exactly the fields {', '.join(self.layout)}")
        fields, blanks, size = self.__dict__, {}, 0
        words: list[int] = []
        for name, slot, kind, ndim in self.layout.values():
            value = values[name]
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
            view = self.__dict__[name] = np.ndarray(shape, self.layout[name].kind.dtype, self._memory, offset)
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
