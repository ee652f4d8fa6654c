"""The names of a problem, and the reading of each formula and number against them."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from covctl_cli.problem.bounds import MAX_TOKENS, MAX_TOTAL_SIZE
from covctl_cli.problem.definition import Array, FreeParameter
from covctl_cli.problem.document.nodes import Items, Scalar
from covctl_cli.problem.errors import Fault, excerpt, listed, nearest, quoted
from covctl_cli.problem.formulas.evaluation import evaluate
from covctl_cli.problem.formulas.expression import Expression, Number, Operation
from covctl_cli.problem.formulas.formatting import format_expression
from covctl_cli.problem.formulas.measures import Measure, Variable, measure
from covctl_cli.problem.formulas.parser import Formula, FormulaError, Parser, TooManyTokens
from covctl_cli.problem.formulas.tokens import NUMBER, plain
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import TRIALS, trial_values

ANY_VARIABLE: tuple[Variable, ...] = ("state", "control", "time")
Written = str | int | float  # a formula as the canonical document holds it

_PLAIN_NUMBER = re.compile(NUMBER)
_NOT_FINITE = re.compile(r"[-+]?(\.?(inf|nan)|infinity|oo|∞)", re.IGNORECASE)
_NAME_FIXES = {
    **dict.fromkeys(("e", "E"), "write exp(1) for Euler's number and exp(x) for e^x, or declare it as a parameter"),
    **dict.fromkeys(("i", "j", "I"), "declare it as a parameter; a value that is not real cannot be used"),
    **dict.fromkeys(("true", "false", "True", "False", "yes", "no"), "give a number"),
    **dict.fromkeys(("dt", "horizon", "steps"), "declare it as a parameter, and use that under 'time' as well"),
    "dW": "leave out dW: its factor goes under 'diffusion'",
    "time": "write t for the time",
}


class Reading(NamedTuple):
    """A formula that passed every check."""

    expression: Expression
    written: Written
    measure: Measure
    variables: Mapping[Variable, str]  # each kind that it depends on, with one name of that kind


class Constant(NamedTuple):
    value: float
    written: Written


class Time(NamedTuple):
    """A time, which has to keep its place on the grid while the free parameters move."""

    value: float
    written: Written
    trials: Array  # what it comes to at a few other values of the free parameters
    free: str  # one of those that it depends on, if any


class Uncertainty(NamedTuple):
    mean: float
    std: float


class Scope:
    """A method returns None for a field with a fault, which is then already reported."""

    def __init__(self, kinds: Mapping[str, str], *, complete: bool) -> None:
        """`kinds` says what each declared name is. Unless that is `complete`, unknown names are not reported."""
        self.kinds = {**kinds, "t": "time"}
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, Expression] = {}
        self.uncertain: dict[str, Uncertainty] = {}
        self.free: dict[str, FreeParameter] = {}
        self.constants: dict[str, float] = {}  # every parameter, with the uncertain ones at their means
        self.used: set[str] = set()
        self._complete = complete
        self._parser = Parser(kinds)
        self._variables: dict[str, Mapping[Variable, str]] = {
            name: {variable: name} for name, kind in self.kinds.items() for variable in ANY_VARIABLE if kind == variable
        }
        self._measures = dict.fromkeys(self._variables, Measure())
        self._trials: dict[str, float | Array] = {}
        self._total_size = 0

    def define(self, name: str, reading: Reading) -> None:
        """A parameter that varies with an uncertain one becomes a definition."""
        self._variables[name] = reading.variables
        is_parameter = self.kinds[name] == "parameter"
        if is_parameter:
            assert reading.measure.value is not None
            self.constants[name], self._trials[name] = reading.measure.value, self._tried(reading)
        if is_parameter and "uncertain" not in reading.variables:
            self.parameters[name] = self.constants[name]
            self._measures[name] = Measure(value=reading.measure.value)
        else:
            self.definitions[name] = reading.expression
            self._measures[name] = reading.measure

    def define_uncertain(self, name: str, mean: Reading, std: float) -> None:
        assert mean.measure.value is not None
        self.uncertain[name] = Uncertainty(mean.measure.value, std)
        self.constants[name], self._trials[name] = mean.measure.value, self._tried(mean)
        self._variables[name] = {**mean.variables, "uncertain": name}
        self._measures[name] = Measure(value=mean.measure.value)

    def define_free(self, name: str, bounds: FreeParameter, value: float) -> None:
        self._trials[name] = trial_values(bounds, len(self.free))
        self.free[name] = bounds
        self.parameters[name] = self.constants[name] = value
        self._variables[name] = {"free": name}
        self._measures[name] = Measure(value=value)

    def variables_of(self, name: str) -> Mapping[Variable, str] | None:
        """None for a name that has a fault."""
        return self._variables.get(name)

    def formula(self, field: Field, allowed: Collection[Variable] = ANY_VARIABLE) -> Reading | None:
        if isinstance(field.node, Items) and len(field.node.items) == 1:
            field = field.items()[0]
        if isinstance(field.node, Scalar) and _PLAIN_NUMBER.fullmatch(field.node.text):  # most of a large matrix
            value = float(field.node.text)
            if math.isfinite(value):
                return Reading(Number(value), _written_number(value), Measure(value=value), {})
        parsed = self.parse(field)
        reading = parsed and self.check(field, parsed, allowed)
        if reading:
            self.count(field, reading)
        return reading

    def number(self, field: Field, *, fixed: bool = False) -> Constant | None:
        """One that is `fixed` may not depend on a free parameter."""
        reading = self.formula(field, allowed=())
        if reading is None or reading.measure.value is None or (fixed and not is_fixed(field, reading)):
            return None
        return Constant(reading.measure.value, reading.written)

    def time(self, field: Field) -> Time | None:
        reading = self.formula(field, allowed=())
        if reading is None or reading.measure.value is None:
            return None
        trials = np.broadcast_to(self._tried(reading), TRIALS)
        return Time(reading.measure.value, reading.written, trials, reading.variables.get("free", ""))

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
        has_names = isinstance(written, str) and bool(self._parser.parse(written).names)
        return round(value), written if has_names else round(value)

    def bound(self, field: Field, open_end: float) -> Constant | None:
        """One end of an interval, which null or infinity leaves open."""
        text = plain(field.name).replace(" ", "")
        if text not in self.kinds:
            if not field.given or text.casefold() == "none":
                return Constant(open_end, open_end)
            if _NOT_FINITE.fullmatch(text) and "nan" not in text.casefold():
                infinity = -math.inf if text.startswith("-") else math.inf
                return Constant(infinity, infinity)
        return self.number(field)

    def parse(self, field: Field, *, inequality: bool = False) -> Formula | None:
        """Reports syntax errors and unknown names. The formula has no sides after one of those."""
        text = field.text("an inequality" if inequality else "a number or a formula")
        if text is None:
            return None
        if not text.strip() or (not field.given and text not in self.kinds):
            field.fail("the value is missing", "give a number or a formula")
            return None
        if _NOT_FINITE.fullmatch(plain(text).strip()) and text.strip().lstrip("+-") not in self.kinds:
            field.fail(f"{quoted(text)} is not finite", "give a finite number")
            return None
        try:
            parsed = self._parser.parse(text, inequality=inequality)
        except TooManyTokens:
            cause = f"the problem's formulas are longer than the limit of {MAX_TOKENS:,} numbers, names and signs"
            raise field.faults.stop(field.fault(cause, "name repeated parts under 'definitions'")) from None
        self.used.update(parsed.names)
        for name, position in parsed.names.items():
            if name not in self.kinds:
                parsed.sides.clear()
                if self._complete:
                    _report(field, self._unknown_name(name, position))
        for error in parsed.errors:
            _report(field, error)
        return parsed

    def check(self, field: Field, parsed: Formula, allowed: Collection[Variable], side: int = 0) -> Reading | None:
        variables: dict[Variable, str] = {}
        is_sound = bool(parsed.sides)
        for name, position in parsed.names.items():
            is_sound &= name in self._measures  # a name with a fault of its own needs no second report
            for kind, variable in self._variables.get(name, {}).items():
                if kind in ANY_VARIABLE and kind not in allowed and kind not in variables:
                    _report(field, _out_of_place(kind, variable, name, allowed, position))
                    is_sound = False
                variables.setdefault(kind, variable)
        if not is_sound:
            return None
        expression = parsed.sides[side]
        try:
            measured = measure(expression, self._measures)
        except FormulaError as error:
            _report(field, error)
            return None
        return Reading(expression, self._written(expression), measured, variables)

    def count(self, field: Field, reading: Reading) -> None:
        self._total_size += reading.measure.size
        if self._total_size > MAX_TOTAL_SIZE:
            cause = f"with its definitions expanded, the problem is larger than the limit of {MAX_TOTAL_SIZE:,} terms"
            raise field.faults.stop(field.fault(cause, "simplify it; a definition counts in full at each use"))

    def text_of(self, expression: Expression) -> str:
        return format_expression(expression, name_pi="pi" not in self.kinds)

    def _tried(self, reading: Reading) -> float | Array:
        if "free" in reading.variables:
            return evaluate(reading.expression, self._trials, self.definitions)
        assert reading.measure.value is not None
        return reading.measure.value

    def _written(self, expression: Expression) -> Written:
        match expression:
            case Number(value) if value != math.pi:
                return _written_number(value)
            case Operation("neg", (Number(value),)) if value != math.pi:
                return _written_number(-value) if value else -0.0
        return self.text_of(expression)

    def _unknown_name(self, name: str, position: int) -> FormulaError:
        if _NOT_FINITE.fullmatch(name):
            return FormulaError(f"'{name}' is not finite", "use a finite number", position)
        splits = [(name[:i], name[i:]) for i in range(1, min(len(name), 30))]
        product = next((f"{a}*{b}" for a, b in splits if a in self.kinds and b in self.kinds), None)
        match = nearest(name, [*self.kinds, "pi"])
        if name in _NAME_FIXES and not (match and match.casefold() == name.casefold()):
            fix = _NAME_FIXES[name]
        elif match or product:
            fix = "did you mean " + " or ".join(f"'{each}'" for each in (match, product) if each) + "?"
        else:
            fix = f"declare it under 'parameters', or use one of: {listed(self.kinds)}"
        return FormulaError(f"unknown name {quoted(name)}", fix, position)


def is_fixed(field: Field, reading: Reading) -> bool:
    """Reports a value that depends on a free parameter."""
    if free := reading.variables.get("free"):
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


def _report(field: Field, error: FormulaError) -> None:
    assert isinstance(field.node, Scalar)
    place = field.node.place_of(error.position) if field.node.line_lengths else field.place
    field.faults.add(Fault(place, field.path, error.cause, error.fix, excerpt(field.node.text, error.position)))


def _written_number(value: float) -> Written:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
