"""Applies --set to the nodes of a problem, before they are checked. A node is never changed: aliases share them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from covctl_cli.problem.data.files import DataFiles, names_a_file
from covctl_cli.problem.document.component_paths import by_component, for_each_component, with_indexed_array
from covctl_cli.problem.document.lookup import BadPath, child, keys_of, names_under, values_of
from covctl_cli.problem.document.nodes import Items, Node, Scalar, Table, is_null
from covctl_cli.problem.document.python_data import from_data
from covctl_cli.problem.document.superseded import without_superseded
from covctl_cli.problem.document.yaml_text import NULL_SPELLINGS, parse_yaml
from covctl_cli.problem.errors import Fault, Faults, Place, ProblemError, choose_from, counted, excerpt, nearest, quoted
from covctl_cli.problem.formulas.tokens import bare_name, lookalike
from covctl_cli.problem.layout import FILE_KEYS, KEYS, LABELLED, LISTS, UNCERTAIN_KEYS, keyword
from covctl_cli.problem.sections.fields import Field, match_name

Overrides = Mapping[str, Any] | Sequence[str] | None

_NAMED_VALUES = ("parameters", "tables", "definitions")
_INDICES = re.compile(r"\[([^\[\]]*)\]")
_MAX_PATH = 7  # as in waypoints.0.covariance.r[0].r[1]


class _Change(NamedTuple):
    key: str
    value: Node
    place: Place


def apply_overrides(
    root: Table, overrides: Overrides, faults: Faults, files: DataFiles
) -> tuple[Table, dict[str, Place]]:
    """The changed problem, and the parameters and definitions that the overrides add to it."""
    changed: Node = root
    paths = []
    for change in _changes(overrides, faults):
        try:
            path = _path(change.key, changed)
            changed = _with_data_in_place(changed, path, files)
            value = for_each_component(change.value, path, changed)
            changed = _with_value(changed, path, 0, change._replace(value=value), changed)
            paths.append(path)
        except BadPath as error:
            faults.add(Fault(change.place, "", *error.args))
    assert isinstance(changed, Table)
    added = {
        name: key.place
        for section in _NAMED_VALUES
        for name, key in keys_of(child(changed, section)).items()
        if any(path[:2] == [section, name] for path in paths) and name not in keys_of(child(root, section))
    }
    return without_superseded(changed, paths), added


def _with_data_in_place(root: Node, path: list[str], files: DataFiles) -> Node:
    """To change one entry of an array from a file, the file is read first."""
    is_entry = path[0] == "parameters" and len(path) > 2 and path[2].lstrip("-").isdigit()
    node = values_of(child(root, "parameters")).get(path[1]) if is_entry else None
    if node is None or not names_a_file(node):
        return root
    data = files.array(Field(node, f"parameters.{path[1]}", node.place, Faults()))
    if data is None:
        raise BadPath(f"the file of '{path[1]}' cannot be read", "mend that first")
    return _with_value(root, path[:2], 0, _Change("", from_data(data, node.place), node.place), root)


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
    parts = [bare_name(part) for part in _INDICES.sub(lambda match: f".{match[1].replace(',', '.')}", key).split(".")]
    if not all(parts) or len(parts) > _MAX_PATH:
        raise BadPath(f"{quoted(key)} is not a valid key", "give a parameter's name, or a path such as time.horizon")
    names = {name: section for section in reversed(_NAMED_VALUES) for name in keys_of(child(root, section))}
    if (name := _same_name(parts[0], names)) and not _starts_with_section(parts):
        parts = [names[name], name, *parts[1:]]
    section = keyword(parts[0])
    if section not in KEYS[""]:
        raise BadPath(f"unknown parameter or key {quoted(key)}", _suggest(parts, names, root))
    parts[0] = section
    position = 2 if section in (*LISTS, *LABELLED) else 1
    if (
        section in KEYS
        and position < len(parts)
        and not (section in LABELLED and re.match("-?[0-9]|:", parts[position]))
    ):
        if keyword(parts[position]) not in KEYS[section]:
            raise BadPath(f"unknown key {quoted(parts[position])}", choose_from(parts[position], KEYS[section]))
        parts[position] = keyword(parts[position])
    return parts


def _starts_with_section(parts: list[str]) -> bool:
    """A parameter may have the name of a section. Alone it is the parameter, as it is in `cost.std` and `noise[0]`."""
    section, *rest = map(keyword, parts)
    if section not in KEYS[""] or not rest or (rest[0].isdigit() and section == "noise"):
        return False
    return section in ("initial", "target") or len(rest) > 1 or rest[0] not in UNCERTAIN_KEYS


def _suggest(parts: list[str], names: Iterable[str], root: Node) -> str:
    word, states, controls = parts[0], names_under(root, "states"), names_under(root, "controls")
    for section in ("sensors", "limits"):
        if word in keys_of(child(root, section)) and word not in states + controls:
            return f"did you mean '{'.'.join([section, *parts])}'?"
    if word in states:
        return f"'{word}' is a state: set dynamics.{word}, initial.mean.{word}, target.mean.{word} or guess.{word}"
    if word in controls:
        return f"'{word}' is a control: set limits.{word} or guess.{word}"
    if (name := word.partition("(")[0]) != word and name in names:
        return f"index it from 0 in square brackets, as {name}[0] or {name}[0, 1]"
    if len(parts) > 1:
        return choose_from(word, [*KEYS[""], *names])
    homes = [home for home in KEYS if home not in LABELLED]
    paths = {key: f"{home}{'.0' * (home in LISTS)}.{key}" for home in homes for key in KEYS[home]}
    paths |= {key: key for key in (*KEYS[""], *names)}
    if match := nearest(word, paths):
        return f"did you mean '{paths[match]}'?"
    return choose_from(word, [*names, "a path such as time.horizon"])


def _with_value(node: Node, path: list[str], depth: int, change: _Change, root: Node) -> Node:
    """`node` stands at the first `depth` parts of `path`."""
    if depth == len(path):
        return change.value
    above = path[:depth]
    labels = _labels(above, root)
    if labels:
        node, path, labels = by_component(node, path, depth, labels, change.value, root)
    elif len(above) > 1 and above[0] in _NAMED_VALUES:
        if depth == 2 and path[2].lstrip("-").isdigit() and (keys := {"mean", "min"} & keys_of(node).keys()):
            fix = f"say which of its figures, as in {path[1]}.{min(keys)}[{path[2]}]"
            raise BadPath(f"'{path[1]}' is {'uncertain' if 'mean' in keys else 'free'}, and not one array", fix)
        path = with_indexed_array(node, path, depth, change.value)
    part = path[depth]
    is_position = part.isascii() and part.isdigit()
    if above == ["limits"] and not match_name(part, labels) and _is_norm_limit(node, path, change):
        node, labels = _limits_by_name(node, labels), []
    if above == ["guess"]:  # positions count the controls, and a state can only be given by name
        controls, labels = names_under(root, "controls"), [*labels, *names_under(root, "states")]
        if is_position:
            path = [*above, controls[_index(part, controls, len(controls), above)], *path[depth + 1 :]]
        node = _guess_by_name(node, controls)
    node = _in_long_form(node, above, part, labels, is_position=is_position)
    if isinstance(node, Items):
        return _with_item(node, path, depth, labels, change, root)
    if isinstance(node, Scalar) and not node.is_null:
        raise BadPath(f"{'.'.join(above)} is a single value, with no {quoted(part)}", f"set {'.'.join(above)} itself")
    return _with_entry(node, path, depth, labels, change, root)


def _in_long_form(node: Node, above: list[str], part: str, labels: list[str], *, is_position: bool) -> Node:
    """The mapping or the list that a bare value is short for, so that `part` can lead into it."""
    if above == ["cost"] and isinstance(node, Scalar) and not node.is_null:
        return Table(node.place, [(Scalar(node.place, "running"), node)])
    is_plain = not isinstance(node, Table) or (names_a_file(node) and part not in FILE_KEYS)
    if above[:1] == ["parameters"] and len(above) == 2 and is_plain and part in KEYS["parameters"]:
        keeps_mean = part in UNCERTAIN_KEYS and not is_null(node)
        return Table(node.place, [(Scalar(node.place, "mean"), node)] if keeps_mean else [])
    if ".".join(above) in LISTS or (not labels and is_position and not isinstance(node, Table)):
        return node if isinstance(node, Items) else Items(node.place, [] if is_null(node) else [node])
    if labels and not isinstance(node, Table) and not is_null(node):
        is_row_alone = len(labels) == 1 and above[-1] in ("limits", "diffusion") and _is_flat(node)
        return node if isinstance(node, Items) and not is_row_alone else Items(node.place, [node])
    return node


def _with_item(node: Items, path: list[str], depth: int, labels: list[str], change: _Change, root: Node) -> Items:
    index = _index(path[depth], labels, len(node.items), path[:depth])
    items = [*node.items, Scalar(change.place, "", is_null=True)][: max(len(node.items), index + 1)]
    items[index] = _with_value(items[index], path, depth + 1, change, root)
    if depth == 1 and path[0] in LISTS and is_null(items[index]):
        del items[index]
    return Items(node.place, items)


def _with_entry(node: Node, path: list[str], depth: int, labels: list[str], change: _Change, root: Node) -> Table:
    """`node` is a mapping, or null."""
    above, part = path[:depth], path[depth]
    entries = list(node.entries) if isinstance(node, Table) else []
    keys = [bare_name(key.text) for key, _ in entries]
    if labels:
        part = labels[_index(part, labels, len(labels), above)]
        keys = [match_name(key, labels) or key for key in keys]
    elif depth == 1 and above[0] in (*_NAMED_VALUES, "states", "controls"):
        part = _same_name(part, keys) or part
    elif above in (["sensors"], ["limits"]):
        part = match_name(part, keys) or part
        if part not in keys and (len(path) > 2 or is_null(change.value)):
            fix = choose_from(part, keys) if keys else f"set the whole of {above[0]}.{part}"
            raise BadPath(f"{above[0]} has no entry {quoted(part)}", fix)
        if len(path) == 2 and is_null(change.value):
            return Table(node.place, [entry for key, entry in zip(keys, entries, strict=True) if key != part])
    else:
        keys = [keyword(key) for key in keys]
    if part not in keys:
        keys.append(part)
        entries.append((Scalar(change.place, part), Scalar(change.place, "", is_null=True)))
    key, value = entries[keys.index(part)]
    value = _with_value(value, path, depth + 1, change, root)
    entries[keys.index(part)] = (Scalar(change.place, key.text) if value is change.value else key, value)
    return Table(node.place, entries)


def _is_norm_limit(limits: Node, path: list[str], change: _Change) -> bool:
    if path[1].isdigit():
        return False
    return bool(match_name(path[1], list(keys_of(limits)))) or len(path) > 2 or isinstance(change.value, Table)


def _limits_by_name(node: Node, controls: list[str]) -> Node:
    if not isinstance(node, Items):
        return node
    rows = [node] if len(controls) == 1 and _is_flat(node) and node.items else node.items
    if rows and len(rows) != len(controls):
        cause = f"limits has {counted(len(rows), 'entry', 'entries')} for {counted(len(controls), 'control')}"
        raise BadPath(cause, "write the limits as a mapping by name, or set the whole of limits")
    return Table(node.place, [(Scalar(row.place, name), row) for name, row in zip(controls, rows, strict=False)])


def _guess_by_name(node: Node, controls: list[str]) -> Node:
    if isinstance(node, Table) or is_null(node):
        return node
    items = node.items if isinstance(node, Items) else [node]
    if len(items) == 1 and isinstance(items[0], Items):  # a matrix of one row
        items = items[0].items
    if items and len(items) != len(controls):
        cause = f"guess has {counted(len(items), 'entry', 'entries')} for {counted(len(controls), 'control')}"
        raise BadPath(cause, "write the guess as a mapping by name, or set the whole of guess")
    return Table(node.place, [(Scalar(item.place, name), item) for name, item in zip(controls, items, strict=False)])


def _index(part: str, labels: list[str], length: int, above: list[str]) -> int:
    name = match_name(part, labels)
    index = labels.index(name) if name else int(part) if re.fullmatch("[0-9]{1,9}", part) else None
    if index is not None and index < length + _can_grow(above):
        return index
    cause = f"{'.'.join(above)} has {counted(length, 'entry', 'entries')}, and none is {quoted(part)}"
    if labels and index is None:
        raise BadPath(cause, choose_from(part, labels))
    raise BadPath(cause, f"give a position counted from 0, or set the whole of {'.'.join(above)}")


def _can_grow(path: list[str]) -> bool:
    """Whether the position after the last adds an entry."""
    return ".".join(path) in (*LISTS, "impulses.at", "time.grid") or path[::2] == ["constraints", "keep"]


def _labels(path: list[str], root: Node) -> list[str]:
    """The names of the entries of the list at `path`, if they have names."""
    match path:
        case ["dynamics" | "diffusion" | "noise"] | ["impulses", "jump" | "diffusion" | "noise"]:
            return names_under(root, "states")
        case ["initial", _] | ["initial", "covariance" | "error_covariance", _]:
            return names_under(root, "states")
        case ["target", "mean" | "std" | "covariance"] | ["target", "covariance", _]:
            return names_under(child(root, "target"), "states") or names_under(root, "states")
        case ["waypoints", position, "mean" | "std" | "covariance"] | ["waypoints", position, "covariance", _]:
            listing = child(root, "waypoints")
            waypoints = listing.items if isinstance(listing, Items) else [listing]
            return names_under(next(iter(waypoints[int(position) :]), None), "states") or names_under(root, "states")
        case ["limits" | "guess"]:
            return names_under(root, "controls")
    return []


def _is_flat(node: Node) -> bool:
    return isinstance(node, Items) and all(isinstance(item, Scalar) for item in node.items)


def _same_name(text: str, names: Iterable[str]) -> str | None:
    """Letter case counts here: M and m may be two masses."""
    matches = [name for name in names if lookalike(name) == lookalike(text)]
    return text if text in matches else matches[0] if len(matches) == 1 else None
