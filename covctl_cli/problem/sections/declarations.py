"""Reads `states`, `controls`, `parameters` and `definitions`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from covctl_cli.problem.bounds import MAX_CONTROLS, MAX_NAME_LENGTH, MAX_NAMED_VALUES, MAX_STATES
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import excerpt, listed, quoted
from covctl_cli.problem.formulas.tokens import is_name
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import Choices
from covctl_cli.problem.sections.named_values import read_definitions, read_parameters
from covctl_cli.problem.sections.scope import Scope


class Declarations(NamedTuple):
    states: tuple[str, ...]  # empty after a fault that leaves their number unknown
    controls: tuple[str, ...]
    scope: Scope


def read_declarations(top: Mapping[str, Field], choices: Choices, document: dict[str, Any]) -> Declarations:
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
        field.check_count(len(entries), most, field.path)
        sound = [entry.text("a name") is not None and declare(entry, kind) for entry in entries]
        # Other sections are checked against a list with a bad name, unless that name may stand for several.
        is_countable = all(ok or re.fullmatch(r"[^\s,;]+", e.name) for ok, e in zip(sound, entries, strict=True))
        return tuple(dict.fromkeys(entry.name for entry in entries)) if is_countable else ()

    def named_values(field: Field, kind: str) -> dict[str, Field] | None:
        entries = field.entries("name: 1.5") if field.items() else []
        if entries is None:
            return None
        field.check_count(len(entries), MAX_NAMED_VALUES, field.path)
        return {key.name: value for key, value in entries if declare(key, kind)}

    states = variables(top["states"], "state", MAX_STATES, "[x, v]")
    controls = variables(top["controls"], "control", MAX_CONTROLS, "[u]")
    parameters = named_values(top["parameters"], "parameter")
    definitions = named_values(top["definitions"], "definition")
    scope = Scope(kinds, complete=bool(states and controls) and parameters is not None and definitions is not None)
    document.update(states=list(states), controls=list(controls))
    if parameters:
        document["parameters"] = read_parameters(parameters, scope, choices)
        top["parameters"].check_count(len(states) + len(scope.uncertain), MAX_STATES, "states and uncertain parameters")
    if definitions:
        document["definitions"] = read_definitions(definitions, scope)
    return Declarations(states, controls, scope)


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
