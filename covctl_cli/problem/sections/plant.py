"""Reads `dynamics`."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem.errors import listed
from covctl_cli.problem.formulas.expression import Expression
from covctl_cli.problem.sections.components import read_values
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field


def read_drift(field: Field, declared: Declarations, document: dict[str, Any]) -> tuple[Expression, ...]:
    states, _, scope = declared
    values = read_values(field, states, "state", scope) if field.require("{x: v, v: u}") and states.names else None
    if values is None:
        return ()
    if missing := states.missing_from(values.fields):
        field.fail(f"there is no entry for {listed(missing)}", f"give each state one, such as '{missing[0]}: 0'")
    document["dynamics"] = values.written
    return tuple(values.readings[state].expression for state in states.names if state in values.readings)
