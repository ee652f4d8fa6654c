"""Reads `states`, `controls`, `parameters` and `definitions`."""

from __future__ import annotations

import graphlib
import heapq
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from covctl_cli.problem.bounds import MAX_CONTROLS, MAX_NAME_LENGTH, MAX_NAMED_VALUES, MAX_STATES
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import excerpt, listed, quoted
from covctl_cli.problem.formulas.parser import Formula
from covctl_cli.problem.formulas.tokens import is_name
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import ANY_VARIABLE, Scope


class Declarations(NamedTuple):
    states: tuple[str, ...]  # empty after a fault that leaves their number unknown
    controls: tuple[str, ...]
    scope: Scope


def read_declarations(top: Mapping[str, Field], document: dict[str, Any]) -> Declarations:
    kinds: dict[str, str] = {}
    first_seen: dict[str, Field] = {}

    def declare(field: Field, kind: str) -> bool:
        name = field.name
        if name in kinds:
            line = first_seen[name].place.line
            cause = f"duplicate name {quoted(name)}: it is already a {kinds[name]}" + (f", on line {line}" * (line > 0))
            field.fail(cause, "remove or rename one of the two")
            return False
        kinds[name], first_seen[name] = kind, field
        return _check_name(field)

    def variables(field: Field, kind: str, most: int, example: str) -> tuple[str, ...]:
        if not field.require(example):
            return ()
        if isinstance(field.node, Table) or not (entries := field.vector()):
            field.fail(f"expected a list of one or more {kind} names", f"write '{field.path}: {example}'")
            return ()
        _check_count(field, len(entries), most)
        sound = [entry.text("a name") is not None and declare(entry, kind) for entry in entries]
        # Other sections are checked against a list with a bad name, unless that name may stand for several.
        is_countable = all(ok or re.fullmatch(r"[^\s,;]+", e.name) for ok, e in zip(sound, entries, strict=True))
        return tuple(dict.fromkeys(entry.name for entry in entries)) if is_countable else ()

    def named_values(field: Field, kind: str) -> dict[str, Field] | None:
        entries = field.entries("name: 1.5") if field.items() else []
        if entries is None:
            return None
        _check_count(field, len(entries), MAX_NAMED_VALUES)
        return {key.name: value for key, value in entries if declare(key, kind)}

    states = variables(top["states"], "state", MAX_STATES, "[x, v]")
    controls = variables(top["controls"], "control", MAX_CONTROLS, "[u]")
    parameters = named_values(top["parameters"], "parameter")
    definitions = named_values(top["definitions"], "definition")
    scope = Scope(kinds, complete=bool(states and controls) and parameters is not None and definitions is not None)
    document.update(states=list(states), controls=list(controls))
    for section, fields in (("parameters", parameters), ("definitions", definitions)):
        if fields:
            document[section] = _define(fields, scope, are_parameters=section == "parameters")
    return Declarations(states, controls, scope)


def _check_count(field: Field, count: int, most: int) -> None:
    if count > most:
        raise field.faults.stop(field.fault(f"{count:,} {field.path} are above the limit of {most:,}", "use fewer"))


def _check_name(field: Field) -> bool:
    name = field.name
    if name == "t":
        field.fail("the name 't' is taken: it is the time", "choose another name")
    elif len(name) > MAX_NAME_LENGTH:
        field.fail(f"the name is longer than the limit of {MAX_NAME_LENGTH} characters", "shorten it")
    elif not is_name(name):
        words = re.split(r"[\s,;]+", name)
        fix = "start with a letter, and use only letters, digits and underscores"
        if len(words) > 1 and all(map(is_name, words)):
            fix = f"write [{listed(words)}] for several names, or {excerpt('_'.join(words))} for one"
        field.fail(f"{quoted(name)} is not a valid name", fix)
    else:
        return True
    return False


def _define(fields: Mapping[str, Field], scope: Scope, *, are_parameters: bool) -> dict[str, Any]:
    formulas = {name: formula for name, field in fields.items() if (formula := scope.parse(field))}
    written = {}
    for name in _dependency_order(formulas, fields):
        field, formula = fields[name], formulas[name]
        if are_parameters and (used := [each for each in formula.names if scope.kinds.get(each) == "definition"]):
            fix = f"move '{used[0]}' to 'parameters' if it is constant, or else '{name}' to 'definitions'"
            field.fail(f"a parameter cannot use the definition '{used[0]}'", fix)
        elif reading := scope.check(field, formula, () if are_parameters else ANY_VARIABLE):
            scope.define(name, reading)
            written[name] = reading.written
    return written


def _dependency_order(formulas: Mapping[str, Formula], fields: Mapping[str, Field]) -> list[str]:
    """The file's order, but with each name after those that it uses. Reports any circles, and leaves them out."""
    names = list(formulas)
    position = {name: index for index, name in enumerate(names)}
    uses = {position[name]: [position[used] for used in formulas[name].names if used in position] for name in names}
    order: list[int] = []
    for _ in range(10):  # each search finds one circle, and may take long in a large file
        sorter = graphlib.TopologicalSorter(uses)
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            circle = error.args[1][:0:-1]
            start = circle.index(min(circle))
            chain = [names[index] for index in (*circle[start:], *circle[: start + 1])]
            shown = " -> ".join(chain if len(chain) < 12 else [*chain[:8], "...", chain[-1]])
            fields[chain[0]].fail(f"defined in a circle: {shown}", "write one of these without the others")
            for index in circle:
                uses[index] = []
                formulas[names[index]].sides.clear()
            continue
        ready: list[int] = []
        while sorter.is_active():
            for index in sorter.get_ready():
                heapq.heappush(ready, index)
            order.append(heapq.heappop(ready))
            sorter.done(order[-1])
        break
    return [names[index] for index in order]
