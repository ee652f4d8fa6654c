"""What can go wrong with a run, short of a fault in its problem."""

import os
from pathlib import Path

from covctl_cli.problem import printable
from covctl_cli.runs.locks import is_lock


class RunError(ValueError):
    """A run cannot be read, written or used as asked. The text names the place, the cause and a way out."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def cause_of_refusal(error: OSError, path: Path) -> str:
    """Why `path` could not be written."""
    held = is_lock(error) and os.path.lexists(path)
    return cause_of(error) + (" (is it open in another program?)" if held else "")


def cause_of(error: BaseException) -> str:
    """A short reason for any failure, fit to end a sentence."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}".removesuffix(": ")
