"""What an expression stands for while it is translated.

That is a `Value`, a tuple of them, or a Python object that is known already: a number, a function or a module.
"""

import struct
import sys
from enum import StrEnum
from typing import Any, NamedTuple

from covctl_cli.native.errors import TranslationError
from covctl_cli.native.record import Bundle
from covctl_cli.native.simd import PACK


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
NAMES = {
    **{BOOL: "a bool", INT: "an int", FLOAT: "a float"},
    **{MASK: "a pack of bools", BITS: "a pack of bits", FLOATS: "a pack of floats"},
}
LEAST_INT, MOST_INT = -(2**63), 2**63 - 1
PLAIN_KINDS: dict[Any, Scalar] = {bool: BOOL, int: INT, float: FLOAT}


class ArrayOf(NamedTuple):
    element: Scalar
    ndim: int
    constant: bool = False  # it stands for a tuple of known numbers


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


def holds_ints(kind: Any) -> bool:
    if isinstance(kind, Several):
        return any(map(holds_ints, kind.kinds))
    return kind is INT or (isinstance(kind, ArrayOf) and kind.element is INT)


def name_of(kind: Any) -> str:
    """For messages."""
    if isinstance(kind, ArrayOf):
        return "a tuple of numbers" if kind.constant else f"a {kind.ndim}-axis array that holds {name_of(kind.element)}"
    if isinstance(kind, Several):
        return f"a tuple of {len(kind.kinds)} ({', '.join(map(name_of, kind.kinds))})"
    return NAMES[kind] if isinstance(kind, Scalar) else kind.__name__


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


def wrapped(number: int) -> int:
    """The int with the same low 64 bits."""
    return (number - LEAST_INT) % 2**64 + LEAST_INT


def literal(number: float, kind: Scalar) -> Value:
    if kind is BITS:
        if not 0 <= number < 2**64:
            raise TranslationError(f"{number} does not fit a pack of bits, which are 64 and have no sign")
        number = wrapped(int(number))
    if kind in LANE_OF:
        return Value(kind, (f"<{', '.join([literal(number, LANE_OF[kind]).typed] * PACK)}>",))
    if kind is FLOAT:
        if isinstance(number, int) and abs(number) > sys.float_info.max:
            raise TranslationError("this int is too large for a float")
        return Value(kind, (f"0x{struct.pack('>d', number).hex()}",))
    if not LEAST_INT <= number <= MOST_INT:
        raise TranslationError(f"{number} does not fit an int of 64 bits")
    return Value(kind, (str(int(number)),))


def common_kind(*kinds: Kind) -> Kind:
    """The narrowest that all of them widen to."""
    if len(set(kinds)) == 1:
        return kinds[0]
    for widening in ((BOOL, INT, FLOAT, FLOATS), (BOOL, INT, BITS)):
        if all(kind in widening for kind in kinds):
            return max(kinds, key=widening.index)
    raise TranslationError(f"{' and '.join(map(name_of, dict.fromkeys(kinds)))} do not mix")
