"""The functions that are not translated from Python source: some built-ins, some of `math`, and those of `simd.py`."""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

from covctl_cli.native import simd, switches
from covctl_cli.native.errors import TranslationError
from covctl_cli.native.simd import PACK
from covctl_cli.native.translation.emitter import Callee, Emitter
from covctl_cli.native.translation.memory import array_at, part_of, read_entry, shape_of, write_entry
from covctl_cli.native.translation.operators import binary, compare, select, unary
from covctl_cli.native.translation.values import (
    BITS,
    BOOL,
    FLOAT,
    FLOATS,
    INT,
    MASK,
    ArrayOf,
    Scalar,
    Value,
    is_tuple,
    kind_of,
    name_of,
    wrapped,
)

Primitive = Callable[..., Any]


def _intrinsic(name: str, kind: Scalar) -> Primitive:
    symbol = f"llvm.{name}.{f'v{PACK}' if kind is FLOATS else ''}f64"
    return lambda emit, x: emit.call_external(symbol, kind, emit.widened(x, kind))


def _power(emit: Emitter, base: Any, exponent: Any) -> Value:
    return emit.call_external(f"llvm.pow.v{PACK}f64", FLOATS, *(emit.widened(x, FLOATS) for x in (base, exponent)))


def _require(thing: Any, *kinds: Any) -> Any:
    if kind_of(thing) not in kinds:
        raise TranslationError(f"this takes {' or '.join(map(name_of, kinds))}, and not {name_of(kind_of(thing))}")
    return thing


def _extreme(beats: type) -> Primitive:
    """As in Python, the first wins unless a later one beats it, which NaN never does."""

    def better(emit: Emitter, best: Any, other: Any) -> Value:
        for each in (best, other):
            _require(each, BOOL, INT, FLOAT)
        return select(emit, compare(emit, beats, other, best), other, best)

    return lambda emit, a, b, *more: functools.reduce(functools.partial(better, emit), (a, b, *more))


def _abs(emit: Emitter, x: Any) -> Any:
    if (kind := kind_of(x)) in (FLOAT, FLOATS):
        return _intrinsic("fabs", FLOAT if kind is FLOAT else FLOATS)(emit, x)
    return _extreme(ast.Gt)(emit, x, unary(emit, ast.USub, x))


def _int(emit: Emitter, x: Any) -> Any:
    """A float out of range gives the nearest int, and NaN zero."""
    if kind_of(x) is FLOAT:
        return emit.call_external("llvm.fptosi.sat.i64.f64", INT, emit.widened(x, FLOAT))
    return emit.widened(x, INT)


def _reinterpreted(source: Scalar, result: Scalar) -> Primitive:
    return lambda emit, x: emit.value(result, f"bitcast {emit.widened(x, source).typed} to {result}")


def _lane(emit: Emitter, pack: Value, lane: int, kind: Scalar = FLOAT) -> Value:
    return emit.value(kind, f"extractelement {pack.typed}, i32 {lane}")


def _total(emit: Emitter, pack: Any) -> Any:
    a, b, c, d = (_lane(emit, emit.widened(pack, FLOATS), lane) for lane in range(PACK))
    halves = (emit.value(FLOAT, f"fadd {left.typed}, {right.code}") for left, right in ((a, c), (b, d)))
    return emit.value(FLOAT, f"fadd {next(halves).typed}, {next(halves).code}")


def _any_true(emit: Emitter, mask: Value) -> Value:
    _require(mask, MASK)
    return emit.value(BOOL, f"icmp ne i{PACK} {emit.name(f'bitcast {mask.typed} to i{PACK}')}, 0")


def _split_axes(array: Any, fewest: int) -> tuple[tuple[Value, ...], Value]:
    """The extents of an array of floats: all but the last, and the last."""
    *outer, last = shape = shape_of(array)
    if array.kind != ArrayOf(FLOAT, max(len(shape), fewest)):
        raise TranslationError(f"this takes an array of floats with {fewest} or more axes, not {name_of(array.kind)}")
    return tuple(outer), last


def _packed(emit: Emitter, array: Value) -> Value:
    outer, last = _split_axes(array, 1)
    if switches.CHECK_BOUNDS:
        whole = compare(emit, ast.Eq, binary(emit, ast.Mod, last, PACK), 0)
        emit.fail_unless(whole, ValueError, "a row is not a whole number of packs")
    return array_at(array.code, FLOATS, (*outer, emit.value(INT, f"udiv {last.typed}, {PACK}")))


def _one_pack(emit: Emitter, array: Value) -> Value:
    outer, last = _split_axes(array, 2)
    if switches.CHECK_BOUNDS:
        emit.fail_unless(compare(emit, ast.Eq, last, PACK), ValueError, "a row is not one pack")
    return array_at(array.code, FLOATS, outer)


def _pack_at(emit: Emitter, address: Any, index: Any) -> Value:
    start = emit.name(f"inttoptr {emit.widened(address, INT).typed} to ptr")
    return array_at(emit.name(f"getelementptr {FLOATS}, ptr {start}, {emit.widened(index, INT).typed}"), FLOATS, ())


def _gather(emit: Emitter, address: Any, indices: Value) -> Value:
    pack = indices = emit.widened(indices, FLOATS)
    for lane in range(PACK):
        index = emit.value(INT, f"fptosi {_lane(emit, indices, lane).typed} to {INT}")
        number = read_entry(emit, array_at(_pack_at(emit, address, index).code, FLOAT, ()))
        pack = emit.value(FLOATS, f"insertelement {pack.typed}, {number.typed}, i32 {lane}")
    return pack


def _call_model(emit: Emitter, parts: Value, part: Any, z: Value, parameters: Value, out: Value, packs: Any) -> None:
    entry = part_of(emit, _require(parts, ArrayOf(INT, 1)), [part]).code
    for array in (z, parameters, out):
        _require(array, ArrayOf(FLOAT, 2))
    addresses = [emit.value(INT, f"ptrtoint ptr {array.code} to i64") for array in (z, parameters, out)]
    arguments = [*addresses, binary(emit, ast.FloorDiv, shape_of(z)[1], PACK), emit.widened(packs, INT)]
    callee = Callee("", None, can_fail=switches.CHECK_BOUNDS, public=True)  # a part divides no ints
    emit.call(callee, emit.name(f"load ptr, ptr {entry}"), [each.typed for each in arguments])


PRIMITIVES: dict[Any, Primitive] = {
    len: lambda _, sized: len(sized) if is_tuple(sized) else shape_of(sized)[0],
    min: _extreme(ast.Lt),
    max: _extreme(ast.Gt),
    abs: _abs,
    int: _int,
    float: lambda emit, x: emit.widened(x, FLOAT),
    math.sqrt: _intrinsic("sqrt", FLOAT),
    math.exp: _intrinsic("exp", FLOAT),
    math.log: _intrinsic("log", FLOAT),
    simd.packed: _packed,
    simd.one_pack: _one_pack,
    simd.splat: lambda emit, x: emit.widened(x, FLOATS),
    simd.select: select,
    simd.any_true: _any_true,
    simd.total: _total,
    simd.as_bits: _reinterpreted(FLOATS, BITS),
    simd.as_floats: _reinterpreted(BITS, FLOATS),
    simd.as_float: _reinterpreted(INT, FLOAT),
    simd.wrapping_sum: lambda emit, a, b: _on_words(emit, "add", a, b),
    simd.wrapping_product: lambda emit, a, b: _on_words(emit, "mul", a, b),
    simd.load: lambda emit, address, index: read_entry(emit, _pack_at(emit, address, index)),
    simd.store: lambda emit, address, index, pack: write_entry(emit, _pack_at(emit, address, index), pack),
    simd.gather: _gather,
    simd.call_model: _call_model,
    simd.sqrt: _intrinsic("sqrt", FLOATS),
    simd.absolute: _intrinsic("fabs", FLOATS),
    simd.rint: _intrinsic("rint", FLOATS),
    simd.general_power: _power,
}


def _on_words(emit: Emitter, instruction: str, a: Any, b: Any) -> Value:
    a, b = (wrapped(each) if isinstance(each, int) else each for each in (a, b))
    return emit.value(INT, f"{instruction} {emit.widened(a, INT).typed}, {emit.widened(b, INT).code}")
