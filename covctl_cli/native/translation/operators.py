"""Python's operators, on numbers and on packs."""

import ast
import operator
from typing import Any

from covctl_cli.native import switches
from covctl_cli.native.errors import TranslationError
from covctl_cli.native.translation.emitter import Emitter
from covctl_cli.native.translation.values import (
    BITS,
    BOOL,
    FLOAT,
    FLOATS,
    INT,
    LEAST_INT,
    MASK,
    Value,
    common_kind,
    kind_of,
    literal,
    name_of,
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
LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)
OVERFLOW = OverflowError, "an int does not fit 64 bits"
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
        return _known(in_python, left, right)
    kind = common_kind(kind_of(left), kind_of(right))
    if kind is BOOL and operation in (ast.Add, ast.Sub):
        raise TranslationError("Python and NumPy differ on the sum or difference of two bools; put int() round one")
    if operation is ast.Div:
        kind = common_kind(kind, FLOAT)
    elif kind is BOOL and operation not in LOGICAL:
        kind = INT
    if kind is INT and operation in (ast.FloorDiv, ast.Mod):
        return _floored(emit, left, right, operation is ast.Mod)
    instructions: dict[Any, Any] = {FLOAT: on_floats, FLOATS: on_floats, INT: on_ints, BOOL: on_ints}
    instruction = (instructions | {BITS: on_bits, MASK: on_bits}).get(kind)
    if instruction is None:
        raise TranslationError(f"there is no {operation.__name__} of {name_of(kind)}")
    if operation in (ast.LShift, ast.RShift) and kind is not MASK:
        return _shifted(emit, instruction, emit.widened(left, kind), right)
    if kind is MASK and operation not in LOGICAL:
        raise TranslationError(f"there is no {operation.__name__} of {name_of(kind)}")
    left, right = emit.widened(left, kind), emit.widened(right, kind)
    if switches.CHECK_BOUNDS and instruction.endswith("nsw"):
        _check_overflow(emit, instruction.split()[0], left, right)
    return emit.value(kind, f"{instruction} {left.typed}, {right.code}")


def _known(in_python: Any, left: Any, right: Any) -> Any:
    for side in (left, right):
        kind_of(side)  # refuses a list or an array, which the key does not describe
    try:
        return in_python(left, right)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise TranslationError(str(error)) from None


def _check_overflow(emit: Emitter, name: str, left: Value, right: Value) -> None:
    pair: Any = "{i64, i1}"
    both = emit.call_external(f"llvm.s{name}.with.overflow.i64", pair, left, right)
    emit.fail_unless(unary(emit, ast.Not, emit.value(BOOL, f"extractvalue {both.typed}, 1")), *OVERFLOW)


def _shifted(emit: Emitter, instruction: str, left: Value, count: Any) -> Value:
    """The machine's own shifts are undefined from 64 places on."""
    if kind_of(count) is BITS:
        raise TranslationError("a pack is shifted by an int, and not by a pack")
    kind = left.kind
    if isinstance(count, Value):
        emit.fail_unless(compare(emit, ast.GtE, count, 0), ValueError, "negative shift count")
    elif count < 0:
        raise TranslationError("negative shift count")
    if isinstance(count, int) and count < 64:
        result = emit.value(kind, f"{instruction} {left.typed}, {emit.widened(count, kind).code}")
    else:
        within = compare(emit, ast.Lt, count, 64)
        count = emit.widened(select(emit, within, count, 63), kind)
        result = emit.value(kind, f"{instruction} {left.typed}, {count.code}")
        result = result if instruction == "ashr" else select(emit, within, result, 0)
    if switches.CHECK_BOUNDS and kind is INT and instruction == "shl":
        back = emit.value(INT, f"ashr {result.typed}, {emit.widened(count, INT).code}")
        emit.fail_unless(compare(emit, ast.Eq, back, left), *OVERFLOW)
    return result


def _floored(emit: Emitter, left: Any, right: Any, remainder: bool) -> Value:
    """The quotient or the remainder. The machine rounds toward zero, and Python down."""
    if isinstance(right, int) and right > 0 and right.bit_count() == 1:
        operation, by = (ast.BitAnd, right - 1) if remainder else (ast.RShift, right.bit_length() - 1)
        return binary(emit, operation, left, by)
    if right == 0:
        raise TranslationError("integer division by zero")
    if isinstance(right, Value) or right == -1:  # the machine traps on a zero, and on the least int over -1
        emit.fail_unless(truth(emit, right), ZeroDivisionError, "integer division by zero")
        ordinary = compare(emit, ast.NotEq, right, -1)
        if remainder:
            right = select(emit, ordinary, right, 1)
        else:
            emit.fail_unless(binary(emit, ast.BitOr, ordinary, compare(emit, ast.NotEq, left, LEAST_INT)), *OVERFLOW)
    left, right = emit.widened(left, INT), emit.widened(right, INT)
    quotient, rest = (emit.value(INT, f"{name} {left.typed}, {right.code}") for name in ("sdiv", "srem"))
    opposite = compare(emit, ast.Lt, binary(emit, ast.BitXor, rest, right), 0)
    overshot = binary(emit, ast.BitAnd, truth(emit, rest), opposite)
    if remainder:
        return binary(emit, ast.Add, rest, select(emit, overshot, right, 0))
    return binary(emit, ast.Sub, quotient, overshot)


def unary(emit: Emitter, operation: type, operand: Any) -> Any:
    if operation is ast.Not:
        return binary(emit, ast.BitXor, truth(emit, operand), True)
    kind = kind_of(operand)
    if operation is ast.Invert and kind is MASK:
        return binary(emit, ast.BitXor, operand, literal(1, MASK))
    if operation is not ast.USub:
        raise TranslationError(f"there is no {operation.__name__} of {name_of(kind)}")
    if not isinstance(operand, Value):
        return -operand
    return emit.value(kind, f"fneg {operand.typed}") if kind in (FLOAT, FLOATS) else binary(emit, ast.Sub, 0, operand)


def compare(emit: Emitter, operation: type, left: Any, right: Any) -> Value:
    kind = common_kind(kind_of(left), kind_of(right), INT)
    if operation not in COMPARISONS or kind is BITS:
        raise TranslationError(f"there is no {operation.__name__} of {name_of(kind)}")
    for side in (left, right):  # Python compares an int with a float exactly
        if kind is not INT and isinstance(side, int) and not (abs(side) < 2**1023 and float(side) == side):
            raise TranslationError(f"no float equals {side}, so it cannot be compared with one")
    on_floats, on_ints = COMPARISONS[operation]
    instruction = f"icmp {on_ints}" if kind is INT else f"fcmp {on_floats}"
    operands = f"{emit.widened(left, kind).typed}, {emit.widened(right, kind).code}"
    return emit.value(MASK if kind is FLOATS else BOOL, f"{instruction} {operands}")


def truth(emit: Emitter, thing: Any) -> Value:
    if kind_of(thing) not in (BOOL, INT, FLOAT):
        raise TranslationError(f"{name_of(kind_of(thing))} is neither true nor false")
    return emit.widened(thing, BOOL) if kind_of(thing) is BOOL else compare(emit, ast.NotEq, thing, 0)


def select(emit: Emitter, condition: Value, if_true: Any, if_false: Any) -> Value:
    if kind_of(condition) not in (BOOL, MASK):
        raise TranslationError(f"a choice is made by bools, and not by {name_of(kind_of(condition))}")
    condition = emit.widened(condition, kind_of(condition))
    kind = common_kind(kind_of(if_true), kind_of(if_false), FLOATS if condition.kind is MASK else BOOL)
    choices = f"{emit.widened(if_true, kind).typed}, {emit.widened(if_false, kind).typed}"
    return emit.value(kind, f"select {condition.typed}, {choices}")
