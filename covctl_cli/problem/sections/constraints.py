"""Reads `constraints`."""

from __future__ import annotations

import re
from typing import Any, Literal, NamedTuple, cast

from covctl_cli.problem.bounds import MAX_CONSTRAINT_STEPS, MAX_CONSTRAINTS, MAX_RISK, MIN_RISK
from covctl_cli.problem.definition import Constraint
from covctl_cli.problem.document.nodes import Scalar
from covctl_cli.problem.errors import excerpt
from covctl_cli.problem.formulas.expansion import Expander
from covctl_cli.problem.formulas.expression import FUNCTIONS, Expression, Operation
from covctl_cli.problem.formulas.namespace import ANY_VARIABLE
from covctl_cli.problem.formulas.notation import entries_of
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.intervals import read_window
from covctl_cli.problem.sections.scope import Scope
from covctl_cli.problem.sections.time_grid import Grid

_EXAMPLE = "{keep: x <= 1, risk: 0.01}"


class _Inequality(NamedTuple):
    text: str
    excesses: list[Expression]  # that must stay at or below zero; one for each component
    names_control: bool


def read_constraints(field: Field, scope: Scope, grid: Grid | None, document: dict[str, Any]) -> tuple[Constraint, ...]:
    entries = field.items() if field.given else []
    most = min(MAX_CONSTRAINTS, MAX_CONSTRAINT_STEPS // (grid.steps if grid else 1))

    def check_count(count: int, noun: str) -> None:
        if count > most:
            cause = f"{count:,} {noun} are above the limit of {most:,}"
            raise field.faults.stop(field.fault(cause, f"use fewer {noun}" + " or steps" * (most < MAX_CONSTRAINTS)))

    check_count(len(entries), "constraints")
    found = [each for entry in entries if (each := _constraint(entry, scope, grid))]
    check_count(sum(len(constraint.faces) for constraint, _ in found), "inequalities")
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
    faces = _inequalities(section["keep"], scope) if section["keep"].require("x <= 1") else []
    risk = scope.number(section["risk"]) if section["risk"].require("0.01") else None
    if risk and not MIN_RISK <= risk.value <= MAX_RISK:
        fix = "give the probability of breaking the constraint, such as 0.01 for 1%; noise rules out a risk of 0"
        section["risk"].fail(f"{risk.value:g} is not between {MIN_RISK:g} and {MAX_RISK:g}", fix)
    over = cast(Literal["step", "path"], section["over"].choice())
    window = read_window(section["during"], scope)
    if not (faces and risk and grid and window):
        return None

    texts, groups, names_control = zip(*faces, strict=True)
    excesses = tuple(excess for group in groups for excess in group)
    written: dict[str, Any] = {"keep": list(texts) if len(faces) > 1 else texts[0], "risk": risk.written}
    steps = range(grid.steps) if any(names_control) else range(1, grid.steps + 1)
    steps = window.steps(grid, steps, "this constraint can apply", written)
    if over == "path":
        written["over"] = over
    if len(excesses) == 1:
        return Constraint(texts[0], excesses[0], risk.value, steps, over), written
    return Constraint(" and ".join(texts), Operation("max", excesses), risk.value, steps, over, excesses), written


def _inequalities(field: Field, scope: Scope) -> list[_Inequality]:
    entries = field.items()
    if not entries:
        field.fail("the list is empty", "give an inequality, such as x <= 1, or a list of them")
    found = [inequality for entry in entries if (inequality := _inequality(entry, scope))]
    return found if len(found) == len(entries) else []


def _inequality(field: Field, scope: Scope) -> _Inequality | None:
    parsed = scope.parser.parse(field, inequality=True)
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
    texts = [scope.text_of(side) for side in parsed.sides[:3]]
    halves = [f"{texts[i]} {relation} {texts[i + 1]}" for i, relation in enumerate(parsed.relations[:2])]
    if len(halves) > 1:
        first, second = map(excerpt, halves)
        fix = f"write 'keep: [{first}, {second}]' for one risk, or give '{first}' and '{second}' a constraint each"
        field.fail("an inequality holds one comparison, not a chain", fix)
        return None
    ordered = [scope.counted(field, side) for side in sides][:: 1 if parsed.relations[0].startswith("<") else -1]
    with scope.reporting(field):
        arrays = [entries_of((entry.expression for entry in side.entries), side.shape) for side in ordered]
        excesses = list(Expander(scope, folds=False).each(_excess, arrays).flat)
        scope.compiled += excesses
        kinds = [scope.variables_in(excess) for excess in excesses]
        if not all("state" in each or "control" in each for each in kinds):
            subject = "the constraint" if len(kinds) == 1 else "a component of the constraint"
            field.fail(f"{subject} names no state and no control", "constrain something that the policy can change")
            return None
        text = " ".join(field.name.split())
        names_control = any("control" in each for each in kinds)
        return _Inequality(text if _is_plainly_spelled(text) else halves[0], excesses, names_control)
    return None


def _excess(lesser: Expression, greater: Expression) -> Expression:
    return Operation("add", (lesser, Operation("neg", (greater,))))


def _is_plainly_spelled(text: str) -> bool:
    """Whether the user's own text can stand in the canonical document."""
    functions = re.findall(r"\b(\w++) ?\(", text)
    return text.isascii() and all(name in FUNCTIONS for name in functions) and not re.search(r"(?<![\w.])0[0-9]", text)
