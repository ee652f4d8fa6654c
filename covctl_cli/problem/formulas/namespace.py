"""What each name of a problem stands for, once it has been read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from covctl_cli.problem.bounds import MAX_ARRAY_ENTRIES, MAX_ARRAY_WORK, MAX_TOTAL_SIZE
from covctl_cli.problem.definition import Array, FreeParameter
from covctl_cli.problem.formulas.evaluation import evaluate, names_in, walk
from covctl_cli.problem.formulas.expression import Expression, Lookup, Name, Number, Operation
from covctl_cli.problem.formulas.formatting import format_expression
from covctl_cli.problem.formulas.interpolation import LookupTable
from covctl_cli.problem.formulas.measures import Measure, Variable, measure
from covctl_cli.problem.formulas.notation import Entries, Shape, component_names, declared_name, described, entries_of
from covctl_cli.problem.formulas.parser import FormulaError

ANY_VARIABLE: tuple[Variable, ...] = ("state", "control", "time")
_LONGEST_PART = 60  # characters in the name of one


class TooLarge(Exception):
    """The problem as a whole is past a limit. Holds the cause and the fix."""


class Reading(NamedTuple):
    """A scalar formula that passed every check."""

    expression: Expression
    measure: Measure
    variables: Mapping[Variable, str]  # each kind that it depends on, with one name of that kind

    @property
    def value(self) -> float:
        """Of a constant."""
        assert self.measure.value is not None
        return self.measure.value


class Uncertainty(NamedTuple):
    mean: float
    std: float


class Namespace:
    """Holds scalars alone: an array is its components, and a value that an array formula uses twice is a part."""

    def __init__(self, kinds: Mapping[str, str]) -> None:
        self.kinds = {**kinds, "t": "time"}
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, Expression] = {}
        self.uncertain: dict[str, Uncertainty] = {}
        self.free: dict[str, FreeParameter] = {}
        self.constants: dict[str, float] = {}  # every parameter, with the uncertain ones at their means
        self.arrays: dict[str, Entries] = {}
        self.tables: dict[str, LookupTable] = {}
        self.touched_by_uncertainty: set[str] = set()  # declared names
        self.variables: dict[str, Mapping[Variable, str]] = {  # a name that has a fault is missing
            name: {variable: name} for name, kind in self.kinds.items() for variable in ANY_VARIABLE if kind == variable
        }
        self._measures = dict.fromkeys(self.variables, Measure())
        self._trials: dict[str, float | Array] = {}
        self._parts: dict[str, str] = {}  # from the text of each to its name
        self._size = self._work = 0

    def shape_of(self, name: str) -> Shape:
        return self.arrays[name].shape if name in self.arrays else ()

    def components(self, name: str) -> list[str]:
        return component_names(name, self.shape_of(name))

    def read(self, expression: Expression) -> Reading:
        """Of a scalar expression whose names are all defined. Raises FormulaError."""
        if isinstance(expression, Number):
            return Reading(expression, Measure(value=expression.value), {})
        return Reading(expression, measure(expression, self._measures), self.variables_in(expression))

    def variables_in(self, expression: Expression) -> dict[Variable, str]:
        variables: dict[Variable, str] = {}
        for node in walk(expression):
            if isinstance(node, Name | Lookup):
                variables.update(self.variables[node.name if isinstance(node, Name) else node.table.name])
        return variables

    def define(self, name: str, reading: Reading) -> None:
        """A parameter that varies with an uncertain one becomes a definition."""
        self.variables[name] = reading.variables
        if "uncertain" in reading.variables:
            self.touched_by_uncertainty.add(declared_name(name))
        is_parameter = self.kinds[declared_name(name)] == "parameter"
        if is_parameter:
            self.constants[name], self._trials[name] = reading.value, self.tried(reading)
        if is_parameter and "uncertain" not in reading.variables:
            self.parameters[name], self._measures[name] = reading.value, Measure(value=reading.value)
        elif name in self.kinds:
            self.definitions[name], self._measures[name] = reading.expression, reading.measure
        else:
            self._define_once(name, reading)

    def define_uncertain(self, name: str, mean: Reading, std: float) -> None:
        self.touched_by_uncertainty.add(declared_name(name))
        self.uncertain[name] = Uncertainty(mean.value, std)
        self.constants[name], self._trials[name] = mean.value, self.tried(mean)
        self.variables[name], self._measures[name] = {**mean.variables, "uncertain": name}, Measure(value=mean.value)

    def define_free(self, name: str, bounds: FreeParameter, value: float, trials: Array) -> None:
        self.free[name], self._trials[name] = bounds, trials
        self.parameters[name] = self.constants[name] = value
        self.variables[name], self._measures[name] = {"free": name}, Measure(value=value)

    def define_array(self, name: str, shape: Shape) -> None:
        """Gathers components that are defined already, or else are states or controls."""
        if not shape:
            return
        names = component_names(name, shape)
        for kind in self.variables.setdefault(name, {}):
            self.variables |= {component: {kind: component} for component in names}
            self._measures |= dict.fromkeys(names, Measure())
        plain = [value if isinstance(value := self.definitions.get(each), Number) else Name(each) for each in names]
        self.arrays[name] = entries_of(plain, shape)

    def part(self, expression: Expression) -> Expression:
        """A name for a value that is used more than once. It reads as the formula, so that messages can show it."""
        if not isinstance(expression, Operation):
            return expression
        text = f"({format_expression(expression, name_pi=False)})"
        if text not in self._parts:
            name = text if len(text) <= _LONGEST_PART else f"({text[1:40].rstrip()}... #{len(self._parts)})"
            self._define_once(name, self.read(expression))
            self._parts[text] = name
        return Name(self._parts[text])

    def worked_out(self, text: str, values: Array, variables: Mapping[Variable, str]) -> Entries:
        """Constants that reading has worked out, as parameters, so that other values compile nothing."""
        names = component_names(f"({text[:40]} #{len(self._parts)})", values.shape)
        for name, value in zip(names, values.ravel().tolist(), strict=True):
            self.parameters[name] = self.constants[name] = self._trials[name] = value
            self.variables[name], self._measures[name], self._parts[name] = variables, Measure(value=value), name
        return entries_of(map(Name, names), values.shape)

    def drop_parts_unused_by(self, expressions: Iterable[Expression]) -> None:
        if parts := set(self._parts.values()):
            named = [Name(name) for name in self.definitions if name not in parts]
            for name in parts - names_in(Operation("add", (*expressions, *named)), self.definitions):
                self.definitions.pop(name, None)
                self.parameters.pop(name, None)

    def tried(self, reading: Reading) -> float | Array:
        """A constant at the trial values of the free parameters."""
        if "free" in reading.variables:
            return evaluate(reading.expression, self._trials, self.definitions)
        return reading.value

    def sampled(self, matrix: Entries, count: int) -> Array:
        """Its values at `count` points that are always the same, along a first dimension."""
        random = np.random.default_rng(0)
        moving = [each for name, kind in self.kinds.items() if kind in ANY_VARIABLE for each in self.components(name)]
        values: dict[str, float | Array] = {
            **self.constants,
            **{name: random.uniform(0.1, 3, count) for name in moving},
        }
        needed = names_in(Operation("add", tuple(matrix.flat)), self.definitions)
        for name, definition in self.definitions.items():
            if name in needed:
                values[name] = evaluate(definition, values)
        columns = [np.broadcast_to(evaluate(entry, values), count) for entry in matrix.flat]
        return np.transpose(columns).reshape(count, *matrix.shape)

    def count(self, size: int) -> None:
        self._size += size
        if self._size > MAX_TOTAL_SIZE:
            cause = f"with its definitions expanded, the problem is larger than the limit of {MAX_TOTAL_SIZE:,} terms"
            raise TooLarge(cause, "simplify it; a definition counts in full at each use")

    def spend(self, shape: Shape, terms_each: int = 1) -> None:
        """Called before an array is built."""
        if math.prod(shape) > MAX_ARRAY_ENTRIES:
            cause = f"{described(shape)} is larger than the limit of {MAX_ARRAY_ENTRIES:,} entries"
            raise FormulaError(cause, "use a smaller one")
        self._work += math.prod(shape) * terms_each
        if self._work > MAX_ARRAY_WORK:
            cause = f"the array formulas expand to more than the limit of {MAX_ARRAY_WORK:,} entries and products"
            raise TooLarge(
                cause, "use smaller matrices, multiply constant ones under 'parameters', or write A @ (B @ x)"
            )

    def _define_once(self, name: str, reading: Reading) -> None:
        """Its size counts here, and not at each use."""
        self.count(reading.measure.size)
        self.definitions[name], self.variables[name] = reading.expression, reading.variables
        self._measures[name] = Measure(value=reading.measure.value)
