"""Reads `sensors`."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem.bounds import MAX_SENSORS, MAX_STEPS
from covctl_cli.problem.definition import Sensor
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.intervals import read_window
from covctl_cli.problem.sections.scope import Reading, Scope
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
            sensor, document.setdefault("sensors", {})[name] = found
            sensors.append(sensor)
        seen.setdefault(key.name, key)
    return tuple(sensors)


def _sensor(name: str, field: Field, scope: Scope, grid: Grid | None) -> tuple[Sensor, dict[str, Any]] | None:
    if not isinstance(field.node, Table):
        field.fail("a sensor needs 'measures' and 'std'", f"write it as {_EXAMPLE}")
        return None
    section = field.section("sensors")
    assert section is not None
    measures, std = _formula(section["measures"], "x", scope), _formula(section["std"], "0.1", scope)
    if std and std.measure.value is not None and std.measure.value < 0:
        cause = f"the standard deviation is negative ({std.measure.value:g})"
        section["std"].fail(cause, "give a positive value, or 0 for an exact reading")
    window = read_window(section["during"], scope)
    every = scope.whole_number(section["every"], 1, MAX_STEPS) if section["every"].given else (1, 1)
    if not (measures and std and window and every and grid):
        return None
    written: dict[str, Any] = {"measures": measures.written, "std": std.written}
    steps = window.steps(grid, range(grid.steps), "this sensor is never read, and can be", written)
    if section["every"].given:
        written["every"] = every[1]
    return Sensor(name, measures.expression, std.expression, steps[:: every[0]]), written


def _formula(field: Field, example: str, scope: Scope) -> Reading | None:
    reading = scope.formula(field) if field.require(example) else None
    if reading and (control := reading.variables.get("control")):
        fix = "use only states, parameters and t; to measure an actuator, give it a state of its own"
        field.fail(f"a sensor cannot depend on the control '{control}': it is read before the control is chosen", fix)
        return None
    return reading
