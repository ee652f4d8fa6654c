"""A file -> its text, in whichever encoding an editor saved it."""

from __future__ import annotations

import codecs
import locale
import os
import re
from contextlib import suppress
from pathlib import Path

from covctl_cli.problem.bounds import MAX_FILE_BYTES
from covctl_cli.problem.errors import Fault, Place, nearest, refusal

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)

# A lone letter beside a formula's signs is Greek, and so is a lone f0, which is pi. A lone e0 is the French à.
_LONE = rb"(?<![A-Za-z\xc0-\xff])%s(?![A-Za-z\xc0-\xff])"
_LONE_LETTER = _LONE % rb"[\xc1-\xd6\xd8\xd9\xe1-\xf6\xf8\xf9]"
_LETTER_AS_SYMBOL = re.compile(rb"[\[({*/^+-]%s|%s[\])}*/^:]|%s" % (_LONE_LETTER, _LONE_LETTER, _LONE % rb"\xf0"))
_WORD_WITHOUT_ASCII = re.compile(rb"(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{3,}+(?![A-Za-z])")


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
            return _decode_mixed(data)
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


def _decode_mixed(data: bytes) -> str:
    """Text in a Windows code page, perhaps with parts in UTF-8 that another editor added."""
    lines = data.removeprefix(codecs.BOM_UTF8).splitlines()
    legacy = {line for line in lines if not line.isascii() and not _is_mostly_utf8(line)}
    code_page = _code_page(b"\n".join(legacy))
    text = "\n".join(
        line.decode(code_page, "replace") if line in legacy else line.decode("utf-8", "surrogateescape")
        for line in lines
    )
    return text.translate({0xDC00 + byte: bytes([byte]).decode(code_page, "replace") for byte in range(128, 256)})


def _is_mostly_utf8(line: bytes) -> bool:
    valid = len(line.decode("utf-8", "ignore").encode())
    ascii_only = len(line.decode("ascii", "ignore"))
    return valid - ascii_only > 2 * (len(line) - valid)


def _code_page(data: bytes) -> str:
    """A wrong choice garbles a name or a description, but no number: code pages agree on ASCII."""
    if (own := locale.getencoding()).startswith("cp") and own not in ("cp1252", "cp65001"):
        return own  # Windows, set to a language whose users most likely saved the file so
    words = b"".join(_WORD_WITHOUT_ASCII.findall(data))
    if b"\xe0" in words or b"\xff" in words:  # common letters in Cyrillic; in Greek, a rare one and none
        return "cp1251"
    return "cp1253" if words or _LETTER_AS_SYMBOL.search(data) else "cp1252"
