"""Reads one parameter: a constant, data from a file, an uncertain one or a free one. Each may be an array."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any

from covctl_cli.problem.bounds import MAX_FREE_PARAMETERS, MAX_STATES
from covctl_cli.problem.data.files import DataFiles, names_a_file
from covctl_cli.problem.definition import FreeParameter
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.formulas.notation import component_names
from covctl_cli.problem.layout import FILE_KEYS, FREE_KEYS, UNCERTAIN_KEYS
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import Choices, trial_values
from covctl_cli.problem.sections.parsing import Parsed
from covctl_cli.problem.sections.scope import Scope, Value, Written, fitted, is_fixed

_PLAIN = ""  # the key of a parameter's only part, if it is neither uncertain nor free
_FORMS = "write {mean: 1, std: 0.1} for an uncertain parameter, or {min: 1, max: 2} for one that the solver chooses"


def parse_parameter(field: Field, scope: Scope, files: DataFiles) -> dict[str, Parsed]:
    """Its parts, or none after a fault."""
    fields = _keyed(field) if isinstance(field.node, Table) and not names_a_file(field.node) else {_PLAIN: field}
    parts = {}
    for key, each in fields.items():
        if names_a_file(each.node):
            data = files.array(each)
            parsed = None if data is None else Parsed(each, data)
        else:
            parsed = scope.parser.nested(each)
        if parsed:
            parts[key] = parsed
    return parts if len(parts) == len(fields) else {}


def define_value(name: str, field: Field, value: Value, scope: Scope) -> Written:
    """Of a plain parameter, or of a definition."""
    with scope.reporting(field):
        for component, reading in zip(component_names(name, value.shape), value.entries, strict=True):
            scope.define(component, reading)
        scope.define_array(name, value.shape)
    return value.written


def define_parameter(
    name: str, parts: Mapping[str, Parsed], values: Mapping[str, Value], scope: Scope, choices: Choices
) -> Any:
    """Returns it as the document holds it."""
    if _PLAIN in values:
        return define_value(name, parts[_PLAIN].field, values[_PLAIN], scope)
    fields = {key: part.field for key, part in parts.items()}
    written = {key: each.written for key, each in values.items()}
    largest = max(values, key=lambda key: (len(values[key].entries), len(values[key].shape)))
    shape = values[largest].shape
    even = {key: found for key, each in values.items() if (found := fitted(fields[key], each, shape, f"'{largest}'"))}
    if len(even) == len(values):
        names = component_names(name, shape)
        if "std" in even:
            fields["std"].check_count(len(scope.uncertain) + len(names), MAX_STATES, "uncertain parameters")
            is_sound = _define_uncertain(names, fields["std"], even, scope)
        else:
            fields["min"].check_count(len(scope.free) + len(names), MAX_FREE_PARAMETERS, "free parameters")
            is_sound = _define_free(names, fields, even, written, scope, choices)
        if is_sound:
            scope.define_array(name, shape)
    return written


def _keyed(field: Field) -> dict[str, Field]:
    known_faults = len(field.faults)
    section = field.keyed("parameters")
    given = {key: each for key, each in section.items() if each.given}
    is_uncertain, is_free = (not given.keys().isdisjoint(keys) for keys in (UNCERTAIN_KEYS, FREE_KEYS))
    if stray := [key for key in FILE_KEYS[1:] if key in given]:
        given[stray[0]].fail(f"'{stray[0]}' goes with 'file'", "add 'file: ...', or remove this key")
    elif is_uncertain != is_free:
        needed = {"mean": "1", "std": "0.1"} if is_uncertain else {"min": "1", "max": "10"}
        missing = [key for key, example in needed.items() if not section[key].require(example)]
        return {} if missing else given
    elif len(field.faults) == known_faults:
        field.fail("a parameter cannot be both uncertain and free" if given else "the value is missing", _FORMS)
    return {}


def _define_uncertain(names: list[str], field: Field, values: Mapping[str, Value], scope: Scope) -> bool:
    for name, mean, std in zip(names, values["mean"].entries, values["std"].numbers.ravel().tolist(), strict=True):
        if std < 0:
            field.fail(f"the standard deviation is negative ({std:g})", "give a positive value, or 0")
            return False
        if std and not sys.float_info.min <= std * std <= sys.float_info.max:
            field.fail("the variance is outside the range of a float", "state it in other units")
            return False
        scope.define_uncertain(name, mean, std)
    return True


def _define_free(
    names: list[str],
    fields: Mapping[str, Field],
    values: Mapping[str, Value],
    written: Any,
    scope: Scope,
    choices: Choices,
) -> bool:
    if not all(is_fixed(fields[key], values[key]) for key in ("min", "max")):
        return False
    for i, name in enumerate(names):
        numbers = {key: value.entries[i].value for key, value in values.items()}
        if (bounds := _bounds(fields, numbers)) is None:
            return False
        value = choices.value(name, written, bounds, numbers.get("guess"))
        scope.define_free(name, bounds, value, trial_values(bounds, len(scope.free)))
    return True


def _bounds(fields: Mapping[str, Field], numbers: Mapping[str, float]) -> FreeParameter | None:
    least, most = numbers["min"], numbers["max"]
    if least > most:
        fields["min"].fail(f"the minimum {least:g} is above the maximum {most:g}", "swap the two")
    elif least == most:
        fields["min"].fail(f"the minimum and the maximum are both {least:g}", "widen them, or give a plain number")
    elif not math.isfinite(most - least):
        fields["max"].fail("the range is too wide for a float", "give bounds near the values that make sense")
    elif not least <= (guess := numbers.get("guess", least)) <= most:
        fix = f"give a value from {least:g} to {most:g}, or leave the guess out"
        fields["guess"].fail(f"the guess {guess:g} is outside the bounds", fix)
    else:
        return FreeParameter(least, most)
    return None
