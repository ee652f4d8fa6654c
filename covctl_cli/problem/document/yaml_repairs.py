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
_SIGNS, _HIDDEN_SIGNS = ", []:", f"{_HIDDEN_COMMA}{_HIDDEN_SPACE}\ufdd2\ufdd3\ufdd4"
_HIDDEN = {sign: hidden for sign, hidden in zip(_SIGNS, _HIDDEN_SIGNS, strict=True) if sign != " "}
_RESTORED = str.maketrans(_HIDDEN_SIGNS, _SIGNS)

# What stands before or after a square bracket shows that it is a formula's. A dash that opens a line is YAML's.
_FORMULA_BEFORE = re.compile(r"(?:[\w)\]]|[+*/@^<>=≤≥·×−]\s*|[^\s-][ \t]*-\s*)\Z")
_FORMULA_AFTER = re.compile(r"[ \t]*[-−\[]|\s*[+*/@^<>≤≥·×]")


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
    for match in _BRACKETS_AND_COMMAS.finditer(_without_comments(text)):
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


def hide_formula_brackets(text: str) -> str:
    """Hides the square brackets of `{keep: r[0] <= 1}` and `v: [0, 0, g] + a`, with what YAML would read in them."""
    code, characters = _without_comments(text), list(text)
    opened: list[int] = []  # brackets of either kind
    waiting: list[int] = []  # the signs in them
    for match in _BRACKETS_AND_COMMAS.finditer(code):
        sign, position = match.group(), match.start()
        is_key = sign == ":" and not (opened and code[opened[-1]] == "[")
        if is_key or sign in "{}\"'":  # no formula goes on past this sign
            opened, waiting = [], []
        elif sign in "([":
            opened.append(position)
        if sign in _HIDDEN and opened:
            waiting.append(position)
        if sign in ")]" and opened:
            start = opened.pop()
            if (
                sign == ")"
                or _FORMULA_BEFORE.search(code[max(start - 40, 0) : start])
                or _FORMULA_AFTER.match(code, match.end())
            ):
                while waiting and waiting[-1] >= start:
                    inner = waiting.pop()
                    characters[inner] = _HIDDEN[code[inner]]
    return "".join(characters)


def restore_formula_signs(text: str) -> str:
    return text if text.isascii() else text.translate(_RESTORED)


def _without_comments(text: str) -> str:
    return _COMMENT.sub(lambda comment: " " * len(comment.group()), text)
