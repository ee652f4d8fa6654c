"""Reads what is given for each state or control, where some of them may be vectors."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.document.nodes import Items, Scalar, Table
from covctl_cli.problem.errors import counted, listed
from covctl_cli.problem.formulas.namespace import ANY_VARIABLE, Reading
from covctl_cli.problem.formulas.notation import described, is_vector, split_selection
from covctl_cli.problem.formulas.parser import FormulaError
from covctl_cli.problem.formulas.shapes import selected
from covctl_cli.problem.sections.fields import Field, match_name
from covctl_cli.problem.sections.scope import Allowed, Scope


@dataclass(frozen=True)
class Layout:
    """Some scalars in order, in the groups by which the file names them."""

    groups: Mapping[str, list[str]]

    @cached_property
    def names(self) -> list[str]:
        return [name for components in self.groups.values() for name in components]

    @property
    def has_vectors(self) -> bool:
        return len(self.names) > len(self.groups)

    def missing_from(self, given: Collection[str]) -> list[str]:
        """A vector that is missing as a whole goes by its own name."""
        lacking = {key: [name for name in names if name not in given] for key, names in self.groups.items()}
        return [each for key, names in lacking.items() for each in ([key] if names == self.groups[key] else names)]


class Entry(NamedTuple):
    key: str  # such as r, r[0] or r[0:2]
    field: Field
    components: list[str]


class Values(NamedTuple):
    """By component."""

    readings: dict[str, Reading]
    fields: dict[str, Field]  # also of those that have a fault
    written: Any


def selection(text: str, names: Sequence[str], scope: Scope) -> tuple[str, list[str]] | None:
    """The usual spelling and the components of one of `names`, or of a part of one. Raises FormulaError."""
    base, places = split_selection(text) or (text, [])
    name = match_name(base, names, scope.kinds)
    if name is None:
        return None
    components = np.array(scope.components(name), dtype=object).reshape(scope.shape_of(name))
    chosen = list((selected(components, places) if places else components).flat)
    if not places or len(chosen) == 1:
        return chosen[0] if places else name, chosen
    return name + "".join(text[text.index("[") :].split()), chosen


def entries_by_name(field: Field, layout: Layout, noun: str, scope: Scope, also: Layout | None = None) -> list[Entry]:
    """Those for components come last, and take the place of what their vector's entry says. `also` holds states."""
    assert isinstance(field.node, Table)
    groups = {**layout.groups, **(also.groups if also else {})}
    parts: dict[str, tuple[str, list[str]]] = {}
    kept = []
    for pair, (key, _) in zip(field.node.entries, field.entries("") or (), strict=True):
        with scope.reporting(key):
            if key.name == "file" and "file" not in scope.kinds:
                raise FormulaError(
                    "data cannot be read from a file here", "read it into a parameter, and name that here"
                )
            is_part = key.name not in groups and ("[" in key.name or key.name in scope.arrays)
            found = selection(key.name, list(scope.arrays), scope) if is_part else None
            if found and set(found[1]) <= {name for components in groups.values() for name in components}:
                parts[key.name] = found
            kept.append(pair)
    field = replace(field, node=Table(field.node.place, kept))
    others = [*(also.groups if also else ()), *parts]
    fields = field.by_name(list(layout.groups), noun, scope.kinds, also=others, also_noun="state" if also else "")
    spelled = {key: (key, components) for key, components in groups.items()} | parts
    return [Entry(spelled[key][0], value, spelled[key][1]) for key, value in (fields or {}).items()]


def rows_of(field: Field, layout: Layout, noun: str, scope: Scope) -> list[Entry] | None:
    """Where each entry is itself a list. With one name, a flat list is that one entry."""
    if isinstance(field.node, Table):
        return entries_by_name(field, layout, noun, scope)
    rows = field.items()
    if len(layout.groups) == 1 and (not isinstance(rows[0].node, Items) or (layout.has_vectors and len(rows) > 1)):
        rows = [field]
    return _in_order(field, rows, layout, noun)


def read_values(
    field: Field,
    layout: Layout,
    noun: str,
    scope: Scope,
    allowed: Allowed = ANY_VARIABLE,
    *,
    optional: bool = False,
    also: Layout | None = None,
) -> Values | None:
    """A scalar for each component, from a mapping, a list or a formula. An `optional` one may be null."""
    entries: list[Entry] | None
    if isinstance(field.node, Table):
        entries = entries_by_name(field, layout, noun, scope, also)
    else:
        items = field.vector()
        if len(items) != len(layout.groups) and any(map(scope.may_be_array, items)):
            return _joined(field, items, layout, noun, scope, allowed)
        if any("[" in name for name in layout.names) and isinstance(field.node, Scalar):  # also for chosen components
            items *= len(layout.groups)
        entries = _in_order(field, items, layout, noun)
    if entries is None:
        return None
    values = Values({}, {}, {})
    for key, entry, components in entries:
        if optional and not (entry.given or entry.name in scope.kinds):
            for name in values.readings.keys() & components:  # taken back from its vector's entry
                del values.readings[name]
                values.written[key] = None
            continue
        values.fields.update(dict.fromkeys(components, entry))
        if value := scope.vector(entry, len(components), key, allowed):
            values.readings.update(zip(components, value.entries, strict=True))
            values.written[key] = value.written
    is_flat_list = layout.has_vectors and not isinstance(field.node, Table) and list(values.written) == layout.names
    return values._replace(written=list(values.written.values())) if is_flat_list else values


def _in_order(field: Field, items: list[Field], layout: Layout, noun: str) -> list[Entry] | None:
    """One for each name, or one for each component."""
    groups = layout.groups if len(items) == len(layout.groups) else {name: [name] for name in layout.names}
    fields = field.in_order(items, list(groups), noun if groups == layout.groups else "component")
    return None if fields is None else [Entry(key, item, groups[key]) for key, item in fields.items()]


def _joined(
    field: Field, items: list[Field], layout: Layout, noun: str, scope: Scope, allowed: Allowed
) -> Values | None:
    """Vectors and scalars that, end to end, have a value for each component."""
    values = [value for item in items if (value := scope.array(item, allowed))]
    if len(values) < len(items):
        return None
    readings, size = [entry for value in values for entry in value.entries], len(layout.names)
    if len(readings) == 1 and layout.has_vectors:
        readings *= size
    shapes = [value.shape for value in values if not is_vector(value.shape)]
    if shapes or len(readings) != size:
        found = described(shapes[0] if shapes else (len(readings),) * (len(readings) > 1))
        wanted = f"{described((size,))}, for {counted(len(layout.groups), noun)}"
        field.fail(f"expected {wanted}, but found {found}", f"give values in the order [{listed(layout.names)}]")
        return None
    written = [value.written for value in values]
    by_name = dict(zip(layout.names, readings, strict=True))
    return Values(by_name, dict.fromkeys(by_name, field), written if len(written) > 1 else written[0])
