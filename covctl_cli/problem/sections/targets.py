"""Reads `waypoints` and `target`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, cast

from covctl_cli.problem.bounds import MAX_STATES, MAX_WAYPOINTS
from covctl_cli.problem.definition import Target
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import choose_from, quoted
from covctl_cli.problem.formulas.notation import declared_name
from covctl_cli.problem.formulas.parser import FormulaError
from covctl_cli.problem.sections.components import Layout, selection
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.gaussians import MomentReader
from covctl_cli.problem.sections.time_grid import Grid

_WAYPOINT = "{at: 1, states: [x], mean: [2], std: [0.1]}"


class Targets(NamedTuple):
    waypoints: tuple[Target, ...]
    target: Target | None
    definitions: tuple[str, ...]  # that they name


def read_targets(
    waypoints: Field, target: Field, declared: Declarations, grid: Grid | None, document: dict[str, Any]
) -> Targets:
    reader = _Reader(declared, grid)
    entries = waypoints.items() if waypoints.given else []
    waypoints.check_count(len(entries), MAX_WAYPOINTS, "waypoints")
    if entries:
        document["waypoints"] = [{} for _ in entries]
    on_the_way = [reader.waypoint(entry, document["waypoints"][i]) for i, entry in enumerate(entries)]
    final = None
    if target.given and (section := target.section("target")):
        final = reader.target(target, section, grid.steps if grid else 0, document.setdefault("target", {}))
    return Targets(tuple(filter(None, on_the_way)), final, reader.definitions)


class _Reader:
    def __init__(self, declared: Declarations, grid: Grid | None) -> None:
        self._states, self._scope, self._grid = declared.states, declared.scope, grid
        self._outputs = {name: i for i, name in enumerate((*declared.states.names, *declared.scope.uncertain))}
        self._nameable = [
            *self._states.groups,
            *(name for name, kind in self._scope.kinds.items() if kind == "definition"),
        ]

    @property
    def definitions(self) -> tuple[str, ...]:
        return tuple(self._outputs)[len(self._states.names) + len(self._scope.uncertain) :]

    def waypoint(self, field: Field, written: dict[str, Any]) -> Target | None:
        if not isinstance(field.node, Table):
            field.fail("a waypoint needs 'at', and a mean or a spread", f"write it as {_WAYPOINT}")
            return None
        section = field.keyed("waypoints")
        step = None
        if section["at"].require("1") and (time := self._scope.time(section["at"])) and self._grid:
            step, written["at"] = self._grid.step_at(time), time.written
            if step == 0:
                fix = f"use a time from {self._grid.times[1]:.12g} on; 'initial' gives the state at t = 0"
                section["at"].fail("a waypoint cannot be at the start, which no control can change", fix)
        return self.target(field, section, step or 0, written)

    def target(self, field: Field, section: Mapping[str, Field], step: int, written: dict[str, Any]) -> Target | None:
        match = cast(Literal["equal", "at_most"], section["match"].choice())
        layout = self._states
        if layout.names and section["states"].given:
            layout = self._named(section["states"])
            written["states"] = list(layout.groups)
        if not any(section[key].given for key in ("mean", "std", "covariance")):
            field.fail("the mean and the spread are both missing", "add 'mean', or 'std' or 'covariance', or both")
        if not layout.names:
            return None
        reader = MomentReader(layout, self._scope, is_target=True)
        mean, covariance = reader.mean(section["mean"], written), reader.spread(section, written)
        written["match"] = match
        indices = tuple(self._outputs.setdefault(name, len(self._outputs)) for name in layout.names)
        return Target(indices, mean, covariance, match, step)

    def _named(self, field: Field) -> Layout:
        groups: dict[str, list[str]] = {}
        entries = field.vector()
        field.check_count(len(entries), MAX_STATES, "targeted states")
        if not entries:
            field.fail("the list is empty", "name at least one state, or leave this key out to target them all")
        for entry in entries:
            if entry.text("a state's name") is None or (found := self._output(entry)) is None:
                continue
            key, names = found
            if twice := set(names).intersection(Layout(groups).names):
                entry.fail(f"duplicate state '{min(twice)}'", "name each state once")
            else:
                groups[key] = names
                field.check_count(sum(map(len, groups.values())), MAX_STATES, "targeted states")
        return Layout(groups if len(groups) == len(entries) else {})

    def _output(self, entry: Field) -> tuple[str, list[str]] | None:
        scope, written = self._scope, declared_name(entry.name).strip()
        if scope.kinds.get(written) == "definition" and written not in scope.variables:
            return None  # it has a fault of its own
        with scope.reporting(entry):
            found = selection(entry.name, list(self._states.groups), scope) or selection(
                entry.name, self._nameable, scope
            )
            if found is None:
                raise FormulaError(*self._not_an_output(entry.name))
            scope.parser.used.add(declared_name(found[0]))
            for name in found[1]:
                variables = scope.variables.get(name, {"state": name})
                if control := variables.get("control"):
                    cause = f"a target cannot name the definition '{name}', which depends on the control '{control}'"
                    raise FormulaError(cause, "target something of the states alone, or bound it under 'constraints'")
                if "state" not in variables:
                    cause = f"the definition '{name}' depends on no state"
                    raise FormulaError(cause, "target something that the policy can change")
            return found
        return None

    def _not_an_output(self, text: str) -> tuple[str, str]:
        match self._scope.kinds.get(declared_name(text)):
            case "control":
                return f"a target cannot name the control '{text}'", "bound it under 'limits' or 'constraints'"
            case "parameter":
                return f"a target cannot name the parameter '{text}'", "target something that the policy can change"
        is_formula = any(sign in text for sign in "+-*/^(")
        fix = "name the formula under 'definitions', and list that name" if is_formula else ""
        return f"{quoted(text)} is not a state or a definition", fix or choose_from(text, self._nameable)
