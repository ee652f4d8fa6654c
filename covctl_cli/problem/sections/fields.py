"""Takes nodes apart in the shapes that a problem expects, and reports those of another shape."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

from covctl_cli.problem.bounds import MAX_NAME_LENGTH
from covctl_cli.problem.document.nodes import Items, Node, Scalar, Table, is_null, summary
from covctl_cli.problem.errors import (
    MAX_FAULTS,
    Fault,
    Faults,
    Place,
    choose_from,
    counted,
    excerpt,
    listed,
    nearest,
    quoted,
)
from covctl_cli.problem.formulas.parser import decimal_comma
from covctl_cli.problem.formulas.tokens import bare_name, lookalike, plain
from covctl_cli.problem.layout import CHOICES, KEYS, LOCAL_MEANINGS, NOT_OFFERED, USUAL_MEANINGS, keyword

_ENDS_IN_WHOLE_NUMBER = re.compile(r"(?<![\w.^])[0-9]+$")
_STARTS_WITH_FRACTION = re.compile(r"[0-9]++(?!\.)")


@dataclass(frozen=True, slots=True)
class Field:
    """A node, with what is needed to report a fault in it. A key that is absent gives a null field."""

    node: Node
    path: str
    place: Place
    faults: Faults

    @property
    def given(self) -> bool:
        return not is_null(self.node)

    def fault(self, cause: str, fix: str) -> Fault:
        return Fault(self.place, self.path, cause, fix, summary(self.node))

    def fail(self, cause: str, fix: str) -> None:
        self.faults.add(self.fault(cause, fix))

    def require(self, example: str) -> bool:
        if not self.given:
            self.fail("this is missing", f"add it, such as '{self.path.rpartition('.')[2]}: {example}'")
        return self.given

    def text(self, wanted: str) -> str | None:
        if isinstance(self.node, Scalar):
            return self.node.text
        found = "a list" if isinstance(self.node, Items) else "a mapping"
        self.fail(f"expected {wanted}, but found {found}", f"give {wanted}; text with brackets or ': ' needs quotes")
        return None

    def choice(self) -> str:
        choices = CHOICES[self.path.rpartition(".")[2]]
        text = self.text("one word") if self.given else None
        if text is None:
            return choices[0]
        if keyword(text) not in choices:
            self.fail(f"unknown choice {quoted(text)}", choose_from(text, choices))
            return choices[0]
        return keyword(text)

    def items(self) -> list[Field]:
        """The entries of a list. Any other value is a list of one."""
        if not isinstance(self.node, Items):
            return [self]
        return [Field(item, f"{self.path}[{i}]", item.place, self.faults) for i, item in enumerate(self.node.items)]

    def vector(self) -> list[Field]:
        """As `items`, but a matrix of one row or one column, as numpy and sympy give, counts as a list."""
        rows = self.items()
        if len(rows) == 1:
            return rows[0].items()
        if all(isinstance(row.node, Items) and len(row.node.items) == 1 for row in rows):
            return [row.items()[0] for row in rows]
        return rows

    def entries(self, example: str) -> list[tuple[Field, Field]] | None:
        """The keys and values of a mapping."""
        if not self.given:
            return []
        if not isinstance(self.node, Table):
            found = "a list" if isinstance(self.node, Items) else "a single value"
            fix = f"write 'key: value' entries, with a space after each colon and no dash, such as '{example}'"
            self.fail(f"expected a mapping, but found {found}", fix)
            return None
        return [
            (Field(key, self.path, key.place, self.faults), self._child(bare_name(key.text), key, value))
            for key, value in self.node.entries
        ]

    def section(self, name: str) -> dict[str, Field] | None:
        """None, after a fault, if it is not a mapping."""
        return None if self.entries(f"{KEYS[name][0]}: ...") is None else self.keyed(name)

    def keyed(self, name: str) -> dict[str, Field]:
        """Of a mapping: a field for each key that the section `name` may have."""
        keys, entries = KEYS[name], self.entries("") or []
        written = {keyword(key.name) for key, _ in entries}
        found: dict[str, Field] = {}
        for key, value in entries:
            word: str | None = keyword(key.name)
            if word not in keys:
                word = self._report_unknown_key(key, name)
                if word in written or word in found:
                    continue
            if word in found:
                key.fail_as_duplicate(found[word])
            elif word:  # a misspelt key is read as the one meant, so that it causes no further faults
                found[word] = Field(value.node, self._path_to(word), value.place, self.faults)
        return {key: found.get(key) or self.absent(key) for key in keys}

    def by_name(
        self,
        names: Sequence[str],
        noun: str,
        others: Collection[str] = (),
        *,
        also: Sequence[str] = (),
        also_noun: str = "",
    ) -> dict[str, Field] | None:
        """A mapping by name, or a list in the order of `names`. `others` are names with another meaning.

        A mapping may have the keys `also` too. A key that could spell either is read as one of `names`.
        """
        if not isinstance(self.node, Table):
            return self.in_order(self.vector(), names, noun)
        allowed, wanted = [*names, *also], f"{noun} or a {also_noun}" if also_noun else noun
        pairs = (self.entries("") or [])[: len(allowed) + MAX_FAULTS]  # reading would stop before any later one
        entries = [
            (match_name(key.name, names, others) or match_name(key.name, also, others), key, value)
            for key, value in pairs
        ]
        written = {name for name, _, _ in entries}
        found: dict[str, Field] = {}
        for name, key, value in entries:
            if name is None:
                key.fail(f"{quoted(key.name)} is not a {wanted}", choose_from(key.name, allowed))
                if meant := nearest(key.name, set(allowed) - written):
                    found[meant] = value
            elif name in found:
                key.fail_as_duplicate(found[name])
            else:
                found[name] = value
        return {name: found[name] for name in allowed if name in found}

    def in_order(self, entries: list[Field], names: Sequence[str], noun: str) -> dict[str, Field] | None:
        if len(entries) == len(names):
            return dict(zip(names, entries, strict=True))
        if not self.fail_on_decimal_comma():
            wanted = f"{counted(len(names), 'entry', 'entries')}, one for each {noun}"
            self.fail(f"expected {wanted}, but found {len(entries):,}", f"give a list in the order [{listed(names)}]")
        return None

    def decimal_commas(self) -> list[tuple[str, str]]:
        """The digits on either side of each comma that may be meant as a decimal point."""
        if isinstance(self.node, Scalar):
            pairs = list(pairwise(self.node.text.split(",", 100)))
        else:
            neighbours = pairwise(self.node.items if isinstance(self.node, Items) else ())
            pairs = [
                (left.text, right.text)
                for left, right in neighbours
                if isinstance(left, Scalar) and isinstance(right, Scalar) and right.follows_comma_tightly
            ]
        matches = ((_ENDS_IN_WHOLE_NUMBER.search(plain(a[-40:])), _STARTS_WITH_FRACTION.match(b)) for a, b in pairs)
        return [(whole[0], fraction[0]) for whole, fraction in matches if whole and fraction]

    def fail_on_decimal_comma(self, *, allow_style: bool = True) -> bool:
        """Reports a comma that is likely a decimal one, if there is any."""
        commas = self.decimal_commas()
        # Tight commas throughout, as in [1,2,3], are a style and no slip.
        is_style = allow_style and len(commas) > 1 and " " not in summary(self.node)
        suspects = [] if is_style else [pair for pair in commas if pair[1].strip("0")]
        if suspects:
            cause, fix = decimal_comma(*suspects[0])
            self.fail(cause.replace(" has ", " looks like "), f"{fix}; for two entries, put a space after the comma")
        return bool(suspects)

    def fail_as_duplicate(self, first: Field) -> None:
        where = f"on line {first.place.line}" if first.place.line else "before"
        self.fail(f"duplicate key {quoted(self.name)}, also given {where}", "remove or rename one of the two")

    @property
    def name(self) -> str:
        """The text of a key or of a declared name."""
        return bare_name(self.node.text) if isinstance(self.node, Scalar) else ""

    def label(self) -> str | None:
        """The text of a key that no formula uses, so that it need not be a name."""
        if not self.name or not self.name.isprintable() or len(self.name) > MAX_NAME_LENGTH:
            self.fail(f"{quoted(self.name)} is not a valid label", f"use 1 to {MAX_NAME_LENGTH} visible characters")
            return None
        return self.name

    def check_count(self, count: int, most: int, noun: str) -> None:
        if count > most:
            raise self.faults.stop(self.fault(f"{count:,} {noun} are above the limit of {most:,}", "use fewer"))

    def absent(self, key: str) -> Field:
        return Field(Scalar(self.place, "", is_null=True), self._path_to(key), self.place, self.faults)

    def _child(self, name: str, key: Scalar, value: Node) -> Field:
        on_own_line = isinstance(value, Scalar) and not value.is_null
        return Field(value, self._path_to(name), value.place if on_own_line else key.place, self.faults)

    def _path_to(self, key: str) -> str:
        return f"{self.path}.{excerpt(key)}" if self.path else excerpt(key)

    def _report_unknown_key(self, key: Field, section: str) -> str | None:
        """Returns the key that was likely meant."""
        word, keys = keyword(key.name), KEYS[section]
        if local := LOCAL_MEANINGS.get(section, {}).get(word):
            key.fail(f"unknown key {quoted(key.name)}", f"did you mean '{local}'?")
            return local
        if advice := NOT_OFFERED.get((section, word)):
            key.fail(f"unknown key {quoted(key.name)}", advice)
            return None
        homes = [f"under '{home}'" if home else "at the top level" for home in KEYS if word in KEYS[home]]
        meant = USUAL_MEANINGS[word] if USUAL_MEANINGS.get(word) in keys else nearest(word, keys)
        fix = (
            f"did you mean '{meant}'?" if meant else f"check its indentation, or use one of: {listed(keys, len(keys))}"
        )
        if homes and (meant is None or word not in ("states", "steps")):
            meant, fix = None, f"it belongs {' or '.join(homes)}; check the indentation"
        key.fail(f"unknown key {quoted(key.name)}", fix)
        return meant


def match_name(text: str, names: Sequence[str], others: Collection[str] = ()) -> str | None:
    """The one of `names` that the key `text` spells, perhaps in another encoding or letter case."""
    if text in names:
        return text
    if text in others:
        return None
    for spelling in (lookalike, lambda name: lookalike(name).casefold()):
        wanted = spelling(text)
        matches = [name for name in names if spelling(name) == wanted]
        if len(matches) == 1:
            return matches[0]
    return None
