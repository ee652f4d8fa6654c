"""The text of one LLVM function, written an instruction at a time."""

import hashlib
import itertools
from typing import Any, NamedTuple

from covctl_cli.native.errors import TranslationError
from covctl_cli.native.faults import fault_text
from covctl_cli.native.simd import PACK
from covctl_cli.native.translation.values import (
    BOOL,
    FLOAT,
    INT,
    LANE_OF,
    Kind,
    Scalar,
    Several,
    Value,
    assembled,
    common_kind,
    is_tuple,
    kind_of,
    literal,
    llvm_types,
    name_of,
)

NO_FAULT = "null"
# The first has LLVM print the size of the frame.
ATTRIBUTES = '"warn-stack-size"="0" nounwind'


class Callee(NamedTuple):
    """A public function leaves a fault at the address that is its last argument.

    A helper that can fail returns the fault after its result. So once it is inlined, LLVM drops the checks that it can
    prove needless.
    """

    symbol: str
    result: Kind | None
    can_fail: bool
    public: bool

    @property
    def returned(self) -> list[str]:
        types = [] if self.result is None else llvm_types(self.result)
        return [*types, "ptr"] if self.can_fail and not self.public else types

    @property
    def returned_type(self) -> str:
        types = self.returned or ["void"]
        return types[0] if len(types) == 1 else f"{{{', '.join(types)}}}"


class Emitter:
    def __init__(self, declarations: dict[str, str], function: str) -> None:
        self.declarations = declarations  # the module's, by symbol
        self.function = function
        self.can_fail = False
        self._exits: dict[str, tuple[list[str] | None, str]] = {}  # the result and the fault of each block that returns
        self._numbers = itertools.count()
        self._slots: list[str] = []
        self._blocks: dict[str, list[str]] = {}
        self._ended: set[str] = set()
        self.block = self.new_block()

    def new_block(self) -> str:
        label = f"b{next(self._numbers)}"
        self._blocks[label] = []
        return label

    def write(self, instruction: str) -> None:
        if self.block in self._ended:  # what follows a `return` or a `break` goes where nothing reaches it
            self.block = self.new_block()
        self._blocks[self.block].append(instruction)

    def name(self, instruction: str) -> str:
        register = f"%r{next(self._numbers)}"
        self.write(f"{register} = {instruction}")
        return register

    def value(self, kind: Kind, instruction: str) -> Value:
        return Value(kind, (self.name(instruction),))

    def end(self, instruction: str) -> None:
        if self.block not in self._ended:
            self.write(instruction)
            self._ended.add(self.block)

    def jump(self, label: str) -> None:
        self.end(f"br label %{label}")

    def branch(self, condition: Value) -> tuple[str, str]:
        """Two new blocks, for true and for false. Writing goes on in the first."""
        yes, no = self.new_block(), self.new_block()
        self.end(f"br {condition.typed}, label %{yes}, label %{no}")
        self.block = yes
        return yes, no

    def slots(self, kind: Kind) -> list[str]:
        """Memory for a variable. LLVM moves it to registers."""
        names = [f"%s{next(self._numbers)}" for _ in llvm_types(kind)]
        self._slots += [f"{name} = alloca {each}" for name, each in zip(names, llvm_types(kind), strict=True)]
        return names

    def call_external(self, symbol: str, result: Scalar, *arguments: Value) -> Value:
        self.declarations[symbol] = f"declare {result} @{symbol}({', '.join(each.kind for each in arguments)})"
        return self.value(result, f"call {result} @{symbol}({', '.join(each.typed for each in arguments)})")

    def widened(self, thing: Any, kind: Kind) -> Any:
        if isinstance(kind, Several) and is_tuple(thing) and len(kind.kinds) == len(thing):
            return tuple(map(self.widened, thing, kind.kinds))
        if common_kind(kind_of(thing), kind) != kind:
            raise TranslationError(f"{name_of(kind_of(thing))} does not fit where there is {name_of(kind)}")
        if not isinstance(thing, Value):
            assert isinstance(kind, Scalar)
            return literal(thing, kind)
        if thing.kind == kind:
            return thing
        if kind in LANE_OF:
            assert isinstance(kind, Scalar)
            first = self.value(kind, f"insertelement {kind} poison, {self.widened(thing, LANE_OF[kind]).typed}, i32 0")
            return self.value(kind, f"shufflevector {first.typed}, {kind} poison, <{PACK} x i32> zeroinitializer")
        conversion = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp"}[thing.kind, kind]  # type: ignore[index]
        return self.value(kind, f"{conversion} {thing.typed} to {kind}")

    def constant(self, content: str) -> str:
        """The address of this LLVM type and value."""
        symbol = f"constant_{hashlib.sha256(content.encode()).hexdigest()[:16]}"
        self.declarations[symbol] = f"@{symbol} = private unnamed_addr constant {content}"
        return f"@{symbol}"

    def leave(self, result: list[str] | None, fault: str = NO_FAULT) -> None:
        """What a return looks like is known only at the end, when it is clear whether the function can fail."""
        if self.block not in self._ended:
            self._exits[self.block] = result, fault
            self._ended.add(self.block)

    def _leave_unless(self, sound: Value, fault: str) -> None:
        self.can_fail = True
        carry_on, self.block = self.branch(sound)
        self.leave(None, fault)
        self.block = carry_on

    def fail_unless(self, sound: Value, error: type[Exception], cause: str) -> None:
        """Where Python would raise."""
        text = fault_text(error, cause, self.function).encode() + b"\0"
        self._leave_unless(sound, self.constant(f"[{len(text)} x i8] [{', '.join(f'i8 {byte}' for byte in text)}]"))

    def call(self, callee: Callee, address: str, arguments: list[str]) -> Any:
        """Its result. If it fails, so does this function."""
        if callee.public:
            slot = "poison"
            if callee.can_fail:
                [slot] = self.slots(INT)
                self.write(f"store ptr {NO_FAULT}, ptr {slot}")
            arguments = [*arguments, f"ptr {slot}"]
        whole, count = callee.returned_type, len(callee.returned)
        call, parts = f"call {whole} {address}({', '.join(arguments)})", []
        if count:
            parts = [returned := self.name(call)]
        else:
            self.write(call)
        if count > 1:
            parts = [self.name(f"extractvalue {whole} {returned}, {place}") for place in range(count)]
        if callee.can_fail:
            fault = self.name(f"load ptr, ptr {slot}") if callee.public else parts.pop()
            self._leave_unless(self.value(BOOL, f"icmp eq ptr {fault}, {NO_FAULT}"), fault)
        return None if callee.result is None else assembled(callee.result, parts)

    def _write_exit(self, own: Callee, result: list[str] | None, fault: str) -> None:
        whole, types = own.returned_type, own.returned
        if own.public and fault != NO_FAULT:
            self.write(f"store ptr {fault}, ptr %fault")
        operands = result or ["zeroinitializer"] * (0 if own.result is None else len(llvm_types(own.result)))
        operands = [*operands, fault][: len(types)]
        returned = operands[0] if len(types) == 1 else "poison"
        for place in range(len(types) if len(types) > 1 else 0):
            returned = self.name(f"insertvalue {whole} {returned}, {types[place]} {operands[place]}, {place}")
        self.write(f"ret {whole} {returned}" if types else "ret void")

    def text(self, own: Callee, parameters: list[str]) -> str:
        exits = {label: (None, NO_FAULT) for label in self._blocks if label not in self._ended} | self._exits
        self._ended.clear()
        for label, (result, fault) in exits.items():
            self.block = label
            self._write_exit(own, result, fault)
        next(iter(self._blocks.values()))[:0] = self._slots
        body = "\n".join(f"{label}:\n  " + "\n  ".join(lines) for label, lines in self._blocks.items())
        linkage, parameters = ("", [*parameters, "ptr %fault"]) if own.public else ("internal ", parameters)
        return f"define {linkage}{own.returned_type} @{own.symbol}({', '.join(parameters)}) {ATTRIBUTES} {{\n{body}\n}}"
