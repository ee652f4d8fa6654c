"""Reads `dynamics` and `diffusion`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from covctl_cli.problem.bounds import MAX_NOISES
from covctl_cli.problem.document.nodes import Items, Scalar
from covctl_cli.problem.errors import counted, listed
from covctl_cli.problem.formulas.expression import ZERO, Expression
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field


def read_drift(field: Field, declared: Declarations, document: dict[str, Any]) -> tuple[Expression, ...]:
    states, _, scope = declared
    if not field.require("{x: v, v: u}") or not states:
        return ()
    entries = field.by_name(states, "state", scope.kinds)
    if entries is None:
        return ()
    if missing := [state for state in states if state not in entries]:
        field.fail(f"there is no entry for {listed(missing)}", f"give each state one, such as '{missing[0]}: 0'")
    readings = {state: reading for state, entry in entries.items() if (reading := scope.formula(entry))}
    document["dynamics"] = {state: reading.written for state, reading in readings.items()}
    return tuple(reading.expression for reading in readings.values())


def read_diffusion(
    field: Field, declared: Declarations, document: dict[str, Any]
) -> tuple[tuple[Expression, ...], ...]:
    """`document` is that of the section which holds this key."""
    states, _, scope = declared
    rows = _rows(field, declared)
    widths = {state: len(row.items()) for state, row in rows.items()}
    width = max(widths.values(), default=0)
    if width > MAX_NOISES:
        cause = f"{width:,} Brownian motions are above the limit of {MAX_NOISES}"
        raise field.faults.stop(field.fault(cause, "use fewer columns"))
    # A bare 0 is a row of zeros, of any width.
    rows = {state: row for state, row in rows.items() if width == 1 or row.name != "0"}
    _check_widths(rows, width)
    matrix = {state: [r for entry in row.items() if (r := scope.formula(entry))] for state, row in rows.items()}
    document["diffusion"] = {state: [reading.written for reading in row] for state, row in matrix.items()}
    return tuple(tuple(r.expression for r in matrix[state]) if state in matrix else (ZERO,) * width for state in states)


def _rows(field: Field, declared: Declarations) -> dict[str, Field]:
    states, _, scope = declared
    if not field.given or not states or not field.items():
        return {}
    rows = field.rows_by_name(states, "state", scope.kinds)
    return {state: row for state, row in (rows or {}).items() if (row.given or row.name in scope.kinds) and row.items()}


def _check_widths(rows: Mapping[str, Field], width: int) -> None:
    """No length is known in advance here, so [0,3] could pass for two columns. Refuse it unless it plainly is two."""
    entries = [row.items() for row in rows.values()]
    is_even = all(len(row) == width for row in entries)
    columns_make_sense = (
        is_even and len(rows) > 1 and all(any(row[column].name != "0" for row in entries) for column in range(width))
    )
    has_comma = False
    for row in rows.values():
        if isinstance(row.node, Items) and (commas := row.decimal_commas()):
            is_all_tight = all(isinstance(item, Scalar) and item.follows_comma_tightly for item in row.node.items[1:])
            has_leading_zero = any(len(fraction) > 1 and fraction[0] == "0" for _, fraction in commas)
            if has_leading_zero or not is_all_tight or not columns_make_sense:
                has_comma |= row.fail_on_decimal_comma(allow_style=False)
    if has_comma or is_even:
        return
    widest = next(state for state, row in rows.items() if len(row.items()) == width)
    for row, found in zip(rows.values(), entries, strict=True):
        if len(found) != width:
            cause = f"this row has {counted(len(found), 'entry', 'entries')}, but the row of {widest} has {width}"
            row.fail(cause, "give every row one entry for each Brownian motion, with 0 where it has no effect")
