"""Reads `impulses`."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem.definition import Impulses
from covctl_cli.problem.document.nodes import Table, is_null
from covctl_cli.problem.formulas.expression import ZERO, Expression
from covctl_cli.problem.layout import keyword
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.plant import read_diffusion
from covctl_cli.problem.sections.scope import Scope
from covctl_cli.problem.sections.time_grid import Grid


def names_a_cost(field: Field) -> bool:
    entries = field.node.entries if isinstance(field.node, Table) else []
    return any(keyword(key.text) == "cost" and not is_null(value) for key, value in entries)


def read_impulses(field: Field, declared: Declarations, grid: Grid | None, document: dict[str, Any]) -> Impulses | None:
    section = field.section("impulses") if field.given else None
    if section is None or not declared.states:
        return None
    if not (section["diffusion"].given or section["cost"].given or section["jump"].require("{v: dv}")):
        return None
    written = document["impulses"] = {}
    steps = _steps(section["at"], declared.scope, grid, written)
    jump = _jump(section["jump"], declared, written)
    diffusion = read_diffusion(section["diffusion"], declared, written)
    cost: Expression = ZERO
    if section["cost"].given and (reading := declared.scope.formula(section["cost"])):
        cost, written["cost"] = reading.expression, reading.written
    return Impulses(steps, jump, diffusion, cost)


def _steps(field: Field, scope: Scope, grid: Grid | None, written: dict[str, Any]) -> tuple[int, ...]:
    if not field.given:
        return tuple(range(grid.steps)) if grid else ()
    entries = field.vector()
    if not entries:
        field.fail("the list is empty", "give at least one time, or leave this key out for an impulse at every step")
    steps: set[int] = set()
    written["at"] = []
    for entry in entries:
        time = scope.time(entry)
        if not (time and grid) or (step := grid.step_at(entry, time)) is None:
            continue
        if step == grid.steps:
            fix = f"use a time up to {grid.times[-2]:.12g}, or end the grid a short step after the last impulse"
            entry.fail(f"t = {time.value:.12g} is the final time, at which no control acts", fix)
        elif step in steps:
            entry.fail(f"t = {time.value:.12g} is listed twice", "list each time once")
        steps.add(step)
        written["at"].append(time.written)
    return tuple(sorted(steps))


def _jump(field: Field, declared: Declarations, written: dict[str, Any]) -> tuple[Expression, ...]:
    states, _, scope = declared
    entries = (field.by_name(states, "state", scope.kinds) if field.given else None) or {}
    readings = {
        state: reading
        for state, entry in entries.items()
        if (entry.given or entry.name in scope.kinds) and (reading := scope.formula(entry))
    }
    written["jump"] = {state: reading.written for state, reading in readings.items()}
    return tuple(readings[state].expression if state in readings else ZERO for state in states)
