"""Turns text as people write it into text that a YAML parser takes. Every line keeps its number."""

from __future__ import annotations

import re
from collections.abc import Iterator

_ODD_SPACES = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_STRAY_MARKS = re.compile("[\ufeff\u200b\u2060]")
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_TYPOGRAPHIC_BULLET = re.compile(r"^([ \t]*+)[−–—•](?=[ \t])", re.MULTILINE)
_INDENTATION = re.compile(r"^[ \t]*+(?:-[ \t]++)?", re.MULTILINE)
_TAB_WIDTHS = (2, 4, 8)

_BRACKETS_AND_COMMAS = re.compile(r"[(),\[\]{}:\"']")
_COMMENT = re.compile(r"(?<!\S)#.*")
_SPACE_AFTER_MINUS = re.compile(r"((?::[ \t]|[\[,])[ \t]*+-) ")
# Noncharacters, which Unicode sets aside for a program's own use.
_HIDDEN_COMMA, _HIDDEN_SPACE = "\ufdd0", "\ufdd1"


def with_plain_spaces(text: str) -> str:
    return text if text.isascii() else _STRAY_MARKS.sub("", _ODD_SPACES.sub(" ", text))


def tidied(text: str) -> str:
    """`text` with one kind of line end, space and list dash."""
    text = _LINE_END.sub("\n", with_plain_spaces(text)).replace("\f", " ").rstrip("\x1a")  # DOS ends a file with 1a
    return _TYPOGRAPHIC_BULLET.sub(r"\1-", text)


def tab_readings(text: str) -> Iterator[str]:
    """`text` with the tabs of its indentation expanded, once for each tab width that could give another meaning."""
    indentations = set(_INDENTATION.findall(text)) if "\t" in text else set()
    if not any("\t" in indentation for indentation in indentations):
        yield text
        return
    for width in _TAB_WIDTHS if any(" " in each or "-" in each for each in indentations) else _TAB_WIDTHS[:1]:
        yield _expand_indentation(text, width)


def _expand_indentation(text: str, width: int) -> str:
    return re.sub(r"(?m)^ *+(?:- *+)?\t[ \t]*+(?:-[ \t]++)?", lambda match: match.group().expandtabs(width), text)


def hide_formula_signs(text: str) -> str:
    """Hides what YAML would take for its own: the comma of `[atan2(y, x), 0]`, and the dash of `v: - x`."""
    characters = list(text)
    open_calls: list[int] = []  # for each open parenthesis, how many commas were waiting before it
    commas: list[int] = []
    for match in _BRACKETS_AND_COMMAS.finditer(_COMMENT.sub(lambda comment: " " * len(comment.group()), text)):
        sign = match.group()
        if sign == "(":
            open_calls.append(len(commas))
        elif sign == "," and open_calls:
            commas.append(match.start())
        elif sign == ")" and open_calls:
            first = open_calls.pop()
            for position in commas[first:]:
                characters[position] = _HIDDEN_COMMA
            del commas[first:]
        elif open_calls:  # no formula goes on past this sign, so those parentheses are never closed
            open_calls, commas = [], []
    return _SPACE_AFTER_MINUS.sub(rf"\1{_HIDDEN_SPACE}", "".join(characters))


def restore_formula_signs(text: str) -> str:
    return text if text.isascii() else text.replace(_HIDDEN_COMMA, ",").replace(_HIDDEN_SPACE, " ")
