"""Reads `impulses`."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem.definition import Impulses
from covctl_cli.problem.formulas.expression import ZERO, Expression
from covctl_cli.problem.sections.components import read_values
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.diffusion import read_diffusion
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import Scope
from covctl_cli.problem.sections.time_grid import Grid


def read_impulses(field: Field, declared: Declarations, grid: Grid | None, document: dict[str, Any]) -> Impulses | None:
    section = field.section("impulses") if field.given else None
    if section is None or not declared.states.names:
        return None
    if not (any(section[key].given for key in ("diffusion", "noise", "cost")) or section["jump"].require("{v: dv}")):
        return None
    written = document["impulses"] = {}
    steps = _steps(section["at"], declared.scope, grid, written)
    jump = _jump(section["jump"], declared, written)
    diffusion = read_diffusion(section, declared, written)
    cost: Expression = ZERO
    if section["cost"].given and (reading := declared.scope.formula(section["cost"])):
        cost, written["cost"] = reading.expression, reading.written
    return Impulses(steps, jump, diffusion, cost)


def _steps(field: Field, scope: Scope, grid: Grid | None, written: dict[str, Any]) -> tuple[int, ...]:
    if not field.given:
        return tuple(range(grid.steps)) if grid else ()
    if not field.vector():
        field.fail("the list is empty", "give at least one time, or leave this key out for an impulse at every step")
    steps: set[int] = set()
    times, written["at"] = scope.times(field) or ([], [])
    for time in times:
        if not grid or (step := grid.step_at(time)) is None:
            continue
        if step == grid.steps:
            fix = f"use a time up to {grid.times[-2]:.12g}, or end the grid a short step after the last impulse"
            time.field.fail(f"t = {time.value:.12g} is the final time, at which no control acts", fix)
        elif step in steps:
            time.field.fail(f"t = {time.value:.12g} is listed twice", "list each time once")
        steps.add(step)
    return tuple(sorted(steps))


def _jump(field: Field, declared: Declarations, written: dict[str, Any]) -> tuple[Expression, ...]:
    states, _, scope = declared
    values = read_values(field, states, "state", scope, optional=True) if field.given else None
    written["jump"], readings = (values.written, values.readings) if values else ({}, {})
    return tuple(readings[state].expression if state in readings else ZERO for state in states.names)
