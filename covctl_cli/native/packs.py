"""Packs and arrays of packs as Python runs them. A pack is a value, as in a register, and never a view."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


class PackValue(np.ndarray[Any, Any]):
    """`a += b` makes a new one, and so leaves alone any other name for the old."""

    def _not_in_place(self, _: Any) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = _not_in_place
    __iand__ = __ior__ = __ixor__ = __ilshift__ = __irshift__ = _not_in_place


class PackArray:
    """An array whose entries are packs. They lie along the last axis of `numbers`."""

    def __init__(self, numbers: NDArray[Any]) -> None:
        self.numbers = numbers.view(PackValue)
        self.shape = numbers.shape[:-1]
        self.size = numbers.size // numbers.shape[-1]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        part = self.numbers[index]
        return part.copy() if part.ndim == 1 else PackArray(part)

    def __setitem__(self, index: Any, pack: Any) -> None:
        self.numbers[index] = pack

    def __repr__(self) -> str:
        return f"packed({np.asarray(self.numbers)!r})"
