"""The walk over a function's statements and expressions, and the module that gathers it with its callees."""

import ast
import functools
from collections.abc import Callable, Sequence
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from covctl_cli.native.compiler import SELDOM_RUN
from covctl_cli.native.translation import memory
from covctl_cli.native.translation.emitter import Emitter
from covctl_cli.native.translation.operators import binary, compare, select, truth, unary
from covctl_cli.native.translation.primitives import PRIMITIVES
from covctl_cli.native.translation.sources import Source, source_of
from covctl_cli.native.translation.values import (
    INT,
    Kind,
    TranslationError,
    Value,
    assembled,
    common_kind,
    is_tuple,
    kind_of,
    llvm_types,
    operands_of,
)


class Variable(NamedTuple):
    kind: Kind
    slots: list[str]


def translate(source: Source, symbol: str) -> str:
    """A module whose one public function takes and returns what its annotations say, as a C function does."""
    module = _Module()
    module.define(source, tuple(source.argument_kinds), symbol, public=True)
    return "\n".join([SELDOM_RUN * source.seldom_run, *module.declarations.values(), *module.definitions, ""])


def _result_type(kind: Kind | None) -> str:
    types = ["void"] if kind is None else llvm_types(kind)
    return types[0] if len(types) == 1 else f"{{{', '.join(types)}}}"


class _Module:
    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        self.definitions: list[str] = []
        self._callees: dict[tuple[Source, tuple[Kind, ...]], tuple[str, Kind | None]] = {}

    def define(self, source: Source, kinds: tuple[Kind, ...], symbol: str, public: bool = False) -> Kind | None:
        """The kind of its result."""
        types = [each for kind in kinds for each in llvm_types(kind)]
        registers = [f"%a{i}" for i in range(len(types))]
        parameters = ", ".join(map("{} {}".format, types, registers))
        body = _Body(self, source)
        body.run([assembled(kind, registers) for kind in kinds])
        result = _result_type(body.result)
        self.definitions.append(
            body.emit.text(f"{'' if public else 'internal '}{result} @{symbol}({parameters})", result)
        )
        return body.result

    def callee(self, source: Source, kinds: tuple[Kind, ...]) -> tuple[str, Kind | None]:
        if (source, kinds) not in self._callees:
            symbol = f"{source.tree.name}.{source.tree.lineno}.{len(self._callees)}"
            self._callees[source, kinds] = symbol, None  # takes its number before its own callees do
            self._callees[source, kinds] = symbol, self.define(source, kinds, symbol)
        return self._callees[source, kinds]


class _Body:
    """A statement's method is `_do_` and its class in `ast`; an expression's is `_of_`."""

    def __init__(self, module: _Module, source: Source) -> None:
        self.module, self.source, self.emit = module, source, Emitter(module.declarations)
        self.result = source.kind_named(source.tree.returns)
        self._variables: dict[str, Variable] = {}
        self._loops: list[tuple[str, str]] = []  # where `continue` and `break` go
        self._local = {
            node.id for node in ast.walk(source.tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def run(self, arguments: Sequence[Any]) -> None:
        for parameter, value in zip(self.source.tree.args.args, arguments, strict=True):
            self._set(parameter.arg, value)
        self._do(self.source.tree.body)

    def _do(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._method("do", statement)(statement)
            except TranslationError as error:
                error.add_note(f"{self.source.file}, line {statement.lineno}")
                raise

    def _of(self, node: ast.expr) -> Any:
        return self._method("of", node)(node)

    def _method(self, prefix: str, node: ast.AST) -> Any:
        if (method := getattr(self, f"_{prefix}_{type(node).__name__}", None)) is None:
            raise TranslationError(f"compiled code has no {type(node).__name__}")
        return method

    # Variables

    def _new_variable(self, kind: Kind) -> Variable:
        return Variable(kind, self.emit.slots(kind))

    def _store(self, variable: Variable, value: Any) -> None:
        operands = operands_of(self.emit.widened(value, variable.kind))
        for llvm_type, operand, slot in zip(llvm_types(variable.kind), operands, variable.slots, strict=True):
            self.emit.write(f"store {llvm_type} {operand}, ptr {slot}")

    def _load(self, variable: Variable) -> Any:
        slots = zip(llvm_types(variable.kind), variable.slots, strict=True)
        return assembled(variable.kind, [self.emit.name(f"load {llvm_type}, ptr {slot}") for llvm_type, slot in slots])

    def _set(self, name: str, value: Any) -> None:
        if name not in self._variables:
            self._variables[name] = self._new_variable(kind_of(value))
        self._store(self._variables[name], value)

    def _entry(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Attribute):
            return memory.figure_of(self.emit, self._of(node.value), node.attr)
        if not isinstance(node, ast.Subscript):
            raise TranslationError(f"compiled code cannot assign to {type(node).__name__}")
        return self._indexed(self._of(node.value), self._of(node.slice))

    def _indexed(self, array: Any, index: Any) -> Value:
        return memory.part_of(self.emit, self._passed(array), list(index) if is_tuple(index) else [index])

    def _passed(self, value: Any) -> Any:
        """A tuple of known numbers goes as an array."""
        known = is_tuple(value) and all(isinstance(each, int | float) for each in value)
        return memory.constant_array(self.emit, value) if known else value

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._set(target.id, value)
        elif not isinstance(target, ast.Tuple):
            memory.write_entry(self.emit, self._entry(target), value)
        elif is_tuple(value) and len(value) == len(target.elts):
            for each, part in zip(target.elts, value, strict=True):
                self._assign(each, part)
        else:
            raise TranslationError(f"this is not a tuple of {len(target.elts)}")

    # Statements

    def _do_Expr(self, node: ast.Expr) -> None:
        self._of(node.value)

    def _do_Assign(self, node: ast.Assign) -> None:
        value = self._of(node.value)
        for target in node.targets:
            self._assign(target, value)

    def _do_AugAssign(self, node: ast.AugAssign) -> None:
        if isinstance(node.target, ast.Name):
            self._set(node.target.id, binary(self.emit, type(node.op), self._of(node.target), self._of(node.value)))
            return
        entry = self._entry(node.target)
        before = memory.read_entry(self.emit, entry)
        memory.write_entry(self.emit, entry, binary(self.emit, type(node.op), before, self._of(node.value)))

    def _do_If(self, node: ast.If) -> None:
        after = self.emit.new_block()
        for block, statements in zip(self.emit.branch(self._test(node.test)), (node.body, node.orelse), strict=True):
            self.emit.block = block
            self._do(statements)
            self.emit.jump(after)
        self.emit.block = after

    def _do_While(self, node: ast.While) -> None:
        self._loop(node, lambda: self._test(node.test), lambda: None)

    def _do_For(self, node: ast.For) -> None:
        over = node.iter
        is_range = isinstance(over, ast.Call) and self._of(over.func) is range
        array = None if is_range else self._passed(self._of(over))
        bounds = [self._of(each) for each in over.args] if is_range else [memory.shape_of(array)[0]]  # type: ignore[attr-defined]
        start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
        counter, emit = self._new_variable(INT), self.emit
        self._store(counter, start)

        def goes_on() -> Value:
            below, above = (compare(emit, side, self._load(counter), stop) for side in (ast.Lt, ast.Gt))
            return select(emit, compare(emit, ast.Gt, step, 0), below, above) if step != 1 else below

        def take_next() -> None:
            count = self._load(counter)
            self._assign(node.target, count if is_range else memory.read_entry(emit, self._indexed(array, count)))
            self._store(counter, binary(emit, ast.Add, count, step))

        self._loop(node, goes_on, take_next)

    def _loop(self, node: ast.For | ast.While, goes_on: Callable[[], Value], begin: Callable[[], None]) -> None:
        if node.orelse:
            raise TranslationError("a compiled loop has no else")
        head = self.emit.new_block()
        self.emit.jump(head)
        self.emit.block = head
        _, after = self.emit.branch(goes_on())
        begin()
        self._loops.append((head, after))
        self._do(node.body)
        self._loops.pop()
        self.emit.jump(head)
        self.emit.block = after

    def _do_Continue(self, _: ast.Continue) -> None:
        self.emit.jump(self._loops[-1][0])

    def _do_Break(self, _: ast.Break) -> None:
        self.emit.jump(self._loops[-1][1])

    def _do_Return(self, node: ast.Return) -> None:
        if node.value is None:
            self.emit.end("ret void")
            return
        value = self._of(node.value)
        self.result = self.result or kind_of(value)
        whole, types = _result_type(self.result), llvm_types(self.result)
        operands = operands_of(self.emit.widened(value, self.result))
        result = operands[0] if len(types) == 1 else "poison"
        for place in range(len(types) if len(types) > 1 else 0):
            result = self.emit.name(f"insertvalue {whole} {result}, {types[place]} {operands[place]}, {place}")
        self.emit.end(f"ret {whole} {result}")

    # Expressions

    def _of_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def _of_Name(self, node: ast.Name) -> Any:
        if node.id in self._variables:
            return self._load(self._variables[node.id])
        if node.id in self._local:
            raise TranslationError(f"{node.id} is read above its first assignment")
        return self.source.look_up(node.id)

    def _of_Tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(map(self._of, node.elts))

    def _of_Slice(self, node: ast.Slice) -> slice:
        if node.lower is None or node.upper or node.step:
            raise TranslationError("a compiled slice has a start, and nothing else")
        return slice(self._of(node.lower), None)

    def _of_Attribute(self, node: ast.Attribute) -> Any:
        owner = self._of(node.value)
        if isinstance(owner, ModuleType):
            return getattr(owner, node.attr)
        return memory.read_attribute(self.emit, self.emit.widened(owner, kind_of(owner)), node.attr)

    def _of_Subscript(self, node: ast.Subscript) -> Any:
        owner, index = self._of(node.value), self._of(node.slice)
        if is_tuple(owner) and isinstance(index, int):
            return owner[index]
        return memory.read_entry(self.emit, self._indexed(owner, index))

    def _of_BinOp(self, node: ast.BinOp) -> Any:
        return binary(self.emit, type(node.op), self._of(node.left), self._of(node.right))

    def _of_UnaryOp(self, node: ast.UnaryOp) -> Any:
        read = self._test if isinstance(node.op, ast.Not) else self._of
        return unary(self.emit, type(node.op), read(node.operand))

    def _of_IfExp(self, node: ast.IfExp) -> Any:
        return self._either(self._test(node.test), lambda: self._of(node.body), lambda: self._of(node.orelse))

    def _of_BoolOp(self, node: ast.BoolOp) -> Any:
        return self._in_turn(node.op, [functools.partial(self._of, each) for each in node.values])

    def _of_Compare(self, node: ast.Compare) -> Any:
        sides = [self._of(node.left)]

        def link(place: int) -> Value:
            sides.append(self._of(node.comparators[place]))
            return compare(self.emit, type(node.ops[place]), sides[-2], sides[-1])

        return self._in_turn(ast.And(), [functools.partial(link, place) for place in range(len(node.ops))])

    def _test(self, node: ast.expr) -> Value:
        if isinstance(node, ast.BoolOp):
            return truth(
                self.emit, self._in_turn(node.op, [functools.partial(self._test, each) for each in node.values])
            )
        return truth(self.emit, self._of(node))

    def _in_turn(self, operation: ast.boolop, tests: Sequence[Callable[[], Any]]) -> Any:
        """`and` or `or`, which stop as soon as they know."""
        first = tests[0]()
        if len(tests) == 1:
            return first
        ways = [lambda: self._in_turn(operation, tests[1:]), lambda: first]
        return self._either(truth(self.emit, first), *(ways if isinstance(operation, ast.And) else ways[::-1]))

    def _either(self, condition: Value, *ways: Callable[[], Any]) -> Any:
        ends = []
        for block, way in zip(self.emit.branch(condition), ways, strict=True):
            self.emit.block = block
            ends.append((way(), self.emit.block))
        chosen, after = self._new_variable(common_kind(*(kind_of(value) for value, _ in ends))), self.emit.new_block()
        for value, block in ends:
            self.emit.block = block
            self._store(chosen, value)
            self.emit.jump(after)
        self.emit.block = after
        return self._load(chosen)

    def _of_Call(self, node: ast.Call) -> Any:
        function, arguments = self._of(node.func), [self._of(argument) for argument in node.args]
        is_kernel = hasattr(function, "symbol")
        if node.keywords or not (is_kernel or function in PRIMITIVES or isinstance(function, FunctionType)):
            raise TranslationError(f"compiled code cannot call {ast.unparse(node)}")
        if function in PRIMITIVES:
            return PRIMITIVES[function](self.emit, *arguments)
        source = source_of(function.function if is_kernel else function)
        if len(arguments) != len(source.argument_kinds):
            raise TranslationError(f"{source.tree.name} takes {len(source.argument_kinds)} arguments")
        given = zip(map(self._passed, arguments), source.argument_kinds, strict=True)
        values = tuple(self.emit.widened(value, kind or kind_of(value)) for value, kind in given)
        types = llvm_types(kind_of(values))
        if is_kernel:
            symbol, result = function.symbol, source.kind_named(source.tree.returns)
            self.module.declarations[symbol] = f"declare {_result_type(result)} @{symbol}({', '.join(types)}) nounwind"
        else:
            symbol, result = self.module.callee(source, tuple(map(kind_of, values)))
        return self._call(f"@{symbol}({', '.join(map('{} {}'.format, types, operands_of(values)))})", result)

    def _call(self, call: str, result: Kind | None) -> Any:
        if result is None:
            self.emit.write(f"call void {call}")
            self.emit.give_up_with_callee()
            return None
        whole, count = _result_type(result), len(llvm_types(result))
        returned = self.emit.name(f"call {whole} {call}")
        self.emit.give_up_with_callee()
        parts = (self.emit.name(f"extractvalue {whole} {returned}, {place}") for place in range(count))
        return assembled(result, [returned] if count == 1 else list(parts))
