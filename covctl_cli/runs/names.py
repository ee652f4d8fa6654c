"""A problem's name, which is any text, made fit for a file or for source code."""

import hashlib
import re
import unicodedata

LONGEST_STEM = 60  # bytes: file systems allow 255, and a sweep adds its values
LONGEST_IDENTIFIER = 200


def file_stem(text: str) -> str:
    """One visible path component, which a shell takes as one word and never as an option."""
    words = re.sub(r"[^\w.+=-]+|\.{2,}", "_", unicodedata.normalize("NFC", text)).strip("._+=-")
    return words.encode()[:LONGEST_STEM].decode(errors="ignore").rstrip(".") or "run"


def identifier(text: str) -> str:
    """A name that C, Python and MATLAB all accept."""
    word = re.sub(r"[^A-Za-z0-9_]+", "_", _unaccented(text)).strip("_")[:LONGEST_IDENTIFIER]
    if not word or (loses_letters(text) and not re.search("[A-Za-z]", word)):
        word = f"{word}_{digest(unicodedata.normalize('NFC', text))[:8]}"  # too little is left to tell names apart
        return f"covctl_{word.lstrip('_')}"
    return word if word[0].isalpha() else f"covctl_{word}"


def loses_letters(text: str) -> bool:
    """Whether its identifier lacks more of it than accents and punctuation, or has nothing of it."""
    kept = [c.isascii() for c in _unaccented(text) if c.isalnum()]
    return not kept or not all(kept)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
