"""An LLVM module: one public function, with the helpers that it calls."""

import ast
from types import FunctionType
from typing import Any

from covctl_cli.native.compiler import SELDOM_RUN
from covctl_cli.native.errors import TranslationError
from covctl_cli.native.reach import Linked
from covctl_cli.native.translation.emitter import Callee
from covctl_cli.native.translation.flow import check_paths
from covctl_cli.native.translation.sources import Source, source_of
from covctl_cli.native.translation.translator import Body
from covctl_cli.native.translation.values import FLOAT, INT, Kind, assembled, is_record, llvm_types

_kernels: dict[str, Callee] = {}  # by symbol, which changes with anything behind it


def translate(source: Source, symbol: str) -> str:
    """Its public function is a C function, of what the annotations say and then the address for a fault."""
    module = _Module()
    module.define_public(source, symbol)
    return "\n".join([SELDOM_RUN * source.seldom_run, *module.declarations.values(), *module.definitions, ""])


class _Module:
    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        self.definitions: list[str] = []
        self._sources: dict[FunctionType, Source] = {}
        self._helpers: dict[tuple[Any, ...], Callee] = {}
        self._begun = 0
        self._open: list[ast.FunctionDef] = []

    def source_of(self, function: FunctionType) -> Source:
        if function not in self._sources:
            self._sources[function] = source_of(function)
        return self._sources[function]

    def define_public(self, source: Source, symbol: str) -> Callee:
        for argument, kind in zip(source.tree.args.args, source.argument_kinds, strict=True):
            if not (kind in (INT, FLOAT) or is_record(kind)):
                raise source.refusal(f"{argument.arg} of a kernel must be annotated as an int, a float or a record")
        if not (source.returns_nothing or source.kind_of("return") in (INT, FLOAT)):
            raise source.refusal("the result of a kernel must be annotated as an int, a float or None")
        _kernels[symbol] = self._define(source, tuple(source.argument_kinds), symbol, public=True)
        return _kernels[symbol]

    def _define(
        self, source: Source, kinds: tuple[Kind, ...], symbol: str, public: bool, negative: tuple[str, ...] = ()
    ) -> Callee:
        if source.tree in self._open:
            raise TranslationError(f"{source.tree.name} calls itself")
        self._open.append(source.tree)
        types = [each for kind in kinds for each in llvm_types(kind)]
        registers = [f"%a{i}" for i in range(len(types))]
        parameters = list(map("{} {}".format, types, registers))
        body = Body(self, source, negative)
        body.run([assembled(kind, registers) for kind in kinds])
        check_paths(source)
        self._open.pop()
        defined = Callee(symbol, body.result, body.emit.can_fail, public)
        self.definitions.append(body.emit.text(defined, parameters))
        return defined

    def helper(self, source: Source, kinds: tuple[Kind, ...], negative: tuple[str, ...]) -> Callee:
        if (call := (source, kinds, negative)) not in self._helpers:
            self._begun += 1
            self._helpers[call] = self._define(source, kinds, f'"{source.tree.name}.{self._begun}"', False, negative)
        return self._helpers[call]

    def kernel(self, called: Linked) -> Callee:
        if called.symbol not in _kernels:  # only its translation tells whether it can fail
            _Module().define_public(self.source_of(called.function), called.symbol)
        return _kernels[called.symbol]
