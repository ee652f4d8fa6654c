"""Reads `constraints`."""

from __future__ import annotations

import math
import re
from typing import Any

from covctl_cli.problem.bounds import MAX_CONSTRAINT_STEPS, MAX_CONSTRAINTS, MAX_RISK, MIN_RISK
from covctl_cli.problem.definition import Constraint
from covctl_cli.problem.document.nodes import Scalar
from covctl_cli.problem.errors import excerpt
from covctl_cli.problem.formulas.expression import FUNCTIONS, Expression, Operation
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import ANY_VARIABLE, Constant, Scope
from covctl_cli.problem.sections.time_grid import Grid

_EXAMPLE = "{keep: x <= 1, risk: 0.01}"


def read_constraints(field: Field, scope: Scope, grid: Grid | None, document: dict[str, Any]) -> tuple[Constraint, ...]:
    entries = field.items() if field.given else []
    most = min(MAX_CONSTRAINTS, MAX_CONSTRAINT_STEPS // (grid.steps if grid else 1))
    if len(entries) > most:
        cause = f"{len(entries):,} constraints are above the limit of {most:,}"
        raise field.faults.stop(field.fault(cause, "use fewer constraints" + " or steps" * (most < MAX_CONSTRAINTS)))
    found = [each for entry in entries if (each := _constraint(entry, scope, grid))]
    if found:
        document["constraints"] = [written for _, written in found]
    return tuple(constraint for constraint, _ in found)


def _constraint(field: Field, scope: Scope, grid: Grid | None) -> tuple[Constraint, dict[str, Any]] | None:
    if isinstance(field.node, Scalar):
        field.fail("a constraint needs 'keep' and 'risk'", f"write it as {_EXAMPLE}")
        return None
    section = field.section("constraints")
    if section is None:
        return None
    inequality = _inequality(section["keep"], scope) if section["keep"].require("x <= 1") else None
    risk = scope.number(section["risk"]) if section["risk"].require("0.01") else None
    if risk and not MIN_RISK <= risk.value <= MAX_RISK:
        fix = "give the probability of breaking the constraint, such as 0.01 for 1%; noise rules out a risk of 0"
        section["risk"].fail(f"{risk.value:g} is not between {MIN_RISK:g} and {MAX_RISK:g}", fix)
    during = section["during"]
    window = read_interval(during, scope, "[start, end]") if during.given else None
    if window and window[0].value > window[1].value:
        during.fail("the window ends before it starts", "write [start, end], with the earlier time first")
        return None
    if not (inequality and risk and grid) or (during.given and not window):
        return None

    text, excess, names_control = inequality
    written: dict[str, Any] = {"keep": text, "risk": risk.written}
    steps = range(grid.steps) if names_control else range(1, grid.steps + 1)
    if window:
        written["during"] = [end.written for end in window]
        first, last = steps[0] * grid.dt, steps[-1] * grid.dt
        steps = _steps_inside(steps, window[0].value, window[1].value, grid.dt)
        if not steps:
            fix = f"widen it: this constraint can apply from t = {first:g} to {last:g}, every {grid.dt:g}"
            during.fail("the window holds no time of the grid", fix)
    return Constraint(text, excess, risk.value, steps), written


def read_interval(field: Field, scope: Scope, form: str) -> tuple[Constant, Constant] | None:
    ends = field.vector()
    if len(ends) != 2:
        if not field.fail_on_decimal_comma():
            field.fail(f"expected 2 entries, but found {len(ends):,}", f"write {form}; null leaves an end open")
        return None
    low, high = scope.bound(ends[0], -math.inf), scope.bound(ends[1], math.inf)
    return (low, high) if low and high else None


def _steps_inside(steps: range, start: float, end: float, dt: float) -> range:
    slack = min(max(1e-9 / dt, 1e-10), 1e-3)  # in steps: rounding must not drop a time at the window's edge
    first, last = (min(max(time / dt, -1.0), steps.stop) for time in (start, end))
    return range(max(steps.start, math.ceil(first - slack)), min(steps.stop, math.floor(last + slack) + 1))


def _inequality(field: Field, scope: Scope) -> tuple[str, Expression, bool] | None:
    """Its text, the excess that must stay at or below zero, and whether that depends on a control."""
    parsed = scope.parse(field, inequality=True)
    if parsed is None or not parsed.sides:
        return None
    if not parsed.relations:
        field.fail("this is not an inequality", "compare two sides with <= or >=, as in x <= 1")
        return None
    sides = [
        reading for side in range(len(parsed.sides[:3])) if (reading := scope.check(field, parsed, ANY_VARIABLE, side))
    ]
    if len(sides) < len(parsed.sides[:3]):
        return None
    texts = [scope.text_of(side.expression) for side in sides]
    halves = [f"{texts[i]} {relation} {texts[i + 1]}" for i, relation in enumerate(parsed.relations[:2])]
    if len(halves) > 1:
        fix = f"write two constraints, each with its own risk: '{excerpt(halves[0])}' and '{excerpt(halves[1])}'"
        field.fail("a constraint holds one comparison, not a chain", fix)
        return None
    variables = sides[0].variables
    if "state" not in variables and "control" not in variables:
        field.fail("the constraint names no state and no control", "constrain something that the policy can change")
        return None
    for side in sides:
        scope.count(field, side)
    lesser, greater = sides if parsed.relations[0].startswith("<") else reversed(sides)
    excess = Operation("add", (lesser.expression, Operation("neg", (greater.expression,))))
    text = " ".join(field.name.split())
    return text if _is_plainly_spelled(text) else halves[0], excess, "control" in variables


def _is_plainly_spelled(text: str) -> bool:
    """Whether the user's own text can stand in the canonical document."""
    functions = re.findall(r"\b(\w++) ?\(", text)
    return text.isascii() and all(name in FUNCTIONS for name in functions) and not re.search(r"(?<![\w.])0[0-9]", text)
