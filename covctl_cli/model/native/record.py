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

CACHE_LINE = 8  # in doubles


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

    def __init_subclass__(cls) -> None:
        cls.layout, slot = {}, 0
        for name, annotation in inspect.get_annotations(cls).items():
            kind = getattr(annotation, "__metadata__", (annotation,))[0]
            cls.layout[name] = slot, kind
            slot += 1 + kind.ndim if isinstance(kind, ArrayKind) else 1

    def __init__(self, *values: Any, **named: Any) -> None:
        if named:
            values += tuple(named[name] for name in list(self.layout)[len(values) :])
        fields, words, blanks, size = self.__dict__, list[int](), {}, 0
        for (name, (slot, kind)), value in zip(self.layout.items(), values, strict=True):
            if type(value) is tuple and len(value) == kind.ndim:
                blanks[name] = slot, size, value
                words += (8 * size, *value)
                size += -(-math.prod(value) // CACHE_LINE) * CACHE_LINE
                continue
            fields[name] = value
            if type(kind) is ArrayKind:
                if (value.dtype, value.ndim) != kind:
                    raise TypeError(f"{type(self).__name__}.{name} must be of {kind}")
                words += (_address(value), *value.shape)
            elif kind is float:
                words += struct.unpack("q", struct.pack("d", value))
            else:
                words.append(value.__dict__["_address"] if isinstance(value, Record) else int(value))
        if blanks:
            fields["_memory"] = zeros(size + 1)
            start = _address(fields["_memory"])
            for slot, _, _ in blanks.values():
                words[slot] += start
        table = array.array("q", words)
        address = table.buffer_info()[0]
        fields.update(_blanks=blanks, _table=table, _address=address, _as_parameter_=ctypes.c_void_p(address))

    if not TYPE_CHECKING:  # a type checker would take any misspelt field for a blank one

        def __getattr__(self, name: str) -> NDArray[Any]:
            if name not in self.layout:
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            _, offset, shape = self._blanks[name]
            view = self.__dict__[name] = np.ndarray(shape, self.layout[name][1].dtype, self._memory, 8 * offset)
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


def zeros(*shape: int) -> NDArray[np.float64]:
    """A work array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + CACHE_LINE)
    start = -(_address(memory) // 8) % CACHE_LINE
    return memory[start : start + size].reshape(shape)
