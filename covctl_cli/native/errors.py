"""What can go wrong on the way to machine code."""


class SetupError(OSError):
    """The machine, a setting or the installed files stand in the way, and the message says what to do."""


class TranslationError(Exception):
    """The code is outside the part of Python that is compiled."""

    place = ""  # the file and the line

    def __str__(self) -> str:
        return f"{self.place}: {self.args[0]}" if self.place else str(self.args[0])

    def at(self, file: str, line: int) -> "TranslationError":
        """The first place is the fault's own. Later ones, which lead to it, become notes."""
        place = f"{file}, line {line}"
        if not self.place:
            self.place = place
        elif place != self.place:
            self.add_note(f"reached from {place}")
        return self


def changed_on_disk(file: object) -> SetupError:
    return SetupError(
        f"{file} has changed since this process loaded covctl, so no code can be compiled for it. Restart Python, or "
        "the notebook's kernel. If that does not help, delete the __pycache__ folder beside the file."
    )
