"""Drops what the file says that an override now says in another way: `dt` for `steps`, `std` for `covariance`."""

from __future__ import annotations

from collections.abc import Collection

from covctl_cli.problem.document.nodes import Items, Node, Scalar, Table, is_null
from covctl_cli.problem.formulas.tokens import bare_name
from covctl_cli.problem.layout import EVEN_GRID_KEYS, keyword

_SPREADS = (("std", "covariance"), ("error_std", "error_covariance"))


def without_superseded(root: Table, paths: list[list[str]]) -> Table:
    """`paths` are those that the overrides have set."""

    def tidied(node: Node, path: list[str]) -> Node:
        if path == ["waypoints"] and isinstance(node, Items):
            return Items(node.place, [tidied(item, [*path, str(i)]) for i, item in enumerate(node.items)])
        if not isinstance(node, Table):
            return node
        given = {_word(key): value for key, value in node.entries if not is_null(value)}
        changed = given.keys() & {each[-1] for each in paths if each[:-1] == path}
        if path == ["time"]:
            return _time(node, given, changed)
        if path[0] in ("initial", "target", "waypoints"):
            return _without(node, [b for pair in _SPREADS for a, b in (pair, pair[::-1]) if changed & {a, b} == {a}])
        return node

    return Table(root.place, [(key, tidied(node, [_word(key)])) for key, node in root.entries])


def _time(node: Table, given: dict[str, Node], changed: set[str]) -> Table:
    if "grid" in changed:
        return _without(node, set(EVEN_GRID_KEYS) - changed)
    if "grid" in given and changed & {"steps", "dt"}:  # an even grid, by default to the same horizon
        grid = given["grid"]
        if len(given.keys() & EVEN_GRID_KEYS) == 1 and isinstance(grid, Items) and grid.items:
            node = Table(
                node.place, [*_without(node, ["horizon"]).entries, (Scalar(grid.place, "horizon"), grid.items[-1])]
            )
        return _without(node, ["grid"])
    if given.keys() >= set(EVEN_GRID_KEYS) and changed & set(EVEN_GRID_KEYS):
        return _without(node, [name for name in reversed(EVEN_GRID_KEYS) if name not in changed][:1])
    return node


def _without(node: Table, dropped: Collection[str]) -> Table:
    return Table(node.place, [entry for entry in node.entries if _word(entry[0]) not in dropped])


def _word(key: Scalar) -> str:
    return keyword(bare_name(key.text))
