"""The walk over a function's statements and expressions."""

import ast
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, Protocol

from covctl_cli.native.errors import TranslationError
from covctl_cli.native.reach import Linked, is_primitive
from covctl_cli.native.translation import memory
from covctl_cli.native.translation.emitter import Callee, Emitter
from covctl_cli.native.translation.flow import local_names, returned_value
from covctl_cli.native.translation.operators import binary, compare, select, truth, unary
from covctl_cli.native.translation.primitives import PRIMITIVES
from covctl_cli.native.translation.signs import Signs
from covctl_cli.native.translation.sources import Source
from covctl_cli.native.translation.values import (
    INT,
    Kind,
    Value,
    assembled,
    common_kind,
    holds_ints,
    is_tuple,
    kind_of,
    llvm_types,
    operands_of,
)

_signature = functools.cache(inspect.signature)


class Variable(NamedTuple):
    kind: Kind
    slots: list[str]


class Module(Protocol):
    declarations: dict[str, str]

    def source_of(self, function: FunctionType) -> Source: ...
    def helper(self, source: Source, kinds: tuple[Kind, ...], negative: tuple[str, ...]) -> Callee: ...
    def kernel(self, called: Linked) -> Callee: ...


class Body:
    """A statement's method is `_do_` and its class in `ast`; an expression's is `_of_`."""

    def __init__(self, module: Module, source: Source, negative: tuple[str, ...]) -> None:
        """`negative` names the parameters that the caller shows may be so."""
        self.module, self.source, self.emit = module, source, Emitter(module.declarations, source.tree.name)
        self.result = source.kind_of("return")
        self._variables: dict[str, Variable] = {}
        self._loops: list[tuple[str, str]] = []  # where `continue` and `break` go
        self._local, self._signs = local_names(source.tree), Signs(source, negative)

    def run(self, arguments: Sequence[Any]) -> None:
        for parameter, value in zip(self.source.tree.args.args, arguments, strict=True):
            self._set(parameter.arg, value)
        self._do(self.source.tree.body)

    def _do(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._method("do", statement)(statement)
            except TranslationError as error:
                error.at(self.source.file, statement.lineno)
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
        return self._indexed(self._of(node.value), self._of(node.slice), node.slice)

    def _indexed(self, owner: Any, index: Any, written: ast.expr) -> Value:
        array, indices = self._passed(owner), list(index) if is_tuple(index) else [index]
        nodes = written.elts if isinstance(written, ast.Tuple) else [written] * len(indices)
        signed = list(map(self._signs.may_be_negative, nodes))
        return memory.part_of(self.emit, array, memory.from_start(self.emit, array, indices, signed))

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

    def _do_Pass(self, _: ast.Pass) -> None:
        pass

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
        if isinstance(over, ast.Call) and self._of(over.func) is range:
            array, (start, stop, step) = None, self._range(over)
        else:
            array = self._passed(self._of(over))
            start, stop, step = 0, memory.shape_of(array)[0], 1
        counter, emit = self._new_variable(INT), self.emit
        self._store(counter, start)

        def goes_on() -> Value:
            below, above = (compare(emit, side, self._load(counter), stop) for side in (ast.Lt, ast.Gt))
            return select(emit, compare(emit, ast.Gt, step, 0), below, above) if step != 1 else below

        def take_next() -> None:
            count = self._load(counter)
            self._assign(
                node.target, count if array is None else memory.read_entry(emit, memory.part_of(emit, array, [count]))
            )
            self._store(counter, binary(emit, ast.Add, count, step))

        self._loop(node, goes_on, take_next)

    def _range(self, call: ast.Call) -> tuple[Any, ...]:
        if call.keywords or not 1 <= len(call.args) <= 3:
            raise TranslationError("range takes one, two or three ints, by position")
        bounds = [self._of(each) for each in call.args]
        for each in bounds:
            self.emit.widened(each, INT)
        start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
        if isinstance(step, Value):
            self.emit.fail_unless(truth(self.emit, step), ValueError, "the step of a range is zero")
        elif step == 0:
            raise TranslationError("the step of a range is zero")
        return start, stop, step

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
        if (returned := returned_value(node)) is None:
            self.emit.leave(None)
            return
        if self.source.returns_nothing:
            raise TranslationError(f"{self.source.tree.name} is annotated to return None")
        value = self._of(returned)
        self.result = self.result or kind_of(value)
        self.emit.leave(operands_of(self.emit.widened(value, self.result)))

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
            if node.attr not in vars(owner):
                raise TranslationError(f"{owner.__name__} has no {node.attr}")
            return vars(owner)[node.attr]
        return memory.read_attribute(self.emit, owner, node.attr)

    def _of_Subscript(self, node: ast.Subscript) -> Any:
        owner, index = self._of(node.value), self._of(node.slice)
        if is_tuple(owner) and isinstance(index, int):
            if not -len(owner) <= index < len(owner):
                raise TranslationError(f"a tuple of {len(owner)} has no entry {index}")
            return owner[index]
        return memory.read_entry(self.emit, self._indexed(owner, index, node.slice))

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
        if node.keywords:
            raise TranslationError("compiled code passes arguments by position only")
        if isinstance(function, Hashable) and not isinstance(function, tuple) and function in PRIMITIVES:
            try:
                _signature(PRIMITIVES[function]).bind(self.emit, *arguments)
            except TypeError:
                name = ast.unparse(node.func)
                raise TranslationError(f"compiled code has no {name} of {len(arguments)} arguments") from None
            return PRIMITIVES[function](self.emit, *arguments)
        is_kernel = isinstance(function, Linked)
        if not (is_kernel or (isinstance(function, FunctionType) and not is_primitive(function))):
            raise TranslationError(f"compiled code cannot call {ast.unparse(node)}")
        source = self.module.source_of(function.function if is_kernel else function)
        if len(arguments) != len(source.argument_kinds):
            raise TranslationError(f"{source.tree.name} takes {len(source.argument_kinds)} arguments")
        given = zip(map(self._passed, arguments), source.argument_kinds, strict=True)
        values = tuple(self.emit.widened(value, kind or kind_of(value)) for value, kind in given)
        types = llvm_types(kind_of(values))
        if is_kernel:
            callee = self.module.kernel(function)
            head = f"{callee.returned_type} @{callee.symbol}({', '.join([*types, 'ptr'])})"
            self.module.declarations[callee.symbol] = f"declare {head} nounwind"
        else:
            passed = zip(source.tree.args.args, node.args, values, strict=True)
            negative = tuple(
                name.arg
                for name, each, value in passed
                if holds_ints(kind_of(value)) and self._signs.may_be_negative(each)
            )
            callee = self.module.helper(source, tuple(map(kind_of, values)), negative)
        return self.emit.call(callee, f"@{callee.symbol}", list(map("{} {}".format, types, operands_of(values))))
