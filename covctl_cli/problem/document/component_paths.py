"""Prepares the nodes for an override that leads into a vector or a matrix, such as initial.mean.r[2] or A[0, 1]."""

from __future__ import annotations

import re
from itertools import accumulate, pairwise

from covctl_cli.problem.document.lookup import BadPath, child, keys_of, lengths_under, values_of
from covctl_cli.problem.document.nodes import Items, Node, Scalar, Table, is_null
from covctl_cli.problem.formulas.notation import component_names, declared_name, split_selection
from covctl_cli.problem.formulas.tokens import SIGNED_NUMBER, bare_name, tokenize
from covctl_cli.problem.sections.fields import match_name

_PLACE = re.compile(r"-?[0-9]{1,9}|[-0-9]*:[-0-9:]*")


def with_indexed_array(node: Node, path: list[str], depth: int, value: Node) -> list[str]:
    """The path to follow from `node`, which is a parameter, a table or a definition, or a part of one."""
    above, (part, *rest) = path[:depth], path[depth:]
    name, items = ".".join(above[1:]), node.items if isinstance(node, Items) else []
    rows = [row.items for row in items if isinstance(row, Items)]
    length = len(rows[0]) if len(rows) == len(items) == 1 and not rest else len(items)
    if re.fullmatch("-[0-9]{1,9}", part) and -int(part) <= length > 1:
        part = str(length + int(part))
    if ":" in part:
        raise BadPath(f"a slice of {name} cannot be set", f"set one entry at a time, or the whole of {name}")
    if part.isdigit() and isinstance(node, Scalar):
        raise BadPath(f"{name} is not written as a list", f"set the whole of {name}")
    if rest or not (part.isdigit() and items):
        return [*above, part, *rest]
    if len(rows) == len(items) and isinstance(value, Scalar):
        if len(rows) == 1:  # a row or a column, as a data file gives a vector
            return [*above, "0", part]
        if all(len(row) == 1 for row in rows):
            return [*above, part, "0"]
        if _is_number(value):
            fix = f"give the row as a list, or set one entry, as {name}[{part}, 0]"
            raise BadPath(f"{name}[{part}] is a whole row, but the value is a single number", fix)
    if all(map(_is_number, items)) and isinstance(value, Items) and len(value.items) > 1:
        raise BadPath(f"an entry of {name} is a single number", f"give one, or set the whole of {name}")
    return [*above, part]


def for_each_component(value: Node, path: list[str], root: Node) -> Node:
    """A number that is set for a parameter which lists a vector stands for each component, so the shape stays."""
    if path[0] != "parameters" or len(path) not in (2, 3) or not _is_number(value):
        return value
    parameters = values_of(child(root, "parameters"))
    old = parameters.get(path[1])
    parts = [child(old, path[2])] if len(path) == 3 else [old, *values_of(old).values()]

    def is_scalar(item: Node) -> bool:
        words = [token.text for token in tokenize(item.text)] if isinstance(item, Scalar) else ["["]
        return "[" not in words and all(_is_number(parameters[word]) for word in words if word in parameters)

    lengths = [len(part.items) for part in parts if isinstance(part, Items) and all(map(is_scalar, part.items))]
    return Items(value.place, [value] * max(lengths)) if max(lengths, default=0) > 1 else value


def by_component(
    node: Node, path: list[str], depth: int, labels: list[str], value: Node, root: Node
) -> tuple[Node, list[str], list[str]]:
    """`node` has an entry for each of `labels`, some of which may be vectors.

    Returns it in a form that has the entry which the path names, the path with that entry's key as one part, and the
    keys that it may have.
    """
    above, (part, *rest) = path[:depth], path[depth:]
    sizes = _sizes([*labels, *(lengths_under(root, "states") if above == ["guess"] else ())], root)
    name = match_name(part, list(sizes))
    if rest and f"{part}[{rest[0]}]" in labels:  # a target lists this component itself
        name, rest = f"{part}[{rest[0]}]", rest[1:]
        path = [*above, name, *rest]
    is_indexed = bool(name and sizes[name] != 1 and rest and _PLACE.fullmatch(rest[0]))
    node = _as_one_formula(node, [sizes[label] for label in labels], above)
    is_spread = len(labels) > 1 and isinstance(node, Scalar) and not node.is_null
    if not (is_indexed or is_spread or any(size and size > 1 for size in sizes.values())):
        return node, path, labels

    if above[-1].endswith("covariance") and isinstance(node, Scalar) and not (node.is_null or _is_number(node)):
        raise _set_the_whole(above)  # a formula, which may be a matrix
    groups = {label: sizes[label] for label in labels}
    if _is_matrix(node, above) or (isinstance(node, Items) and "covariance" in above[-2:][0]):
        key = f"{name}[{rest.pop(0)}]" if is_indexed else part
        return node, [*above, key, *rest], _components(groups, above)
    if part.isdigit() and int(part) < len(components := _components(groups, above)):
        component = components[int(part)]
        name, *place = [component] if component in labels else component.removesuffix("]").rsplit("[", 1)
        rest, is_indexed = [*place, *rest], bool(place)
    if name is None:
        return node, path, labels

    table = _by_name(node, groups, above)
    keys = [bare_name(key.text) for key, _ in table.entries]
    own = next((entry for key, (_, entry) in zip(keys, table.entries, strict=True) if match_name(key, [name])), None)
    key = name
    if is_indexed and _needs_own_key(own, f"{name}[{rest[0]}]" in keys, above, rest, value):
        key = f"{name}[{rest.pop(0)}]"
        if rest and key not in keys and own is not None:
            table = Table(table.place, [*table.entries, (Scalar(own.place, key), own)])
    elif not rest:  # the whole vector, in place of all that was said of its components
        kept = [
            entry
            for each, entry in zip(keys, table.entries, strict=True)
            if each in labels or declared_name(each) != name
        ]
        table = Table(table.place, kept)
    return table, [*above, key, *rest], list(dict.fromkeys([*labels, *keys_of(table), key]))


def _as_one_formula(node: Node, sizes: list[int | None], above: list[str]) -> Node:
    """In a list that holds vectors end to end, a position says nothing about which component it is."""
    if not isinstance(node, Items) or above[-1] in ("diffusion", "limits") or all(map(_is_number, node.items)):
        return node
    texts = [item.text for item in node.items if isinstance(item, Scalar)]
    if len(texts) != len(node.items) or len(texts) == len(sizes) or len(texts) >= sum(size or 1 for size in sizes):
        return node
    return Scalar(node.place, f"concat({', '.join(texts)})")


def _needs_own_key(own: Node | None, has_key: bool, above: list[str], rest: list[str], value: Node) -> bool:
    """Otherwise the index is a position in the vector's own list."""
    if above == ["limits"]:  # whose list holds the two ends
        return len(rest) > 1 or not isinstance(value, Scalar) or value.is_null
    if has_key or not isinstance(own, Items) or not rest[0].isdigit():
        return True
    if above[-1] == "diffusion" or above[-1].endswith("covariance"):
        return not all(isinstance(row, Items) for row in own.items)
    return len(own.items) < 2 or not all(map(_is_number, own.items))  # an entry may be a vector itself


def _is_number(node: Node) -> bool:
    return isinstance(node, Scalar) and bool(SIGNED_NUMBER.fullmatch(node.text))


def _sizes(labels: list[str], root: Node) -> dict[str, int | None]:
    """None where it cannot be told yet, as for a definition."""
    lengths = lengths_under(root, "states") | lengths_under(root, "controls")
    parameters = values_of(child(root, "parameters"))
    plain = {name: value.text for name, value in parameters.items() if isinstance(value, Scalar)}

    def size(label: str) -> int | None:
        base, places = split_selection(label) or (label, [])
        if places and all(isinstance(place, int) for place in places):
            return 1
        text = plain.get(lengths.get(base, ""), lengths.get(base, ""))
        if not re.fullmatch("[0-9]{1,3}", text):
            return None
        place = places[0] if places else slice(None)
        return len(range(int(text))[place]) or None if isinstance(place, slice) and place.step != 0 else None

    return {label: size(label) for label in labels}


def _components(groups: dict[str, int | None], above: list[str]) -> list[str]:
    return [
        each for name, size in _known(groups, above).items() for each in component_names(name, (size,) * (size > 1))
    ]


def _known(groups: dict[str, int | None], above: list[str], total: int | None = None) -> dict[str, int]:
    """One size that is not known follows from their `total`."""
    unknown = [name for name, size in groups.items() if size is None]
    rest = None if total is None else total - sum(size or 0 for size in groups.values())
    if unknown and rest != len(unknown) and not (len(unknown) == 1 and rest and rest > 0):
        raise _set_the_whole(above)
    return {name: size or (rest or 1) // max(len(unknown), 1) for name, size in groups.items()}


def _is_matrix(node: Node, above: list[str]) -> bool:
    return (
        above[-1].endswith("covariance")
        and isinstance(node, Items)
        and any(isinstance(row, Items) for row in node.items)
    )


def _by_name(node: Node, groups: dict[str, int | None], above: list[str]) -> Table:
    if isinstance(node, Table):
        return node
    if is_null(node):
        return Table(node.place, [])
    values: list[Node]
    if len(groups) == 1 and not (isinstance(node, Items) and len(node.items) == 1):
        values = [node]
    elif isinstance(node, Items) and len(node.items) == len(groups):
        values = node.items
    elif _is_number(node):
        values = [node] * len(groups)
    else:
        sizes = _known(groups, above, len(node.items) if isinstance(node, Items) else None)
        ends = list(accumulate(sizes.values(), initial=0))
        if isinstance(node, Items) and len(node.items) != ends[-1]:
            raise _set_the_whole(above)
        values = [_slice(node, start, stop) for start, stop in pairwise(ends)]
    return Table(node.place, [(Scalar(each.place, name), each) for name, each in zip(groups, values, strict=True)])


def _slice(node: Scalar | Items, start: int, stop: int) -> Node:
    if isinstance(node, Items):
        return Items(node.place, node.items[start:stop]) if stop > start + 1 else node.items[start]
    return Scalar(node.place, f"({node.text})[{f'{start}:{stop}' if stop > start + 1 else start}]")


def _set_the_whole(above: list[str]) -> BadPath:
    where = ".".join(above)
    return BadPath(
        f"{where} is not written entry by entry", f"set the whole of {where}, or write it as a mapping by name"
    )
