"""Reads `diffusion` and `noise`, of the plant or of its impulses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.bounds import MAX_NOISES
from covctl_cli.problem.document.nodes import Items, Scalar
from covctl_cli.problem.errors import counted
from covctl_cli.problem.formulas.expression import ZERO, Expression
from covctl_cli.problem.formulas.notation import Entries, described, entries_of, is_vector
from covctl_cli.problem.sections.components import Entry, Layout, read_values, rows_of
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import Scope, Value, Written

_ALL = ""  # the key of one matrix for all the states


class _Block(NamedTuple):
    """The rows of one state."""

    entry: Entry
    width: int
    matrix: Entries | None  # None after a fault
    written: Written


def read_diffusion(
    section: Mapping[str, Field], declared: Declarations, document: dict[str, Any]
) -> tuple[tuple[Expression, ...], ...]:
    """`section` holds the two keys, and `document` is its own."""
    states, _, scope = declared
    shared = _shared(section["diffusion"], states, scope, document)
    own = _own(section["noise"], states, scope, document)
    _check_width(section["noise"], shared.shape[1] + own.shape[1])
    return tuple(map(tuple, np.hstack([shared, own])))


def _check_width(field: Field, width: int) -> None:
    if width > MAX_NOISES:
        cause = f"{width:,} Brownian motions are above the limit of {MAX_NOISES}"
        raise field.faults.stop(field.fault(cause, "use fewer columns"))


def _own(field: Field, states: Layout, scope: Scope, document: dict[str, Any]) -> Entries:
    """A column for each component that `noise` names."""
    if isinstance(field.node, Scalar) and field.given and not scope.may_be_array(field):
        field = Field(Items(field.place, [field.node] * len(states.groups)), field.path, field.place, field.faults)
    is_given = field.given and states.names and field.items()
    values = read_values(field, states, "state", scope, optional=True) if is_given else None
    noisy = [(i, values.readings[name]) for i, name in enumerate(states.names) if values and name in values.readings]
    matrix = np.full((len(states.names), len(noisy)), ZERO, dtype=object)
    for column, (row, reading) in enumerate(noisy):
        matrix[row, column] = reading.expression
    if values and noisy:
        document["noise"] = values.written
    return matrix


def _shared(field: Field, states: Layout, scope: Scope, document: dict[str, Any]) -> Entries:
    entries: list[Entry] = []
    if isinstance(field.node, Scalar) and len(states.groups) > 1 and scope.may_be_array(field):
        entries = [Entry(_ALL, field, states.names)]
    elif field.given and states.names and field.items():
        entries = rows_of(field, states, "state", scope) or []
    entries = [each for each in entries if (each.field.given or each.field.name in scope.kinds) and each.field.items()]
    _check_width(field, max((len(entry.field.items()) for entry in entries), default=0))
    blocks = [block for entry in entries if (block := _block(entry, scope))]
    width = max((block.width for block in blocks), default=0)
    _check_width(field, width)

    # A bare 0 is a row of zeros, of any width.
    zeros = [block for block in blocks if width > 1 and block.entry.field.name == "0"]
    _check_widths([block for block in blocks if not any(block is zero for zero in zeros)], width)
    matrix = np.full((len(states.names), width), ZERO, dtype=object)
    written: dict[str, Any] = {}
    for block in blocks:
        rows = [states.names.index(name) for name in block.entry.components]
        if block.matrix is not None and block.width in (1, width):
            matrix[rows] = block.matrix
        if block.width == width or block.entry.key not in states.groups:
            written[block.entry.key] = block.written
    document["diffusion"] = written.get(_ALL, written)
    return matrix


def _block(entry: Entry, scope: Scope) -> _Block | None:
    """None after a fault that leaves its width unknown."""
    field, height = entry.field, len(entry.components)
    items = field.items()
    if height == 1 and not any(isinstance(item.node, Scalar) and scope.may_be_array(item) for item in items):
        row = [value for item in items if (value := scope.formula(item))]
        matrix = entries_of((value.expression for value in row), (1, -1)) if len(row) == len(items) else None
        return _Block(entry, len(items), matrix, [value.written for value in row])

    is_whole = not isinstance(field.node, Items) or (len(items) > 1 and all(isinstance(i.node, Items) for i in items))
    parts = [field] if is_whole else items
    values = [value for part in parts if (value := scope.array(part))]
    if len(values) < len(parts):
        return None
    if len(values) == height > 1 and all(len(value.entries) == 1 for value in values):
        cause = f"a list of {height} scalars for {entry.key} could be a row or a column"
        fix = "for independent noises use 'noise'; else write the matrix in full, with a row for each component"
        field.fail(cause, fix)
        return None
    columns = [found for pair in zip(parts, values, strict=True) if (found := _columns(*pair, entry)) is not None]
    if len(columns) < len(parts):
        return None
    matrix = np.hstack(columns)
    return _Block(entry, matrix.shape[1], matrix, values[0].written if is_whole else [each.written for each in values])


def _columns(field: Field, value: Value, entry: Entry) -> Entries | None:
    height = len(entry.components)
    matrix = entries_of((each.expression for each in value.entries), value.shape)
    if matrix.size == 1:
        return np.full((height, 1), matrix.flat[0], dtype=object)
    if (matrix.ndim == 2 and len(matrix) == height) or (is_vector(value.shape) and height in (1, matrix.size)):
        return matrix.reshape(height, -1)
    what = f"{entry.key} is {described((height,) * (height > 1))}" if entry.key else f"there are {height} states"
    fix = f"give a matrix with {counted(height, 'row')}, and a column for each Brownian motion"
    field.fail(f"this is {described(value.shape)}, but {what}", fix)
    return None


def _check_widths(blocks: list[_Block], width: int) -> None:
    """No length is known in advance here, so [0,3] could pass for two columns. Refuse it unless it plainly is two."""
    rows = [block.entry.field for block in blocks]
    is_even = all(block.width == width for block in blocks)
    used = {column for row in rows for column, item in enumerate(row.items()) if item.name != "0"}
    columns_make_sense = is_even and len(rows) > 1 and len(used) == width
    has_comma = False
    for row in rows:
        if isinstance(row.node, Items) and (commas := row.decimal_commas()):
            is_all_tight = all(isinstance(item, Scalar) and item.follows_comma_tightly for item in row.node.items[1:])
            has_leading_zero = any(len(fraction) > 1 and fraction[0] == "0" for _, fraction in commas)
            if has_leading_zero or not is_all_tight or not columns_make_sense:
                has_comma |= row.fail_on_decimal_comma(allow_style=False)
    if has_comma or is_even:
        return
    widest = next(block.entry.key for block in blocks if block.width == width)
    for block in blocks:
        if block.width != width:
            cause = f"this row has {counted(block.width, 'entry', 'entries')}, but the row of {widest} has {width}"
            block.entry.field.fail(
                cause, "give every row one entry for each Brownian motion, with 0 where it has no effect"
            )
