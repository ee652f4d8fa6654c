"""YAML text -> nodes. Built from the parser's events, so that no Python object is ever constructed from a file."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import yaml

from covctl_cli.problem.bounds import MAX_LINES
from covctl_cli.problem.document.nodes import Allowance, Items, Node, Scalar, Table, is_null, summary
from covctl_cli.problem.document.yaml_errors import character_fault, syntax_fault
from covctl_cli.problem.document.yaml_repairs import (
    hide_formula_brackets,
    hide_formula_signs,
    restore_formula_signs,
    tab_readings,
    tidied,
)
from covctl_cli.problem.errors import Fault, Place, ProblemError, excerpt, quoted, refusal

NULL_SPELLINGS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "null", "seq", "map"))}
_COLON_WITHOUT_SPACE = re.compile(r"(\w+):(.+)")


def parse_yaml(text: str, source: str, *, numbered: bool = True) -> Node:
    text = tidied(text)
    if text.count("\n") > MAX_LINES:
        cause = f"the file is longer than the limit of {MAX_LINES:,} lines"
        raise refusal(Fault(Place(source), "", cause, "check that this is a problem file; write lists on one line"))
    if fault := character_fault(text, source, numbered):
        raise refusal(fault)
    trees: list[Node] = []
    faults: list[Fault] = []
    for repair in (str, hide_formula_brackets):  # brackets are YAML's own wherever they can be
        for reading in tab_readings(hide_formula_signs(repair(text))):
            try:
                trees.append(_Builder(reading, source, numbered).document())
            except yaml.MarkedYAMLError as error:
                faults.append(syntax_fault(error, text, source, numbered))
        if trees:
            break
    else:
        raise refusal(max(faults, key=lambda fault: fault.place.line))
    for other in trees[1:]:
        if unclear := _key_depths(trees[0]) ^ _key_depths(other):
            line = min(line for line, _ in unclear)
            cause = "tabs and spaces are mixed, and what this line belongs to depends on the width of a tab"
            written = excerpt(text.split("\n")[line - 1])
            raise refusal(Fault(Place(source, line), "", cause, "indent with spaces only", written))
    return trees[0]


def _key_depths(root: Node) -> set[tuple[int, int]]:
    """The line and the depth of every key and list entry."""
    found: set[tuple[int, int]] = set()
    pending = [(root, 0)]
    while pending:
        node, depth = pending.pop()
        if isinstance(node, Table):
            found.update((key.place.line, depth) for key, _ in node.entries)
            pending.extend((value, depth + 1) for _, value in node.entries)
        elif isinstance(node, Items):
            found.update((item.place.line, depth) for item in node.items)
            pending.extend((item, depth + 1) for item in node.items)
    return found


class _Anchored(NamedTuple):
    node: Node
    values: int
    characters: int
    height: int


class _Builder:
    def __init__(self, text: str, source: str, numbered: bool) -> None:
        self._events: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)(text)
        self._lines = text.split("\n")
        self._source, self._numbered = source, numbered
        self._allowance = Allowance()
        self._anchors: dict[str, _Anchored] = {}
        self._deepest = 0
        self._end_of_scalar = (-1, -1)

    def document(self) -> Node:
        root: Node = Scalar(Place(self._source, int(self._numbered)), "", is_null=True)
        while not isinstance(event := self._events.get_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and not is_null(node := self._node(event, 0)):
                if not is_null(root):
                    raise self._refuse(event, "a second YAML document starts here", "remove the '---' line above")
                root = node
        return root

    def _node(self, event: Any, depth: int) -> Node:
        place, spent = Place(self._source, event.start_mark.line + 1 if self._numbered else 0), self._allowance
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, place, depth)
        if event.tag not in _PLAIN_TAGS:
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            raise self._refuse(event, f"the YAML tag {quoted(tag)} is not allowed", "write a plain value")
        values, characters, deepest_outside = spent.values, spent.characters, self._deepest
        self._deepest = depth
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            spent.spend(place, characters=len(event.value))
            node = self._scalar(event, place)
        else:
            spent.spend(place, depth=depth + 1)
            children = []
            while not isinstance(child := self._events.get_event(), yaml.CollectionEndEvent):
                children.append(self._node(child, depth + 1))
            is_list = isinstance(event, yaml.SequenceStartEvent)
            node = Items(place, children) if is_list else self._table(event, place, children)
        if event.anchor:
            size = (spent.values - values, spent.characters - characters, self._deepest - depth)
            self._anchors[event.anchor] = _Anchored(node, *size)
        self._deepest = max(self._deepest, deepest_outside)
        return node

    def _alias(self, event: Any, place: Place, depth: int) -> Node:
        if event.anchor not in self._anchors:
            cause = f"the alias {quoted('*' + event.anchor)} names no finished anchor above it"
            raise self._refuse(event, cause, "define the anchor first; a formula cannot start with '*'")
        node, values, characters, height = self._anchors[event.anchor]
        self._allowance.spend(place, values=values, characters=characters, depth=depth + height)
        self._deepest = max(self._deepest, depth + height)
        return node

    def _scalar(self, event: Any, place: Place) -> Scalar:
        start, end, is_plain = event.start_mark, event.end_mark, not event.style
        scalar = Scalar(place, restore_formula_signs(event.value), is_plain and event.value in NULL_SPELLINGS)
        scalar.follows_comma_tightly = is_plain and self._end_of_scalar == (start.line, start.column - 1)
        self._end_of_scalar = (end.line, end.column) if is_plain else (-1, -1)
        if end.line > start.line and self._numbered:
            first = "" if event.style in ("|", ">") else self._lines[start.line][start.column + (not is_plain) :]
            lines = [first, *self._lines[start.line + 1 : end.line + (end.column > 0)]]
            scalar.line_lengths = tuple(len("".join(line.split())) for line in lines)
        return scalar

    def _table(self, event: Any, place: Place, children: list[Node]) -> Table:
        entries: list[tuple[Scalar, Node]] = []
        merged: list[tuple[Scalar, Node]] = []
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, Scalar):
                fix = "write each entry as 'name: value'"
                raise refusal(Fault(key.place, "", "a key is a list or a mapping", fix, summary(key)))
            bases = value.items if isinstance(value, Items) else [value]
            if key.text == "<<" and all(isinstance(base, Table) for base in bases):
                merged += [entry for base in bases if isinstance(base, Table) for entry in base.entries]
            elif event.flow_style and isinstance(value, Scalar) and not value.text:
                _add_key_without_value(entries, key, value)
            else:
                entries.append((key, value))
        given = {key.text for key, _ in entries}
        for key, value in merged:
            if key.text not in given:
                given.add(key.text)
                entries.append((key, value))
        return Table(place, entries)

    def _refuse(self, event: Any, cause: str, fix: str) -> ProblemError:
        mark = event.start_mark
        place = Place(self._source, mark.line + 1 if self._numbered else 0)
        return refusal(
            Fault(place, "", cause, fix, excerpt(restore_formula_signs(self._lines[mark.line]), mark.column))
        )


def _add_key_without_value(entries: list[tuple[Scalar, Node]], key: Scalar, value: Scalar) -> None:
    """Between braces, YAML finds such a key in `{a: 0,04}` and in `{a:1}`."""
    last = entries[-1][1] if entries else None
    if key.follows_comma_tightly and key.text[:1].isdigit() and isinstance(last, Scalar) and len(last.text) < 1000:
        entries[-1] = (entries[-1][0], Scalar(last.place, f"{last.text},{key.text}"))
    elif match := _COLON_WITHOUT_SPACE.fullmatch(key.text):
        entries.append((Scalar(key.place, match[1]), Scalar(key.place, match[2])))
    else:
        entries.append((key, value))
