"""A problem's name, which is any text, made fit for a file or for source code."""

import re
import unicodedata

LONGEST_STEM = 60  # bytes: file systems allow 255, and a sweep adds its values


def file_stem(text: str) -> str:
    """One visible path component, which a shell takes as one word and never as an option."""
    words = re.sub(r"[^\w.+=-]+|\.{2,}", "_", unicodedata.normalize("NFC", text)).strip("._+=-")
    return words.encode()[:LONGEST_STEM].decode(errors="ignore").rstrip(".") or "run"


def identifier(text: str) -> str:
    """A name that C, Python and MATLAB all accept."""
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    word = re.sub(r"[^A-Za-z0-9_]+", "_", unaccented).strip("_")[:200]
    return word if word[:1].isalpha() else f"covctl_{word}".rstrip("_")
