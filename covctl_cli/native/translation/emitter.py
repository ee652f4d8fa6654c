"""The text of one LLVM function, written an instruction at a time."""

import itertools
from typing import Any

from covctl_cli.native import loader
from covctl_cli.native.simd import PACK
from covctl_cli.native.translation.values import (
    BOOL,
    FLOAT,
    INT,
    LANE_OF,
    Kind,
    Scalar,
    Several,
    TranslationError,
    Value,
    common_kind,
    kind_of,
    literal,
    llvm_types,
)

GIVE_UP = "give_up"


class Emitter:
    def __init__(self, declarations: dict[str, str]) -> None:
        self.declarations = declarations  # the module's, by symbol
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
        if isinstance(kind, Several) and len(kind.kinds) == len(thing):
            return tuple(map(self.widened, thing, kind.kinds))
        if common_kind(kind_of(thing), kind) != kind:
            raise TranslationError(f"{kind_of(thing)} does not fit where there is {kind}")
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

    def give_up_unless(self, condition: Value) -> None:
        """For the mode that checks indices: sets the flag, and leaves the function."""
        carry_on = self.new_block()
        self.end(f"br {condition.typed}, label %{carry_on}, label %{GIVE_UP}")
        self.block = carry_on

    def give_up_with_callee(self) -> None:
        if loader.CHECK_BOUNDS:
            flag = self.name(f"load i32, ptr @{loader.OUT_OF_BOUNDS_SYMBOL}")
            self.give_up_unless(self.value(BOOL, f"icmp eq i32 {flag}, 0"))

    def text(self, head: str, result: str) -> str:
        leave = "ret void" if result == "void" else f"ret {result} zeroinitializer"
        blocks = {label: lines if label in self._ended else [*lines, leave] for label, lines in self._blocks.items()}
        first = next(iter(blocks))
        blocks[first] = self._slots + blocks[first]
        if loader.CHECK_BOUNDS:
            flag = loader.OUT_OF_BOUNDS_SYMBOL
            self.declarations[flag] = f"@{flag} = external global i32"
            blocks[GIVE_UP] = [f"store i32 1, ptr @{flag}", leave]
        body = "\n".join(f"{label}:\n  " + "\n  ".join(lines) for label, lines in blocks.items())
        return f"define {head} nounwind {{\n{body}\n}}"
