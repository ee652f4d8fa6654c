"""The reading of each formula and number against the names of a problem."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.problem.document.nodes import Items, Scalar
from covctl_cli.problem.formulas.expansion import Expander
from covctl_cli.problem.formulas.expression import Expression, Number, Operation
from covctl_cli.problem.formulas.formatting import format_expression
from covctl_cli.problem.formulas.habits import unclear_block
from covctl_cli.problem.formulas.measures import Variable
from covctl_cli.problem.formulas.namespace import ANY_VARIABLE, Namespace, Reading, TooLarge
from covctl_cli.problem.formulas.notation import Shape, described, is_vector
from covctl_cli.problem.formulas.parser import Formula, FormulaError
from covctl_cli.problem.formulas.shapes import stacked
from covctl_cli.problem.formulas.tokens import NUMBER, plain, tokenize
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import TRIALS
from covctl_cli.problem.sections.parsing import NOT_FINITE, FieldParser, Parsed, report

Written = str | int | float | list[Any]  # a formula as the canonical document holds it
Allowed = Collection[Variable]
CONSTANT: Allowed = ()

_ARRAY_MAKERS = ("eye", "zeros", "ones", "concat")
_PLAIN_NUMBER = re.compile(NUMBER)


class Value(NamedTuple):
    """A scalar, a vector or a matrix that passed every check."""

    shape: Shape
    entries: list[Reading]  # row by row
    written: Written

    @property
    def expression(self) -> Expression:
        """Of a scalar."""
        return self.entries[0].expression

    @property
    def numbers(self) -> Array:
        """Of a constant."""
        return np.reshape([entry.value for entry in self.entries], self.shape)

    @property
    def variables(self) -> dict[Variable, str]:
        return {kind: name for entry in self.entries for kind, name in entry.variables.items()}


class Constant(NamedTuple):
    value: float
    written: Written


class Time(NamedTuple):
    """A time, which has to keep its place on the grid while the free parameters move."""

    field: Field
    value: float
    written: Written
    trials: Array  # what it comes to at a few other values of the free parameters
    free: str  # one of those that it depends on, if any


class Scope(Namespace):
    """A method returns None for a field with a fault, which is then already reported."""

    def __init__(self, kinds: Mapping[str, str], *, complete: bool) -> None:
        super().__init__(kinds)
        self.parser = FieldParser(self.kinds, self.arrays, complete=complete)
        self.compiled: list[Expression] = []  # every formula that may vary with the state

    def array(self, field: Field, allowed: Allowed = ANY_VARIABLE) -> Value | None:
        """A value of any shape."""
        if isinstance(field.node, Scalar) and _PLAIN_NUMBER.fullmatch(field.node.text):  # most of a large matrix
            number = float(field.node.text)
            if math.isfinite(number):
                return Value((), [self.read(Number(number))], written_number(number))
        parsed = self.parser.nested(field)
        value = parsed and self.value(parsed, allowed)
        return value and self.counted(field, value)

    def formula(self, field: Field, allowed: Allowed = ANY_VARIABLE) -> Value | None:
        """A scalar."""
        if isinstance(field.node, Items) and len(field.node.items) == 1:
            field = field.items()[0]
        value = None if field.text("a number or a formula") is None else self.array(field, allowed)
        if value and len(value.entries) > 1:
            fix = "take one component, as in r[0], or reduce it with norm, dot or sum"
            field.fail(f"expected a scalar, but found {described(value.shape)}", fix)
            return None
        return value

    def vector(self, field: Field, size: int, what: str, allowed: Allowed = ANY_VARIABLE) -> Value | None:
        """With `size` entries, for each of which a scalar stands. `what` has that many."""
        value = self.formula(field, allowed) if size == 1 else self.array(field, allowed)
        return value and fitted(field, value, (size,), what)

    def number(self, field: Field, *, fixed: bool = False) -> Constant | None:
        """One that is `fixed` may not depend on a free parameter."""
        value = self.formula(field, CONSTANT)
        if value is None or (fixed and not is_fixed(field, value)):
            return None
        return Constant(value.entries[0].value, value.written)

    def time(self, field: Field) -> Time | None:
        value = self.formula(field, CONSTANT)
        return value and self._time(field, value.entries[0], value.written)

    def times(self, field: Field) -> tuple[list[Time], Written] | None:
        """A list of them, or a vector."""
        entries = field.vector()
        if not any(map(self.may_be_array, entries)):
            times = [time for entry in entries if (time := self.time(entry))]
            return (times, [time.written for time in times]) if len(times) == len(entries) else None
        value = self.array(field, CONSTANT)
        if value and not is_vector(value.shape):
            field.fail(f"expected a list of times, but found {described(value.shape)}", "give a vector")
        elif value:
            return [self._time(field, each, self._written(each.expression)) for each in value.entries], value.written
        return None

    def whole_number(self, field: Field, least: int, most: int) -> tuple[int, Written] | None:
        if re.fullmatch(r"[0-9]{1,30}", field.name):  # read exactly: a seed may have more digits than a float
            value: float = int(field.name)
            written: Written = value
        elif constant := self.number(field, fixed=True):
            value, written = constant
        else:
            return None
        if abs(value - round(value)) > 1e-9 or not least <= round(value) <= most:
            cause = f"is above the limit of {most:,}" if value > most else f"is not a whole number from {least} up"
            wanted = f"{least} or {most}" if most == least + 1 else f"a whole number from {least:,} to {most:,}"
            field.fail(f"{value:.12g} {cause}", f"give {wanted}")
            return None
        has_names = isinstance(written, str) and self.parser.has_names(written)
        return round(value), written if has_names else round(value)

    def bound(self, field: Field, open_end: float) -> Constant | None:
        """One end of an interval, which null or infinity leaves open."""
        text = plain(field.name).replace(" ", "")
        if text not in self.kinds:
            if not field.given or text.casefold() == "none":
                return Constant(open_end, open_end)
            if NOT_FINITE.fullmatch(text) and "nan" not in text.casefold():
                infinity = -math.inf if text.startswith("-") else math.inf
                return Constant(infinity, infinity)
        return self.number(field)

    def may_be_array(self, field: Field) -> bool:
        """Told from its text alone."""
        if not isinstance(field.node, Scalar):
            return isinstance(field.node, Items)
        if _PLAIN_NUMBER.fullmatch(field.node.text):
            return False
        words = (token.text for token in tokenize(field.node.text))
        return any(
            word == "[" or word in self.arrays or (after == "(" and word.lower() in _ARRAY_MAKERS)
            for word, after in pairwise(words)
        )

    def value(self, parsed: Parsed, allowed: Allowed) -> Value | None:
        field, content = parsed
        if isinstance(content, Formula):
            return self.check(field, content, allowed)
        with self.reporting(field):
            if isinstance(content, np.ndarray):
                self.spend(content.shape, 0)
                numbers = content.ravel().tolist()
                return Value(content.shape, [self.read(Number(each)) for each in numbers], written_numbers(content))
            items = [value for item in content if (value := self.value(item, allowed))]
            if len(items) == len(content):
                return self._stacked(content, items)
        return None

    def check(self, field: Field, parsed: Formula, allowed: Allowed, side: int = 0) -> Value | None:
        # A name with a fault of its own needs no second report.
        is_sound = bool(parsed.sides) and all(name in self.variables for name in parsed.names)
        if not (self._are_allowed(field, parsed.names, allowed) and is_sound):
            return None
        folds = not allowed and self.touched_by_uncertainty.isdisjoint(parsed.names)
        with self.reporting(field):
            array = Expander(self, folds=folds).expand(parsed.sides[side])
            value = Value(array.shape, list(map(self.read, array.flat)), self._written(parsed.sides[side]))
            for kind, variable in value.variables.items():  # that only some components of a definition bring in
                if kind in ANY_VARIABLE and kind not in allowed:
                    raise _out_of_place(kind, variable, variable, allowed, 0)
            if "state" in allowed:
                self.compiled += array.flat
            return value
        return None

    def counted(self, field: Field, value: Value) -> Value:
        with self.reporting(field):
            self.count(sum(entry.measure.size for entry in value.entries))
        return value

    @contextmanager
    def reporting(self, field: Field) -> Iterator[None]:
        """Turns a FormulaError into a fault of this field, after which reading goes on."""
        try:
            yield
        except TooLarge as error:
            raise field.faults.stop(field.fault(*error.args)) from None
        except FormulaError as error:
            if isinstance(field.node, Scalar):
                report(field, error)
            else:
                field.fail(error.cause, error.fix)

    def text_of(self, expression: Expression) -> str:
        return format_expression(expression, name_pi="pi" not in self.kinds)

    def _stacked(self, listed: list[Parsed], items: list[Value]) -> Value:
        """A list, from the values of its entries. Raises FormulaError."""
        formulas = [item.content.sides[0] for item in listed if isinstance(item.content, Formula)]
        if slip := unclear_block(formulas, (item.shape for item in items)):
            raise FormulaError(*slip)
        entries = [entry for item in items for entry in item.entries]
        positions = np.split(np.arange(len(entries)), np.cumsum([len(item.entries) for item in items[:-1]], dtype=int))
        are_lists = all(isinstance(item.field.node, Items) for item in listed)
        order = stacked([each.reshape(item.shape) for each, item in zip(positions, items, strict=True)], are_lists)
        self.spend(order.shape, 0)
        return Value(order.shape, [entries[i] for i in order.flat], [item.written for item in items])

    def _are_allowed(self, field: Field, names: Mapping[str, int], allowed: Allowed) -> bool:
        refused: set[Variable] = set()
        for name, position in names.items():
            for kind, variable in self.variables.get(name, {}).items():
                if kind in ANY_VARIABLE and kind not in allowed and kind not in refused:
                    report(field, _out_of_place(kind, variable, name, allowed, position))
                    refused.add(kind)
        return not refused

    def _time(self, field: Field, reading: Reading, written: Written) -> Time:
        trials = np.broadcast_to(self.tried(reading), TRIALS)
        return Time(field, reading.value, written, trials, reading.variables.get("free", ""))

    def _written(self, expression: Expression) -> Written:
        match expression:
            case Number(value) if value != math.pi:
                return written_number(value)
            case Operation("neg", (Number(value),)) if value != math.pi:
                return written_number(-value) if value else -0.0
        return self.text_of(expression)


def fitted(field: Field, value: Value, shape: Shape, what: str) -> Value | None:
    """`value` in the `shape` of `what`. A scalar stands for each of its components."""
    size = math.prod(shape)
    if len(value.entries) == 1:
        return Value(shape, value.entries * size, value.written)
    if value.shape == shape or (is_vector(value.shape) and is_vector(shape) and len(value.entries) == size):
        return value._replace(shape=shape)
    if not (len(value.entries) > size and field.fail_on_decimal_comma()):
        wanted = described(shape if size > 1 else ())
        field.fail(
            f"this is {described(value.shape)}, but {what} is {wanted}",
            f"give {wanted}" + ", or a scalar for all" * (size > 1),
        )
    return None


def is_fixed(field: Field, value: Value) -> bool:
    """Reports a value that depends on a free parameter."""
    if free := value.variables.get("free"):
        cause = f"this cannot depend on the free parameter '{free}': it stays fixed while the solver varies {free}"
        field.fail(cause, "give a number, or a parameter that is not free; 'covctl sweep' can try several values")
    return not free


def _out_of_place(kind: Variable, variable: str, name: str, allowed: Collection[str], position: int) -> FormulaError:
    what = f"the {kind} '{variable}'" + (f", which the definition '{name}' uses," if name != variable else "")
    if "state" in allowed:
        fix = "move that term to the running cost: no control acts at the final time"
        return FormulaError(f"{what} cannot appear in the terminal cost", fix, position)
    if allowed:
        return FormulaError(f"{what} cannot appear in a guess", "use only t, numbers and parameters", position)
    fix = "use only numbers and parameters; a named value that varies goes under 'definitions'"
    return FormulaError(f"{what} cannot appear in a constant", fix, position)


def written_number(value: float) -> Written:
    is_whole = value.is_integer() and abs(value) < 1e15
    return int(value) if is_whole and (value or math.copysign(1.0, value) > 0) else value


def written_numbers(array: Array) -> Written:
    if array.ndim > 1:
        return list(map(written_numbers, array))
    return list(map(written_number, array.tolist())) if array.ndim else written_number(float(array))
