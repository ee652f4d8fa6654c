"""Reads the values of `parameters`, `tables` and `definitions`, each after those that it uses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from covctl_cli.problem.data.files import DataFiles
from covctl_cli.problem.formulas.namespace import ANY_VARIABLE
from covctl_cli.problem.formulas.notation import declared_name
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import Choices
from covctl_cli.problem.sections.ordering import dependency_order
from covctl_cli.problem.sections.parameters import define_parameter, define_value, parse_parameter
from covctl_cli.problem.sections.parsing import Parsed
from covctl_cli.problem.sections.scope import CONSTANT, Scope, Value
from covctl_cli.problem.sections.tables import define_table, parse_table


def read_definitions(fields: Mapping[str, Field], scope: Scope) -> dict[str, Any]:
    parsed = {name: found for name, field in fields.items() if (found := scope.parser.nested(field))}
    written = {}
    for name in dependency_order({name: list(each.formulas()) for name, each in parsed.items()}, fields):
        if value := scope.value(parsed[name], ANY_VARIABLE):
            written[name] = define_value(name, fields[name], value, scope)
    return written


def read_constants(
    parameters: Mapping[str, Field],
    tables: Mapping[str, Field],
    scope: Scope,
    choices: Choices,
    files: DataFiles,
    document: dict[str, Any],
) -> None:
    """Parameters and tables may use each other."""
    sources = {name: source for name, field in tables.items() if (source := parse_table(name, field, scope, files))}
    parts = {name: found for name, field in parameters.items() if (found := parse_parameter(field, scope, files))}
    parts |= {name: source.parts for name, source in sources.items()}
    formulas = {name: [each for part in found.values() for each in part.formulas()] for name, found in parts.items()}
    written: dict[str, Any] = {}
    for name in dependency_order(formulas, {**parameters, **tables}):
        values = {key: value for key, part in parts[name].items() if (value := _constant(name, part, scope))}
        if len(values) < len(parts[name]):
            continue
        if name in tables:
            written[name] = define_table(name, sources[name], values, scope)
        else:
            written[name] = define_parameter(name, parts[name], values, scope, choices)

    # The estimate holds the uncertain parameters in the file's order, so the document has to keep that.
    position = {name: index for index, name in enumerate([*parameters, *tables])}
    in_file_order = sorted(scope.uncertain, key=lambda component: position[declared_name(component)])
    if in_file_order != list(scope.uncertain) or tables:
        scope.uncertain = {name: scope.uncertain[name] for name in in_file_order}
        written = {name: written[name] for name in position if name in written}
    for section, names in (("parameters", parameters), ("tables", tables)):
        if names:
            document[section] = {name: value for name, value in written.items() if name in names}


def _constant(name: str, part: Parsed, scope: Scope) -> Value | None:
    names = (each for formula in part.formulas() for each in formula.names)
    if used := next((each for each in names if scope.kinds.get(each) == "definition"), None):
        kind = scope.kinds[name]
        otherwise = "" if kind == "table" else f", or else '{name}' to 'definitions'"
        fix = f"move '{used}' to 'parameters' if it is constant{otherwise}"
        part.field.fail(f"a {kind} cannot use the definition '{used}'", fix)
        return None
    return scope.value(part, CONSTANT)
