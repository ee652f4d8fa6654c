"""Reads the values of `parameters` and `definitions`."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from covctl_cli.problem.bounds import MAX_FREE_PARAMETERS
from covctl_cli.problem.definition import FreeParameter
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.formulas.parser import Formula
from covctl_cli.problem.layout import FREE_KEYS, UNCERTAIN_KEYS
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import Choices
from covctl_cli.problem.sections.ordering import dependency_order
from covctl_cli.problem.sections.scope import ANY_VARIABLE, Reading, Scope, is_fixed

_PLAIN = ""  # the key of a parameter's only part, if it is neither uncertain nor free
_FORMS = "write {mean: 1, std: 0.1} for an uncertain parameter, or {min: 1, max: 2} for one that the solver chooses"


class _Part(NamedTuple):
    field: Field
    formula: Formula


def read_definitions(fields: Mapping[str, Field], scope: Scope) -> dict[str, Any]:
    formulas = {name: [formula] for name, field in fields.items() if (formula := scope.parse(field))}
    written = {}
    for name in dependency_order(formulas, fields):
        if reading := scope.check(fields[name], formulas[name][0], ANY_VARIABLE):
            scope.define(name, reading)
            written[name] = reading.written
    return written


def read_parameters(fields: Mapping[str, Field], scope: Scope, choices: Choices) -> dict[str, Any]:
    parts = {name: found for name, field in fields.items() if (found := _parts(field, scope))}
    formulas = {name: [part.formula for part in found.values()] for name, found in parts.items()}
    written: dict[str, Any] = {}
    for name in dependency_order(formulas, fields):
        readings = {key: reading for key, part in parts[name].items() if (reading := _constant(name, part, scope))}
        if len(readings) < len(parts[name]):
            continue
        if _PLAIN in readings:
            scope.define(name, readings[_PLAIN])
            written[name] = readings[_PLAIN].written
            continue
        written[name] = {key: reading.written for key, reading in readings.items()}
        if "std" in readings:
            _define_uncertain(name, parts[name], readings, scope)
        elif bounds := _bounds(parts[name], readings):
            guess = _value(readings["guess"]) if "guess" in readings else None
            scope.define_free(name, bounds, choices.value(name, written[name], bounds, guess))
            fields[name].check_count(len(scope.free), MAX_FREE_PARAMETERS, "free parameters")

    # The estimate holds the uncertain parameters in the file's order, so the document has to keep that.
    in_file_order = [name for name in fields if name in scope.uncertain]
    if in_file_order == list(scope.uncertain):
        return written
    scope.uncertain = {name: scope.uncertain[name] for name in in_file_order}
    return {name: written[name] for name in fields if name in written}


def _parts(field: Field, scope: Scope) -> dict[str, _Part]:
    """Empty after a fault."""
    fields = _keyed(field) if isinstance(field.node, Table) else {_PLAIN: field}
    parts = {key: _Part(each, formula) for key, each in fields.items() if (formula := scope.parse(each))}
    return parts if len(parts) == len(fields) else {}


def _keyed(field: Field) -> dict[str, Field]:
    known_faults = len(field.faults)
    section = field.section("parameters") or {}
    given = {key: each for key, each in section.items() if each.given}
    is_uncertain, is_free = (not given.keys().isdisjoint(keys) for keys in (UNCERTAIN_KEYS, FREE_KEYS))
    if is_uncertain != is_free:
        needed = {"mean": "1", "std": "0.1"} if is_uncertain else {"min": "1", "max": "10"}
        return given if all([section[key].require(example) for key, example in needed.items()]) else {}  # noqa: C419
    if len(field.faults) == known_faults:
        field.fail("a parameter cannot be both uncertain and free" if given else "the value is missing", _FORMS)
    return {}


def _constant(name: str, part: _Part, scope: Scope) -> Reading | None:
    if used := [each for each in part.formula.names if scope.kinds.get(each) == "definition"]:
        fix = f"move '{used[0]}' to 'parameters' if it is constant, or else '{name}' to 'definitions'"
        part.field.fail(f"a parameter cannot use the definition '{used[0]}'", fix)
        return None
    return scope.check(part.field, part.formula, ())


def _value(reading: Reading) -> float:
    assert reading.measure.value is not None
    return reading.measure.value


def _define_uncertain(name: str, parts: Mapping[str, _Part], readings: Mapping[str, Reading], scope: Scope) -> None:
    std, field = _value(readings["std"]), parts["std"].field
    if std < 0:
        field.fail(f"the standard deviation is negative ({std:g})", "give a positive value, or 0")
    elif std and not sys.float_info.min <= std * std <= sys.float_info.max:
        field.fail("the variance is outside the range of a float", "state it in other units")
    else:
        scope.define_uncertain(name, readings["mean"], std)


def _bounds(parts: Mapping[str, _Part], readings: Mapping[str, Reading]) -> FreeParameter | None:
    if not all(is_fixed(parts[key].field, readings[key]) for key in ("min", "max")):
        return None
    least, most = _value(readings["min"]), _value(readings["max"])
    if least > most:
        parts["min"].field.fail(f"the minimum {least:g} is above the maximum {most:g}", "swap the two")
    elif least == most:
        parts["min"].field.fail(f"the minimum and the maximum are both {least:g}", "widen them, or give a plain number")
    elif not math.isfinite(most - least):
        parts["max"].field.fail("the range is too wide for a float", "give bounds near the values that make sense")
    elif "guess" in readings and not least <= (guess := _value(readings["guess"])) <= most:
        fix = f"give a value from {least:g} to {most:g}, or leave the guess out"
        parts["guess"].field.fail(f"the guess {guess:g} is outside the bounds", fix)
    else:
        return FreeParameter(least, most)
    return None
