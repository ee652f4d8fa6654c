"""Reads `cost`."""

from __future__ import annotations

from typing import Any, NamedTuple

from covctl_cli.problem.bounds import MIN_QUANTILE
from covctl_cli.problem.document.nodes import Scalar
from covctl_cli.problem.formulas.expression import ZERO, Expression
from covctl_cli.problem.formulas.namespace import ANY_VARIABLE
from covctl_cli.problem.layout import KEYS
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import Scope


class Costs(NamedTuple):
    running: Expression = ZERO
    terminal: Expression = ZERO
    quantile: float | None = None


def read_costs(field: Field, scope: Scope, document: dict[str, Any], *, is_required: bool) -> Costs:
    """A cost is required here unless the impulses have one."""
    if is_required and not field.require("{running: u^2}"):
        return Costs()
    is_bare = isinstance(field.node, Scalar)
    section = (
        {key: field.absent(key) for key in KEYS["cost"]} | {"running": field} if is_bare else field.section("cost")
    )
    if section is None or (is_required and not (section["terminal"].given or section["running"].require("u^2"))):
        return Costs()
    written: dict[str, Any] = document.setdefault("cost", {"running": 0})
    costs: dict[str, Any] = {}
    for key in ("running", "terminal"):
        allowed = ANY_VARIABLE if key == "running" else tuple(kind for kind in ANY_VARIABLE if kind != "control")
        if section[key].given and (reading := scope.formula(section[key], allowed)):
            costs[key], written[key] = reading.expression, reading.written
    if section["quantile"].given and (quantile := scope.number(section["quantile"])):
        costs["quantile"], written["quantile"] = quantile
        if not MIN_QUANTILE <= quantile.value < 1:
            fix = "give a fraction, such as 0.99 for the cost that 99 paths in 100 stay within"
            section["quantile"].fail(f"{quantile.value:g} is not at least {MIN_QUANTILE} and below 1", fix)
    return Costs(**costs)
