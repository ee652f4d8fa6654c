"""A file -> its text, in whichever encoding an editor saved it."""

from __future__ import annotations

import codecs
import os
import re
import warnings
from collections.abc import Container, Sequence
from contextlib import suppress
from pathlib import Path

from covctl_cli.problem.bounds import MAX_FILE_BYTES
from covctl_cli.problem.document.code_pages import Guess, guess_code_page
from covctl_cli.problem.document.languages import PAGE_NAMES, WIDE_PAGES
from covctl_cli.problem.errors import Fault, Place, nearest, quoted, refusal

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)

_COMMENT = re.compile(rb"(?:^|[ \t])#")
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_TOP_KEY = re.compile(rb"""["']?(\w+)["']? *:""")


def read_text(path: Path) -> str:
    place = Place(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise refusal(Fault(place, "", *_why_unreadable(path, error))) from None
    if len(data) > MAX_FILE_BYTES:
        cause = f"the file is larger than the limit of {MAX_FILE_BYTES:,} bytes"
        raise refusal(Fault(place, "", cause, "check that this is a problem file; name repeated parts as definitions"))
    return decode(data, path)


def decode(data: bytes, path: Path) -> str:
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            return _decode_mixed(data, path)
        line = data[: error.start].decode(encoding).count("\n") + 1
        cause = f"the file starts as {encoding.upper()} text, but is damaged or is not text"
        raise refusal(Fault(Place(str(path), line), "", cause, "save it as plain text in UTF-8")) from None


def _why_unreadable(path: Path, error: Exception) -> tuple[str, str]:
    if os.path.isdir(path):
        return "this is a folder, not a problem file", f"name the file, such as {path / 'problem.yaml'}"
    if isinstance(error, FileNotFoundError):
        with suppress(OSError):
            if match := nearest(path.name, (each.name for each in path.parent.glob("*.y*ml"))):
                return "no such file", f"did you mean '{path.with_name(match)}'?"
        return "no such file", "check the path, or write a file to start from with 'covctl init'"
    return f"cannot read the file: {getattr(error, 'strerror', None) or error}", "check the path and its permissions"


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, the zero bytes of the first ASCII characters give it away.
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def _decode_mixed(data: bytes, path: Path) -> str:
    """Text in a code page, perhaps with parts in UTF-8 that another editor added."""
    lines = data.removeprefix(codecs.BOM_UTF8).splitlines()
    legacy = dict.fromkeys(line for line in lines if not line.isascii() and not _is_mostly_utf8(line))
    parts = [_COMMENT.split(line, 1) for line in legacy]
    content = b"\n".join(part[0] for part in parts)
    guess = guess_code_page(content, b"\n".join(b"".join(part[1:]) for part in parts))
    if guess.page in WIDE_PAGES:  # a short name may also be valid UTF-8, and so may a line that has no other
        names = set(_NOT_ASCII.findall(content))
        legacy |= {line: None for line in lines if names.intersection(_NOT_ASCII.findall(line))}
    _question(guess, lines, legacy, path)
    text = "\n".join(
        line.decode(guess.page, "replace") if line in legacy else line.decode("utf-8", "surrogateescape")
        for line in lines
    )
    stray_page = "cp1252" if guess.page in WIDE_PAGES else guess.page
    return text.translate({0xDC00 + byte: bytes([byte]).decode(stray_page, "replace") for byte in range(128, 256)})


def _is_mostly_utf8(line: bytes) -> bool:
    valid = len(line.decode("utf-8", "ignore").encode())
    ascii_only = len(line.decode("ascii", "ignore"))
    words = _NOT_ASCII.findall(_COMMENT.split(line, 1)[0])
    return valid - ascii_only > 2 * (len(line) - valid) and not any(map(_is_utf8_by_chance, words))


def _is_utf8_by_chance(word: bytes) -> bool:
    letters = word.decode("utf-8", "ignore")
    return letters.encode() != word and any(letter > "ÿ" for letter in letters)


def _can_read(data: bytes, page: str) -> bool:
    return "\ufffd" not in data.decode(page, "replace")


def _question(guess: Guess, lines: Sequence[bytes], legacy: Container[bytes], path: Path) -> None:
    """Refuses a line that may be misread. A comment does not matter, and a description earns only a warning."""
    section, warned = b"", False
    for number, line in enumerate(lines, 1):
        section = key[1].lower() if (key := _TOP_KEY.match(line)) else section
        if line not in legacy or (warned and section == b"description"):
            continue
        content, readings = _COMMENT.split(line, 1)[0], dict[str, str]()
        for page in (guess.page, *guess.rivals):
            if _can_read(content, page):
                readings.setdefault(content.decode(page), page)
        if list(readings.values()) == [guess.page]:
            continue
        shown = [f"{quoted(text)} in {PAGE_NAMES.get(page, page)}" for text, page in list(readings.items())[:3]]
        cause = "the file is not in UTF-8, and its code page cannot be told"
        cause += f": this line reads {', or '.join(shown)}" if len(shown) > 1 else ""
        fault = Fault(Place(str(path), number), "", cause, "save the file as UTF-8")
        if section != b"description":
            raise refusal(fault)
        warnings.warn(str(fault), stacklevel=1)
        warned = True
