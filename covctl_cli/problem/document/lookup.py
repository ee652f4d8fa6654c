"""Looks things up in nodes that have not been checked yet."""

from __future__ import annotations

from covctl_cli.problem.document.nodes import Items, Node, Scalar, Table, is_null
from covctl_cli.problem.formulas.tokens import bare_name
from covctl_cli.problem.layout import keyword


class BadPath(Exception):
    """An override's key leads nowhere. Holds the cause and the fix."""


def child(node: Node | None, key: str) -> Node | None:
    entries = node.entries if isinstance(node, Table) else []
    return next((value for name, value in entries if keyword(bare_name(name.text)) == key), None)


def gives(node: Node, key: str) -> bool:
    return (value := child(node, key)) is not None and not is_null(value)


def keys_of(node: Node | None) -> dict[str, Scalar]:
    return {bare_name(key.text): key for key, _ in node.entries} if isinstance(node, Table) else {}


def values_of(node: Node | None) -> dict[str, Node]:
    return {bare_name(key.text): value for key, value in node.entries} if isinstance(node, Table) else {}


def names_under(parent: Node | None, key: str) -> list[str]:
    return list(lengths_under(parent, key))


def lengths_under(parent: Node | None, key: str) -> dict[str, str]:
    """The names that are listed under `key`, each with its length as it is written."""
    node = child(parent, key)
    items = node.items if isinstance(node, Items) else [] if node is None or is_null(node) else [node]
    lengths = {}
    for item in (item.items[0] if isinstance(item, Items) and item.items else item for item in items[:1000]):
        if isinstance(item, Scalar):
            lengths[bare_name(item.text)] = "1"
        for name, length in item.entries[:1000] if isinstance(item, Table) else ():
            lengths[bare_name(name.text)] = length.text.strip() or "1" if isinstance(length, Scalar) else "1"
    return lengths
