"""The entries of arrays, and the fields of records as `record.py` lays them out."""

import ast
import functools
from typing import Any

from covctl_cli.native import record, switches
from covctl_cli.native.errors import TranslationError
from covctl_cli.native.translation.emitter import Emitter
from covctl_cli.native.translation.operators import binary, compare, select
from covctl_cli.native.translation.values import (
    BOOL,
    FLOAT,
    INT,
    PLAIN_KINDS,
    ArrayOf,
    Value,
    is_record,
    kind_of,
    literal,
    name_of,
)


def shape_of(array: Any) -> tuple[Value, ...]:
    if not isinstance(getattr(array, "kind", None), ArrayOf):
        raise TranslationError("this is not an array")
    return tuple(Value(INT, (extent,)) for extent in array.operands[1:])


def array_at(address: str, element: Any, shape: tuple[Value, ...], constant: bool = False) -> Value:
    return Value(ArrayOf(element, len(shape), constant), (address, *(extent.code for extent in shape)))


def constant_array(emit: Emitter, numbers: tuple[float, ...]) -> Value:
    element = INT if all(isinstance(number, int) for number in numbers) else FLOAT
    content = f"[{len(numbers)} x {element}] [{', '.join(literal(number, element).typed for number in numbers)}]"
    return array_at(emit.constant(content), element, (literal(len(numbers), INT),), constant=True)


def from_start(emit: Emitter, array: Value, indices: list[Any], signed: list[bool]) -> list[Any]:
    """With those that are negative counted from the end. One that is not known is tested only if `signed` says so."""

    def place(index: Any, extent: Value, tested: bool) -> Any:
        if isinstance(index, slice):
            return slice(place(index.start, extent, tested), None)
        if kind_of(index) is not INT or not (tested if isinstance(index, Value) else index < 0):
            return index
        return binary(emit, ast.Add, index, select(emit, compare(emit, ast.Lt, index, 0), extent, 0))

    shape = shape_of(array)
    return [*map(place, indices, shape, signed), *indices[len(shape) :]]


def part_of(emit: Emitter, array: Value, indices: list[Any]) -> Value:
    """`array[indices]`, as an array even if it has no axis left."""
    shape = shape_of(array)
    if not 0 < len(indices) <= len(shape):
        raise TranslationError(f"{len(indices)} indices do not suit an array with {len(shape)} axes")
    sliced = isinstance(indices[-1], slice)
    firsts = (*indices[:-1], indices[-1].start if sliced else indices[-1])
    for kind in map(kind_of, firsts):
        if kind is not INT:  # NumPy would take a bool for a mask
            raise TranslationError(f"an index is an int, and not {name_of(kind)}")
    places = [emit.widened(each, INT) for each in firsts]
    for axis, place in enumerate(places if switches.CHECK_BOUNDS else ()):
        below = ast.LtE if sliced and axis == len(places) - 1 else ast.Lt
        ends = compare(emit, ast.GtE, place, 0), compare(emit, below, place, shape[axis])
        emit.fail_unless(binary(emit, ast.BitAnd, *ends), IndexError, "an index is out of bounds")
    offset = places[0]
    for axis in range(1, len(shape)):
        offset = emit.value(INT, f"mul nsw {offset.typed}, {shape[axis].code}")
        offset = emit.value(INT, f"add nsw {offset.typed}, {places[axis].code}") if axis < len(places) else offset
    rest = (binary(emit, ast.Sub, shape[len(places) - 1], places[-1]),) if sliced else ()
    address = emit.name(f"getelementptr inbounds {array.kind.element}, ptr {array.code}, {offset.typed}")
    return array_at(address, array.kind.element, rest + shape[len(places) :], array.kind.constant)


def read_entry(emit: Emitter, entry: Value) -> Value:
    """What `part_of` gave, or its one number."""
    element = entry.kind.element
    return entry if entry.kind.ndim else emit.value(element, f"load {element}, ptr {entry.code}, align 8")


def write_entry(emit: Emitter, entry: Value, value: Any) -> None:
    if entry.kind.constant:
        raise TranslationError("the entries of a tuple cannot be assigned")
    if entry.kind.ndim:
        raise TranslationError("only one entry of an array can be assigned at a time")
    emit.write(f"store {emit.widened(value, entry.kind.element).typed}, ptr {entry.code}, align 8")


def _slot(emit: Emitter, owner: Value, slot: int) -> str:
    return emit.name(f"getelementptr inbounds i64, ptr {owner.code}, i64 {slot}")


def _field(kind: Any, name: str) -> record.Field:
    if not (is_record(kind) and name in kind.layout):
        raise TranslationError(f"{name_of(kind)} has no field {name}")
    field: record.Field = kind.layout[name]
    if issubclass(kind, record.Figures) and field.kind is not float:
        raise TranslationError(f"{kind.__name__}.{name} must be a float, as all fields of Figures are")
    is_array = field.ndim and field.kind.dtype in (record.FLOAT, record.INDEX)
    if not (is_array or is_record(field.kind) or field.kind in PLAIN_KINDS):
        raise TranslationError(f"compiled code cannot read {kind.__name__}.{name}, which is of {field.kind}")
    return field


def read_attribute(emit: Emitter, owner: Any, name: str) -> Any:
    if isinstance(kind_of(owner), ArrayOf) and not owner.kind.constant and name in ("shape", "size"):
        shape = shape_of(owner)
        return shape if name == "shape" else functools.reduce(functools.partial(binary, emit, ast.Mult), shape)
    _, first, kind, ndim = _field(kind_of(owner), name)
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
    return array_at(_slot(emit, owner, _field(kind, name).slot), FLOAT, ())
