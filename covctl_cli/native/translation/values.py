"""What an expression stands for while it is translated.

That is a `Value`, a tuple of them, or a Python object that is known already: a number, a function or a module.
"""

import struct
from enum import StrEnum
from typing import Any, NamedTuple

from covctl_cli.native.record import Bundle
from covctl_cli.native.simd import PACK


class TranslationError(Exception):
    """The code is outside the part of Python that is compiled."""


class Scalar(StrEnum):
    """Kinds that fit a register, by their LLVM type."""

    BOOL = "i1"
    INT = "i64"
    FLOAT = "double"
    MASK = f"<{PACK} x i1>"
    BITS = f"<{PACK} x i64>"
    FLOATS = f"<{PACK} x double>"


BOOL, INT, FLOAT, MASK, BITS, FLOATS = Scalar
LANE_OF = {MASK: BOOL, BITS: INT, FLOATS: FLOAT}
PLAIN_KINDS: dict[Any, Scalar] = {bool: BOOL, int: INT, float: FLOAT}


class ArrayOf(NamedTuple):
    element: Scalar
    ndim: int


class Several(NamedTuple):
    """The kind of a tuple."""

    kinds: tuple[Any, ...]


Kind = Scalar | ArrayOf | Several | type[Bundle]


class Value(NamedTuple):
    kind: Any
    operands: tuple[str, ...]  # one, but for an array: its address, and then its shape

    @property
    def code(self) -> str:
        return self.operands[0]

    @property
    def typed(self) -> str:
        return f"{self.kind} {self.code}"


def is_record(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Bundle)


def is_tuple(thing: Any) -> bool:
    return type(thing) is tuple


def kind_of(thing: Any) -> Kind:
    if isinstance(thing, Value):
        return thing.kind
    if is_tuple(thing):
        return Several(tuple(map(kind_of, thing)))
    for python_type, kind in PLAIN_KINDS.items():
        if isinstance(thing, python_type):
            return kind
    raise TranslationError(f"compiled code cannot hold {thing!r}")


def llvm_types(kind: Kind) -> list[str]:
    """Of each operand that a value of this kind is passed and stored as."""
    if isinstance(kind, Scalar):
        return [kind]
    if isinstance(kind, ArrayOf):
        return ["ptr", *[INT] * kind.ndim]
    if isinstance(kind, Several):
        return [each for part in kind.kinds for each in llvm_types(part)]
    return ["ptr"]


def assembled(kind: Kind, operands: list[str]) -> Any:
    """A value of this kind. It takes its operands off the front of the list."""
    if isinstance(kind, Several):
        return tuple(assembled(part, operands) for part in kind.kinds)
    return Value(kind, tuple(operands.pop(0) for _ in llvm_types(kind)))


def operands_of(thing: Any) -> list[str]:
    return [each for part in thing for each in operands_of(part)] if is_tuple(thing) else list(thing.operands)


def literal(number: float, kind: Scalar) -> Value:
    if kind in LANE_OF:
        return Value(kind, (f"<{', '.join([literal(number, LANE_OF[kind]).typed] * PACK)}>",))
    if kind is FLOAT:
        return Value(kind, (f"0x{struct.pack('>d', number).hex()}",))
    return Value(kind, (str((int(number) + 2**63) % 2**64 - 2**63),))


def common_kind(*kinds: Kind) -> Kind:
    """The narrowest that all of them widen to."""
    if len(set(kinds)) == 1:
        return kinds[0]
    for widening in ((BOOL, INT, FLOAT, FLOATS), (BOOL, INT, BITS)):
        if all(kind in widening for kind in kinds):
            return max(kinds, key=widening.index)
    raise TranslationError(f"{' and '.join(map(str, kinds))} do not mix")
