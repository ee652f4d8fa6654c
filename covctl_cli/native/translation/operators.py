"""Python's operators, on numbers and on packs."""

import ast
import operator
from typing import Any

from covctl_cli.native.translation.emitter import Emitter
from covctl_cli.native.translation.values import (
    BITS,
    BOOL,
    FLOAT,
    FLOATS,
    INT,
    MASK,
    TranslationError,
    Value,
    common_kind,
    kind_of,
    literal,
)

# Python's own, for known numbers; and the instruction for floats, for ints, and for packs of bits, which have no sign.
# `contract` lets a product and a sum be rounded once. `nsw` promises no overflow, which helps with indices.
BINARY: dict[type, tuple[Any, str | None, str | None, str | None]] = {
    ast.Add: (operator.add, "fadd contract", "add nsw", "add"),
    ast.Sub: (operator.sub, "fsub contract", "sub nsw", "sub"),
    ast.Mult: (operator.mul, "fmul contract", "mul nsw", "mul"),
    ast.Div: (operator.truediv, "fdiv contract", None, None),
    ast.BitAnd: (operator.and_, None, "and", "and"),
    ast.BitOr: (operator.or_, None, "or", "or"),
    ast.BitXor: (operator.xor, None, "xor", "xor"),
    ast.LShift: (operator.lshift, None, "shl", "shl"),
    ast.RShift: (operator.rshift, None, "ashr", "lshr"),
    ast.FloorDiv: (operator.floordiv, None, None, None),
    ast.Mod: (operator.mod, None, None, None),
    ast.Pow: (operator.pow, None, None, None),
}
COMPARISONS: dict[type, tuple[str, str]] = {
    ast.Lt: ("olt", "slt"),
    ast.LtE: ("ole", "sle"),
    ast.Gt: ("ogt", "sgt"),
    ast.GtE: ("oge", "sge"),
    ast.Eq: ("oeq", "eq"),
    ast.NotEq: ("une", "ne"),
}


def binary(emit: Emitter, operation: type, left: Any, right: Any) -> Any:
    if operation not in BINARY:
        raise TranslationError(f"there is no {operation.__name__}")
    in_python, on_floats, on_ints, on_bits = BINARY[operation]
    if not (isinstance(left, Value) or isinstance(right, Value)):
        return in_python(left, right)
    kind = common_kind(kind_of(left), kind_of(right))
    if operation is ast.Div:
        kind = common_kind(kind, FLOAT)
    elif kind is BOOL and operation not in (ast.BitAnd, ast.BitOr, ast.BitXor):
        kind = INT
    if kind is INT and operation in (ast.FloorDiv, ast.Mod):
        return _floored(emit, left, right)[operation is ast.Mod]
    instructions: dict[Any, Any] = {FLOAT: on_floats, FLOATS: on_floats, INT: on_ints, BOOL: on_ints}
    instruction = (instructions | {BITS: on_bits, MASK: on_bits}).get(kind)
    if instruction is None:
        raise TranslationError(f"there is no {operation.__name__} of {kind}")
    return emit.value(kind, f"{instruction} {emit.widened(left, kind).typed}, {emit.widened(right, kind).code}")


def _floored(emit: Emitter, left: Any, right: Any) -> tuple[Value, Value]:
    """The quotient and the remainder. The machine rounds toward zero, and Python down."""
    if isinstance(right, int) and right > 0 and right.bit_count() == 1:
        return binary(emit, ast.RShift, left, right.bit_length() - 1), binary(emit, ast.BitAnd, left, right - 1)
    left, right = emit.widened(left, INT), emit.widened(right, INT)
    quotient, rest = (emit.value(INT, f"{name} {left.typed}, {right.code}") for name in ("sdiv", "srem"))
    opposite = compare(emit, ast.Lt, binary(emit, ast.BitXor, rest, right), 0)
    overshot = binary(emit, ast.BitAnd, truth(emit, rest), opposite)
    return binary(emit, ast.Sub, quotient, overshot), binary(emit, ast.Add, rest, select(emit, overshot, right, 0))


def unary(emit: Emitter, operation: type, operand: Any) -> Any:
    if operation is ast.Not:
        return binary(emit, ast.BitXor, truth(emit, operand), True)
    kind = kind_of(operand)
    if operation is ast.Invert and kind is MASK:
        return binary(emit, ast.BitXor, operand, literal(1, MASK))
    if operation is not ast.USub:
        raise TranslationError(f"there is no {operation.__name__} of {kind}")
    if not isinstance(operand, Value):
        return -operand
    return emit.value(kind, f"fneg {operand.typed}") if kind in (FLOAT, FLOATS) else binary(emit, ast.Sub, 0, operand)


def compare(emit: Emitter, operation: type, left: Any, right: Any) -> Value:
    kind = common_kind(kind_of(left), kind_of(right), INT)
    if operation not in COMPARISONS or kind is BITS:
        raise TranslationError(f"there is no {operation.__name__} of {kind}")
    on_floats, on_ints = COMPARISONS[operation]
    instruction = f"icmp {on_ints}" if kind is INT else f"fcmp {on_floats}"
    operands = f"{emit.widened(left, kind).typed}, {emit.widened(right, kind).code}"
    return emit.value(MASK if kind is FLOATS else BOOL, f"{instruction} {operands}")


def truth(emit: Emitter, thing: Any) -> Value:
    if kind_of(thing) not in (BOOL, INT, FLOAT):
        raise TranslationError(f"{kind_of(thing)} is neither true nor false")
    return emit.widened(thing, BOOL) if kind_of(thing) is BOOL else compare(emit, ast.NotEq, thing, 0)


def select(emit: Emitter, condition: Value, if_true: Any, if_false: Any) -> Value:
    kind = common_kind(kind_of(if_true), kind_of(if_false), FLOATS if condition.kind is MASK else BOOL)
    choices = f"{emit.widened(if_true, kind).typed}, {emit.widened(if_false, kind).typed}"
    return emit.value(kind, f"select {condition.typed}, {choices}")
