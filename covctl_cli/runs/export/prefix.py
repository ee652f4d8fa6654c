"""The word that stands for the problem in an export."""

from __future__ import annotations

import re

from covctl_cli.problem.errors import excerpt
from covctl_cli.runs.errors import RunError
from covctl_cli.runs.export.c_names import is_taken
from covctl_cli.runs.names import LONGEST_IDENTIFIER, identifier, loses_letters


def check_prefix(prefix: object, to: str) -> None:
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z]\w*", prefix, re.ASCII):
        raise RunError(
            f"--prefix {excerpt(repr(prefix))} cannot start a name in code. Give a letter from a to z, then any of "
            "those letters, digits and underscores, as in rover_2."
        )
    if len(prefix) > LONGEST_IDENTIFIER:
        raise RunError(f"--prefix has {len(prefix)} characters, and may have {LONGEST_IDENTIFIER}. Shorten it.")
    if to == "c" and is_taken(prefix):
        raise RunError(
            f"--prefix {prefix} would define names that the system's C headers have. Choose another, as in my_{prefix}."
        )


def c_prefix(name: str) -> str:
    """For a problem of this `name`, when the user gives none."""
    word = identifier(name)
    return f"covctl_{word}" if is_taken(word) else word


def renaming(name: str, to: str, *, names_the_file: bool) -> str | None:
    """A warning, if an export calls the problem something that its user would not expect."""
    word = identifier(name)
    if to == "c" and is_taken(word):
        word, cause = c_prefix(name), f"the system's C headers have names that start with {word}_"
    elif loses_letters(name) and (to == "c" or names_the_file):
        cause = "a name in code can hold only the letters a to z"
    else:
        return None
    return f"the export uses {word} for the name {excerpt(repr(name))}, since {cause}. --prefix chooses another."
