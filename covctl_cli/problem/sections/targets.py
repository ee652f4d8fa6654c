"""Reads `waypoints` and `target`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, cast

from covctl_cli.problem.bounds import MAX_STATES, MAX_WAYPOINTS
from covctl_cli.problem.definition import Target
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import choose_from, quoted
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field, match_name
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
        self._outputs = {name: i for i, name in enumerate((*declared.states, *declared.scope.uncertain))}
        self._nameable = [*self._states, *(name for name, kind in self._scope.kinds.items() if kind == "definition")]

    @property
    def definitions(self) -> tuple[str, ...]:
        return tuple(self._outputs)[len(self._states) + len(self._scope.uncertain) :]

    def waypoint(self, field: Field, written: dict[str, Any]) -> Target | None:
        if not isinstance(field.node, Table):
            field.fail("a waypoint needs 'at', and a mean or a spread", f"write it as {_WAYPOINT}")
            return None
        section = field.section("waypoints")
        assert section is not None
        step = None
        if section["at"].require("1") and (time := self._scope.time(section["at"])) and self._grid:
            step, written["at"] = self._grid.step_at(section["at"], time), time.written
            if step == 0:
                fix = f"use a time from {self._grid.times[1]:.12g} on; 'initial' gives the state at t = 0"
                section["at"].fail("a waypoint cannot be at the start, which no control can change", fix)
        return self.target(field, section, step or 0, written)

    def target(self, field: Field, section: Mapping[str, Field], step: int, written: dict[str, Any]) -> Target | None:
        match = cast(Literal["equal", "at_most"], section["match"].choice())
        names = self._states
        if names and section["states"].given:
            names = self._named(section["states"])
            written["states"] = list(names)
        if not any(section[key].given for key in ("mean", "std", "covariance")):
            field.fail("the mean and the spread are both missing", "add 'mean', or 'std' or 'covariance', or both")
        if not names:
            return None
        reader = MomentReader(names, self._scope, is_target=True)
        mean, covariance = reader.mean(section["mean"], written), reader.spread(section, written)
        written["match"] = match
        indices = tuple(self._outputs.setdefault(name, len(self._outputs)) for name in names)
        return Target(indices, mean, covariance, match, step)

    def _named(self, field: Field) -> tuple[str, ...]:
        names: list[str] = []
        entries = field.vector()
        field.check_count(len(entries), MAX_STATES, "targeted states")
        if not entries:
            field.fail("the list is empty", "name at least one state, or leave this key out to target them all")
        for entry in entries:
            if entry.text("a state's name") is None or (name := self._output(entry)) is None:
                continue
            if name in names:
                entry.fail(f"duplicate state '{name}'", "name each state once")
            else:
                names.append(name)
        return tuple(names) if len(names) == len(entries) else ()

    def _output(self, entry: Field) -> str | None:
        kinds = self._scope.kinds
        name = match_name(entry.name, self._states, kinds) or match_name(entry.name, self._nameable, kinds)
        if name is None:
            entry.fail(*self._not_an_output(entry.name))
            return None
        self._scope.used.add(name)
        variables = self._scope.variables_of(name)
        if variables is None:
            return None
        if control := variables.get("control"):
            cause = f"a target cannot name the definition '{name}', which depends on the control '{control}'"
            entry.fail(cause, "target something of the states alone, or bound it under 'constraints'")
        elif "state" not in variables:
            entry.fail(f"the definition '{name}' depends on no state", "target something that the policy can change")
        else:
            return name
        return None

    def _not_an_output(self, text: str) -> tuple[str, str]:
        match self._scope.kinds.get(text):
            case "control":
                return f"a target cannot name the control '{text}'", "bound it under 'limits' or 'constraints'"
            case "parameter":
                return f"a target cannot name the parameter '{text}'", "target something that the policy can change"
        is_formula = any(sign in text for sign in "+-*/^(")
        fix = "name the formula under 'definitions', and list that name" if is_formula else ""
        return f"{quoted(text)} is not a state or a definition", fix or choose_from(text, self._nameable)
