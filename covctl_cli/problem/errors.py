"""What is wrong with a problem, where, and how to mend it."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

MAX_FAULTS = 100
_EXCERPT_LENGTH = 100
_INVISIBLE_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}


def printable(text: str) -> str:
    """`text` with every control character but the newline written as an escape, so that no terminal acts on it."""
    return "".join(
        character.encode("unicode_escape").decode("ascii")
        if character != "\n" and unicodedata.category(character) in _INVISIBLE_CATEGORIES
        else character
        for character in text
    )


def excerpt(text: str, around: int = 0) -> str:
    """`text` on one short line that includes the character at index `around`."""
    start = 0 if len(text) <= _EXCERPT_LENGTH else max(0, around - _EXCERPT_LENGTH // 2)
    end = start + _EXCERPT_LENGTH
    return ("..." if start else "") + " ".join(text[start:end].split()) + ("..." if end < len(text) else "")


def quoted(text: str) -> str:
    return f"'{excerpt(text)}'"


def listed(words: Iterable[str], most: int = 15) -> str:
    shown = [excerpt(word) for word in islice(words, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` is most likely a slip for."""
    word = word[:_EXCERPT_LENGTH].casefold()
    # Comparing is slow, so only the likeliest hundred of a very long list take part.
    likely = sorted(choices, key=lambda choice: (choice[:1].casefold() != word[:1], abs(len(choice) - len(word))))[:100]
    folded = {choice.casefold()[:24]: choice for choice in reversed(likely)}
    matches = difflib.get_close_matches(word[:24], folded, n=1, cutoff=0.6)
    return folded[matches[0]] if matches else None


def choose_from(word: str, choices: Iterable[str]) -> str:
    """The fix for a `word` that is not one of `choices`."""
    choices = list(choices)
    match = nearest(word, choices)
    return f"did you mean '{match}'?" if match else f"use one of: {listed(choices)}"


@dataclass(frozen=True, slots=True)
class Place:
    source: str  # a file's path, a --set option, or a name for a dict
    line: int = 0  # 0 where there are no lines

    def __str__(self) -> str:
        return f"{self.source}:{self.line}" if self.line else self.source


@dataclass(frozen=True)
class Fault:
    place: Place
    path: str  # such as dynamics.omega
    cause: str
    fix: str
    text: str = ""  # what the user wrote

    def __str__(self) -> str:
        lines = [": ".join(part for part in (str(self.place), self.path, self.cause) if part)]
        if self.text:
            lines.append(f"    in:  {self.text}")
        lines.append(f"    fix: {self.fix}")
        return "\n".join(printable(line).replace("\n", "\\n") for line in lines)


class ProblemError(ValueError):
    """A problem cannot be read. The text gives every fault, each with its place, its cause and a fix."""

    _faults: tuple[Fault, ...] = ()


def refusal(*faults: Fault) -> ProblemError:
    in_order = sorted(faults, key=lambda fault: (not fault.place.line, fault.place.line))
    error = ProblemError("\n".join(map(str, in_order)))
    error._faults = faults
    return error


class Faults:
    """Collects faults, so that one reading reports them all."""

    def __init__(self, found: Iterable[Fault] = ()) -> None:
        self._found = list(found)

    def __iter__(self) -> Iterator[Fault]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def add(self, fault: Fault) -> None:
        self._found.append(fault)
        if len(self._found) >= MAX_FAULTS:
            raise ProblemError(f"{self._error()}\nReading stopped after {MAX_FAULTS} faults.")

    def absorb(self, error: ProblemError) -> None:
        if not error._faults:  # there were too many to go on
            raise error
        for fault in error._faults:
            self.add(fault)

    def stop(self, fault: Fault) -> ProblemError:
        """The error to raise for a fault past which nothing more can be read."""
        self._found.append(fault)
        return self._error()

    def raise_if_any(self) -> None:
        if self._found:
            raise self._error()

    def _error(self) -> ProblemError:
        return refusal(*dict.fromkeys(self._found))
