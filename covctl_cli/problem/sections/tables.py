"""Reads one of `tables`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.data.files import DataFiles
from covctl_cli.problem.data.points import DataError, on_grid
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.formulas.interpolation import LookupTable
from covctl_cli.problem.formulas.notation import ARRAY_FUNCTIONS
from covctl_cli.problem.formulas.spellings import ARGUMENT_COUNTS
from covctl_cli.problem.formulas.tokens import lookalike
from covctl_cli.problem.layout import TABLE_COLUMNS
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.parsing import Parsed
from covctl_cli.problem.sections.scope import Scope, Value

_EXAMPLE = "{x: [0, 1, 2], values: [5, 4, 2]}"


class TableSource(NamedTuple):
    field: Field
    parts: dict[str, Parsed]  # its inputs, and then its values
    holds: bool


def parse_table(name: str, field: Field, scope: Scope, files: DataFiles) -> TableSource | None:
    if lookalike(name) in (*ARGUMENT_COUNTS, *ARRAY_FUNCTIONS, "if"):
        field.fail(f"the name '{name}' is taken: it is a function", "choose another name")
        return None
    if not isinstance(field.node, Table):
        field.fail("a table needs 'x' and 'values', or a 'file'", f"write it as {_EXAMPLE} or {{file: data.csv}}")
        return None
    section = field.keyed("tables")
    holds = section["outside"].choice() == "hold"
    if section["file"].given:
        data = files.table(section)
        return TableSource(field, {key: Parsed(field, array) for key, array in data.items()}, holds) if data else None
    if section["decimal"].given:
        section["decimal"].fail("'decimal' goes with 'file'", "add 'file: ...', or remove this key")
    if not (section["x"].require("[0, 1, 2]") & section["values"].require("[5, 4, 2]")):
        return None
    given = [key for key in TABLE_COLUMNS if section[key].given]
    parts = {key: parsed for key in given if (parsed := scope.parser.nested(section[key]))}
    return TableSource(field, parts, holds) if len(parts) == len(given) else None


def define_table(name: str, source: TableSource, values: Mapping[str, Value], scope: Scope) -> dict[str, Any]:
    """Returns it as the document holds it."""
    try:
        *axes, outputs = on_grid({key: value.numbers for key, value in values.items()}).values()
        table = LookupTable(name, tuple(axes), outputs, source.holds)
        if not np.isfinite(table.nodes).all():
            raise DataError("the table's slopes are outside the range of a float", "state it in other units")
    except DataError as error:
        source.field.fail(error.cause, error.fix)
        return {}
    scope.tables[name] = table
    free = next((each for value in values.values() if (each := value.variables.get("free"))), None)
    scope.variables[name] = {"free": free} if free else {}
    return {key: value.written for key, value in values.items()} | ({"outside": "hold"} if source.holds else {})
