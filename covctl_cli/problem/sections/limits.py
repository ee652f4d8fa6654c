"""Reads `limits`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.definition import Array, NormLimit
from covctl_cli.problem.document.lookup import keys_of
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import choose_from, listed, quoted
from covctl_cli.problem.sections.components import Entry, Layout, rows_of, selection
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field, match_name
from covctl_cli.problem.sections.intervals import ends_of
from covctl_cli.problem.sections.scope import CONSTANT, Scope, Written


class Limits(NamedTuple):
    lower: Array
    upper: Array
    norms: tuple[NormLimit, ...] = ()


def read_limits(field: Field, declared: Declarations, document: dict[str, Any]) -> Limits:
    _, controls, scope = declared
    limits = Limits(np.full(len(controls.names), -np.inf), np.full(len(controls.names), np.inf))
    if not field.given or not controls.names or not field.items():
        return limits
    ranges, norms = _split(field)
    if not match_name("norm", list(controls.groups)) and "norm" in keys_of(ranges.node):
        field.fail("the limit on a norm has no label", "put it under one, as in 'engine: {norm: [ax, ay], max: 1}'")
        return limits
    written: dict[str, Any] = {}
    for entry in rows_of(ranges, controls, "control", scope) or ():
        indices = [controls.names.index(name) for name in entry.components]
        if not entry.field.given and entry.key not in controls.groups:  # this component is left out of its vector's
            limits.lower[indices], limits.upper[indices], written[entry.key] = -np.inf, np.inf, None
        elif entry.field.given and (found := _range(entry, scope)):
            limits.lower[indices], limits.upper[indices], written[entry.key] = found
    for key, value in norms:
        if key.name in written:
            key.fail(f"duplicate key {quoted(key.name)}", "give the limit on the norm a label of its own")
        elif (label := key.label()) and (norm := _norm_limit(label, value, declared, limits)):
            limit, written[label] = norm
            limits = limits._replace(norms=(*limits.norms, limit))
    if written:
        document["limits"] = written
    return limits


def _range(entry: Entry, scope: Scope) -> tuple[Array, Array, list[Written]] | None:
    """Each end is a scalar, or a vector of as many components as the control."""
    ends = ends_of(
        entry.field, scope, "[lowest, highest]" + ", each a scalar or a vector" * (len(entry.components) > 1)
    )
    if ends is None:
        return None
    low, high = _end(ends[0], entry, -math.inf, scope), _end(ends[1], entry, math.inf, scope)
    if not (low and high):
        return None
    for name, least, most in zip(entry.components, low[0], high[0], strict=True):
        if least >= most:
            whose = f" of {name}" * (len(entry.components) > 1)
            cause = f"the lower limit {least:g}{whose} is not below the upper limit {most:g}"
            both = ", with all the lowest values in one list and all the highest in the other" if whose else ""
            entry.field.fail(cause, f"write [lowest, highest]{both}")
            break
    return low[0], high[0], [low[1], high[1]]


def _end(field: Field, entry: Entry, open_end: float, scope: Scope) -> tuple[Array, Written] | None:
    size = len(entry.components)
    if size > 1 and len(field.items()) == size:
        bounds = [bound for item in field.items() if (bound := scope.bound(item, open_end))]
        values, written = [bound.value for bound in bounds], [bound.written for bound in bounds]
        return (np.array(values), written) if len(bounds) == size else None
    if size > 1 and scope.may_be_array(field):
        value = scope.vector(field, size, entry.key, CONSTANT)
        return value and (value.numbers, value.written)
    bound = scope.bound(field, open_end)
    return bound and (np.full(size, bound.value), bound.written)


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
    if label in declared.controls.groups and "norm" not in {key.name.casefold() for key, _ in field.entries("") or ()}:
        field.fail("expected a list, but found a mapping", "write [lowest, highest]; null leaves an end open")
        return None
    section = field.keyed("limits")
    named = _controls(section["norm"], declared, others.norms) if section["norm"].require("[ax, ay]") else Layout({})
    names = named.names
    most = declared.scope.number(section["max"]) if section["max"].require("1") else None
    if not (names and most):
        return None
    indices = [declared.controls.names.index(name) for name in names]
    least = math.hypot(*np.clip(0.0, others.lower[indices], others.upper[indices]))
    if most.value <= 0:
        section["max"].fail(f"{most.value:g} is not positive", "give the largest norm that the controls may have")
    elif most.value <= least:
        cause = f"the ranges of {listed(names)} keep their norm at {least:g} or more, which leaves no room"
        section["max"].fail(cause, "raise this limit, or widen those ranges")
    return NormLimit(label, tuple(indices), most.value), {"norm": list(named.groups), "max": most.written}


def _controls(field: Field, declared: Declarations, others: tuple[NormLimit, ...]) -> Layout:
    _, controls, scope = declared
    taken = {controls.names[index]: limit.label for limit in others for index in limit.controls}
    groups: dict[str, list[str]] = {}
    entries = field.vector()
    if not entries:
        field.fail("the list is empty", "name the controls whose norm is limited")
    for entry in entries:
        if entry.text("a control's name") is None:
            continue
        with scope.reporting(entry):
            key, names = selection(entry.name, list(controls.groups), scope) or ("", [])
            if not names:
                entry.fail(f"{quoted(entry.name)} is not a control", choose_from(entry.name, controls.groups))
            elif twice := [name for name in names if name in Layout(groups).names]:
                entry.fail(f"duplicate control '{twice[0]}'", "name each control once")
            elif twice := [name for name in names if name in taken]:
                cause = f"the control '{twice[0]}' is already in the limit {quoted(taken[twice[0]])}"
                entry.fail(cause, "keep it in one limit on a norm, and write the other as a constraint")
            else:
                groups[key] = names
    return Layout(groups if len(groups) == len(entries) else {})
