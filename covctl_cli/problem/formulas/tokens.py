"""Splits a formula into numbers, names and signs, whether it was typed or pasted from a paper."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_FROM_SUPERSCRIPT = str.maketrans(_SUPERSCRIPTS, "0123456789+-")
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
_MINUS_SIGNS = "−–—‐‑‒﹣－"
_ZERO_WIDTH = "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad"

# One character for one, so that positions still point into the user's text.
_PLAIN = str.maketrans(
    {
        **dict.fromkeys(_MINUS_SIGNS, "-"),
        **dict.fromkeys("·×⋅∙•∗＊", "*"),
        **dict.fromkeys("÷∕⁄／", "/"),
        **dict.fromkeys("⩽≦", "≤"),
        **dict.fromkeys("⩾≧", "≥"),
        **dict.fromkeys(_ZERO_WIDTH, " "),
        **dict(zip("＋（），ˆ", "+(),^", strict=True)),
    }
)
_WITHOUT_ZERO_WIDTH = str.maketrans("", "", _ZERO_WIDTH)
_SIGN_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">="}

NUMBER = r"(?:[0-9]+(?:_[0-9]{3})*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
SIGNED_NUMBER = re.compile(f"-?{NUMBER}")
_ACCENTS = "\u0300-\u036f\u20d0-\u20dc"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}{_SUBSCRIPTS}¼-¾⅐-⅞](?:[^\W{_SUPERSCRIPTS}¼-¾⅐-⅞]|[{_ACCENTS}])*+"
_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<name>{_NAME})|(?P<superscript>[⁺⁻]?[{_SUPERSCRIPTS[:10]}]+)|(?P<sign>\*\*|[<>=!]=|\S)"
)
_WHOLE_NAME = re.compile(_NAME)


class Token(NamedTuple):
    kind: Literal["number", "name", "superscript", "sign", "end"]
    text: str  # in plain spelling
    start: int
    end: int


def tokenize(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(plain(text)):
        word = match.group()
        if match.lastgroup == "number":
            yield Token("number", word, *match.span())
        elif match.lastgroup == "name":
            yield Token("name", word, *match.span())
        elif match.lastgroup == "superscript":
            yield Token("superscript", word.translate(_FROM_SUPERSCRIPT), *match.span())
        else:
            yield Token("sign", _SIGN_SPELLINGS.get(word, word), *match.span())
    yield Token("end", "", len(text), len(text))


def plain(text: str) -> str:
    """`text` with typographic signs replaced by those of a keyboard."""
    return text if text.isascii() else text.translate(_PLAIN)


def bare_name(text: str) -> str:
    """`text` without the spaces around it, and without characters that cannot be seen."""
    return (text if text.isascii() else text.translate(_WITHOUT_ZERO_WIDTH)).strip()


def is_name(text: str) -> bool:
    return plain(text) == text and _WHOLE_NAME.fullmatch(text) is not None


def lookalike(name: str) -> str:
    """The same text for names that differ only in how they are encoded, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name)
