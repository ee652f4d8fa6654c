"""Teaches numba the packs of `simd.py` and the records of `record.py`. Only the compiler process imports it."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)
from numba.np.arrayobj import populate_array

from covctl_cli.native import simd
from covctl_cli.native.record import ArrayKind, Bundle, Figures

WORD, DOUBLE, LANE = ir.IntType(64), ir.DoubleType(), ir.IntType(32)


class PackType(types.Type):
    def __init__(self, name: str, element: ir.Type) -> None:
        self.vector = ir.VectorType(element, simd.PACK)
        super().__init__(name)


class RecordType(types.Type):
    def __init__(self, record: type[Bundle]) -> None:
        self.record = record
        super().__init__(f"{record.__module__}.{record.__name__}")


@register_model(PackType)
class PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackType) -> None:
        super().__init__(manager, kind, kind.vector)


@register_model(RecordType)
class RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


FLOATS, BITS, MASK = PackType("Floats", DOUBLE), PackType("Bits", WORD), PackType("Mask", ir.IntType(1))


def numba_type(kind: Any) -> types.Type:
    if isinstance(kind, ArrayKind):
        return types.Array(getattr(types, kind.dtype.name), kind.ndim, "C")
    if isinstance(kind, type) and issubclass(kind, Bundle):
        return RecordType(kind)
    return {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.void}[kind]


def _array(context: Any, builder: Any, kind: types.Array, data: Any, shape: list[Any]) -> Any:
    element = context.get_data_type(kind.dtype)
    strides = [WORD(context.get_abi_sizeof(element))]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    view = context.make_array(kind)(context, builder)
    pointer = builder.bitcast(data, element.as_pointer())
    populate_array(view, data=pointer, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return view._getvalue()


@infer_getattr
class RecordFields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> types.Type | None:
        return numba_type(kind.record.layout[name].kind) if name in kind.record.layout else None


@lower_getattr_generic(RecordType)
def _read_field(context: Any, builder: Any, owner: RecordType, table: Any, name: str) -> Any:
    def word(slot: int) -> Any:
        value = builder.load(builder.gep(table, [WORD(slot)]))
        if not issubclass(owner.record, Figures):  # lets LLVM hoist it out of loops
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    slot, kind = owner.record.layout[name].slot, owner.record.layout[name].kind
    if kind is int:
        return word(slot)
    if kind is float:
        return builder.bitcast(word(slot), DOUBLE)
    if kind is bool:
        return builder.icmp_signed("!=", word(slot), WORD(0))
    pointer = builder.inttoptr(word(slot), WORD.as_pointer())
    if isinstance(kind, ArrayKind):
        return _array(context, builder, numba_type(kind), pointer, [word(slot + 1 + i) for i in range(kind.ndim)])
    return pointer


@lower_setattr_generic(RecordType)
def _write_figure(context: Any, builder: Any, signature: Any, values: list[Any], name: str) -> None:
    (owner, kind), (table, value) = signature.args, values
    if not issubclass(owner.record, Figures):
        raise TypeError(f"{owner.record.__name__}.{name} cannot be replaced; only Figures can")
    bits = builder.bitcast(context.cast(builder, value, kind, types.float64), WORD)
    builder.store(bits, builder.gep(table, [WORD(owner.record.layout[name].slot)]))


def _primitive(function: Any, arguments: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Compile `function(*arguments)` as `emit(builder, *values)`. A plain number beside a pack fills one."""
    pack = next((kind for kind in arguments if isinstance(kind, PackType)), None)

    def typer(*given: Any) -> Any:
        fits = len(given) == len(arguments) and all(
            isinstance(kind, wanted) if isinstance(wanted, type) else kind == wanted
            for kind, wanted in zip(given, arguments, strict=True)
        )
        return result if fits else None

    # numba reads the number of arguments from the signature.
    typers = {1: lambda a: typer(a), 2: lambda a, b: typer(a, b), 3: lambda a, b, c: typer(a, b, c)}
    type_callable(function)(lambda _: typers[len(arguments)])

    @lower_builtin(function, *arguments)
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        def widen(value: Any, kind: Any, wanted: Any) -> Any:
            if wanted is not types.Number:
                return value
            element = types.int64 if pack is BITS else types.float64
            return _fill(builder, context.cast(builder, value, kind, element))

        value = emit(builder, *map(widen, values, signature.args, arguments))
        return context.get_dummy_value() if result is types.void else value


def _fill(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, simd.PACK)(ir.Undefined)
    for lane in range(simd.PACK):
        vector = builder.insert_element(vector, value, LANE(lane))
    return vector


def _lanes(builder: Any, pack: Any) -> list[Any]:
    return [builder.extract_element(pack, LANE(lane)) for lane in range(simd.PACK)]


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _binary(names: str, pack: PackType, result: PackType, emit: Callable[..., Any]) -> None:
    for name in names.split():
        for arguments in ((pack, pack), (pack, types.Number), (types.Number, pack)):
            _primitive(getattr(operator, name), arguments, result, emit)


def _instruction(name: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*values, **options)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b)


def _vector_function(name: str) -> Callable[..., Any]:
    return lambda builder, pack: _call(builder, f"llvm.{name}.v{simd.PACK}f64", pack)


def _library_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *packs: Any) -> Any:
        result = packs[0]
        for lane, values in enumerate(zip(*(_lanes(builder, pack) for pack in packs), strict=True)):
            result = builder.insert_element(result, _call(builder, name, *values), LANE(lane))
        return result

    return emit


def _total(builder: Any, pack: Any) -> Any:
    a, b, c, d = _lanes(builder, pack)
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _any_true(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(simd.PACK)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _pack_at(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, FLOATS.vector.as_pointer()), [index])


for _names, _opcode in {"add iadd": "fadd", "sub isub": "fsub", "mul imul": "fmul", "truediv itruediv": "fdiv"}.items():
    _binary(_names, FLOATS, FLOATS, _instruction(_opcode, flags=("contract",)))
for _names, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _binary(_names, FLOATS, MASK, _comparison(_symbol))
for _names, _opcode in {"add": "add", "xor ixor": "xor", "and_": "and_", "or_": "or_"}.items():
    _binary(_names, BITS, BITS, _instruction(_opcode))
_binary("lshift", BITS, BITS, _instruction("shl"))
_binary("rshift", BITS, BITS, _instruction("lshr"))
_primitive(operator.and_, (MASK, MASK), MASK, _instruction("and_"))
_primitive(operator.invert, (MASK,), MASK, lambda builder, mask: builder.xor(mask, MASK.vector([1] * simd.PACK)))
_primitive(operator.neg, (FLOATS,), FLOATS, _instruction("fneg"))

_primitive(simd.splat, (types.Number,), FLOATS, lambda builder, pack: pack)
_primitive(simd.select, (MASK, FLOATS, FLOATS), FLOATS, _instruction("select"))
_primitive(simd.any_true, (MASK,), types.boolean, _any_true)
_primitive(simd.total, (FLOATS,), types.float64, _total)
_primitive(simd.as_bits, (FLOATS,), BITS, _instruction("bitcast", typ=BITS.vector))
_primitive(simd.as_floats, (BITS,), FLOATS, _instruction("bitcast", typ=FLOATS.vector))
_primitive(simd.load, (types.Integer,) * 2, FLOATS, lambda b, at, i: b.load(_pack_at(b, at, i), align=8))
_primitive(
    simd.store,
    (types.Integer, types.Integer, FLOATS),
    types.void,
    lambda builder, address, index, pack: builder.store(pack, _pack_at(builder, address, index), align=8),
)
for _function, _name in {simd.sqrt: "sqrt", simd.absolute: "fabs", simd.rint: "rint"}.items():
    _primitive(_function, (FLOATS,), FLOATS, _vector_function(_name))
_primitive(simd.general_power, (FLOATS, FLOATS), FLOATS, _library_function("pow"))


def _pack_view(function: Any, axes_dropped: int) -> None:
    def typer(values: Any) -> Any:
        return types.Array(FLOATS, values.ndim - axes_dropped, "C", aligned=False) if values.layout == "C" else None

    type_callable(function)(lambda _: typer)

    @lower_builtin(function, types.Array)
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        source, view = context.make_array(signature.args[0])(context, builder, values[0]), signature.return_type
        *shape, last = cgutils.unpack_tuple(builder, source.shape)
        return _array(context, builder, view, source.data, [*shape, builder.udiv(last, WORD(simd.PACK))][: view.ndim])


_pack_view(simd.packed, 0)
_pack_view(simd.one_pack, 1)


@type_callable(simd.call_model)
def _type_call_model(context: Any) -> Any:
    return lambda function, part, z, parameters, out, packs: types.void


@lower_builtin(simd.call_model, types.Integer, types.Integer, types.Array, types.Array, types.Array, types.Integer)
def _lower_call_model(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    function, part, *_, packs = values
    arrays = [context.make_array(signature.args[i])(context, builder, values[i]) for i in (2, 3, 4)]
    stride = builder.udiv(builder.extract_value(arrays[0].shape, 1), WORD(simd.PACK))
    target = builder.inttoptr(function, ir.FunctionType(ir.VoidType(), [WORD] * 6).as_pointer())
    builder.call(target, [part, *(builder.ptrtoint(array.data, WORD) for array in arrays), stride, packs])
    return context.get_dummy_value()
