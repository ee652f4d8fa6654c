"""Edits to what a canonical document holds: numbers, formulas, and lists and mappings of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from benchmarks.generated.sources import Document
from covctl_cli.problem.formulas.tokens import tokenize


def mapped(written: Any, change: Callable[[Any], Any]) -> Any:
    """With `change` applied to each number and formula."""
    if isinstance(written, dict):
        return {key: mapped(entry, change) for key, entry in written.items()}
    if isinstance(written, list):
        return [mapped(entry, change) for entry in written]
    return None if written is None else change(written)


def scaled(written: Any, factor: float | str) -> Any:
    def times(entry: Any) -> Any:
        if entry == 0 or factor == 1:
            return entry
        return f"{factor}*({entry})" if isinstance(entry, str) or isinstance(factor, str) else factor * entry

    return mapped(written, times)


def change_keys(section: Document, keys: str, change: Callable[[Any], Any]) -> None:
    """Changes in place those of the `keys`, which are set apart by spaces, that the section has."""
    section.update({key: change(section[key]) for key in keys.split() if key in section})


def scale_keys(section: Document, keys: str, factor: float | str) -> None:
    change_keys(section, keys, lambda written: scaled(written, factor))


def with_names_divided(written: Any, divisors: Mapping[str, float]) -> Any:
    """With `x` replaced by `(x/divisor)`, and `r[0]` by `(r[0]/divisor)`."""

    def divided(text: Any) -> Any:
        if not isinstance(text, str):
            return text
        tokens = list(tokenize(text))
        for i, token in reversed(list(enumerate(tokens))):
            if token.kind == "name" and divisors.get(token.text, 1) != 1 and tokens[i + 1].text != "(":
                end = token.end
                if tokens[i + 1].text == "[":  # taken inside, or the whole vector would be divided for each component
                    bracket = next(each for each in tokens[i + 2 :] if each.text in ("[", "]"))
                    end = bracket.end if bracket.text == "]" else end
                text = f"{text[: token.start]}({text[token.start : end]}/{divisors[token.text]}){text[end:]}"
        return text

    return mapped(written, divided)


def as_formula(written: Any) -> str:
    return f"[{', '.join(map(as_formula, written))}]" if isinstance(written, list) else str(written)


def names_reached(written: Any, document: Document) -> set[str]:
    """The names in `written`, and in the parameters, tables and definitions that those lead to."""
    named = {
        name: entry for key in ("parameters", "tables", "definitions") for name, entry in document.get(key, {}).items()
    }
    found: set[str] = set()
    pending = [written]
    while pending:
        new = set(_names(pending.pop())) - found
        found |= new
        pending += [named[name] for name in new if name in named]
    return found


def _names(written: Any) -> Iterator[str]:
    if isinstance(written, str):
        yield from (token.text for token in tokenize(written) if token.kind == "name")
    elif isinstance(written, dict | list):
        for entry in written.values() if isinstance(written, dict) else written:
            yield from _names(entry)
