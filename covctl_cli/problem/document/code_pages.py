"""Which code page some text is in. A file does not say, so each reading is judged by how strange it looks, in bits.

Detectors such as charset-normalizer need sentences, and a problem file may have only a few letters outside ASCII.
"""

from __future__ import annotations

import codecs
import locale
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from covctl_cli.problem.document.languages import LANGUAGES, WIDE_PAGES, Language

_SURE, _SURE_IF_WIDE = 4, 7  # by which the best reading must beat the others; one common character is too little
_USUAL, _OWN = 8, 14  # the head start of the page that such text is usually in, and that of the machine's own page
_COMMENTS = 12  # the most that they count, as they may be pasted from a file in another page
_UNREADABLE = 60
_MOST_WORDS, _LONGEST_WORD = 100, 200

# No page has a byte below 0x40 in the second place of a letter.
_WORD = re.compile(rb"[\x40-\xff]+")
_SIGNS = "°²³µ·×÷±–—−‘’“”„«»…€§\xa0"
_WIDE_SIGNS = _SIGNS + "\u3000、。，．：；！？（）「」・～－＋＊／≤≥≦≧√℃"

# A lone letter beside a formula's signs is Greek, and so is a lone f0, which is pi. A lone e0 is the French à.
_LONE = rb"(?<![A-Za-z\xc0-\xff])%s(?![A-Za-z\xc0-\xff])"
_LONE_LETTER = _LONE % rb"[\xc1-\xd6\xd8\xd9\xe1-\xf6\xf8\xf9]"
_LETTER_AS_SYMBOL = re.compile(rb"[\[({*/^+-]%s|%s[\])}*/^:]|%s" % (_LONE_LETTER, _LONE_LETTER, _LONE % rb"\xf0"))
_WORD_WITHOUT_ASCII = re.compile(rb"(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{3,}+(?![A-Za-z])")


class Guess(NamedTuple):
    page: str
    rivals: tuple[str, ...] = ()  # that read the text about as well, the best first


def guess_code_page(text: bytes, comments: bytes) -> Guess:
    own = _own_page()
    head_starts = {own: _OWN} if own else {_usual_page(text): _USUAL - 1, _usual_page(text + b"\n" + comments): _USUAL}
    words, remarks = _words(text), _words(comments)
    aside = [_strangeness(remarks, language) for language in LANGUAGES]
    bits: dict[str, float] = {}
    for language, of_comments in zip(LANGUAGES, aside, strict=True):
        page = language.page
        total = language.strangeness + _strangeness(words, language) + min(of_comments - min(aside), _COMMENTS)
        bits[page] = min(total - head_starts.get(page, 0), bits.get(page, float("inf")))
    if own and own not in bits:
        return Guess(own)
    best, *others = sorted(bits, key=bits.__getitem__)
    if best in head_starts:  # a few accents seldom settle the language, and to ask would refuse most Western files
        others = [page for page in others if page in WIDE_PAGES]
    lead = _SURE_IF_WIDE if best in WIDE_PAGES else _SURE
    return Guess(best, tuple(page for page in others if bits[page] < bits[best] + lead))


def _own_page() -> str | None:
    """That of Windows, if it is set to a language whose users most likely saved the file so."""
    with suppress(LookupError):
        if (own := locale.getencoding()).startswith("cp") and own not in ("cp1252", "cp65001"):
            return codecs.lookup(own).name
    return None


def _usual_page(data: bytes) -> str:
    words = b"".join(_WORD_WITHOUT_ASCII.findall(data))
    if b"\xe0" in words or b"\xff" in words:  # common letters in Cyrillic; in Greek, a rare one and none
        return "cp1251"
    return "cp1253" if words or _LETTER_AS_SYMBOL.search(data) else "cp1252"


def _words(data: bytes) -> list[bytes]:
    """Each once, for a name is no likelier in a page for being used ten times."""
    distinct = dict.fromkeys(word[:_LONGEST_WORD] for word in _WORD.findall(data) if not word.isascii())
    return list(islice(distinct, _MOST_WORDS))


def _strangeness(words: Sequence[bytes], language: Language) -> float:
    # Once more without the brackets and signs that could have been second bytes.
    parts = {part for word in words for part in re.split(r"[@\[\]^`{|}]", word.decode(language.page, "replace"))}
    spelling = sum(map(_greek_spelling_bits, parts)) if language.script == "greek" else 0
    return spelling + sum(
        _letter_bits(letter, language) + _neighbour_bits(part[:i][-1:], letter, part[i + 1 : i + 2], language)
        for part in parts
        for i, letter in enumerate(part)
    )


def _greek_spelling_bits(text: str) -> float:
    """Cyrillic reads as letters in the Greek page too, but not as words: those have one accent, and few endings."""
    return sum(
        7 * (len(re.findall("[άέήίόύώΐΰΆΈΉΊΌΎΏ]", word)) != 1 and not word.isupper())
        + 7 * (word[-1].lower() not in "αεηιουωάέήίόύώνςσ" or word[-1] == "σ")
        + 7 * len(re.findall("ς.|[ϊϋΐΰΪΫ]", word))
        for word in re.findall("[Ά-ώ]{4,}", text)
    )


def _letter_bits(letter: str, language: Language) -> float:
    if letter.isascii():
        return 4 if letter.isalpha() or letter == "_" else 10
    if letter == "\ufffd" or unicodedata.category(letter) in ("Cc", "Co"):
        return _UNREADABLE
    if language.everyday is None:
        forms = {letter, letter.lower()}
        usual = 4 if not forms.isdisjoint(language.common) else 6 if not forms.isdisjoint(language.rare) else None
        return usual + 2 * letter.isupper() if usual else 6 if letter in _SIGNS else 12 if letter.isalpha() else 14
    if "Α" <= letter <= "ω":
        return 5
    if "а" <= letter <= "я":
        return 8
    if letter in language.rare:
        return 11
    if letter in language.common or letter in _WIDE_SIGNS:
        return 7
    standard, first, last = language.everyday
    return 13 if first <= int.from_bytes(letter.encode(standard, "ignore")) <= last else 20


def _neighbour_bits(before: str, letter: str, after: str, language: Language) -> float:
    if letter.isascii():
        return 0
    beside = [other for other in (before, after) if other.isalpha()]
    among_ascii = any(other.isascii() for other in beside)
    if language.script == "wide":
        return 4 * (among_ascii and letter.isalpha() and letter > "я")
    if letter == "µ" or unicodedata.category(letter)[0] not in "LM":  # a sign, which is odd inside a word
        return 0 if letter in "·×÷–’\xa0" and among_ascii else 3 * len(beside) + 3 * (len(beside) > among_ascii)
    bits = 8 * (before.islower() and letter.isupper())
    if language.script == "latin":
        return bits + (0 if among_ascii else 4)
    as_symbol = language.script == "greek" and all(other.isascii() for other in beside)  # as in Δv
    return bits + among_ascii * (3 if as_symbol else 14 if "a" <= after <= "z" else 6)
