"""The entries of arrays, and the fields of records as `record.py` lays them out."""

import ast
import functools
import hashlib
from typing import Any

from covctl_cli.native import loader, record
from covctl_cli.native.translation.emitter import Emitter
from covctl_cli.native.translation.operators import binary, compare
from covctl_cli.native.translation.values import (
    BOOL,
    FLOAT,
    INT,
    PLAIN_KINDS,
    ArrayOf,
    TranslationError,
    Value,
    is_record,
    literal,
)


def shape_of(array: Any) -> tuple[Value, ...]:
    if not isinstance(getattr(array, "kind", None), ArrayOf):
        raise TranslationError("this is not an array")
    return tuple(Value(INT, (extent,)) for extent in array.operands[1:])


def array_at(address: str, element: Any, shape: tuple[Value, ...]) -> Value:
    return Value(ArrayOf(element, len(shape)), (address, *(extent.code for extent in shape)))


def constant_array(emit: Emitter, numbers: tuple[float, ...]) -> Value:
    element = INT if all(isinstance(number, int) for number in numbers) else FLOAT
    content = f"[{len(numbers)} x {element}] [{', '.join(literal(number, element).typed for number in numbers)}]"
    symbol = f"numbers_{hashlib.sha256(content.encode()).hexdigest()[:16]}"
    emit.declarations[symbol] = f"@{symbol} = private unnamed_addr constant {content}"
    return array_at(f"@{symbol}", element, (literal(len(numbers), INT),))


def part_of(emit: Emitter, array: Value, indices: list[Any]) -> Value:
    """`array[indices]`, as an array even if it has no axis left."""
    shape = shape_of(array)
    sliced = isinstance(indices[-1], slice)
    places = [emit.widened(each, INT) for each in (*indices[:-1], indices[-1].start if sliced else indices[-1])]
    if len(places) > len(shape):
        raise TranslationError(f"{len(places)} indices are too many for an array with {len(shape)} axes")
    for axis, place in enumerate(places if loader.CHECK_BOUNDS else ()):
        below = ast.LtE if sliced and axis == len(places) - 1 else ast.Lt
        ends = compare(emit, ast.GtE, place, 0), compare(emit, below, place, shape[axis])
        emit.give_up_unless(binary(emit, ast.BitAnd, *ends))
    offset = places[0]
    for axis in range(1, len(shape)):
        offset = binary(emit, ast.Mult, offset, shape[axis])
        offset = binary(emit, ast.Add, offset, places[axis]) if axis < len(places) else offset
    rest = (binary(emit, ast.Sub, shape[len(places) - 1], places[-1]),) if sliced else ()
    address = emit.name(f"getelementptr inbounds {array.kind.element}, ptr {array.code}, {offset.typed}")
    return array_at(address, array.kind.element, rest + shape[len(places) :])


def read_entry(emit: Emitter, entry: Value) -> Value:
    """What `part_of` gave, or its one number."""
    element = entry.kind.element
    return entry if entry.kind.ndim else emit.value(element, f"load {element}, ptr {entry.code}, align 8")


def write_entry(emit: Emitter, entry: Value, value: Any) -> None:
    if entry.kind.ndim:
        raise TranslationError("only one entry of an array can be assigned at a time")
    emit.write(f"store {emit.widened(value, entry.kind.element).typed}, ptr {entry.code}, align 8")


def _slot(emit: Emitter, owner: Value, slot: int) -> str:
    return emit.name(f"getelementptr inbounds i64, ptr {owner.code}, i64 {slot}")


def read_attribute(emit: Emitter, owner: Value, name: str) -> Any:
    if isinstance(owner.kind, ArrayOf) and name in ("shape", "size"):
        shape = shape_of(owner)
        return shape if name == "shape" else functools.reduce(functools.partial(binary, emit, ast.Mult), shape)
    if not (is_record(owner.kind) and name in owner.kind.layout):
        raise TranslationError(f"{owner.kind} has no field {name}")
    _, first, kind, ndim = owner.kind.layout[name]
    fixed = "" if issubclass(owner.kind, record.Figures) else ", !invariant.load !{}"  # LLVM may hoist it from loops

    def word(llvm_type: str, slot: int) -> str:
        return emit.name(f"load {llvm_type}, ptr {_slot(emit, owner, slot)}, align 8{fixed}")

    if ndim:
        shape = tuple(Value(INT, (word(INT, first + 1 + axis),)) for axis in range(ndim))
        return array_at(word("ptr", first), FLOAT if kind.dtype == record.FLOAT else INT, shape)
    if kind is bool:
        return emit.value(BOOL, f"icmp ne i64 {word(INT, first)}, 0")
    return (
        Value(kind, (word("ptr", first),))
        if is_record(kind)
        else Value(PLAIN_KINDS[kind], (word(PLAIN_KINDS[kind], first),))
    )


def figure_of(emit: Emitter, owner: Any, name: str) -> Value:
    """A field that may be assigned, as an entry."""
    kind = getattr(owner, "kind", None)
    if not (isinstance(kind, type) and issubclass(kind, record.Figures) and name in kind.layout):
        raise TranslationError(f"{name} cannot be replaced; only the fields of Figures can")
    return array_at(_slot(emit, owner, kind.layout[name].slot), FLOAT, ())
