"""Reads `states`, `controls`, `parameters` and `definitions`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from covctl_cli.problem.bounds import MAX_CONTROLS, MAX_NAME_LENGTH, MAX_NAMED_VALUES, MAX_STATES, MAX_TABLES
from covctl_cli.problem.data.files import DataFiles
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.errors import excerpt, listed, quoted
from covctl_cli.problem.formulas.tokens import is_name
from covctl_cli.problem.sections.components import Layout
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import Choices
from covctl_cli.problem.sections.named_values import read_constants, read_definitions
from covctl_cli.problem.sections.scope import Scope


class Declarations(NamedTuple):
    states: Layout  # empty after a fault that leaves their number unknown
    controls: Layout
    scope: Scope


def read_declarations(
    top: Mapping[str, Field], choices: Choices, files: DataFiles, document: dict[str, Any]
) -> Declarations:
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

    def variables(field: Field, kind: str, most: int, example: str) -> dict[str, Field | None]:
        """Each name, with its length if it has one."""
        if not field.require(example):
            return {}
        lengths = _with_lengths(field)
        if not (entries := [entry for entry, _ in lengths]):
            field.fail(f"expected a list of one or more {kind} names", f"write '{field.path}: {example}'")
            return {}
        field.check_count(len(entries), most, field.path)
        sound = [entry.text("a name") is not None and declare(entry, kind) for entry in entries]
        # Other sections are checked against a list with a bad name, unless that name may stand for several.
        is_countable = all(ok or re.fullmatch(r"[^\s,;(\[]+", e.name) for ok, e in zip(sound, entries, strict=True))
        return {entry.name: length for entry, length in lengths} if is_countable else {}

    def named_values(field: Field, kind: str, most: int = MAX_NAMED_VALUES) -> dict[str, Field] | None:
        entries = field.entries("name: 1.5") if field.items() else []
        if entries is None:
            return None
        field.check_count(len(entries), most, field.path)
        return {key.name: value for key, value in entries if declare(key, kind)}

    states = variables(top["states"], "state", MAX_STATES, "[x, v]")
    controls = variables(top["controls"], "control", MAX_CONTROLS, "[u]")
    parameters = named_values(top["parameters"], "parameter")
    tables = named_values(top["tables"], "table", MAX_TABLES)
    definitions = named_values(top["definitions"], "definition")
    scope = Scope(kinds, complete=bool(states and controls) and None not in (parameters, tables, definitions))
    document.update(states=[], controls=[])
    read_constants(parameters or {}, tables or {}, scope, choices, files, document)
    state_layout = _layout(top["states"], states, MAX_STATES, scope, document)
    control_layout = _layout(top["controls"], controls, MAX_CONTROLS, scope, document)
    size = len(state_layout.names) + len(scope.uncertain)
    top["parameters"].check_count(size, MAX_STATES, "states and uncertain parameters")
    if definitions:
        document["definitions"] = read_definitions(definitions, scope)
    return Declarations(state_layout, control_layout, scope)


def _with_lengths(field: Field) -> list[tuple[Field, Field | None]]:
    """From {r: 3, mass: 1}, from [x, v], or from a mixture such as [r: 3, mass]."""
    found: list[tuple[Field, Field | None]] = []
    for entry in field.vector():
        if isinstance(entry.node, Table):
            found += [(key, length if length.given else None) for key, length in entry.entries("") or ()]
        else:
            found.append((entry, None))
    return found


def _layout(
    field: Field, lengths: Mapping[str, Field | None], most: int, scope: Scope, document: dict[str, Any]
) -> Layout:
    """A length may be a formula in the parameters."""
    sizes = {name: scope.whole_number(length, 1, most) if length else (1, 1) for name, length in lengths.items()}
    for name, size in sizes.items():
        if size is None:
            scope.variables.pop(name, None)
        elif size[0] > 1:
            scope.define_array(name, (size[0],))
    written = {name: size[1] for name, size in sizes.items() if size}
    document[field.path] = list(written) if set(written.values()) <= {1} else written
    layout = Layout({name: scope.components(name) for name in sizes} if len(written) == len(sizes) else {})
    field.check_count(len(layout.names), most, field.path)
    return layout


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
        elif sized := re.fullmatch(r"(\w+) ?[\[(](\w+)[\])]", name):
            fix = f"for a vector, give its length after a colon, as in {{{sized[1]}: 3}}"
        field.fail(f"{quoted(name)} is not a valid name", fix)
    else:
        return True
    return False
