"""Bundles of arrays and numbers that compiled code receives as one pointer."""

import array
import ctypes
import functools
import inspect
import math
import struct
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


class _Plan(NamedTuple):
    """What is the same in all records of a class whose blanks have the same shapes."""

    table: "array.array[int]"  # with each blank's offset in place of its address
    blanks: dict[str, tuple[tuple[int, ...], int]]  # the shape and the offset
    blank_slots: list[int]
    size: int  # of the blanks together, in bytes
    given: list[Field]


@functools.lru_cache(maxsize=1024)
def _plan(record: type[Bundle], names: tuple[str, ...], shapes: tuple[tuple[int, ...] | None, ...]) -> _Plan:
    """`shapes` has None for each field that is not blank."""
    shape_of = dict(zip(names, shapes, strict=True))
    if shape_of.keys() != record.layout.keys():
        raise TypeError(f"{record.__name__} takes exactly the fields {', '.join(record.layout)}")
    words: list[int] = []
    blanks, blank_slots, size, given = {}, [], 0, []
    for name, field in record.layout.items():
        if (shape := shape_of[name]) is None:
            words += [0] * (1 + field.ndim)
            given.append(field)
        elif len(shape) == field.ndim:
            words += (size, *shape)
            blanks[name] = shape, size
            blank_slots.append(field.slot)
            size += (8 * math.prod(shape) + CACHE_LINE - 1) & -CACHE_LINE
        else:
            raise TypeError(f"{record.__name__}.{name} must be of {field.kind}")
    return _Plan(array.array("q", words), blanks, blank_slots, size, given)


class _BlankArray:
    """Makes a blank field's array when it is first read. The record's own attribute then hides this."""

    def __init__(self, field: Field) -> None:
        self.name, self.dtype = field.name, field.kind.dtype

    def __get__(self, record: Any, _: type) -> Any:
        if record is None:
            return self
        own = record.__dict__
        shape, offset = own["_blanks"][self.name]
        view = own[self.name] = np.ndarray(shape, self.dtype, own["_memory"], own["_skipped"] + offset)
        return view


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
class Record(Bundle):
    """Annotated fields of C-ordered arrays, ints, floats, bools and other bundles. Only the arrays' entries may change.

    A number or a bundle has one slot in the table, and an array has its address followed by its shape. A small solve
    spends more time making arrays than using them, so all blank fields share one allocation, and become NumPy arrays
    only if Python asks for them.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for field in cls.layout.values():
            if field.ndim:
                setattr(cls, field.name, _BlankArray(field))

    def __init__(self, **values: Any) -> None:
        shapes = tuple([value if type(value) is tuple else None for value in values.values()])
        table, blanks, blank_slots, size, given = _plan(type(self), tuple(values), shapes)  # type: ignore[arg-type]
        own = self.__dict__
        own["_table"] = table = table[:]
        for name, slot, kind, ndim in given:
            value = own[name] = values[name]
            if not ndim:
                table[slot] = (
                    value if kind is int else _bits(value) if kind is float else getattr(value, "address", value)
                )
            elif value.ndim == ndim and value.dtype == kind.dtype:
                table[slot] = _address(value)
                for extent in value.shape:
                    table[slot := slot + 1] = extent
            else:
                raise TypeError(f"{type(self).__name__}.{name} must be of {kind}")
        if blanks:
            own["_blanks"], own["_memory"] = blanks, np.zeros(size + CACHE_LINE, np.uint8)
            start = _address(own["_memory"])
            own["_skipped"] = skipped = -start % CACHE_LINE
            for slot in blank_slots:
                table[slot] += start + skipped
        own["address"] = address = table.buffer_info()[0]
        own["_as_parameter_"] = ctypes.c_void_p(address)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__}.{name} cannot be replaced, since compiled code holds it")


def _address(values: NDArray[Any]) -> int:
    if not values.size:
        return 0
    try:  # three times quicker than .ctypes
        return ctypes.addressof(ctypes.c_char.from_buffer(values))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # read-only or strided
        if not values.flags.c_contiguous:
            raise TypeError("a record's arrays must be C-ordered") from None
        return values.ctypes.data


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])
