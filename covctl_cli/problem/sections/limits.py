"""Reads `limits`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.definition import Array, NormLimit
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import choose_from, listed, quoted
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field, match_name
from covctl_cli.problem.sections.intervals import read_interval


class Limits(NamedTuple):
    lower: Array
    upper: Array
    norms: tuple[NormLimit, ...] = ()


def read_limits(field: Field, declared: Declarations, document: dict[str, Any]) -> Limits:
    _, controls, scope = declared
    limits = Limits(np.full(len(controls), -np.inf), np.full(len(controls), np.inf))
    if not field.given or not controls or not field.items():
        return limits
    ranges, norms = _split(field)
    written: dict[str, Any] = {}
    for control, entry in (ranges.rows_by_name(controls, "control", scope.kinds) or {}).items():
        if entry.given and (ends := read_interval(entry, scope, "[lowest, highest]")):
            low, high = ends
            if low.value >= high.value:
                cause = f"the lower limit {low.value:g} is not below the upper limit {high.value:g}"
                entry.fail(cause, "write [lowest, highest]")
            index = controls.index(control)
            limits.lower[index], limits.upper[index] = low.value, high.value
            written[control] = [low.written, high.written]
    for key, entry in norms:
        if key.name in written:
            key.fail(f"duplicate key {quoted(key.name)}", "give the limit on the norm a label of its own")
        elif (label := key.label()) and (found := _norm_limit(label, entry, declared, limits)):
            limit, written[label] = found
            limits = limits._replace(norms=(*limits.norms, limit))
    if written:
        document["limits"] = written
    return limits


def _split(field: Field) -> tuple[Field, list[tuple[Field, Field]]]:
    """The ranges of single controls, and the entries that hold a mapping, which limit a norm."""
    if not isinstance(field.node, Table):
        return field, []
    ranges = Table(field.node.place, [entry for entry in field.node.entries if not isinstance(entry[1], Table)])
    norms = [(key, value) for key, value in field.entries("") or () if isinstance(value.node, Table)]
    return replace(field, node=ranges), norms


def _norm_limit(
    label: str, field: Field, declared: Declarations, others: Limits
) -> tuple[NormLimit, dict[str, Any]] | None:
    if label in declared.controls and "norm" not in {key.name.casefold() for key, _ in field.entries("") or ()}:
        field.fail("expected a list, but found a mapping", "write [lowest, highest]; null leaves an end open")
        return None
    section = field.section("limits")
    assert section is not None
    names = _controls(section["norm"], declared, others.norms) if section["norm"].require("[ax, ay]") else []
    most = declared.scope.number(section["max"]) if section["max"].require("1") else None
    if not (names and most):
        return None
    indices = [declared.controls.index(name) for name in names]
    least = math.hypot(*np.clip(0.0, others.lower[indices], others.upper[indices]))
    if most.value <= 0:
        section["max"].fail(f"{most.value:g} is not positive", "give the largest norm that the controls may have")
    elif most.value <= least:
        cause = f"the ranges of {listed(names)} keep their norm at {least:g} or more, which leaves no room"
        section["max"].fail(cause, "raise this limit, or widen those ranges")
    return NormLimit(label, tuple(indices), most.value), {"norm": names, "max": most.written}


def _controls(field: Field, declared: Declarations, others: tuple[NormLimit, ...]) -> list[str]:
    controls = declared.controls
    taken = {controls[index]: limit.label for limit in others for index in limit.controls}
    names: list[str] = []
    entries = field.vector()
    if not entries:
        field.fail("the list is empty", "name the controls whose norm is limited")
    for entry in entries:
        if entry.text("a control's name") is None:
            continue
        name = match_name(entry.name, controls, declared.scope.kinds)
        if name is None:
            entry.fail(f"{quoted(entry.name)} is not a control", choose_from(entry.name, controls))
        elif name in names:
            entry.fail(f"duplicate control '{name}'", "name each control once")
        elif name in taken:
            cause = f"the control '{name}' is already in the limit {quoted(taken[name])}"
            entry.fail(cause, "keep it in one limit on a norm, and write the other as a constraint")
        else:
            names.append(name)
    return names if len(names) == len(entries) else []
