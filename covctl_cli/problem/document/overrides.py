"""Applies --set to the nodes of a problem, before they are checked. A node is never changed: aliases share them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from covctl_cli.problem.document.nodes import Items, Node, Scalar, Table, is_null
from covctl_cli.problem.document.python_data import from_data
from covctl_cli.problem.document.yaml_text import NULL_SPELLINGS, parse_yaml
from covctl_cli.problem.errors import Fault, Faults, Place, ProblemError, choose_from, counted, excerpt, nearest, quoted
from covctl_cli.problem.formulas.tokens import bare_name, lookalike
from covctl_cli.problem.layout import KEYS, keyword
from covctl_cli.problem.sections.fields import match_name

Overrides = Mapping[str, Any] | Sequence[str] | None

_NAMED_VALUES = ("parameters", "definitions")
_GRID_KEYS = ("steps", "dt", "horizon")  # in the order in which they give way
_OTHER_SPREAD = {"std": "covariance", "covariance": "std"}
_MAX_PATH = 4  # as in target.covariance.0.1


class _Change(NamedTuple):
    key: str
    value: Node
    place: Place


class _BadPath(Exception):
    """Holds the cause and the fix."""


def apply_overrides(root: Table, overrides: Overrides, faults: Faults) -> tuple[Table, dict[str, Place]]:
    """The changed problem, and the parameters and definitions that the overrides add to it."""
    changed: Node = root
    paths = []
    for change in _changes(overrides, faults):
        try:
            path = _path(change.key, changed)
            changed = _with_value(changed, path, 0, change, changed)
            paths.append(path)
        except _BadPath as error:
            faults.add(Fault(change.place, "", *error.args))
    assert isinstance(changed, Table)
    added = {
        name: key.place
        for section in _NAMED_VALUES
        for name, key in _keys(_get(changed, section)).items()
        if [section, name] in paths and name not in _keys(_get(root, section))
    }
    return _without_superseded(changed, paths), added


def _changes(overrides: Overrides, faults: Faults) -> Iterator[_Change]:
    for key, value, place in _requests(overrides, faults):
        try:
            node = _value(value, place)
        except ProblemError as error:
            faults.absorb(error)
        else:
            yield _Change(key, node, place)


def _requests(overrides: Overrides, faults: Faults) -> Iterator[tuple[str, Any, Place]]:
    if isinstance(overrides, Mapping):
        for key, value in overrides.items():
            yield str(key), value, Place(f"override {excerpt(str(key))}")
        return
    for text in [overrides] if isinstance(overrides, str) else overrides or ():
        place = Place(f"--set {excerpt(str(text))}")
        key, _, value = str(text).partition("=")
        if key.strip() and value.strip():
            yield key, value, place
        else:
            faults.add(Fault(place, "", "expected KEY=VALUE", "write it as mass=2 or time.horizon=5"))


def _value(value: Any, place: Place) -> Node:
    if not isinstance(value, str):
        return from_data(value, place)
    text = value.strip()
    if text.startswith(("[", "{", '"', "'")):
        return parse_yaml(text, place.source, numbered=False)
    return from_data(None if text in NULL_SPELLINGS else text, place)


def _path(key: str, root: Node) -> list[str]:
    """The parts of a dotted key, with our own keys in their usual spelling."""
    parts = [bare_name(part) for part in re.sub(r"\[([^\[\]]*)\]", r".\1", key).split(".")]
    if not all(parts) or len(parts) > _MAX_PATH:
        raise _BadPath(f"{quoted(key)} is not a valid key", "give a parameter's name, or a path such as time.horizon")
    names = {name: section for section in reversed(_NAMED_VALUES) for name in _keys(_get(root, section))}
    if len(parts) == 1 and (name := _same_name(parts[0], names)):
        return [names[name], name]
    section = keyword(parts[0])
    if section not in KEYS[""]:
        raise _BadPath(f"unknown parameter or key {quoted(key)}", _suggest(parts, names, root))
    parts[0] = section
    position = 2 if section == "constraints" else 1
    if section in KEYS and position < len(parts):
        if keyword(parts[position]) not in KEYS[section]:
            raise _BadPath(f"unknown key {quoted(parts[position])}", choose_from(parts[position], KEYS[section]))
        parts[position] = keyword(parts[position])
    return parts


def _suggest(parts: list[str], names: Iterable[str], root: Node) -> str:
    word = parts[0]
    if len(parts) > 1:
        return choose_from(word, KEYS[""])
    if word in _names(root, "states"):
        return f"'{word}' is a state: set dynamics.{word}, initial.mean.{word}, target.mean.{word} or guess.{word}"
    if word in _names(root, "controls"):
        return f"'{word}' is a control: set limits.{word} or guess.{word}"
    paths = {key: f"{'constraints.0' if home == 'constraints' else home}.{key}" for home in KEYS for key in KEYS[home]}
    paths |= {key: key for key in (*KEYS[""], *names)}
    if match := nearest(word, paths):
        return f"did you mean '{paths[match]}'?"
    return choose_from(word, [*names, "a path such as time.horizon"])


def _with_value(node: Node, path: list[str], depth: int, change: _Change, root: Node) -> Node:
    if depth == len(path):
        return change.value
    part, above = path[depth], path[:depth]
    labels = _labels(above, root)
    if above == ["cost"] and isinstance(node, Scalar) and not node.is_null:
        node = Table(node.place, [(Scalar(node.place, "running"), node)])
    is_position = part.isascii() and part.isdigit()
    if above == ["guess"]:  # positions count the controls, and a state can only be given by name
        controls, labels = labels, [*labels, *_names(root, "states")]
        if is_position:
            part = controls[_index(part, controls, len(controls), above)]
        node = _guess_by_name(node, controls)
    if above == ["constraints"] or (not labels and is_position and not isinstance(node, Table)):
        node = node if isinstance(node, Items) else Items(node.place, [] if is_null(node) else [node])
    elif labels and not isinstance(node, Table) and not is_null(node):
        is_row_alone = len(labels) == 1 and above[0] in ("limits", "diffusion") and _is_flat(node)
        node = node if isinstance(node, Items) and not is_row_alone else Items(node.place, [node])

    if isinstance(node, Items):
        index = _index(part, labels, len(node.items), above)
        items = [*node.items, Scalar(change.place, "", is_null=True)][: max(len(node.items), index + 1)]
        items[index] = _with_value(items[index], path, depth + 1, change, root)
        return Items(node.place, items)
    if isinstance(node, Scalar) and not node.is_null:
        raise _BadPath(f"{'.'.join(above)} is a single value, with no {quoted(part)}", f"set {'.'.join(above)} itself")

    entries = list(node.entries) if isinstance(node, Table) else []
    keys = [bare_name(key.text) for key, _ in entries]
    if labels:
        part = labels[_index(part, labels, len(labels), above)]
        keys = [match_name(key, labels) or key for key in keys]
    elif depth == 1 and above[0] in _NAMED_VALUES:
        part = _same_name(part, keys) or part
    else:
        keys = [keyword(key) for key in keys]
    if part not in keys:
        keys.append(part)
        entries.append((Scalar(change.place, part), Scalar(change.place, "", is_null=True)))
    key, value = entries[keys.index(part)]
    value = _with_value(value, path, depth + 1, change, root)
    entries[keys.index(part)] = (Scalar(change.place, key.text) if value is change.value else key, value)
    return Table(node.place, entries)


def _guess_by_name(node: Node, controls: list[str]) -> Node:
    if isinstance(node, Table) or is_null(node):
        return node
    items = node.items if isinstance(node, Items) else [node]
    if len(items) == 1 and isinstance(items[0], Items):  # a matrix of one row
        items = items[0].items
    if items and len(items) != len(controls):
        cause = f"guess has {counted(len(items), 'entry', 'entries')} for {counted(len(controls), 'control')}"
        raise _BadPath(cause, "write the guess as a mapping by name, or set the whole of guess")
    return Table(node.place, [(Scalar(item.place, name), item) for name, item in zip(controls, items, strict=False)])


def _index(part: str, labels: list[str], length: int, above: list[str]) -> int:
    name = match_name(part, labels)
    index = labels.index(name) if name else int(part) if re.fullmatch("[0-9]{1,9}", part) else None
    if index is not None and index < length + (above == ["constraints"]):  # one past the end adds a constraint
        return index
    cause = f"{'.'.join(above)} has {counted(length, 'entry', 'entries')}, and none is {quoted(part)}"
    if labels and index is None:
        raise _BadPath(cause, choose_from(part, labels))
    raise _BadPath(cause, f"give a position counted from 0, or set the whole of {'.'.join(above)}")


def _labels(path: list[str], root: Node) -> list[str]:
    """The names of the entries of the list at `path`, if they have names."""
    match path:
        case ["dynamics" | "diffusion"] | ["initial", "mean" | "std" | "covariance"] | ["initial", "covariance", _]:
            return _names(root, "states")
        case ["target", "mean" | "std" | "covariance"] | ["target", "covariance", _]:
            return _names(_get(root, "target"), "states") or _names(root, "states")
        case ["limits" | "guess"]:
            return _names(root, "controls")
    return []


def _without_superseded(root: Table, paths: list[list[str]]) -> Table:
    """Drops what the file says that an override now says in another way: `dt` for `steps`, `std` for `covariance`."""
    entries = []
    for key, node in root.entries:
        section = keyword(bare_name(key.text))
        if isinstance(node, Table):
            given = {keyword(bare_name(name.text)) for name, value in node.entries if not is_null(value)}
            changed = given & {path[1] for path in paths if len(path) == 2 and path[0] == section}
            dropped: list[str] = []
            if section == "time" and given >= set(_GRID_KEYS) and changed & set(_GRID_KEYS):
                dropped = [name for name in _GRID_KEYS if name not in changed][:1]
            elif section in ("initial", "target"):
                dropped = [other for name, other in _OTHER_SPREAD.items() if name in changed and other not in changed]
            node = Table(node.place, [entry for entry in node.entries if keyword(entry[0].text) not in dropped])
        entries.append((key, node))
    return Table(root.place, entries)


def _is_flat(node: Node) -> bool:
    return isinstance(node, Items) and all(isinstance(item, Scalar) for item in node.items)


def _same_name(text: str, names: Iterable[str]) -> str | None:
    """Letter case counts here: M and m may be two masses."""
    matches = [name for name in names if lookalike(name) == lookalike(text)]
    return text if text in matches else matches[0] if len(matches) == 1 else None


def _get(node: Node | None, key: str) -> Node | None:
    entries = node.entries if isinstance(node, Table) else []
    return next((value for name, value in entries if keyword(bare_name(name.text)) == key), None)


def _keys(node: Node | None) -> dict[str, Scalar]:
    return {bare_name(key.text): key for key, _ in node.entries} if isinstance(node, Table) else {}


def _names(parent: Node | None, key: str) -> list[str]:
    node = _get(parent, key)
    items = node.items if isinstance(node, Items) else [] if node is None or is_null(node) else [node]
    items = [item.items[0] if isinstance(item, Items) and item.items else item for item in items]
    return [bare_name(item.text) for item in items[:1000] if isinstance(item, Scalar)]
