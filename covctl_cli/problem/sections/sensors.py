"""Reads `sensors`."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem.bounds import MAX_SENSORS, MAX_STEPS
from covctl_cli.problem.definition import Sensor
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import quoted
from covctl_cli.problem.formulas.notation import component_names, described, is_vector
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.intervals import read_window
from covctl_cli.problem.sections.scope import Scope, Value, fitted
from covctl_cli.problem.sections.time_grid import Grid

_EXAMPLE = "{measures: x, std: 0.1}"


def read_sensors(field: Field, scope: Scope, grid: Grid | None, document: dict[str, Any]) -> tuple[Sensor, ...]:
    entries = (field.entries(f"position: {_EXAMPLE}") if field.items() else []) or []
    field.check_count(len(entries), MAX_SENSORS, "sensors")
    if entries and entries[0][0].name in ("measures", "std") and not isinstance(entries[0][1].node, Table):
        field.fail("the sensor has no name", f"put it under one, as in 'position: {_EXAMPLE}'")
        return ()
    sensors: list[Sensor] = []
    seen: dict[str, Field] = {}
    for key, entry in entries:
        if key.name in seen:
            key.fail_as_duplicate(seen[key.name])
        elif (name := key.label()) and (found := _sensor(name, entry, scope, grid)):
            components, document.setdefault("sensors", {})[name] = found
            if taken := {each.name for each in sensors} & {each.name for each in components}:
                key.fail(f"there is already a sensor {quoted(min(taken))}", "rename one of the two")
            sensors += components
            field.check_count(len(sensors), MAX_SENSORS, "sensors")
        seen.setdefault(key.name, key)
    return tuple(sensors)


def _sensor(name: str, field: Field, scope: Scope, grid: Grid | None) -> tuple[list[Sensor], dict[str, Any]] | None:
    """One that measures a vector is a sensor for each component."""
    if not isinstance(field.node, Table):
        field.fail("a sensor needs 'measures' and 'std'", f"write it as {_EXAMPLE}")
        return None
    section = field.keyed("sensors")
    measures, std = _formula(section["measures"], "x", scope), _formula(section["std"], "0.1", scope)
    if measures and not is_vector(measures.shape):
        section["measures"].fail(f"a sensor cannot measure {described(measures.shape)}", "give a scalar or a vector")
        return None
    if std and (least := min(entry.measure.value or 0 for entry in std.entries)) < 0:
        cause = f"the standard deviation is negative ({least:g})"
        section["std"].fail(cause, "give a positive value, or 0 for an exact reading")
    std = measures and std and fitted(section["std"], std, (len(measures.entries),), "what it measures")
    window = read_window(section["during"], scope)
    every = scope.whole_number(section["every"], 1, MAX_STEPS) if section["every"].given else (1, 1)
    if not (measures and std and window and every and grid):
        return None
    written: dict[str, Any] = {"measures": measures.written, "std": std.written}
    steps = window.steps(grid, range(grid.steps), "this sensor is never read, and can be", written)
    if section["every"].given:
        written["every"] = every[1]
    names = component_names(name, std.shape if len(std.entries) > 1 else ())
    parts = zip(names, measures.entries, std.entries, strict=True)
    return [
        Sensor(label, what.expression, noise.expression, steps[:: every[0]]) for label, what, noise in parts
    ], written


def _formula(field: Field, example: str, scope: Scope) -> Value | None:
    value = scope.array(field) if field.require(example) else None
    if value and (control := value.variables.get("control")):
        fix = "use only states, parameters and t; to measure an actuator, give it a state of its own"
        field.fail(f"a sensor cannot depend on the control '{control}': it is read before the control is chosen", fix)
        return None
    return value
