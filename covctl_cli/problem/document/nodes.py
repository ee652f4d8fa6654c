"""A problem as written, before it is given meaning: text, lists and mappings that know where they came from.

Every scalar stays text, so `010` is not octal and a state called `no` is not false.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from covctl_cli.problem.bounds import MAX_CHARACTERS, MAX_NESTING, MAX_VALUES
from covctl_cli.problem.errors import Fault, Place, excerpt, refusal


@dataclass(slots=True)
class Scalar:
    place: Place
    text: str
    is_null: bool = False
    follows_comma_tightly: bool = False  # as the 5 of [0,5] does, which may be a decimal comma
    line_lengths: tuple[int, ...] = ()  # of text on several lines: how many visible characters each holds

    def place_of(self, position: int) -> Place:
        """The place of the character at `position`."""
        remaining = len("".join(self.text[:position].split()))
        line = self.place.line
        for length in self.line_lengths[:-1]:
            if remaining < length:
                break
            remaining -= length
            line += 1
        return Place(self.place.source, line)


@dataclass(slots=True)
class Items:
    place: Place
    items: list[Node]


@dataclass(slots=True)
class Table:
    place: Place
    entries: list[tuple[Scalar, Node]]  # a key may repeat


Node = Scalar | Items | Table


def is_null(node: Node) -> bool:
    return isinstance(node, Scalar) and node.is_null


def summary(node: Node) -> str:
    """The start of `node`, on one line."""
    text = ""
    for piece in _pieces(node):
        text += piece
        if len(text) > 200:
            break
    return excerpt(text)


def _pieces(node: Node) -> Iterator[str]:
    if isinstance(node, Scalar):
        yield node.text
    elif isinstance(node, Items):
        yield "["
        for index, item in enumerate(node.items):
            if index:
                yield "," if isinstance(item, Scalar) and item.follows_comma_tightly else ", "
            yield from _pieces(item)
        yield "]"
    else:
        yield "{"
        for index, (key, value) in enumerate(node.entries):
            yield f"{', ' if index else ''}{key.text}: "
            yield from _pieces(value)
        yield "}"


def too_deep(place: Place) -> Fault:
    cause = f"lists and mappings are nested deeper than the limit of {MAX_NESTING} levels"
    return Fault(place, "", cause, "remove the extra brackets; a problem needs 4 levels at most")


class Allowance:
    """Counts what a source holds as it is read, and refuses it as soon as that is too much."""

    def __init__(self) -> None:
        self.values = 0
        self.characters = 0

    def spend(self, place: Place, *, values: int = 1, characters: int = 0, depth: int = 0) -> None:
        self.values += values
        self.characters += characters
        if depth > MAX_NESTING:
            raise refusal(too_deep(place))
        if self.values > MAX_VALUES or self.characters > MAX_CHARACTERS:
            limit = f"{MAX_VALUES:,} values" if self.values > MAX_VALUES else f"{MAX_CHARACTERS:,} characters"
            cause = f"the problem is larger than the limit of {limit}, with any aliases expanded"
            raise refusal(Fault(place, "", cause, "name repeated parts under 'definitions', and leave out zero rows"))
